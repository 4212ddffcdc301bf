"""The record of which rows are rejected or suspect, and why."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pipelines.readers.policies import PolicyBatch
from pipelines.readers.policies.batch import DETAILS
from pipelines.readers.policies.ids import id_columns
from schemas.columns import IN_MONTHS
from schemas.policies import Breach
from schemas.text import TEXT
from valuation.arrays import Flags

NAME_THE_COLUMN = "give the file's heading for it in policies.columns, or a value in policies.defaults"
_BEHIND = {
    "duration_months": "issue_date",
    "issue_age": "date_of_birth",
    "issue_age_2": "date_of_birth_2",
    **IN_MONTHS,
}


def as_text(values: pd.Series) -> pd.Series:
    """Values as a user would write them, and "" for a blank."""
    if values.dtype.kind == "f":
        return values.astype(TEXT).str.removesuffix(".0").fillna("")
    if values.dtype.kind == "M":
        return values.dt.strftime("%Y-%m-%d").astype(TEXT).fillna("")
    return values.astype(TEXT).fillna("")


class Verdicts:
    """An `excluded` row has not passed, and nothing is held against it."""

    def __init__(self, batch: PolicyBatch, excluded: Flags) -> None:
        self.batch, self.excluded = batch, excluded
        self.passed: Flags = ~excluded
        self.suspects: dict[str, Flags] = {}
        self._problems: list[pd.DataFrame] = []

    def add(self, problems: pd.DataFrame) -> None:
        """Reject the rows of a frame with `position`, `column`, `value` and `reason`."""
        self._problems.append(problems[~self.excluded[problems["position"].to_numpy()]])
        self.passed[problems["position"].to_numpy()] = False

    def reject(self, breaches: Iterable[Breach], among: Any = np.True_) -> None:
        """Reject rows that have passed so far; one that has not would only break these rules in consequence."""
        eligible = self.passed & among
        for breach in breaches:
            if np.any(breach.rows):
                self.reject_all(breach._replace(rows=breach.rows & eligible))

    def reject_all(self, breach: Breach) -> None:
        positions, column, frame = (
            np.flatnonzero(breach.rows & ~self.excluded),
            breach.column,
            self.batch.frame,
        )
        values = (
            as_text(frame[column].iloc[positions]).to_numpy()
            if column in frame
            else np.full(len(positions), "")
        )
        columns: Any = column
        reason = breach.reason
        if _BEHIND.get(column) in frame:
            dates = as_text(frame[_BEHIND[column]].iloc[positions]).to_numpy()
            columns, values = (
                np.where(values == "", _BEHIND[column], column),
                np.where(values == "", dates, values),
            )
        elif column not in frame:
            reason += f". The policies have no such column: {NAME_THE_COLUMN}"
        found = pd.DataFrame({"position": positions, "column": columns, "value": values, "reason": reason})
        for name in filter(self.batch.reads.get, found["column"].unique()):
            rows = (found["column"] == name).to_numpy()
            found.loc[rows, "reason"] = (
                reason + DETAILS + self.batch.behind(name, positions[rows])
            ).to_numpy()
        self.add(found)

    def suspect(self, what: str, rows: Any) -> None:
        if np.any(rows):
            self.suspects[what] = self.suspects.get(what, np.False_) | np.broadcast_to(rows, len(self.passed))

    def listing(self, positions: Any, **columns: Any) -> pd.DataFrame:
        """Rows by file, row and id, with further `columns`."""
        frame = self.batch.frame
        ids = {
            name: as_text(frame[name].iloc[positions]).reset_index(drop=True) for name in id_columns(frame)
        }
        return self.batch.places(positions).assign(**ids, **columns)

    def rejected(self) -> pd.DataFrame:
        """A row for each rejected policy, with its first problem. Any more are in `other_problems`."""
        problems = pd.concat(self._problems, ignore_index=True).astype(
            {"column": TEXT, "value": TEXT, "reason": TEXT}
        )
        problems = problems.sort_values("position", kind="stable").drop_duplicates(["position", "column"])
        is_later = problems["position"].duplicated()
        first, later = problems[~is_later].reset_index(drop=True), problems[is_later]
        described = later["column"] + ' "' + later["value"] + '": ' + later["reason"] + ". "
        others = (
            first["position"]
            .map(described.groupby(later["position"]).sum())
            .astype(TEXT)
            .fillna("")
            .str.strip()
        )
        found = {name: first[name] for name in ("column", "value", "reason")}
        return self.listing(first["position"].to_numpy(), **found, other_problems=others)
