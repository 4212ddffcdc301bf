"""The synthetic year before the example's book. `python -m tests.example_year_end` writes it again."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from pipelines.command.starting.example import example_folder
from pipelines.command.starting.sample import sample_policies
from pipelines.inputs.run import Run, load_run
from pipelines.inputs.screening import screen
from pipelines.readers.policies import batch_from_frame
from valuation.engine.basis import parts_of
from valuation.movement.period import expect_period

_SEED = 2025
_CAUSES = np.array(["death", "lapse", "critical_illness", "maturity"])


def previous_year(folder: Path) -> dict[str, str]:
    """The text of the opening policies and of the exits, by their paths within the example's `folder`."""
    rng, closing = np.random.default_rng(_SEED), pd.read_csv(folder / "policies.csv")
    leavers, exits = _leavers(len(closing), load_run(folder / "previous-year"), rng)
    # As in any real year, a few records were amended, and one left without a word.
    opening = pd.concat([_a_year_earlier(closing, rng), leavers])
    exits = exits.drop(exits.index[exits["cause"] == "lapse"][0])
    texts = {"previous-year/policies.csv": opening, "exits.csv": exits.sort_values(["date", "policy_id"])}
    return {
        name: t.to_csv(index=False, float_format="%.12g", lineterminator="\n") for name, t in texts.items()
    }


def _a_year_earlier(closing: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    book = closing[closing["duration_months"] > 12].astype({"sum_assured": float})
    book["duration_months"] -= 12
    book.loc[book["product"] == "PENSION", "sum_assured"] /= 1.02
    book["declared_bonus"] = (
        (book["sum_assured"] + book["declared_bonus"]) / 1.015 - book["sum_assured"]
    ).clip(0)
    book["fund_value"] = (book["fund_value"] / 1.035 - 0.93 * book["annual_premium"]).clip(0)
    book.loc[rng.choice(book.index[book["product"] == "TERM"], 3, replace=False), "sum_assured"] *= 0.8
    # Claims of under a year began since, and a few others have ended.
    book["claim_months"] = book["claim_months"].where(book["claim_months"] >= 12) - 12
    healthy = (book["product"] == "INCOME") & closing["claim_months"].isna() & (book["duration_months"] > 12)
    book.loc[rng.choice(healthy.index[healthy], 3, replace=False), "claim_months"] = [2, 5, 11]
    return book.round(2)


def _leavers(size: int, run: Run, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Those of another `size` policies that leave within the year, by the chances of the opening basis."""
    policies = sample_policies(size, rng, first_number=size + 1).to_pandas()
    book = screen(batch_from_frame(policies, run.settings.policies, run.other_columns, run.facts), run).book
    chances = np.zeros((len(_CAUSES), size))
    for product, rows, part in parts_of(book):
        unknown = np.zeros(len(part), dtype=np.int64), np.full(len(part), np.nan)
        expected = expect_period(part, run.basis, product, run.discount, 12, *unknown).expected
        chances[:, rows] = expected["deaths"], expected["lapses"], expected["others"], ~expected["lasts"]
    cause = (rng.random(size) >= np.cumsum(chances, axis=0)).sum(axis=0)
    months_left = np.where(chances[3], 12 * book.term - book.duration_months, 12).astype(int)
    month = np.where(cause == 3, months_left, (rng.random(size) * months_left).astype(int))
    first = run.settings.valuation_date.year + 1
    left = np.flatnonzero(cause < len(_CAUSES))
    days = [date(first, month[row] + 1, rng.integers(1, 29)) for row in left]
    leavers = policies.iloc[left]
    return leavers, pd.DataFrame(
        {"policy_id": leavers["policy_id"], "date": days, "cause": _CAUSES[cause[left]]}
    )


if __name__ == "__main__":
    for name, text in previous_year(example_folder()).items():
        (example_folder() / name).write_text(text, encoding="utf-8", newline="")
