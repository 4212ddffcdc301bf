"""Formulas, changes of table and further decrements in built-in products, against sums by hand."""

import pandas as pd
import pytest

from tests.pipelines.definitions.defined import run_with, valued
from tests.pipelines.movement.year_ends import analyse


def table_file(folder, name, rates):
    (folder / name).write_text("age,qx\n" + "".join(f"{age},{rate}\n" for age, rate in rates.items()))
    return name


def test_a_life_changes_table_at_an_age(tmp_path):
    working, retired = (
        {age: age / 5000 for age in range(50, 66)},
        {62: 0.1, 63: 0.2, 64: 0.4, 65: 0.5, 66: 0.8, 67: 1},
    )
    then = {"from_age": 63, "table": table_file(tmp_path, "retired.csv", retired), "multiplier": 0.5}
    mortality = {"tables": [{"table": table_file(tmp_path, "working.csv", working), "then": then}]}
    rows = [{"issue_age": age, "term": 0, "deferment": 0, "annual_premium": 0} for age in (60, 64)]
    found = valued(tmp_path, run_with({"type": "annuity"}, 0.04, mortality=mortality), *rows)

    def annuity(age):
        rate = working[age] if age < 63 else retired[age] / 2
        return 1000 + ((1 - rate) * annuity(age + 1) / 1.04 if age < 67 else 0)

    assert found.policies["reserve"].tolist() == pytest.approx([annuity(60), annuity(64)], rel=1e-12)


def constant_mortality(folder):
    table = table_file(folder, "deaths.csv", dict.fromkeys(range(30, 60), 0.01) | {60: 1})
    return {"fractional_ages": "constant_force", "tables": [{"table": table}]}


BONUSES = {"with_profits": {"method": "compound", "bonus_rate": 0.02, "terminal_bonus": 0.3}}
FUND = {
    "premium_frequency": 0,
    "unit_linked": {"fund_growth": 0.06, "death_benefit": 1.1, "minimum_death_benefit": 0},
}


@pytest.mark.parametrize(
    ("keys", "cover", "death_benefit"),
    [
        (BONUSES, lambda t: 1100 * 1.02 ** (t // 12), lambda t: 1.3 * 1100 * 1.02 ** (t // 12)),
        (FUND, None, lambda t: 1.1 * 2000 * 1.06 ** ((t + 1) / 12)),
    ],
)
def test_an_illness_can_pay_the_death_benefit(tmp_path, keys, cover, death_benefit):
    illness = {
        "table": table_file(tmp_path, "illness.csv", dict.fromkeys(range(30, 60), 0.05)),
        "benefit": 0.5,
    }
    row = {"term": 3, "duration_months": 12, "annual_premium": 0}
    row |= {"declared_bonus": 100} if cover else {"fund_value": 2000}
    for pays, amount in (("death_benefit", death_benefit), ("cover", cover))[: 1 + bool(cover)]:
        product = {"type": "endowment", "decrements": {"illness": illness | {"pays": pays}}} | keys
        flows = valued(tmp_path, run_with(product, mortality=constant_mortality(tmp_path)), row).cashflows
        falls_ill = [(0.99 * 0.95) ** (t / 12) * 0.99 ** (1 / 12) * (1 - 0.95 ** (1 / 12)) for t in range(24)]
        expected = [0.5 * amount(t) * chance for t, chance in enumerate(falls_ill)]
        assert flows["other_benefits"].tolist() == pytest.approx([0, *expected], rel=1e-12)


def test_a_built_in_products_keys_take_formulas(tmp_path):
    tables = {
        "lapse": {
            "keys": ["channel", "policy_year"],
            "match": {"policy_year": "step"},
            "rows": [
                {"channel": "bank", "policy_year": 1, "rate": 0.2},
                {"channel": "bank", "policy_year": 2, "rate": 0.1},
                {"channel": "direct", "policy_year": 1, "rate": 0.03},
            ],
        },
        "upkeep": {
            "keys": ["channel"],
            "rows": [{"channel": "bank", "a": 24}, {"channel": "direct", "a": 60}],
        },
    }
    product = {
        "type": "endowment",
        "lapse_rates": "lapse(channel, policy_year)",
        "surrender_values": "0.1 * policy_year",
        "expenses": {"maintenance": "upkeep(channel)", "initial_commission": "0.4 * (channel == 'bank')"},
    }
    run = run_with(product, 0.04, tables=tables, mortality=constant_mortality(tmp_path))
    found = valued(
        tmp_path, run, *({"channel": channel, "term": 3} for channel in ("bank", "direct", "post"))
    )

    def reserve(lapses, upkeep, commission):
        value, dies = 1000, 1 - 0.99 ** (1 / 12)
        for month in reversed(range(36)):
            stays = (1 - lapses[month // 12]) ** (1 / 12)
            later = stays * value + (1 - stays) * 100 * (month // 12 + 1)
            value = (
                (dies * 1000 + (1 - dies) * later) / 1.04 ** (1 / 12) + upkeep / 12 - 120 * (month % 12 == 0)
            )
        return value + 120 * commission

    expected = [reserve([0.2, 0.1, 0.1], 24, 0.4), reserve([0.03] * 3, 60, 0)]
    assert found.policies["reserve"].tolist() == pytest.approx(expected, rel=1e-12)
    (rejected,) = found.rejected.itertuples()
    assert "products.P.lapse_rates" in rejected.reason or "products.P.expenses.maintenance" in rejected.reason
    assert "'post'" in f"{rejected.reason} {rejected.value}"


def test_a_death_in_the_last_days_of_cover_is_a_claim(tmp_path):
    """Issued on 20 January, so its 60 months are up at the opening date, and its cover is not."""
    row = {"product": "term", "issue_age": 40, "term": 5, "sum_assured": 80_000, "annual_premium": 300}
    stays = row | {"policy_id": "stays", "issue_date": "2025-06-01"}
    opening = [stays, row | {"policy_id": "dies", "issue_date": "2021-01-20"}]
    analyse(tmp_path, opening, [stays], [("dies", "2026-01-08", "death")])
    experience = pd.read_csv(tmp_path / "out" / "experience.csv").iloc[0]
    assert experience["actual_deaths"] == 1
    assert experience["actual_death_strain"] == pytest.approx(80_000 * 1.05 ** (11 / 12))
