"""Prices, floors, profits and movements of defined products, each worked out by hand."""

import pandas as pd
import pytest

from pipelines.jobs.job import Job
from pipelines.jobs.movement import MovementInputs, run_movement
from pipelines.jobs.profit import run_profit
from pipelines.runtime.workers import Workers
from tests.pipelines.definitions.defined import book_of, paying, run_with, valued
from tests.random_definitions import save

# Everything happens at a year's start or end, so that the sums can be done by the year.
SICKNESS = {
    "states": ["active", "sick"],
    "opening_state": "'sick' if in_claim else 'active'",
    "opening_months_in_state": "claim_months",
    "moves": [
        {"name": "death", "chance": "0.02 * year_ends"},
        {"name": "lapse", "from": "active", "chance": "0.1 * year_ends"},
        {"name": "disability", "from": "active", "to": "sick", "chance": "falls_ill * year_ends"},
        {"name": "recovery", "from": "sick", "to": "active", "chance": "0.5 * year_ends"},
    ],
    "formulas": {"year_ends": "month % 12 == 11", "year_starts": "month % 12 == 0", "falls_ill": 0.25},
    "payments": {
        "premiums": {"kind": "premium", "while": "active", "amount": "annual_premium * year_starts"},
        "commission": {
            "kind": "commission",
            "while": "active",
            "amount": "0.05 * annual_premium * year_starts",
        },
        "income": {
            "kind": "other_benefit",
            "while": "sick",
            "amount": "sum_assured * year_starts * (1 if months_in_state < 12 else 0.5)",
        },
    },
}
ACTIVE, SICK = (
    {"term": 3, "in_claim": "no", "claim_months": 0},
    {"term": 3, "in_claim": "yes", "claim_months": 0},
)


def reserves(years, premium=114.0, falls_ill=0.25, stays=0.9):
    """At 5%, with that many years to go: for the active, the newly sick and the long sick."""
    if years == 0:
        return 0, 0, 0
    active, newly, long = (0.98 / 1.05 * each for each in reserves(years - 1, premium, falls_ill, stays))
    later = (active + long) / 2
    return stays * (falls_ill * newly + (1 - falls_ill) * active) - premium, 1000 + later, 500 + later


def test_prices_are_for_a_life_that_was_active_at_issue(tmp_path):
    run = run_with(SICKNESS, 0.01, pricing={"model": "flat", "rate": 0.05})
    found = valued(tmp_path, run, ACTIVE, SICK | {"duration_months": 12, "count": 2}).policies

    def fair(stays):
        free, paid = (reserves(3, premium, stays=stays)[0] for premium in (0, 1))
        return free / (free - paid)

    assert found["office_premium"].tolist() == pytest.approx([fair(0.9) / 0.95] * 2)
    assert found["net_premium"].tolist() == pytest.approx([fair(1)] * 2)
    assert found["net_reserve"].tolist() == pytest.approx([0, 2 * reserves(2, fair(1), stays=1)[1]], abs=1e-9)


def test_a_product_that_is_not_linear_in_its_premium_has_no_price_and_says_so(tmp_path):
    product = paying("max(annual_premium, 100)")
    product["payments"]["premiums"] = {"kind": "premium", "amount": "annual_premium / 12"}
    found = valued(tmp_path, run_with(product, pricing={"model": "flat", "rate": 0.05}))
    assert found.policies["office_premium"].isna().all()
    assert any("not linear in annual_premium" in warning for warning in found.summary["warnings"])


def test_the_floor_and_a_mass_lapse_pay_only_those_who_can_lapse(tmp_path):
    product = SICKNESS | {"surrender_value": "300 * policy_year"}
    sections = {"reserve": {"floor": "surrender_value"}, "stresses": {"run": {"mass_lapse": 0.4}}}
    rows = [
        ACTIVE | {"count": 2},
        ACTIVE | {"count": 1, "surrender_value": 5},
        SICK | {"count": 1, "claim_months": 12},
    ]
    found = valued(
        tmp_path, run_with(product, 0.05, **sections), *(row | {"duration_months": 12} for row in rows)
    )
    active, _, long = reserves(2)
    assert found.policies["reserve"].tolist() == pytest.approx([2 * active, active, long])
    assert found.policies["floored_reserve"].tolist() == pytest.approx([1200, max(active, 5), long])
    assert found.summary["stresses"]["run"]["change"] == pytest.approx(0.4 * (1205 - 3 * active))


def signature(folder, run, *rows):
    run_profit(save(folder, run, book_of(*rows)), Job(Workers(1)), out=folder / "out", overwrite=True)
    return pd.read_csv(folder / "out" / "profit.csv")["signature"].tolist()


def test_no_profit_emerges_on_the_reserving_basis(tmp_path):
    rows = ACTIVE | {"duration_months": 5}, SICK | {"duration_months": 7, "claim_months": 4}
    assert signature(tmp_path, run_with(SICKNESS, 0.05), *rows) == pytest.approx([0] * 4, abs=1e-9)


