"""Parker (1994), "Limiting distribution of the present value of a portfolio", ASTIN Bulletin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.valuation.distribution.cases import PARKERS_MODEL, parkers_assurance, quasi_random_values
from valuation.distribution import (
    comonotonic_lower,
    comonotonic_upper,
    limiting,
    parker,
    parker_correlations,
    third_moment,
)
from valuation.interest import HullWhite, NormalForce, OrnsteinUhlenbeck

YEARS = [2, 3, 4, 5, 6, 7, 8, 9, 10, 20, 40, 60]
LEVELS = [0.5, 0.95, 0.995]
# From 4 million quasi-random paths.
TRUE_QUANTILES = {5: [0.0051580, 0.0053825, 0.0055159], 25: [0.025801, 0.034878, 0.04196]}


def ornstein_uhlenbeck(reversion=0.1, sigma=0.01):
    return OrnsteinUhlenbeck(0.06, 0.1, reversion, sigma)


@pytest.mark.parametrize(
    ("model", "published"),
    [
        (NormalForce(0.06, 0.01), [7071, 8165, 8660, 8944, 9129, 9258, 9354, 9428, 9487, 9747, 9874, 9916]),
        (ornstein_uhlenbeck(0.1), [8773, 9474, 9701, 9804, 9860, 9894, 9916, 9931, 9942, 9980, 9992, 9995]),
        (ornstein_uhlenbeck(0.2), [8707, 9423, 9659, 9769, 9829, 9867, 9891, 9909, 9922, 9969, 9987, 9991]),
        (ornstein_uhlenbeck(0.5), [8516, 9270, 9535, 9664, 9739, 9788, 9821, 9846, 9865, 9940, 9972, 9981]),
    ],
)
def test_table_1(model, published):
    rows = parker_correlations(*parkers_assurance(60), model)
    assert rows[0].accumulated_force is None
    # The last entry, 0.998154, is printed as 0.9981.
    assert_allclose([1e4 * rows[year - 1].accumulated_force for year in YEARS], published, atol=0.55, rtol=0)


@pytest.mark.parametrize(
    ("model", "age", "published"),
    [
        (ornstein_uhlenbeck(), 30, [9899, 9824, 9770, 9728, 9693, 9665, 9642, 9622, 9605, 9535, 9368, 8730]),
        (
            ornstein_uhlenbeck(sigma=0.02),
            30,
            [9899, 9824, 9770, 9727, 9692, 9663, 9638, 9617, 9599, 9518, 9321],
        ),
        (ornstein_uhlenbeck(), 50, [9912, 9849, 9802, 9765, 9735, 9708, 9684, 9662, 9641, 9455, 8693]),
    ],
)
def test_table_2(model, age, published):
    years = YEARS[: len(published)]
    rows = parker_correlations(*parkers_assurance(years[-1], age), model)
    assert rows[0].present_value == pytest.approx(1)
    assert_allclose([1e4 * rows[year - 1].present_value for year in years], published, atol=0.5, rtol=0)


@pytest.mark.parametrize(
    ("term", "published"),
    [
        (5, {0.005381: 0.940609, 0.005436: 0.972183, 0.005547: 0.992830, 0.005602: 0.995229}),
        (25, {0.036135: 0.966095, 0.038092: 0.982494, 0.040048: 0.989498, 0.042004: 0.994551}),
    ],
)
def test_table_3_to_the_accuracy_of_its_25_point_grid(term, published):
    found = parker(*parkers_assurance(term), PARKERS_MODEL).cdf(list(published))
    assert_allclose(found, list(published.values()), atol=0.01)


@pytest.mark.parametrize(
    ("term", "published"),
    [
        (1, [1197, 14, 0]),
        (2, [2284, 52, 1]),
        (3, [3291, 108, 4]),
        (4, [4246, 180, 8]),
        (5, [5160, 266, 14]),
        (10, [9517, 909, 87]),
        (15, [14163, 2023, 292]),
        (20, [19731, 3964, 811]),
        (25, [26356, 7167, 2013]),
    ],
)
def test_table_4(term, published):
    flows = parkers_assurance(term)
    found = [PARKERS_MODEL.present_value_moment(*flows, order) for order in (1, 2, 3)]
    assert_allclose(np.multiply(found, [1e6, 1e7, 1e8]), published, atol=0.5, rtol=0)
    assert third_moment(*flows, PARKERS_MODEL).raw == pytest.approx(found[2], rel=1e-12)


@pytest.mark.parametrize(
    ("method", "term", "expected", "tolerance"),
    [
        # Simulated from the Markov chain that the recursion assumes.
        (parker, 5, [0.0051579, 0.0053858, 0.0055213], 5e-5),
        (parker, 25, [0.025771, 0.035252, 0.04267], 3e-4),
        # In closed form, printed to six digits.
        (comonotonic_upper, 25, [0.0257639, 0.0353438, 0.0428416], 2e-6),
        (comonotonic_lower, 25, [0.0258010, 0.0348778, 0.0419460], 2e-6),
    ],
)
def test_quantiles_match_an_independent_calculation(method, term, expected, tolerance):
    found = method(*parkers_assurance(term), PARKERS_MODEL)
    assert_allclose([found.quantile(level) for level in LEVELS], expected, rtol=tolerance)


@pytest.mark.parametrize("term", TRUE_QUANTILES)
def test_simulation_finds_the_true_quantiles(term):
    found = limiting(*parkers_assurance(term), PARKERS_MODEL, 200_000, seed=1)
    for level, true in zip(LEVELS, TRUE_QUANTILES[term], strict=True):
        assert abs(found.quantile(level) - true) < 3.5 * found.quantile_error(level) < 0.01 * true


@pytest.mark.parametrize(
    ("first", "flows", "model"),
    [
        (1, [1, 1], PARKERS_MODEL),
        (1, [-1] * 19 + [35], PARKERS_MODEL),
        (40, [1, -1, 0.2], PARKERS_MODEL),
        (1, [1, 0, 0, 0, -2], NormalForce(0.05, 0.2)),
        (1, np.sin(np.arange(40) / 7 - 1.1), HullWhite(0.03, 0.03, 0.012)),
        (1, [1, 2, 3], ornstein_uhlenbeck(sigma=1e-7)),
    ],
)
def test_the_recursion_solves_its_markov_chain_for_flows_of_both_signs(first, flows, model):
    flows = np.array(flows, dtype=float)
    times = first + np.arange(len(flows), dtype=float)
    true = model.accumulated_covariance(times)
    spread = np.sqrt(true.diagonal())
    distance = np.cumsum([0, *-np.log(true.diagonal(1) / spread[1:] / spread[:-1])])
    chain = np.exp(-np.abs(distance[:, None] - distance)) * np.outer(spread, spread)
    values = quasi_random_values(flows, model.accumulated_mean(times), chain)

    found, levels = parker(times, flows, model), [0.01, 0.2, 0.5, 0.9, 0.99]
    assert_allclose(found.cdf(np.quantile(values, levels)), levels, atol=0.0015)
    assert found.mean == pytest.approx(flows @ model.expected_discount(times), abs=1e-3 * values.std())
    retention = np.quantile(values, 0.9)
    assert found.stop_loss(retention) == pytest.approx((values - retention).clip(min=0).mean(), rel=0.01)


def test_monthly_flows_keep_their_mean_and_stay_clear_of_the_upper_bound():
    times, model = np.arange(241) / 12, NormalForce(0.04, 0.05)
    flows = np.ones(241)
    found, lower = parker(times, flows, model), comonotonic_lower(times, flows, model)
    assert found.mean == pytest.approx(flows @ model.expected_discount(times), rel=1e-5)
    # White noise is a Markov chain, so only the move to yearly dates approximates.
    assert found.quantile(0.995) == pytest.approx(lower.quantile(0.995), rel=0.003)
    assert comonotonic_upper(times, flows, model).quantile(0.995) > 1.04 * found.quantile(0.995)


def test_years_without_noise_are_certain():
    model, times = NormalForce(0, [0, 0.1, 0]), [1, 2, 3, 4]
    # 5 is certain, and the rest share one lognormal factor.
    assert parker(times, [5, 1, 1, 1], model).quantile(0.9) == pytest.approx(5 + 3 * np.exp(0.128155), 2e-4)


def test_the_third_central_moment_of_one_payment_is_the_lognormals():
    for sigma in (0.2, 1e-7):
        excess = np.expm1(4 * sigma**2)
        found = third_moment([0, 4], [9, -2], NormalForce(0.03, sigma))
        assert found.skewness == pytest.approx(-(excess + 3) * np.sqrt(excess), rel=1e-10)
    assert third_moment([0], [2], PARKERS_MODEL) == (8, 0, None)
