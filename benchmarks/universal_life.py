"""Universal life, where every policy has its own account: as a definition, and as a loop written for it alone."""

from pathlib import Path

import numba
import numpy as np
import pandas as pd

from benchmarks import wide_book
from benchmarks.measure import print_table, timed
from pipelines.inputs.run import load_run
from pipelines.inputs.screening import screen
from pipelines.readers.policies import batch_from_frame
from valuation.engine import value_book
from valuation.engine.streams import OUTGO_SIGNS

_AGES, _LAST_AGE = np.arange(101), 100
_DEATH_RATES = np.outer([1.0, 0.8], 0.0004 + 0.00003 * 1.095**_AGES)
_CORRIDOR = np.clip(2.5 - 0.03 * (_AGES - 40), 1.0, 2.5)
_LAPSES = np.maximum(0.09 - 0.01 * np.arange(_LAST_AGE), 0.03)
_RUN = f"""valuation_date = 2026-12-31
policies.path = "universal.parquet"
mortality.fractional_ages = "constant_force"
tables.death_rate = {{ path = "death_rates.csv", keys = ["sex", "age"] }}
tables.corridor = {{ path = "corridor.csv", keys = ["age"] }}
tables.lapse = {{ path = "lapses.csv", keys = ["policy_year"] }}
{wide_book.FLAT}
[products.UL]
type = "custom"
months = "12 * ({_LAST_AGE} - issue_age)"
moves = [{{ name = "death", yearly = "death_rate(sex, age)" }}, {{ name = "lapse", yearly = "lapse(policy_year)" }}]
[products.UL.formulas]
paid_in = "previous(account, fund_value) + 0.94 * annual_premium / 12"
cover = "max(sum_assured, paid_in * corridor(age))"
charges = "1.2 * death_rate(sex, age) / 12 * (cover - paid_in) + 7 + sum_assured * (0.0002 if policy_year <= 10 else 0.0001)"
account = "max(paid_in - charges, 0) * 1.035 ** (1 / 12)"
[products.UL.payments]
premiums = {{ kind = "premium", amount = "annual_premium / 12" }}
upkeep = {{ kind = "expense", amount = "0.02 * annual_premium / 12 + 6 * 1.025 ** (policy_year - 1)" }}
claims = {{ kind = "death_benefit", on = "death", amount = "cover" }}
surrenders = {{ kind = "surrender", on = "lapse", amount = "max(account - sum_assured * max(0.01 - month / 12000, 0), 0)" }}
maturities = {{ kind = "survival_benefit", at = "maturity", amount = "previous(account, fund_value)" }}
"""


def draw(size: int, rng: np.random.Generator) -> pd.DataFrame:
    duration, benefit = rng.integers(0, 360, size), np.round(150_000 * rng.lognormal(0, 0.6, size), -2)
    premium = np.round(benefit * rng.uniform(0.01, 0.03, size), 2)
    return pd.DataFrame(
        {
            "policy_id": wide_book.policy_ids(0, size).to_pandas(),
            "product": "UL",
            "sex": rng.choice(["M", "F"], size),
            "issue_age": rng.integers(25, 66, size),
            "duration_months": duration,
            "sum_assured": benefit,
            "annual_premium": premium,
            "fund_value": np.round(premium * duration / 12 * rng.uniform(0.5, 1, size), 2),
        }
    )


def write_run(folder: Path) -> Path:
    rates = {"sex": np.repeat(["M", "F"], len(_AGES)), "age": np.tile(_AGES, 2), "rate": _DEATH_RATES.ravel()}
    pd.DataFrame(rates).to_csv(folder / "death_rates.csv", index=False)
    pd.DataFrame({"age": _AGES, "factor": _CORRIDOR}).to_csv(folder / "corridor.csv", index=False)
    pd.DataFrame({"policy_year": _AGES[1:], "rate": _LAPSES}).to_csv(folder / "lapses.csv", index=False)
    (folder / "universal.toml").write_text(_RUN)
    return folder / "universal.toml"


@numba.njit(error_model="numpy")
def _loop(sex, issue_age, duration, benefit, premium, fund):
    """Each policy's reserve, and the book's monthly net outgo. Whatever can be worked out once is."""
    dying, lapsing = 1 - (1 - _DEATH_RATES) ** (1 / 12), 1 - (1 - _LAPSES) ** (1 / 12)
    discount, upkeep, growth = (
        1.04 ** -(np.arange(1202) / 12),
        6 * 1.025 ** np.arange(_LAST_AGE),
        1.035 ** (1 / 12),
    )
    penalty = np.maximum(0.01 - np.arange(1200) / 12000, 0)
    reserves, outgo = np.zeros(len(sex)), np.zeros(1202)
    for row in range(len(sex)):
        account, alive, reserve, t, later = fund[row], 1.0, 0.0, 0, 0.0
        for year in range(duration[row] // 12, _LAST_AGE - issue_age[row]):
            age = issue_age[row] + year
            dies, lapses, cost = dying[sex[row], age], lapsing[year], 0.1 * _DEATH_RATES[sex[row], age]
            fees = 7 + benefit[row] * (0.0002 if year < 10 else 0.0001)
            due, invested = upkeep[year] - 0.98 * premium[row] / 12, 0.94 * premium[row] / 12
            for month in range(max(12 * year, duration[row]), 12 * year + 12):
                paid_in = account + invested
                cover = max(benefit[row], paid_in * _CORRIDOR[age])
                account = max(paid_in - cost * (cover - paid_in) - fees, 0.0) * growth
                paid = later + alive * due
                later = alive * (
                    dies * cover + (1 - dies) * lapses * max(account - benefit[row] * penalty[month], 0.0)
                )
                outgo[t] += paid
                reserve += paid * discount[t]
                alive *= (1 - dies) * (1 - lapses)
                t += 1
        outgo[t] += later + alive * account
        reserves[row] = reserve + (later + alive * account) * discount[t]
    return reserves, outgo


def against_its_own_loop(run_file: Path, size: int, rounds: int = 3) -> None:
    run, policies = load_run(run_file), draw(size, np.random.default_rng(2))
    book = screen(batch_from_frame(policies, run.settings.policies, [], run.facts), run, on_trust=True).book
    names = ("issue_age", "duration_months", "sum_assured", "annual_premium", "fund_value")
    columns = [(policies["sex"] == "F").to_numpy(int), *(policies[name].to_numpy() for name in names)]
    _loop(*columns)
    seconds = []
    for _ in range(rounds):
        own, (reserves, outgo) = timed(lambda: _loop(*columns))
        ours, result = timed(lambda: value_book(book, run.basis, run.discount))
        seconds.append((own, ours))
    np.testing.assert_allclose(result.reserve, reserves, rtol=1e-9, atol=1e-6)
    np.testing.assert_allclose((OUTGO_SIGNS @ result.flows)[: len(outgo)], outgo, rtol=1e-8, atol=1e-3)
    own, ours = np.median(seconds, axis=0)
    print_table(
        ["Universal life, on one core", "Policies a second", "Time over the loop's"],
        [
            ["A compiled loop", f"{size / own:,.0f}", "1.00"],
            ["Makeham's kernel", f"{size / ours:,.0f}", f"{ours / own:.2f}"],
        ],
    )
