import math

import numpy as np
import pytest

from valuation.interest import fit_ar1, fit_normal, fit_ornstein_uhlenbeck


def autoregressive_rates(count, mean, slope, sigma):
    forces = [mean]
    for shock in np.random.default_rng(1).normal(0, sigma, count - 1):
        forces.append(mean + slope * (forces[-1] - mean) + shock)
    return np.expm1(forces)


def test_normal_takes_the_sample_mean_and_deviation_of_the_forces():
    model = fit_normal(np.expm1([0.02, 0.04, 0.09]))
    assert (model.mu[0], model.sigma[0]) == pytest.approx((0.05, math.sqrt(0.0013)))


def test_normal_recovers_sigma_from_monthly_steps():
    monthly = np.random.default_rng(1).normal(0.05 / 12, 0.1 / math.sqrt(12), 50_000)
    assert fit_normal(np.expm1(12 * monthly), 1 / 12).sigma[0] == pytest.approx(0.1, rel=0.01)


def test_ar1_by_hand():
    # In percent: 2, 4, 4, 5 regress on 1, 2, 4, 4 with slope 4.75/6.75 and intercept 49/27.
    model = fit_ar1(np.expm1([0.01, 0.02, 0.04, 0.04, 0.05]))
    assert model.ar == pytest.approx([19 / 27])
    assert model.mean == pytest.approx(0.49 / 8)
    assert model.sigma == pytest.approx(math.sqrt((4.75 - 4.75**2 / 6.75) / 2) / 100)
    assert model.history == pytest.approx([0.05])


def test_ar1_averages_quarters_into_the_latest_whole_years():
    quarters = np.repeat([0.01, 0.02, 0.04, 0.04, 0.05], 4) + np.tile([0.003, 0, -0.001, -0.002], 5)
    model = fit_ar1(np.expm1([0.5, *quarters]), 0.25)
    assert (model.ar[0], model.history[0]) == pytest.approx((19 / 27, 0.05))


def test_ornstein_uhlenbeck_recovers_its_parameters_from_quarterly_steps():
    slope = math.exp(-0.8 / 4)
    rates = autoregressive_rates(50_000, 0.05, slope, 0.01 * math.sqrt((1 - slope**2) / 1.6))
    model = fit_ornstein_uhlenbeck(rates, 0.25)
    assert model.mean_reversion == pytest.approx(0.8, rel=0.05)
    assert (model.mean, model.sigma) == pytest.approx((0.05, 0.01), rel=0.01)
    assert model.initial == pytest.approx(math.log1p(rates[-1]))


@pytest.mark.parametrize(
    ("fit", "rates", "step", "message"),
    [
        (fit_normal, [0.03], 1, "at least 2 rates"),
        (fit_normal, [0.03, 0.04], 0, "step between rates"),
        (fit_ar1, [0.03] * 11, 1 / 12, "at least 4 whole years"),
        (fit_ar1, [0.03] * 5, 2, "steps by years"),
        (fit_ar1, [0.03] * 5, 1, "don't vary"),
        (fit_ar1, [0.01, 0.02, 0.04, 0.08], 1, "doesn't revert"),
        (fit_ornstein_uhlenbeck, [0.078, -0.03, 0.094, 0.064, 0.069], 1, "needs it above 0"),
    ],
)
def test_a_history_that_cannot_be_fitted_says_why(fit, rates, step, message):
    with pytest.raises(ValueError, match=message):
        fit(rates, step)
