"""Columns of formulas, written with marks and turned into cell references.

In a formula, `[7]` is step 7's cell for the same row, `[7<]` the one above, `[7>]` the one below, `[7@12]` that of
row 12 and `[7:]` its whole column. `[7+]` is the month's rows of a step on `SPELLS`.
A step on `INPUTS` is one named cell.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
from xlsxwriter.utility import xl_col_to_name

from pipelines.reports.document import Column, Formula, Kind
from pipelines.reports.sheets import HEADING_ROW
from valuation.engine.trace import Trace
from valuation.formulas.tables import FIRST_TEXT_CODE, text_code

INPUTS, MONTHS, SPELLS = "Inputs", "Months", "Spells"
MARK = re.compile(r"\[(\d+)([<>:+]|@\d+|)\]")
LONGEST_REFERENCE = 48
_TOP = HEADING_ROW + 2
_LIKE_A_CELL = re.compile(r"[a-z]{1,3}\d+$|(r|c|rc|true|false)$|(r|c|rc)\d|\d|$", re.IGNORECASE)


class Role(IntEnum):
    """What a step is for. A sheet has its steps in this order."""

    KEY, GIVEN, FORMULA, WORKING, STATE, MOVE, FLOW, PAYMENT, VALUE = range(9)


_TO_THE_END = (Role.KEY, Role.STATE, Role.PAYMENT, Role.VALUE)


@dataclass(eq=False)
class Step:
    """A column. Its `values` are Makeham's, and its formula is an auditor's way to the same figures."""

    number: int
    sheet: str
    heading: str
    role: Role
    kind: Kind
    values: Any
    formula: str | Callable[[int], str]
    """For every row, or given the row. "" is a constant."""
    name: str = ""

    def __str__(self) -> str:
        return self.at("")

    def at(self, place: str | int) -> str:
        return f"[{self.number}{place if isinstance(place, str) else f'@{place}'}]"

    def formula_in(self, row: int) -> str:
        return self.formula if isinstance(self.formula, str) else self.formula(row)


class Grid:
    def __init__(self, trace: Trace, texts: Iterable[str]) -> None:
        """`texts` say how to spell the codes that stand for them."""
        self.trace = trace
        self.steps: list[Step] = []
        self._spellings: dict[float, str] = {}
        self._names: set[str] = set()
        self._letters: dict[Step, str] = {}
        self.learn(texts)

    def learn(self, texts: Iterable[Any]) -> None:
        """Texts that formulas count as equal get one spelling, so that a spreadsheet finds them equal too."""
        for text in texts:
            if isinstance(text, str) and (code := text_code(text)) >= FIRST_TEXT_CODE:
                self._spellings.setdefault(code, " ".join(text.split()))

    def spelt(self, value: Any) -> Any:
        return self._spellings.get(value, value)

    def add(
        self,
        sheet: str,
        heading: str,
        values: Any,
        formula: str | Callable[[int], str] = "",
        role: Role = Role.WORKING,
        kind: Kind = "general",
        name: str = "",
    ) -> Step:
        step = Step(len(self.steps), sheet, heading, role, kind, np.atleast_1d(values), formula)
        step.name = self._free_name(name or heading) if sheet == INPUTS else ""
        self.steps.append(step)
        return step

    def given(self, name: str, meaning: str, value: float) -> Step:
        return self.add(INPUTS, meaning, value, role=Role.GIVEN, name=name)

    def _free_name(self, wanted: str) -> str:
        """One that a spreadsheet allows. To a spreadsheet, capitals make no difference."""
        stem = re.sub(r"[^A-Za-z0-9]+", "_", wanted).strip("_")[:36]
        stem = name = "the_" * bool(_LIKE_A_CELL.match(stem)) + stem
        count = 1
        while name.lower() in self._names:
            count += 1
            name = f"{stem}_{count}"
        self._names.add(name.lower())
        return name

    def on(self, sheet: str, roles: Sequence[Role] = tuple(Role)) -> list[Step]:
        found = (step for step in self.steps if step.sheet == sheet and step.role in roles)
        return sorted(found, key=lambda step: step.role)

    def read_by(self, formula: str, places: list[str] | None = None) -> list[Step]:
        found = MARK.findall(formula)
        return [self.steps[int(number)] for number, place in found if places is None or place in places]

    def stop_before_the_end(self, kept: Iterable[Step]) -> None:
        """Nothing moves once cover has ended, so that month has no workings but these steps and what they read."""
        needed, waiting, spells = set(), list(kept), self.trace.spells
        while waiting:
            if (step := waiting.pop()) not in needed:
                needed.add(step)
                waiting += self.read_by(step.formula_in(len(step.values) - 1), ["", "+"])
        rows = {MONTHS: self.trace.last} | ({SPELLS: spells.starts[-2]} if spells else {})
        for step in self.steps:
            if step.sheet in rows and step not in needed and step.role not in _TO_THE_END:
                step.values = step.values[: rows[step.sheet]]

    def size(self, sheet: str) -> int:
        return max((len(step.values) for step in self.on(sheet)), default=0)

    def lay_out(self) -> None:
        """Once every step is added."""
        self._sizes = {sheet: self.size(sheet) for sheet in {step.sheet for step in self.steps}}
        for sheet in self._sizes:
            self._letters |= {step: xl_col_to_name(place) for place, step in enumerate(self.on(sheet))}

    def resolved(self, formula: str, sheet: str = "", row: int = 0) -> str:
        return MARK.sub(partial(self._reference, sheet, row), formula)

    def _reference(self, sheet: str, row: int, mark: re.Match[str]) -> str:
        step, place, spells = self.steps[int(mark[1])], mark[2], self.trace.spells
        if step.name:
            return step.name
        letter = self._letters[step]
        home = "" if step.sheet == sheet else f"'{step.sheet}'!" if " " in step.sheet else f"{step.sheet}!"
        if place == ":":
            return f"{home}${letter}${_TOP}:${letter}${_TOP + self._sizes[step.sheet] - 1}"
        if spells and place == "+":
            return f"{home}{letter}{_TOP + spells.starts[row]}:{letter}{_TOP + spells.starts[row + 1] - 1}"
        if spells and (sheet, step.sheet) == (SPELLS, MONTHS):
            row = spells.t.item(row)
        at = int(place[1:]) if place.startswith("@") else row + (place == ">") - (place == "<")
        return f"{home}{letter}{_TOP + at}" if 0 <= at < len(step.values) else "0"

    def cells(self, step: Step, *, is_live: bool = True) -> list[Any]:
        """A missing value is the error #N/A, since a spreadsheet would take a blank for 0."""
        cells = [self.spelt(value) for value in step.values.tolist()]
        for row, value in enumerate(cells):
            if formula := (step.formula_in(row) if is_live else "") or "NA()" * (value != value):
                cells[row] = Formula(self.resolved(formula, step.sheet, row), value)
        return cells

    def shown(self, step: Step, rows: Iterable[int]) -> Column:
        """For the terminal."""
        values = step.values.tolist()
        cells = [self.spelt(values[row]) if row < len(values) else None for row in rows]
        return Column(step.heading, ["missing" if cell != cell else cell for cell in cells], step.kind)
