from dataclasses import astuple, dataclass

import numpy as np
import pytest

from valuation import (
    Exponential,
    Gompertz,
    Life,
    Makeham,
    MortalityLaw,
    MortalityTable,
    Weibull,
    fit_law,
    fit_law_to_survivors,
)


@pytest.mark.parametrize(
    "law",
    [
        Makeham(0.00022, 2.7e-6, 1.124),
        Gompertz(3e-5, 1.1),
        Weibull(2e-9, 4),
        Weibull(0.02, -0.5),
        Exponential(0.02),
    ],
)
def test_a_law_is_recovered_from_its_own_table(law):
    fitted = fit_law(type(law), law.table(), range(30, 91))
    assert type(fitted) is type(law)
    assert astuple(fitted) == pytest.approx(astuple(law), rel=1e-7)


def test_a_gompertz_fit_is_the_regression_of_log_force_on_age():
    ages = np.arange(40, 80)
    hazards = 5e-5 * 1.09**ages * np.random.default_rng(1).lognormal(0, 0.1, 40)
    slope, level = np.polyfit(ages, np.log(hazards), 1)
    fitted = fit_law(Gompertz, MortalityTable(-np.expm1(-hazards), 40), ages)
    assert (fitted.b, fitted.c) == pytest.approx((np.exp(level) * slope / np.expm1(slope), np.exp(slope)))


def test_makeham_fits_a_table_that_has_no_constant_part():
    fitted = fit_law(Makeham, Gompertz(3e-5, 1.1).table(), range(30, 91))
    assert astuple(fitted) == pytest.approx((0, 3e-5, 1.1), abs=1e-9)


@dataclass(frozen=True)
class LinearForce(MortalityLaw):
    a: float
    b: float

    def force(self, age):
        return self.a + 2 * self.b * np.asarray(age)

    def integrated_force(self, age, years):
        return self.force(age + np.asarray(years) / 2) * years


def test_winkel_example_67():
    law = fit_law_to_survivors(LinearForce, [20, 25, 30], [10_000, 8948, 7813], start=[0.001, 0.001])
    assert law.b == pytest.approx(0.00049, abs=5e-6)
    # The notes solve 5A + 225B = -ln(5p20) for A after rounding B.
    assert law.a + 45 * (law.b - 0.00049) == pytest.approx(0.00018, abs=5e-6)
    assert Life(law, [20, 25]).survival(5) == pytest.approx([0.895, 0.873], abs=5e-4)
    # The notes go on with the rounded parameters.
    assert Life(LinearForce(0.00018, 0.00049), 20).life_table(10_000).survivors[80] == pytest.approx(
        89.29, abs=0.005
    )


@pytest.mark.parametrize(
    ("law", "ages", "message"),
    [
        (Gompertz, [100, 131], "age 131 is not in .* 0 to 130"),
        (Gompertz, [100, 130], "rate at age 130 is 1"),
        (Makeham, [50, 60], "3 parameters need 3 rates"),
        (LinearForce, [50, 60], "give start"),
    ],
)
def test_bad_input_is_named(law, ages, message):
    with pytest.raises(ValueError, match=message):
        fit_law(law, Gompertz(3e-5, 1.1).table(), ages)
