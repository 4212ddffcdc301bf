import numpy as np
import pytest

from tests.plain_loop import SIGNS, net_outgo, outcomes
from tests.random_policies import KINDS, as_book, as_policy, random_case
from valuation.engine import value_book
from valuation.engine.history import History
from valuation.engine.outcomes import add_simulated_losses, loss_cumulants, policy_chains
from valuation.engine.streams import FLOWS
from valuation.engine.variance import measure_spread
from valuation.interest import OrnsteinUhlenbeck

MONTHS = 140


def discount(times):
    return np.exp(-0.03 * times - 0.004 * times**2)


FACTORS = discount(np.arange(MONTHS) / 12)
HISTORY = History(OrnsteinUhlenbeck(mean=0.04, initial=0.02, mean_reversion=0.3, sigma=0.08), MONTHS - 1)


def padded(array):
    return np.pad(array, [(0, MONTHS - size) for size in array.shape])


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("kind", KINDS)
def test_values_flows_and_moments_match_a_listing_of_every_outcome(kind, seed):
    product, basis, rows = random_case(kind, seed, size=3 if kind.startswith("two") else 9)
    book = as_book(rows)
    result = value_book(book, basis, discount)

    flows, covariance = dict.fromkeys(SIGNS, 0), 0
    for row, values, cumulants in zip(
        rows, result.values.T, loss_cumulants(book, basis, discount).T, strict=True
    ):
        chances, paid = outcomes(as_policy(row, product), product, basis.fractional_ages)
        expected = {name: row["count"] * padded(chances @ amounts) for name, amounts in paid.items()}
        flows = {name: flows[name] + expected[name] for name in SIGNS}
        present = {name: amounts @ FACTORS for name, amounts in expected.items()}
        premiums, expenses = present.pop("premiums"), present.pop("expenses") + present.pop("commission")
        benefits = sum(present.values())
        assert values == pytest.approx(
            [benefits, expenses, premiums, benefits + expenses - premiums], 1e-10, 1e-9
        )

        outgo = net_outgo(paid)
        spread = outgo - chances @ outgo
        covariance += row["count"] * padded(spread.T @ (chances[:, None] * spread))
        losses = spread @ FACTORS[: spread.shape[1]]
        moments = [values[3] / row["count"], chances @ losses**2, chances @ losses**3]
        assert cumulants[:3] == pytest.approx(moments, rel=1e-8, abs=1e-4)

    for name, expected in flows.items():
        assert result.flows[FLOWS.index(name), :MONTHS] == pytest.approx(expected, rel=1e-10, abs=1e-9)
    found = measure_spread(result.cells, basis, HISTORY)
    assert found.insurance_variance == pytest.approx(
        np.sum(covariance * HISTORY.products), rel=1e-8, abs=1e-5
    )
    np.testing.assert_allclose(
        found.on_shapes, HISTORY.shapes @ covariance @ HISTORY.shapes.T, rtol=1e-7, atol=1e-2
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_simulated_lives_follow_the_listed_outcomes(kind, seed):
    product, basis, rows = random_case(kind, seed, size=1)
    chances, paid = outcomes(as_policy(rows[0], product), product, basis.fractional_ages)
    listed = net_outgo(paid) @ FACTORS[: paid["premiums"].shape[1]]
    ((_, chain),) = policy_chains(as_book(rows), basis, discount)
    paths = np.tile(FACTORS, (20_000, 1))

    def simulate(lives):
        losses = np.zeros(len(paths))
        add_simulated_losses(chain, lives, np.uint64(seed), 0, paths, losses)
        return losses

    points = np.unique(listed) + 1e-6
    simulated = np.searchsorted(np.sort(simulate(1)), points) / len(paths)
    exact = [chances[listed < point].sum() for point in points]
    assert np.abs(simulated - exact).max() < 1.95 / np.sqrt(len(paths))  # Kolmogorov's 0.1% point

    mean = chances @ listed
    deviation = np.sqrt(7 * chances @ (listed - mean) ** 2)
    seven = simulate(7)
    assert seven.mean() == pytest.approx(7 * mean, abs=4 * deviation / np.sqrt(len(paths)) + 1e-6)
    assert seven.std() == pytest.approx(deviation, rel=0.06, abs=1e-6)
