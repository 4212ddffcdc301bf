"""One bucket's opening and closing policies, side by side."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.inputs.run import Run
from pipelines.inputs.screening import Screened, screen
from pipelines.readers.policies import PolicyBatch
from pipelines.readers.policies.ids import frame_keys, id_columns
from schemas.errors import InputError
from valuation.arrays import Floats, Integers
from valuation.engine import Basis, Book
from valuation.engine.basis import parts_of
from valuation.engine.values import Discount, present_values
from valuation.products.columns import AS_NUMBER

VALUED, EXPIRED, REJECTED, ABSENT = range(4)
OUTCOMES = ("valued", "expired", "rejected", "absent")
_OUTCOME = " outcome"  # no heading starts with a space


def with_outcomes(batch: PolicyBatch, screened: Screened) -> pd.DataFrame:
    """The rows as read, each with what became of it. An excluded row is as if it were not there."""
    outcomes = np.full(len(batch.rows), VALUED, dtype=np.int8)
    outcomes[batch.positions(screened.expired)] = EXPIRED
    outcomes[batch.positions(screened.rejected)] = REJECTED
    outcomes[batch.positions(screened.excluded)] = ABSENT
    rows = batch.frame.assign(**{_OUTCOME: outcomes})
    return rows[outcomes != ABSENT] if len(screened.excluded) else rows


def positions(ids: pd.Series, among: pd.Series) -> Integers:
    """Where each id first is in `among`; −1 where it is not."""
    wanted, known = (
        pa.chunked_array(pa.array(each, pa.large_string())) if len(each) else None for each in (ids, among)
    )
    if wanted is None or known is None:
        return np.full(len(ids), -1)
    return pc.index_in(wanted, known).fill_null(-1).to_numpy().astype(np.int64)


def picked(values: Any, rows: Integers, otherwise: Any) -> Any:
    """`values` at these `positions`."""
    return np.append(values, otherwise)[rows]


def where_columns(run: Run) -> list[str]:
    """The columns that choose a policy's tables and treaties, and the user's own that formulas read."""
    return list(dict.fromkeys([*run.where_columns, *run.formula_columns]))


def screen_again(frame: pd.DataFrame, run: Run, *, on_trust: bool) -> Screened:
    problems = pd.DataFrame({"position": np.arange(0), "column": "", "value": "", "reason": ""})
    return screen(PolicyBatch(frame, "", np.arange(len(frame)), problems), run, on_trust=on_trust)


@dataclass(frozen=True)
class Side:
    """The book at one date."""

    run: Run
    frame: pd.DataFrame
    """The valued rows, as read."""
    book: Book
    others: pd.DataFrame
    """The ids and outcomes of the rest."""
    named_by: list[str]
    """The columns by which rows are matched."""

    @classmethod
    def of(cls, rows: pd.DataFrame, run: Run) -> Self:
        valued = rows[_OUTCOME] == VALUED
        frame = rows[valued].drop(columns=_OUTCOME).reset_index(drop=True)
        book = screen_again(frame, run, on_trust=True).book
        if len(book) != len(frame):
            raise RuntimeError(
                f"{len(frame):,} policies were valid, but only {len(book):,} are after sorting."
            )
        return cls(run, frame, book, rows.loc[~valued, [*id_columns(rows), _OUTCOME]], id_columns(rows))

    @cached_property
    def ids(self) -> pd.Series:
        """With those of any covers."""
        return frame_keys(self.frame[self.named_by])

    def without_covers(self, name: str) -> Self:
        """For a comparison with a book that has no `cover_id`."""
        if (repeated := self.frame["policy_id"][self.frame["policy_id"].duplicated()]).size:
            raise InputError(
                f'Only the {name} book has a cover_id, and its policy "{repeated.iloc[0]}" has several covers. '
                "Give the other book that column too, or its one value in policies.defaults."
            )
        return replace(self, named_by=["policy_id"])

    @cached_property
    def standing(self) -> tuple[Integers, Integers, Floats]:
        """Each policy's months of cover, state, and clock: NaN where its product does not read one."""
        months, states, clocks = np.zeros((3, len(self.book)))
        for product, rows, part in parts_of(self.book):
            model = self.run.basis.model(product)
            months[rows], states[rows], clocks[rows] = self.run.basis.evaluate(
                [model.months, model.opening_state, model.opening_clock], part
            )
            if model.definition.opening_months_in_state is None:
                clocks[rows] = np.nan
        return months.astype(np.int64), states.astype(np.int64), clocks

    def find(self, ids: pd.Series) -> tuple[Integers, Integers]:
        """Each id's row in the book or −1, and its outcome."""
        rows = positions(ids, self.ids)
        outcomes = picked(
            self.others[_OUTCOME], positions(ids, frame_keys(self.others[self.named_by])), ABSENT
        )
        return rows, np.where(rows >= 0, VALUED, outcomes)


def on_opening_basis(
    opening: Side, closing: Side, earlier: Integers, rolled: Basis, curve: Discount
) -> tuple[Integers, Book]:
    """The closing rows that the opening products and tables can value, and those rows on them.

    `earlier` is each closing policy's opening row. A column that chose a table, and that the closing book no
    longer has, keeps its opening value.
    """
    frame, run = closing.frame, opening.run
    if dropped := [
        name
        for column in where_columns(run)
        for name in (column, AS_NUMBER + column)
        if name in opening.frame and name not in frame
    ]:
        carried = opening.frame[dropped].iloc[earlier[earlier >= 0]].reset_index(drop=True)
        frame = pd.concat([frame[earlier >= 0].reset_index(drop=True), carried], axis=1)
    reading = closing.run.settings
    settings = run.settings.model_copy(
        update={"valuation_date": reading.valuation_date, "policies": reading.policies}
    )
    run = replace(run, file=replace(run.file, settings=settings), basis=rolled, pricing=None)
    run = replace(run, full_basis=replace(run.full_basis, calendar=rolled.calendar))
    screened = screen_again(frame, run, on_trust=True)
    rows, book = positions(frame_keys(screened.policies[closing.named_by]), closing.ids), screened.book
    if any(map(run.has_formulas, np.unique(book.product).tolist())):
        has_value = ~np.isnan(present_values(book, rolled, curve)[-1])
        rows, book = rows[has_value], book.take(has_value)
    return rows, book
