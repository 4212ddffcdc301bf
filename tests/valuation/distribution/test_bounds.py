import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import lognorm, norm

from tests.valuation.distribution.cases import PARKERS_MODEL, quasi_random_values
from valuation.distribution import (
    comonotonic_lower,
    comonotonic_upper,
    lifetime_distribution,
    lifetime_upper_bound,
    limiting,
    parker,
)
from valuation.interest import Arima, FlatRate, HullWhite, NormalForce, Permutation, Scenarios

MODELS = [PARKERS_MODEL, NormalForce(0.04, 0.1), HullWhite(0.03, 0, 0.008), Arima(0.04, 0.03, ar=[-0.5])]


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.lists(st.integers(-9, 9).filter(bool), min_size=1, max_size=8), st.sampled_from(MODELS))
def test_the_bounds_enclose_the_truth_in_stop_loss_order(amounts, model):
    flows, times = np.array(amounts, dtype=float), 2.5 * np.arange(1, len(amounts) + 1)
    values = quasi_random_values(flows, model.accumulated_mean(times), model.accumulated_covariance(times))
    lower, upper = comonotonic_lower(times, flows, model), comonotonic_upper(times, flows, model)
    assert (lower.mean, upper.mean) == pytest.approx([flows @ model.expected_discount(times)] * 2, abs=1e-6)
    slack = 1e-3 * values.std()
    for retention in np.quantile(values, [0.01, 0.3, 0.5, 0.9, 0.995]):
        true = (values - retention).clip(min=0).mean()
        assert lower.stop_loss(retention) - slack <= true <= upper.stop_loss(retention) + slack


def test_the_bounds_enclose_the_limiting_simulation_of_monthly_net_flows():
    times, model = np.arange(361) / 12, HullWhite(0.03, 0.05, 0.01)
    flows = times / 12 - 1
    simulated = limiting(times, flows, model, 20_000, seed=1)
    lower, upper = comonotonic_lower(times, flows, model), comonotonic_upper(times, flows, model)
    for level in (0.05, 0.5, 0.95, 0.995):
        retention = simulated.quantile(level)
        true, error = simulated.stop_loss(retention), simulated.stop_loss_error(retention)
        assert lower.stop_loss(retention) - 3 * error < true < upper.stop_loss(retention)


def test_a_lower_bound_that_turns_back_matches_direct_integration():
    times, flows, model = np.array([5.0, 20, 30]), np.array([-5, 10, -13]), HullWhite(0.05, 0.01, 0.02)
    values, covariance = flows * model.expected_discount(times), model.accumulated_covariance(times)
    loadings = covariance @ values / np.sqrt(values @ covariance @ values)
    normals = norm.ppf((np.arange(400_000) + 0.5) / 400_000)
    bound = np.exp(normals[:, None] * loadings - loadings**2 / 2) @ values
    assert 0.05 < (np.diff(bound) < 0).mean() < 0.95

    found, levels = comonotonic_lower(times, flows, model), [0.01, 0.1, 0.5, 0.95]
    quantiles = np.quantile(bound, levels)
    assert_allclose(found.cdf(quantiles), levels, atol=2e-5)
    assert_allclose([found.quantile(level) for level in levels], quantiles, rtol=2e-4)
    assert found.tvar(0.1) == pytest.approx(np.sort(bound)[40_000:].mean(), abs=1e-3 * bound.std())


@pytest.mark.parametrize("method", [comonotonic_lower, comonotonic_upper, parker])
def test_one_payment_is_lognormal(method):
    model, exact = NormalForce(0.05, 0.2), lognorm(0.6, scale=100 * np.exp(-0.45))
    found = method([0, 9], [7, 100], model)
    assert found.quantile(0.995) == pytest.approx(7 + exact.ppf(0.995), rel=1e-7)
    assert found.tvar(0.9) == pytest.approx(7 + exact.mean() * norm.cdf(0.6 - norm.ppf(0.9)) / 0.1, rel=1e-7)
    assert_allclose(found.cdf([0, 57, 1e9]), [0, exact.cdf(50), 1], atol=1e-7)
    assert found.stop_loss(-10) == pytest.approx(17 + exact.mean(), rel=1e-7)
    assert method([9], [-100], model).quantile(0.995) == pytest.approx(-exact.ppf(0.005), rel=1e-7)


# A two-year term assurance of 10, for a premium of 1: death in either year, or survival.
CHANCES, TIMES = [0.1, 0.2, 0.7], [0, 1, 2]
OUTCOMES = [[-1, 10, 0], [-1, -1, 10], [-1, -1, 0]]


def test_a_lifetime_under_known_interest_is_exact():
    for method in (lifetime_distribution, lifetime_upper_bound):
        found = method(CHANCES, TIMES, OUTCOMES, FlatRate(0.25))
        assert [found.quantile(level) for level in (0.7, 0.9, 0.95)] == pytest.approx([-1.8, 4.6, 7])
        assert found.mean_error is None


def test_a_lifetime_under_scenarios_is_exact():
    found = lifetime_distribution(CHANCES, TIMES, OUTCOMES, Scenarios([[0.25], [0.0]], [3, 1]))
    assert found.values == pytest.approx([-2, -1.8, 4.6, 7, 8, 9])
    assert found.probabilities == pytest.approx([0.175, 0.525, 0.15, 0.075, 0.05, 0.025])


def test_a_lifetime_under_permutations_is_simulated():
    found = lifetime_distribution(CHANCES, TIMES, OUTCOMES, Permutation([0.25, 0]), 20_000)
    assert_allclose(found.cdf([-1.9, 0, 6.1, 6.5, 8]), [0.35, 0.7, 0.8, 0.9, 0.95], atol=0.012)


def test_the_lifetime_bound_is_exact_for_a_single_payment_and_keeps_its_atom():
    model = NormalForce(0.05, 0.1)
    found = lifetime_upper_bound(CHANCES, [1, 2], [[1, 0], [0, 1], [0, 0]], model)
    exact = 0.7 + 0.1 * norm.cdf((np.log(0.9) + 0.05) / 0.1) + 0.2 * norm.cdf((np.log(0.9) + 0.1) / 0.02**0.5)
    assert_allclose(found.cdf([-1e-9, 0, 0.9]), [0, 0.7, exact], atol=1e-7)
    assert found.quantile(0.5) == 0
    assert found.tvar(0.5) == pytest.approx(2 * found.mean)


def test_the_lifetime_bound_of_an_annuity_is_above_its_simulation():
    model, years = NormalForce(0.04, 0.1), np.arange(30)
    chances, paid = np.full(30, 1 / 30), np.tri(30)
    simulated = lifetime_distribution(chances, years, paid, model, 50_000)
    bound = lifetime_upper_bound(chances, years, paid, model)
    assert bound.mean == pytest.approx(chances @ paid @ model.expected_discount(years), rel=1e-6)
    assert abs(simulated.mean - bound.mean) < 3 * simulated.mean_error
    for retention in (15, 20, 30):
        assert (
            simulated.stop_loss(retention) < bound.stop_loss(retention) < 2 * simulated.stop_loss(retention)
        )


def test_outcomes_must_be_complete():
    with pytest.raises(ValueError, match=r"add up to 0\.3"):
        lifetime_distribution(CHANCES[:2], TIMES, OUTCOMES[:2], PARKERS_MODEL)
    with pytest.raises(ValueError, match="3 rows"):
        lifetime_upper_bound(CHANCES, TIMES, OUTCOMES[:2], PARKERS_MODEL)
