"""Columns of formulas, written with names and turned into cell references.

In a formula, `[key]` is that step's cell in the same row, `[key<]` the one above, `[key>]` the one below and
`[key:]` its whole column. `[key@]` is a yearly step's cell for the month's policy year.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from xlsxwriter.utility import xl_col_to_name

from pipelines.reports.document import Column, Formula, Kind
from pipelines.reports.formats import is_blank
from pipelines.reports.sheets import HEADING_ROW

_REFERENCE = re.compile(r"\[(\w+)([<>:]?)\]")
_TOP = HEADING_ROW + 2


@dataclass(frozen=True)
class Step:
    """A column. Its `values` are the engine's, and its formula is an auditor's way to the same figures."""

    key: str
    heading: str
    kind: Kind
    values: Any
    formula: str = ""
    first: str = ""
    """For the top row, where that differs. Otherwise a cell above it counts as 0."""


def moved(formula: str, to: str) -> str:
    """`formula` on the row above, with `to` "<", or on whole columns, with ":"."""
    return re.sub(r"\[(\w+)\]", rf"[\1{to}]", formula)


class Grid:
    """Steps, by the name of their sheet."""

    def __init__(self, sheets: Mapping[str, Sequence[Step]]) -> None:
        self.sheets = sheets
        self._places = {
            step.key: (sheet, xl_col_to_name(place), len(step.values))
            for sheet, steps in sheets.items()
            for place, step in enumerate(steps)
        }

    def columns(self, sheet: str) -> list[Column]:
        return [Column(step.heading, self._cells(step, sheet), step.kind) for step in self.sheets[sheet]]

    def resolved(self, formula: str, sheet: str = "", row: int = 0) -> str:
        def reference(found: re.Match[str]) -> str:
            home, letter, size = self._places[found[1]]
            if found[2] == ":":
                return f"{home}!" * (home != sheet) + f"${letter}${_TOP}:${letter}${_TOP + size - 1}"
            at = row + {"": 0, "<": -1, ">": 1}[found[2]]
            return f"{letter}{_TOP + at}" if 0 <= at < size else "0"

        return _REFERENCE.sub(reference, re.sub(r"\[(\w+)@\]", r"INDEX([\1:],[year])", formula))

    def _cells(self, step: Step, sheet: str) -> list[Any]:
        cells = np.asarray(step.values).tolist()
        for row, value in enumerate(cells):
            formula = step.first if step.first and not row else step.formula
            if formula and not is_blank(value):
                cells[row] = Formula(self.resolved(formula, sheet, row), value)
        return cells
