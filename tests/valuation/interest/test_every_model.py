"""What holds for every interest model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from valuation.interest import (
    Arima,
    FlatRate,
    HullWhite,
    NormalForce,
    OrnsteinUhlenbeck,
    Permutation,
    Scenarios,
    SpotCurve,
    YearlyRates,
)
from valuation.interest.curves import as_interest

CURVE = SpotCurve([1, 5, 10], [0.02, 0.03, 0.035])
RANDOM = {
    "scenarios": Scenarios([[0.01, 0.05], [0.04, 0.0], [0.08, 0.07]], [1, 2, 5]),
    "permutation": Permutation([0.078, -0.03, 0.094, 0.064, 0.069]),
    "normal": NormalForce([0.03, 0.05], [0.02, 0.0, 0.04]),
    "arima": Arima(0.001, 0.003, ar=[0.4, -0.2], ma=[0.3], d=1, history=[0.03, 0.035, 0.04]),
    "ornstein_uhlenbeck": OrnsteinUhlenbeck(0.06, 0.1, 0.4, 0.03),
    "hull_white": HullWhite(CURVE, 0, 0.005),
}
KNOWN = {
    "flat": FlatRate(0.04),
    "curve": CURVE,
    "yearly": YearlyRates([0.01, 0.03]),
    "no sigma": OrnsteinUhlenbeck(0.06, 0.1, 0.1, 0),
    "one scenario": Scenarios([[0.03, 0.04], [0.1, 0.1]], [1, 0]),
    "equal returns": Permutation([0.05, 0.05]),
}
EVERY = RANDOM | KNOWN
TIMES = np.array([7.25, 0, 0.5, 12.9, 2, 7.25, 2.4])


@pytest.mark.parametrize("name", RANDOM)
def test_paths_on_long_uneven_steps_have_the_exact_moments(name):
    model, count = RANDOM[name], 200_000
    paths = model.sample(TIMES, count, np.random.default_rng(1))
    assert paths.shape == (count, len(TIMES))
    assert paths.flags.c_contiguous

    def assert_mean(draws, exact):
        assert (np.abs(draws.mean(axis=0) - exact) <= 4.5 * draws.std(axis=0) / count**0.5 + 1e-10).all()

    assert_mean(paths, model.expected_discount(TIMES))
    assert_mean(paths**3, model.discount_moment(TIMES, 3))
    spread = paths - model.expected_discount(TIMES)
    assert_mean(spread[:, :, None] * spread[:, None, :], model.covariance(TIMES))
    amounts = np.array([3, -1, -2, 4, -1, 1, 0.5])
    for order in (2, 3, 4):
        assert_mean((paths @ amounts) ** order, model.present_value_moment(TIMES, amounts, order))


@pytest.mark.parametrize("name", EVERY)
def test_moments_agree_with_each_other(name):
    model = pickle.loads(pickle.dumps(EVERY[name]))
    second, amounts = model.second_moments(TIMES), np.arange(7.0) - 2
    assert_allclose(second, second.T, rtol=1e-14)
    assert_allclose(second.diagonal(), model.discount_moment(TIMES, 2), rtol=1e-12)
    assert_allclose(second[1], model.expected_discount(TIMES), rtol=1e-13)
    assert model.present_value_moment(TIMES, amounts, 2) == pytest.approx(amounts @ second @ amounts, 1e-12)
    assert model.present_value_moment([7.25], [2], 3) == pytest.approx(8 * model.discount_moment(7.25, 3))
    assert model.is_random == (name in RANDOM) == model.covariance(TIMES).any()


@pytest.mark.parametrize("name", EVERY)
def test_shapes_follow_the_times(name):
    model, rng = EVERY[name], np.random.default_rng(1)
    assert model.expected_discount(np.ones((2, 3))).shape == (2, 3)
    assert model.expected_discount(0) == 1
    assert model.second_moments([]).shape == (0, 0)
    assert model.sample([], 3, rng).shape == (3, 0)
    assert_array_equal(model.sample([0, 1], 2, rng)[:, 0], [1, 1])
    assert model.present_value_moment([], [], 3) == 0
    with pytest.raises(ValueError, match="Times are years from 0"):
        model.expected_discount([-1])


@pytest.mark.parametrize("name", RANDOM)
def test_the_covariance_of_a_monthly_grid_is_positive_semidefinite(name):
    covariance = RANDOM[name].covariance(np.arange(150) / 12)
    assert np.linalg.eigvalsh(covariance).min() > -1e-12


def test_a_curve_is_log_linear_and_its_last_forward_rate_goes_on():
    one, five, ten = 1.02**-1, 1.03**-5, 1.035**-10
    expected = [one**0.5, one, (one * five) ** 0.5, ten, ten * ten / five]
    assert_allclose(CURVE.expected_discount([0.5, 1, 3, 10, 15]), expected, rtol=1e-14)
    shuffled = SpotCurve([10, 0, 1, 5], [0.035, 0.5, 0.02, 0.03])
    assert_allclose(shuffled.expected_discount([0.5, 1, 3, 10, 15]), expected, rtol=1e-14)


def test_the_last_yearly_rate_repeats():
    expected = [1.01**-0.5, 1.01**-1 * 1.03**-2.5]
    assert_allclose(YearlyRates([0.01, 0.03]).expected_discount([0.5, 3.5]), expected, rtol=1e-14)
    assert_allclose(Scenarios([[0.01, 0.03]]).discount_factors([0.5, 3.5]), [expected], rtol=1e-14)


def test_scenarios_are_weighted_across_batches():
    rates = np.linspace(0, 0.1, 2500)
    model, factors = Scenarios(rates[:, None], rates), (1 + rates[:, None]) ** -np.array([1, 4.5])
    assert_allclose(model.expected_discount([1, 4.5]), np.average(factors, axis=0, weights=rates))
    assert_allclose(model.covariance([1, 4.5]), np.cov(factors.T, aweights=rates, ddof=0))
    assert_allclose(model.present_values([1, 4.5], [2, -1]), factors @ [2, -1])


def test_a_number_is_a_flat_rate():
    assert as_interest(0.04).expected_discount(2) == pytest.approx(1.04**-2)
    assert as_interest(CURVE) is CURVE


@pytest.mark.parametrize(
    "compute",
    [
        lambda: OrnsteinUhlenbeck(0.04, 0.04, 0, 0.5).expected_discount([1, 100]),
        lambda: HullWhite(0.04, 0, 0.1).second_moments([1, 100]),
        lambda: HullWhite(0.04, 0, 0.03).present_value_moment([100], [1], 4),
        lambda: Arima(0.04, 0.01, ar=[900]).covariance([130]),
        lambda: Scenarios([[-0.9999], [0]]).sample([100], 20, np.random.default_rng(1)),
        lambda: FlatRate(-0.9999).expected_discount(100),
    ],
)
@pytest.mark.filterwarnings("error")
def test_overflow_is_refused(compute):
    with pytest.raises(ValueError, match="overflow"):
        compute()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FlatRate(-1), "rate must be above -100%"),
        (lambda: Permutation([0.1, -1]), "returns must be above -100%"),
        (lambda: Permutation([]), "returns must be a number or a list"),
        (lambda: Permutation(np.zeros(171)), "the most is 170"),
        (lambda: NormalForce(0.04, [0.01, -0.01]), "sigma is -0.01, and must be at least 0"),
        (lambda: NormalForce(np.nan, 0.01), "mu is nan, and must be a finite"),
        (lambda: OrnsteinUhlenbeck(0.04, 0.04, -0.1, 0.01), "mean_reversion is -0.1, and must be at least 0"),
        (lambda: Scenarios([[0.1], [0.2]], [1, -1]), "weights is -1, and must be at least 0"),
        (lambda: Scenarios([[0.1], [0.2]], [0, 0]), "weights add up to 0"),
        (lambda: Scenarios([0.1, 0.2]), "a row for each scenario"),
        (lambda: Arima(0, 0.01, d=1), "history must hold"),
        (lambda: SpotCurve([1, 1], [0.1, 0.2]), "term 1 is given more than once"),
        (lambda: HullWhite(RANDOM["normal"], 0.1, 0.01), "fitted to a rate"),
        (lambda: as_interest("4%"), "such as 0.04"),
        (lambda: RANDOM["normal"].present_value_moment(np.arange(999), np.ones(999), 4), "too many terms"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
