from dataclasses import replace

import numpy as np
import pytest

from tests.plain_loop import net_outgo, outcomes
from tests.random_policies import KINDS, as_book, as_policy, random_case
from valuation.engine import Basis
from valuation.engine.values import present_values, roll_discount
from valuation.interest import YearlyRates
from valuation.movement import Closing, ExitRecords, measure_experience
from valuation.movement.causes import DEATH
from valuation.products.expansion import expand

DISCOUNT = YearlyRates([0.02, 0.07, 0.04]).expected_discount


def exits_of(*rows):
    columns = np.array(rows, dtype=float).reshape(-1, 5).T
    return ExitRecords(*(c.copy() if i == 3 else c.astype(np.int64) for i, c in enumerate(columns)))


def carried(book, basis, months, exits=()):
    closing = Closing(book.column("count").astype(float), np.full(len(book), -1), np.full(len(book), np.nan))
    return measure_experience(book, basis, DISCOUNT, months, exits_of(*exits), closing)


@pytest.mark.parametrize("kind", KINDS)
def test_the_steps_lead_to_a_fresh_valuation_of_the_survivors(kind):
    for seed in range(25):
        product, basis, rows = random_case(kind, seed)
        found = carried(as_book(rows), basis, months := (1, 7, 12, 17, 24)[seed % 5])
        assert sum(found.steps.values()) == pytest.approx(found.remaining * found.reserve, abs=1e-7), (
            seed,
            months,
        )
        # A book cannot say that a guarantee was lost in a deferment that is now over.
        stated = found.lasts & ~((found.state == 3) & (product.survivor_share < 1))
        stated &= ~np.isnan(basis.evaluate([basis.model(0).months], found.expected)[0])  # outlived the table
        later = found.expected.take(stated), basis.rolled(months), roll_discount(DISCOUNT, months)
        assert present_values(*later)[-1] == pytest.approx(
            (found.remaining * found.reserve)[stated], abs=1e-7
        )


@pytest.mark.parametrize("kind", KINDS)
def test_cash_flows_and_unwind_match_a_listing_of_every_outcome(kind):
    """Over a period that outlasts every policy, nothing is left unpaid."""
    product, basis, rows = random_case(kind, 3, size=2)
    found = carried(as_book(rows), basis, 120)
    for index, row in enumerate(rows):
        chances, flows = outcomes(as_policy(row, product), product, basis.fractional_ages)
        outgo = row["count"] * chances @ net_outgo(flows)
        value = outgo @ DISCOUNT(np.arange(len(outgo)) / 12)
        assert found.steps["expected_cash_flows"][index] == pytest.approx(-outgo.sum())
        assert found.steps["unwind"][index] == pytest.approx(outgo.sum() - value)


@pytest.mark.parametrize("kind", ["single", "annuity", "bonuses", "fund", "decrements"])
def test_deaths_as_expected_in_each_month_make_no_mortality_profit(kind):
    for seed in range(8):
        _, basis, rows = random_case(kind, seed, size=3)
        book = as_book(rows)
        by_then = [carried(book, basis, k).detail["expected_deaths"] for k in range(1, 8)]
        deaths = np.diff(by_then, axis=0, prepend=0)
        exits = [(row, month, DEATH, deaths[month, row], 0) for month in range(7) for row in range(3)]
        found = carried(book, basis, 7, exits)
        assert found.steps["mortality_experience"] == pytest.approx(0, abs=1e-8)
        for name in ("death_strain", "claims_outstanding"):
            assert found.detail[f"actual_{name}"] == pytest.approx(found.detail[f"expected_{name}"], abs=1e-8)


def test_a_guarantee_lost_in_a_deferment_that_then_ends():
    product, basis, rows = random_case("two_life_annuity", 0, size=2)
    basis = Basis([expand(replace(product, lives="last_survivor", survivor_share=0.5))], basis.tables)
    for row, alive in zip(rows, (3, 2), strict=True):
        row.update(deferment=1, guarantee=2, term=0, duration_months=4, alive=alive)
    found = carried(as_book(rows), basis, 12)
    assert [product.states[state] for product in basis.products for state in found.state] == [
        "both",
        "second_without_guarantee",
    ]
    assert sum(found.steps.values()) == pytest.approx(found.remaining * found.reserve)
