"""The list of what is not in the closing book as the opening book led one to expect."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run
from pipelines.inputs.screening.verdicts import as_text
from pipelines.jobs.movement.books import Side, where_columns
from schemas.columns import CODE_COLUMNS, COVER, DATE_COLUMNS, NUMBER_COLUMNS, code_key
from schemas.text import TEXT
from valuation.arrays import Flags, Floats, Integers
from valuation.engine import Book
from valuation.formulas.nodes import columns_read
from valuation.products.columns import AS_NUMBER, AS_TEXT, DEAD, heading_of

_ACCOUNTS = ("declared_bonus", "fund_value")
_MONEY = ("sum_assured", "annual_premium", *_ACCOUNTS)
_HALF_A_CENT = 0.00501
_LIVES = ("life_status", "life_status_2")


def accounts(run: Run, products: Iterable[int]) -> list[str]:
    """The book's columns that hold a fund, a bonus or another balance."""
    carried = (name for product in products for name in run.basis.model(product).carried)
    return [name for name in dict.fromkeys([*_ACCOUNTS, *carried]) if name != "sum_assured"]


def _says_where_it_stands(run: Run, products: Integers, heading: str) -> Flags:
    """Whether the column gives each policy's state or clock, or an amount fixed on entering that state."""
    says = np.zeros(len(run.products), dtype=bool)
    for product in np.unique(products).tolist():
        model = run.basis.model(product)
        fixed = [opening for function, opening in model.scope.openings.values() if function == "on_entry"]
        read = columns_read([model.opening_state, model.opening_clock, *fixed])
        says[product] = heading in (heading_of(name) for name in read if heading_of(name) != name)
    return says[products]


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
    has_moved: Flags,
) -> pd.DataFrame:
    """Compare the closing `rows` with their `earlier` ones, for which `expected` and `found` are the records.

    Where a policy stands is experience. It is listed only if it changes the reserve otherwise than experience did.
    """
    listed, is_explained = [], np.abs(effect) <= _HALF_A_CENT

    def note(column: str, differs: Any, before: Any, after: Any) -> None:
        if differs.any():
            stands = _says_where_it_stands(opening.run, expected.column("product"), column)
            differs = differs & ~(stands & (is_explained | has_moved))
        if differs.any():
            listed.append(differences(column, rows[differs], before[differs], after[differs]))

    balances = accounts(opening.run, np.unique(expected.product).tolist())
    chosen_by = where_columns(opening.run) + where_columns(closing.run)
    for column in dict.fromkeys([*CODE_COLUMNS, *chosen_by]):
        if column not in (*NUMBER_COLUMNS, *DATE_COLUMNS, *_LIVES, "policy_id", COVER) and (
            all(
                column in side.frame and side.frame[column].dtype == "category" for side in (opening, closing)
            )
        ):
            sides = (opening.frame[column], earlier), (closing.frame[column], rows)
            keys: dict[str, int] = {}
            before, after = (_coded(values, keys)[at] for values, at in sides)
            note(column, before != after, *(_spellings(values, at) for values, at in sides))
    for column in _LIVES:
        before, after = (book.column(AS_TEXT + column) == DEAD for book in (expected, found))
        note(column, before != after, np.where(before, "dead", "alive"), np.where(after, "dead", "alive"))
    own = [name for name in expected.columns if name.startswith(AS_NUMBER) and name in found.columns]
    own = [name for name in own if heading_of(name) in opening.frame]  # a treaty's fraction is in no record
    for name in [*(name for name in NUMBER_COLUMNS if name != "surrender_value"), *own]:
        column, is_money = heading_of(name) or name, name in _MONEY or name in balances
        before, after = (book.column(name).astype(float) for book in (expected, found))
        if name not in (*own, "premium_term"):
            before, after = np.nan_to_num(before), np.nan_to_num(after)
        differs = ~np.isclose(
            after, before, rtol=1e-9, atol=_HALF_A_CENT if is_money else 1e-9, equal_nan=True
        )
        if column in ("annual_premium", "issue_age_2"):
            # These may be left blank once they no longer matter.
            differs &= (after != 0) | ~is_explained
        if name not in own or opening.frame[column].dtype.kind == "f":
            note(column, differs, *(values.round(2 if is_money else 9) for values in (before, after)))
    return pd.concat([differences("", rows[:0], "", ""), *listed])


def _coded(values: pd.Series, keys: dict[str, int]) -> Integers:
    texts = [*(code_key(str(values.name), code) for code in values.cat.categories), ""]
    return np.array([keys.setdefault(text, len(keys)) for text in texts])[values.cat.codes.to_numpy()]


def _spellings(values: pd.Series, rows: Integers) -> np.ndarray:
    return np.array([*values.cat.categories, ""], dtype=object)[values.cat.codes.to_numpy()[rows]]
