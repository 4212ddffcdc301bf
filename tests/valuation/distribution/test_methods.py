import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.valuation.distribution.cases import PARKERS_MODEL
from valuation.distribution import (
    chebyshev,
    comonotonic_lower,
    comonotonic_upper,
    limiting,
    normal_approximation,
    parker,
    parker_correlations,
)
from valuation.distribution.empirical import Empirical
from valuation.distribution.methods import METHODS, fitting_methods, unfit_reason
from valuation.distribution.paths import chunk_sizes, path_chunk
from valuation.interest import FlatRate, NormalForce, Permutation, Scenarios


@pytest.mark.parametrize("method", [limiting, parker, comonotonic_lower, comonotonic_upper])
@pytest.mark.parametrize(
    ("times", "flows", "model", "value"),
    [
        ([], [], PARKERS_MODEL, 0),
        ([0, 1, 2], [0, 0, 0], PARKERS_MODEL, 0),
        ([0, 1, 1], [5, 2, -2], PARKERS_MODEL, 5),
        ([1, 2], [1, 1], NormalForce(0, 0), 2),
        ([1, 2], [1, 1], NormalForce(0, [0, 0, 0.1]), 2),
        ([1, 2], [5, -25], FlatRate(0.25), -12),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_certain_value_is_a_point_mass(method, times, flows, model, value):
    found = method(times, flows, model)
    assert [found.mean, found.quantile(0.01), found.tvar(0.995)] == pytest.approx([value] * 3)
    assert found.stop_loss(value - 3) == pytest.approx(3)
    assert_array_equal(found.cdf([value - 1e-9, value + 1e-9]), [0, 1])


def test_weighted_outcomes_are_exact():
    found = Empirical([30, 10, 20, 99, -99], [2, 7, 1, 0, 0])
    assert [found.quantile(level) for level in (0.001, 0.7, 0.8, 0.81, 0.9999)] == [10, 10, 20, 30, 30]
    assert (found.mean, found.tvar(0.75), found.stop_loss(15)) == pytest.approx((15, 28, 3.5))
    assert_allclose(found.cdf([9, 10, 25, 30]), [0, 0.7, 0.8, 1])
    errors = found.mean_error, found.quantile_error(0.5), found.tvar_error(0.5), found.stop_loss_error(15)
    assert errors == (None,) * 4


def test_standard_errors_match_the_scatter_of_repeated_samples():
    runs = [Empirical(draws) for draws in np.random.default_rng(1).exponential(size=(400, 4000))]
    figures = [[run.mean, run.quantile(0.95), run.tvar(0.95), run.stop_loss(2)] for run in runs]
    errors = [
        [run.mean_error, run.quantile_error(0.95), run.tvar_error(0.95), run.stop_loss_error(2)]
        for run in runs
    ]
    assert_allclose(np.mean(figures, axis=0), [1, np.log(20), 1 + np.log(20), np.exp(-2)], rtol=0.01)
    assert_allclose(np.mean(errors, axis=0), np.std(figures, axis=0), rtol=0.1)


def test_a_level_beyond_the_last_draw_claims_no_standard_error():
    found = Empirical(np.arange(100))
    assert (found.quantile(0.995), found.quantile_error(0.995), found.tvar_error(0.995)) == (99, None, None)


def test_the_normal_approximation():
    found = normal_approximation(100, 10)
    assert (found.quantile(0.995), found.tvar(0.995)) == pytest.approx((125.75829, 128.91949))
    assert (found.stop_loss(100), found.cdf(110)) == pytest.approx((3.989423, 0.8413447))
    assert normal_approximation(100, 0).tvar(0.995) == 100


def test_chebyshev_bounds_only_quantiles():
    found = chebyshev(100, 10)
    assert found.quantile(0.96) == pytest.approx(150)
    assert_allclose(found.cdf([0, 110, 150]), [0, 0, 0.96])
    assert (found.tvar(0.96), found.stop_loss(100)) == (None, None)
    assert_array_equal(chebyshev(100, 0).cdf([99, 100]), [0, 1])


@pytest.mark.parametrize("level", [0, 1, 99.5, np.nan])
def test_a_level_outside_0_and_1_is_refused(level):
    bound = comonotonic_upper([1], [1], PARKERS_MODEL)
    for distribution in (Empirical([1, 2]), chebyshev(0, 1), normal_approximation(0, 1), bound):
        with pytest.raises(ValueError, match="between 0 and 1"):
            distribution.tvar(level)


def test_limiting_lists_scenarios():
    found = limiting([0, 1], [-1, 10], Scenarios([[0.25], [0.0]], [3, 1]))
    assert (found.quantile(0.75), found.quantile(0.76), found.mean) == pytest.approx((7, 9, 7.5))
    assert found.mean_error is None


def test_limiting_values_the_shared_paths_on_any_number_of_threads():
    times, flows = np.arange(25) / 12, np.cos(np.arange(25)).round()
    sizes = chunk_sizes(2300)
    paths = np.vstack([path_chunk(PARKERS_MODEL, times, 7, index, size) for index, size in enumerate(sizes)])
    found = limiting(times, flows, PARKERS_MODEL, 2300, seed=7)
    assert len(np.unique(found.values)) == 2300
    assert_allclose(found.values, np.sort(paths @ flows), atol=1e-13)
    assert_array_equal(found.values, limiting(times, flows, PARKERS_MODEL, 2300, seed=7, threads=3).values)
    assert found.mean != limiting(times, flows, PARKERS_MODEL, 2300, seed=8).mean


def test_a_method_that_does_not_fit_is_left_out_or_refused_with_the_reason():
    model = Permutation([0.01, 0.05])
    assert fitting_methods(PARKERS_MODEL) == list(METHODS)
    assert fitting_methods(model) == ["portfolio", "limiting", "normal_approximation", "chebyshev"]
    assert "no method" in unfit_reason("bootstrap", model)
    for method in (parker, comonotonic_lower, comonotonic_upper, parker_correlations):
        with pytest.raises(ValueError, match="needs a Gaussian interest model"):
            method([1], [1], model)
