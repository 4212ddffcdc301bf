"""The list of what is not in the closing book as the opening book led one to expect."""

from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.screening.verdicts import as_text
from pipelines.jobs.movement.books import Side, where_columns
from schemas.columns import CODE_COLUMNS, DATE_COLUMNS, NUMBER_COLUMNS, code_key
from schemas.text import TEXT
from valuation.arrays import Floats, Integers
from valuation.engine import Book
from valuation.engine.book import FIRST_ALIVE, SECOND_ALIVE

ACCOUNTS = ("declared_bonus", "fund_value")
_MONEY = ("sum_assured", "annual_premium", *ACCOUNTS)
_HALF_A_CENT = 0.00501
_LIVES = {"life_status": FIRST_ALIVE, "life_status_2": SECOND_ALIVE}


def differences(column: str, policies: Integers, expected: Any, found: Any) -> pd.DataFrame:
    """Rows of the list. `policies` are positions in the caller's own numbering."""
    texts = {
        name: as_text(pd.Series(np.broadcast_to(values, len(policies))))
        for name, values in (("expected", expected), ("found", found))
    }
    return pd.DataFrame(
        {"policy": policies, "column": pd.array([column] * len(policies), dtype=TEXT)} | texts
    )


def changed_records(
    opening: Side,
    closing: Side,
    rows: Integers,
    earlier: Integers,
    expected: Book,
    found: Book,
    effect: Floats,
) -> pd.DataFrame:
    """Compare the closing `rows` with their `earlier` ones, for which `expected` and `found` are the records."""
    listed = []

    def note(column: str, differs: Any, before: Any, after: Any) -> None:
        if differs.any():
            listed.append(differences(column, rows[differs], before[differs], after[differs]))

    chosen_by = where_columns(opening.run) + where_columns(closing.run)
    for column in dict.fromkeys([*CODE_COLUMNS, *chosen_by]):
        if column not in (*NUMBER_COLUMNS, *DATE_COLUMNS, *_LIVES, "policy_id") and (
            column in opening.frame and column in closing.frame
        ):
            sides = (opening.frame[column], earlier), (closing.frame[column], rows)
            keys: dict[str, int] = {}
            before, after = (_coded(values, keys)[at] for values, at in sides)
            note(column, before != after, *(_spellings(values, at) for values, at in sides))
    for column, flag in _LIVES.items():
        before, after = (book.column("alive") & flag > 0 for book in (expected, found))
        note(column, before != after, np.where(before, "alive", "dead"), np.where(after, "alive", "dead"))
    for column in (name for name in NUMBER_COLUMNS if name != "surrender_value"):
        before, after = (book.column(column).astype(float) for book in (expected, found))
        differs = ~np.isclose(after, before, rtol=1e-9, atol=_HALF_A_CENT if column in _MONEY else 1e-9)
        if column in ("annual_premium", "issue_age_2"):
            # These may be left blank once they no longer matter.
            differs &= (after != 0) | (np.abs(effect) > _HALF_A_CENT)
        shown = (np.where(v < 0, np.nan, v.round(2 if column in _MONEY else 9)) for v in (before, after))
        note(column, differs, *shown)
    return pd.concat([differences("", rows[:0], "", ""), *listed])


def _coded(values: pd.Series, keys: dict[str, int]) -> Integers:
    texts = [*(code_key(str(values.name), code) for code in values.cat.categories), ""]
    return np.array([keys.setdefault(text, len(keys)) for text in texts])[values.cat.codes.to_numpy()]


def _spellings(values: pd.Series, rows: Integers) -> np.ndarray:
    return np.array([*values.cat.categories, ""], dtype=object)[values.cat.codes.to_numpy()[rows]]