@pytest.mark.parametrize("assumed", [0.25, 0])
def test_more_sickness_than_assumed_costs_the_claims_reserve(tmp_path, assumed):
    product = SICKNESS | {"formulas": SICKNESS["formulas"] | {"falls_ill": assumed}}
    profit = {"earned_interest": 0.08, "experience": {"products": {"P": {"formulas": {"falls_ill": 0.4}}}}}
    found = signature(tmp_path, run_with(product, 0.05, profit=profit), ACTIVE)
    three, two, one = (reserves(years, falls_ill=assumed) for years in (3, 2, 1))
    active, sick = 0.98 * 0.9 * 0.6, 0.98 * 0.9 * 0.4
    first = (three[0] + 114) * 1.08 - active * two[0] - sick * two[1]
    of_active = (two[0] + 114) * 1.08 - active * one[0] - sick * one[1]
    of_sick = (two[1] - 1000) * 1.08 - 0.49 * (one[0] + one[2])
    assert found == pytest.approx([-three[0], first, active * of_active + sick * of_sick, 0], abs=1e-9)


SAVINGS = paying(
    "previous(account, balance)",
    formulas={"account": "previous(account, balance) * (1 + fund_return)"},
    fund_growth=0.02,
)


def test_an_account_that_outgrows_its_reserve_is_valued_again_each_year(tmp_path):
    profit = {"experience": {"products": {"P": {"fund_growth": 0.1}}}}
    found = signature(
        tmp_path, run_with(SAVINGS, 0.05, profit=profit), {"duration_months": 12, "term": 3, "balance": 1000}
    )
    assert found == pytest.approx([0, (1020 - 1100) * 1.02 / 1.05, 1100 * (1.02 - 1.1)])


def movement(folder, product, opening, closing, exits=(), now=None):
    pd.DataFrame(exits, columns=["policy_id", "date", "cause", "count"]).to_csv(
        folder / "exits.csv", index=False
    )
    was = save(folder / "was", run_with(product, 0.05, 2025), book_of(*opening))
    closing = book_of(*({"duration_months": 12} | row for row in closing))
    inputs = MovementInputs(
        was, save(folder / "now", run_with(now or product, 0.05), closing), folder / "exits.csv"
    )
    summary = run_movement(inputs, Job(Workers(1)), out=folder / "out").summary
    return {step: amount for step, amount in summary["steps"].items() if abs(amount) > 1e-8}


def test_a_claim_and_a_recovery_are_experience(tmp_path):
    opening = [ACTIVE | {"count": 10}, ACTIVE | {"count": 1}, SICK | {"count": 1}, SICK | {"count": 1}]
    closing = [
        ACTIVE | {"count": 7},
        SICK | {"count": 1},
        ACTIVE | {"count": 1},
        SICK | {"count": 1, "claim_months": 12},
    ]
    exits = [("A", "2026-12-15", "death", 1), ("A", "2026-12-20", "lapse", 2)]
    steps = movement(tmp_path, SICKNESS, opening, closing, exits)

    (active, newly, long), start = reserves(2), 11 * reserves(3)[0] + 2 * reserves(3)[1]
    paid, falling_ill = 2000 - 11 * 114, 11 * 0.98 * 0.9 * 0.25
    assert steps == pytest.approx(
        {
            "opening": start,
            "expected_cash_flows": -paid,
            "unwind": 0.05 * (start - paid),
            "mortality_experience": (0.22 - 1) * active + 0.04 * long,
            "lapse_experience": (11 * 0.098 - 2) * active,
            "other_exits": (1 - falling_ill) * (newly - active) + (1 - 0.98) * (active - long),
            "closing": 8 * active + newly + long,
        }
    )
    changes = pd.read_csv(tmp_path / "out" / "state_changes.csv").set_index(
        ["opening_state", "closing_state"]
    )
    assert changes.loc[("active", "sick"), ["expected", "actual"]].tolist() == pytest.approx([falling_ill, 1])
    assert changes.loc[("sick", "active"), ["expected", "actual"]].tolist() == pytest.approx([0.98, 1])
    assert pd.read_csv(tmp_path / "out" / "changed.csv").empty


def test_a_fund_is_carried_forward_and_a_new_growth_rate_is_economic(tmp_path):
    now = SAVINGS | {"fund_growth": 0.03}
    steps = movement(tmp_path, SAVINGS, [{"balance": 1000}], [{"balance": 1100}], now=now)
    start = 1000 * (1.02 / 1.05) ** 2
    assert steps == pytest.approx(
        {
            "opening": start,
            "unwind": 0.05 * start,
            "data_changes": 80 * 1.02 / 1.05,
            "economic_assumptions": 1100 * 0.01 / 1.05,
            "closing": 1100 * 1.03 / 1.05,
        }
    )


def test_an_amount_fixed_on_entry_in_the_year_is_no_change_of_data(tmp_path):
    income = {
        "kind": "other_benefit",
        "while": "sick",
        "amount": "on_entry(indexed, in_payment) * year_starts",
    }
    product = SICKNESS | {"formulas": SICKNESS["formulas"] | {"indexed": "sum_assured + month"}}
    product["payments"] = {"income": income}
    steps = movement(tmp_path, product, [ACTIVE | {"in_payment": 0}], [SICK | {"in_payment": 1011}])
    assert steps["closing"] == pytest.approx(1011 * (1 + 0.49 / 1.05))
    assert not {"data_changes", "unexplained"} & set(steps)


def test_the_numbers_in_each_state_go_on_after_the_last_payment(tmp_path):
    product = {
        "moves": [{"name": "lapse", "chance": 0.5}],
        "payments": {"fee": {"kind": "expense", "amount": "t == 0"}},
    }
    states = valued(tmp_path, run_with(product)).tables["states.csv"]
    assert states["policies"].tolist() == [0.5**t for t in range(25)]
