import numpy as np
import pytest

from tests.plain_loop import SIGNS, net_outgo, outcomes
from tests.random_policies import KINDS, as_book, as_policy, random_case
from tests.seeds import seeds
from valuation.engine import value_book
from valuation.engine.history import history_of
from valuation.engine.outcomes import add_simulated_losses, loss_cumulants, policy_chains
from valuation.engine.spread import Spread, own_variances
from valuation.engine.streams import FLOWS
from valuation.interest import OrnsteinUhlenbeck

MONTHS = 140


def discount(times):
    return np.exp(-0.03 * times - 0.004 * times**2)


FACTORS = discount(np.arange(MONTHS) / 12)
INTEREST = OrnsteinUhlenbeck(mean=0.04, initial=0.02, mean_reversion=0.3, sigma=0.08)
HISTORY = history_of(INTEREST, MONTHS - 1)
PRODUCTS = INTEREST.second_moments(np.arange(MONTHS) / 12)


def padded(array):
    return np.pad(array, [(0, MONTHS - size) for size in array.shape])


@pytest.mark.parametrize("seed", seeds(16, quick=6))
@pytest.mark.parametrize("kind", KINDS)
def test_values_flows_and_moments_match_a_listing_of_every_outcome(either_way, kind, seed):
    product, basis, rows = random_case(kind, seed, size=3 if kind.startswith("two") else 9)
    book = as_book(rows)
    result = value_book(book, basis, discount)

    flows, variances = dict.fromkeys(SIGNS, 0), []
    for row, values, *cumulants, _, by_year in zip(
        rows, result.values.T, *loss_cumulants(book, basis, discount), strict=True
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
        covariance = padded(spread.T @ (chances[:, None] * spread))
        variances.append(np.sum(covariance * PRODUCTS))
        losses = spread @ FACTORS[: spread.shape[1]]
        second, third, fourth = (chances @ losses**power for power in (2, 3, 4))
        assert cumulants[:3] == pytest.approx([values[3] / row["count"], second, third], rel=1e-8, abs=1e-4)
        assert cumulants[3] == pytest.approx(fourth - 3 * second**2, abs=1e-8 * fourth + 0.01)
        assert by_year.sum() == pytest.approx(second, rel=1e-8, abs=1e-4)

    for name, expected in flows.items():
        assert result.flows[FLOWS.index(name), :MONTHS] == pytest.approx(expected, rel=1e-10, abs=1e-9)
    np.testing.assert_allclose(own_variances(book, basis, HISTORY), variances, rtol=1e-8, atol=1e-5)
    found = Spread(result.cells, basis, HISTORY).variance
    np.testing.assert_allclose(found, book.count @ variances, rtol=1e-8, atol=1e-5)


def test_a_years_covariance_with_the_loss():
    product, basis, rows = random_case("annuity", 1, size=4)
    for row, by_year in zip(rows, loss_cumulants(as_book(rows), basis, discount).by_year, strict=True):
        chances, paid = outcomes(as_policy(row, product), product, basis.fractional_ages)
        values = net_outgo(paid) * FACTORS[: paid["premiums"].shape[1]]
        values -= chances @ values
        by_month = np.cumsum(padded(chances * values.sum(axis=1) @ values))
        # What arises in a year's last month may be paid at the start of the next.
        for year, found in enumerate(np.cumsum(by_year)[:11], 1):
            low, high = sorted(by_month[12 * year - 1 : 12 * year + 1])
            assert low - 1e-4 * by_month[-1] <= found <= high + 1e-4 * by_month[-1]


@pytest.mark.parametrize("premiums", ["free", "in proportion", "nil"])
def test_a_policys_variance_is_bounded_closely_from_its_cells(either_way, premiums):
    _, basis, rows = random_case("single", 0, size=3)
    rng = np.random.default_rng(0)
    sums = 1000 * rng.pareto(1.5, 600)
    paid = {"free": rng.uniform(0, 900, 600), "in proportion": 0.07 * sums, "nil": 0 * sums}[premiums]
    book = as_book(rows).take(rng.integers(0, 3, 600))
    book = book.replace(sum_assured=sums, annual_premium=paid, count=rng.choice([0, 0.5, 1, 1, 40], 600))
    own = own_variances(book, basis, HISTORY) * book.count
    bounds = Spread(value_book(book, basis, discount).cells, basis, HISTORY).bounds()
    assert (bounds >= own * (1 - 1e-6)).all()
    assert np.sum(bounds >= np.sort(own)[-10]) < 30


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
