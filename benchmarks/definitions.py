"""Products written as definitions: whole runs against a built-in one, and universal life against its own loop."""

import json
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import universal_life, wide_book
from benchmarks.commands import ROUNDS, value
from benchmarks.measure import interleaved_costs, print_table, process_cost

POLICIES = 2_000_000
TERM = """
[products.TERM]
type = "custom"
moves = [{ name = "death", yearly = "mortality" }, { name = "lapse", yearly = "lapse(policy_year)" }]
payments.premiums = { kind = "premium", amount = "annual_premium / 12" }
payments.commission = { kind = "commission", amount = "annual_premium / 12 * (0.4 if policy_year == 1 else 0.02)" }
payments.upkeep = { kind = "expense", amount = "300 * (month == 0) + 5 * 1.02 ** (t / 12)" }
payments.claims = { kind = "death_benefit", on = "death", amount = "sum_assured" }
payments.handling = { kind = "expense", on = "death", amount = "150 * 1.02 ** ((t + 1) / 12)" }
"""
INCOME = """
[tables.claim]
keys = ["claim_year"]
match = { claim_year = "step" }
rows = [
  { claim_year = 1, recovery = 0.45, death = 0.03 }, { claim_year = 2, recovery = 0.25, death = 0.025 },
  { claim_year = 3, recovery = 0.12, death = 0.02 }, { claim_year = 4, recovery = 0.07, death = 0.02 },
  { claim_year = 5, recovery = 0.04, death = 0.02 },
]
[products.INCOME]
type = "custom"
months = "12 * (expiry_age - issue_age)"
states = ["active", "sick"]
opening_state = "'sick' if in_claim else 'active'"
opening_months_in_state = "claim_months"
moves = [
  { name = "death", from = "active", yearly = "mortality" },
  { name = "lapse", from = "active", yearly = "lapse(policy_year)" },
  { name = "disability", from = "active", to = "sick", yearly = "0.002 * occupation * 1.06 ** (age - 30)" },
  { name = "recovery", from = "sick", to = "active", yearly = "claim.recovery(months_in_state // 12 + 1)" },
  { name = "death", from = "sick", yearly = "claim.death(months_in_state // 12 + 1)" },
]
formulas.index = "1.03 ** (policy_year - 1)"
payments.premiums = { kind = "premium", while = "active", amount = "annual_premium / 12 * index" }
payments.income = { kind = "other_benefit", while = "sick", amount = "sum_assured / 12 * index * (months_in_state >= 6)" }
payments.upkeep = { kind = "expense", amount = 5, inflation = 0.02 }
payments.handling = { kind = "expense", while = "sick", amount = 25, inflation = 0.02 }
"""
_HEAD = """valuation_date = 2026-12-31
policies.path = "{}"
mortality.tables = [{{ where = {{ sex = "M" }}, table = "soa:3287" }}, {{ where = {{ sex = "F" }}, table = "soa:3288" }}]
[tables.lapse]
keys = ["policy_year"]
match = {{ policy_year = "step" }}
rows = [
  {{ policy_year = 1, rate = 0.1 }}, {{ policy_year = 2, rate = 0.07 }},
  {{ policy_year = 3, rate = 0.05 }}, {{ policy_year = 4, rate = 0.03 }},
]
"""


def draw_income(rng: np.random.Generator) -> pa.Table:
    """Ages 20 to 55, to 60, 65 or 68, in four occupations, at any duration. One in twenty is in claim."""
    age, expiry = rng.integers(20, 56, POLICIES), rng.choice([60, 65, 68], POLICIES)
    duration, in_claim = rng.integers(0, 12 * (expiry - age)), rng.random(POLICIES) < 0.05
    benefit = np.round(20_000 * rng.lognormal(0, 0.5, POLICIES), -2)
    return pa.table(
        {
            "policy_id": wide_book.policy_ids(0, POLICIES),
            "product": pa.array(["INCOME"]).take(np.zeros(POLICIES, dtype=int)),
            "sex": pa.array(["M", "F"]).take(rng.integers(0, 2, POLICIES)),
            "issue_age": age,
            "expiry_age": expiry,
            "duration_months": duration,
            "occupation": rng.integers(1, 5, POLICIES),
            "in_claim": in_claim,
            "claim_months": rng.integers(0, duration + 1) * in_claim,
            "sum_assured": benefit,
            "annual_premium": np.round(benefit * rng.uniform(0.02, 0.05, POLICIES), 2),
        }
    )


def main(folder: Path) -> None:
    rng = np.random.default_rng(1)
    pq.write_table(wide_book.draw(0, POLICIES, rng, products=1), folder / "term.parquet")
    pq.write_table(draw_income(rng), folder / "income.parquet")
    pq.write_table(pa.table(universal_life.draw(POLICIES, rng)), folder / "universal.parquet")
    files = {
        "Term assurance, built in": wide_book.write_run(
            folder / "built_in.toml", "term.parquet", wide_book.FLAT
        )
    }
    for name, stem, text in (
        ("Term assurance, defined", "term", TERM),
        ("Income protection", "income", INCOME),
    ):
        files[name] = folder / f"{stem}.toml"
        files[name].write_text(_HEAD.format(f"{stem}.parquet") + wide_book.FLAT + text)
    files["Universal life"] = universal_life.write_run(folder)

    commands = {name: value(file, "--direct") for name, file in files.items()}
    for command in commands.values():
        process_cost(command)  # compiles the kernels
    costs = interleaved_costs(commands, 2 * ROUNDS - 1)
    summaries = [
        json.loads((file.with_suffix(".results") / "summary.json").read_text()) for file in files.values()
    ]
    np.testing.assert_allclose(*(summary["totals"]["reserve"] for summary in summaries[:2]), rtol=1e-9)
    built_in = next(iter(costs.values())).seconds
    print_table(
        ["Two million policies", "Seconds", "Over the built-in run", "GB in the largest process"],
        [
            [name, f"{c.seconds:.1f}", f"{c.seconds / built_in:.2f}", f"{c.gigabytes:.2f}"]
            for name, c in costs.items()
        ],
    )
    universal_life.against_its_own_loop(files["Universal life"], POLICIES)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
