import numpy as np
import pytest
from scipy.integrate import quad

from valuation.guarantees.paths import SimulatedPaths
from valuation.interest import HullWhite


@pytest.mark.parametrize("speed", [0.0, 0.1, 6.0])
def test_monthly_steps_leave_no_bias_in_the_rates(speed):
    """A path is linear in its normals, so feeding in each alone gives the law exactly."""
    months = 30
    normals = np.eye(2 * months)
    loadings = HullWhite(0.03, speed, 0.02).deviations_driven_by(normals[:months], normals[months:], 1 / 12)

    def weight(end, time):
        return 0.02 * (end - time if speed == 0 else (1 - np.exp(-speed * (end - time))) / speed)

    for first, second in ((1, 1), (1, 30), (17, 24), (30, 30)):
        expected = quad(lambda u, s=first / 12, t=second / 12: weight(s, u) * weight(t, u), 0, first / 12)[0]
        assert loadings[first - 1] @ loadings[second - 1] == pytest.approx(expected, rel=1e-9)
        with_driver = quad(lambda u, t=second / 12: weight(t, u), 0, first / 12)[0]
        assert loadings[second - 1, :first].sum() / np.sqrt(12) == pytest.approx(with_driver, rel=1e-9)


def test_a_longer_horizon_keeps_the_earlier_months():
    paths = SimulatedPaths(0.2, 2048, 7, 0.1, 0.01, 0.3)
    np.testing.assert_array_equal(np.array(paths.lot(3, 700))[:, :51], paths.lot(3, 50))


@pytest.mark.parametrize(("asked", "given"), [(2, 512), (1000, 1024), (4096, 4096), (100_000, 100_352)])
def test_simulations_are_rounded_up_to_whole_batches(asked, given):
    paths = SimulatedPaths(0.2, asked, 1)
    assert paths.count == paths.lots * paths.lot(0, 1).discounted_fund.shape[1] == given
