"""One run of numbers against its ages, terms or dates, with everything that the file says about it."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pipelines.readers.tabular import (
    Cell,
    Numbers,
    Sheet,
    cell_text,
    column_letter,
    limits,
    parse_numbers,
    read_sheets,
)
from pipelines.readers.tabular.stale import RECALCULATE, check_fresh
from schemas.errors import InputError
from schemas.settings.sources import SheetOptions

_UNIT_ONLY = re.compile(
    r"\(.*\)|\[.*\]|[-–%‰]|(in |per ?)(%|‰|cent|percent|mille|thousand|[\d,. ]+)|decimals?|p\.a\.|units?",
    re.IGNORECASE,
)
_ROW_NUMBERS = re.compile(r"|index|idx|id|i|no|nr|row(?: ?(?:no|num|number|id|names?))?|unnamed 0|level 0")
_DASHES = ("-", "--", "–", "—", "..", "...", "…")


def words(text: object) -> str:
    """The form in which names are compared: "Female* " and "FEMALE" both give "female"."""
    return re.sub(r"[\W_]+", " ", str(text).casefold()).strip()


def open_sheets(data: bytes, name: str, options: SheetOptions) -> list[Sheet]:
    sheets = read_sheets(
        data, name, sheet=options.sheet, encoding=options.encoding, delimiter=options.delimiter
    )
    sheets = [sheet for sheet in sheets if not sheet.hidden] or sheets
    # Looking for a layout goes through every cell, so a vast sheet with no digit in it is passed over.
    sheets = [sheet for sheet in sheets if len(sheet.rows) < 10_000 or _has_digits(sheet)]
    allowance = limits.CellAllowance()
    for sheet in (sheet for sheet in sheets if sheet.rows):
        written = sum(len(row) - row.count(None) for row in sheet.filled_rows)
        allowance.take(len(sheet.rows) * len(sheet.rows[0]), written, sheet_place(name, sheet))
    return sheets


def _has_digits(sheet: Sheet) -> bool:
    return any(re.search(r"\d", str(cell)) for row in sheet.filled_rows for cell in row if cell is not None)


def sheet_place(name: str, sheet: Sheet) -> str:
    return name if sheet.name is None else f'{name}, sheet "{sheet.name}"'


def read_numbers(cells: Sequence[Cell], locate: Callable[[int], str], decimal: str | None) -> Numbers:
    """Cells that must all be numbers or blank (NaN), with a percent sign on all of them or on none."""
    numbers = parse_numbers([None if cell in _DASHES else cell for cell in cells], locate(0), decimal)
    for index in np.flatnonzero(numbers.unreadable)[:1].tolist():
        text = cell_text(cells[index])
        remedy = f"It is a formula with no result. {RECALCULATE}" if text[0] == "=" else "Correct that cell."
        raise InputError(f'{locate(index)}: "{text}" is not a number. {remedy}')
    for index in np.flatnonzero(np.abs(numbers.values) > 0).tolist() if numbers.percent else ():
        if not re.search("[%‰]", cell_text(cells[index])):
            raise InputError(
                f"{locate(index)}: {cell_text(cells[index])} has no percent sign, and other rates have one. "
                "Write them all the same way."
            )
    return numbers


@dataclass(eq=False)
class Series:
    sheet: Sheet
    file_place: str
    across: bool
    """Whether it runs along a row. The other fields speak as if it ran down a column."""
    column: int
    title: str
    """The text above and below its table."""
    key_heading: str
    headings: tuple[str, ...]
    """From the top level down."""
    labels: tuple[str, ...]
    """What tells it from others in the same column: a year, a sex, a caption."""
    rows: list[int]
    keys: list[Cell]
    cells: list[Cell]
    caption: str = ""
    """The line of the title nearest to its table."""
    part: int = 1
    """Which of the tables stacked in the sheet, from 1."""
    fault: str | None = None
    """Why it cannot be used. It matters only if the series is chosen."""
    skipped: tuple[str, ...] = ()
    apart: tuple[str, ...] = ()
    """The skipped rows that have a number in its column, and are not totals."""
    key_column: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels + self.headings

    @property
    def heading(self) -> str:
        """Its own heading: the lowest level that is not just a unit."""
        return next((text for text in reversed(self.headings) if not _UNIT_ONLY.fullmatch(text)), "")

    @property
    def letter(self) -> str:
        return str(self.column + 1) if self.across else column_letter(self.column)

    @property
    def description(self) -> str:
        names = f" ({' / '.join(self.names)})" if self.names else ""
        return f"{'row' if self.across else 'column'} {self.letter}{names}"

    @property
    def place(self) -> str:
        return f"{self.file_place}, {self.description}"

    @property
    def has_row_numbers(self) -> bool:
        """Whether its keys are headed as pandas, R and databases head the numbers of their rows."""
        return bool(self.headings) and _ROW_NUMBERS.fullmatch(words(self.key_heading)) is not None

    @property
    def statements(self) -> tuple[str, ...]:
        """The texts that speak of it, the nearest first."""
        return *reversed(self.names), self.key_heading, self.caption, self.sheet.name or "", self.title

    def row_place(self, index: int) -> str:
        return f"{self.file_place}, {row_name(self.rows[index], self.across)}"

    def numbers(self, options: SheetOptions) -> Numbers:
        if self.fault:
            raise InputError(self.fault)
        return read_numbers(
            self.cells,
            lambda index: f"{self.place}, {row_name(self.rows[index], self.across)}",
            options.decimal or self.sheet.decimal,
        )

    def key_numbers(
        self, cells: Sequence[Cell], options: SheetOptions, divisors: ArrayLike = 1
    ) -> list[float]:
        """`cells`, one for each key, as numbers that are all different once divided by `divisors`."""
        numbers = read_numbers(cells, self.row_place, options.decimal or self.sheet.decimal)
        values: list[float] = np.divide(numbers.values, divisors).tolist()
        self.refuse_repeats(values)
        return values

    def refuse_repeats(self, keys: Sequence[Hashable]) -> None:
        seen: dict[Hashable, int] = {}
        for index, key in enumerate(keys):
            if seen.setdefault(key, index) != index:
                shown = f"{self.key_heading} {cell_text(self.keys[index])}".strip()
                other = row_name(self.rows[seen[key]], self.across)
                raise InputError(f"{self.row_place(index)}: {shown} is also in {other}. Keep one of them.")


def stale_warnings(columns: Sequence[Series]) -> list[str]:
    """For the series of one table, and their keys. Raises where the stored results are plainly no results."""
    first = columns[0]
    cells = (
        [(column, row) if first.across else (row, column) for row in series.rows]
        for series in (columns if first.sheet.stale else ())
        for column in (series.column, series.key_column)
    )
    return check_fresh(first.sheet, first.file_place, *cells)


def row_name(index: int, across: bool) -> str:
    return f"column {column_letter(index)}" if across else f"row {index + 1}"
