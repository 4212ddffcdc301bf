"""A keyed table in a file: a column for each key and each value, or a grid with its last key across the top."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipelines.readers.rates.series import open_sheets, read_numbers, sheet_place
from pipelines.readers.rates.units import stated_unit
from pipelines.readers.tabular import Cell, Sheet, cell_text, column_letter, heading_key, parse_numbers
from pipelines.readers.tabular.stale import check_fresh
from schemas.errors import InputError, blamed_on, suggestion
from schemas.settings.sources import UNIT_DIVISORS
from schemas.settings.tables import KeyedTableSettings
from valuation.arrays import Floats
from valuation.formulas.tables import Key, KeyedTable

_HEADING_ROWS = 200
GRID_COLUMN = "value"


@dataclass(frozen=True)
class KeyedReading:
    table: KeyedTable
    notes: list[str]
    warnings: list[str]


def read_keyed_table(data: bytes, name: str, settings: KeyedTableSettings) -> KeyedReading:
    sheets = open_sheets(data, name, settings)
    for keys in (settings.keys, settings.keys[:-1]):
        found = [(sheet, row) for sheet in sheets if (row := _heading_row(sheet, keys)) is not None]
        if len(found) > 1:
            titles = ", ".join(f'"{sheet.name}"' for sheet, _ in found)
            raise InputError(f"{name}: the sheets {titles} could each be the table. Choose one with `sheet`.")
        if found:
            return _Grid(*found[0], name, settings).read(is_across=len(keys) < len(settings.keys))
    headings = [
        cell_text(cell)
        for sheet in sheets[:1]
        for row in sheet.filled_rows[:5]
        for cell in row
        if isinstance(cell, str)
    ]
    absent = next(
        (key for key in settings.keys if _squeezed(key) not in map(_squeezed, headings)), settings.keys[0]
    )
    raise InputError(
        f'{name} has no column "{absent}" beside the other keys.{suggestion(absent, headings)} '
        f"Each of `keys` must be a heading. It starts with: {', '.join(headings[:20]) or 'no text'}."
    )


def _squeezed(heading: Cell) -> str:
    return heading_key(cell_text(heading)).replace("_", "")


def _corner(heading: Cell) -> str:
    """A grid's corner often names both of its keys, as in "age / year"."""
    return _squeezed(re.split(r"[/\\]", cell_text(heading))[0])


def _heading_row(sheet: Sheet, keys: Sequence[str]) -> int | None:
    for index, row in enumerate(sheet.rows[:_HEADING_ROWS]):
        filled = [cell for cell in row if cell is not None]
        is_named = {*map(_squeezed, keys)} <= {*map(_squeezed, filled), *map(_corner, filled)}
        # A table of one key lies across just two rows.
        if is_named and len(filled) > max(len(keys), not keys) and (keys or len(sheet.filled_rows) == 2):
            return index
    return None


class _Grid:
    def __init__(self, sheet: Sheet, heading_row: int, name: str, settings: KeyedTableSettings) -> None:
        self.sheet, self.settings, self.place = sheet, settings, sheet_place(name, sheet)
        self.heading_row, self.headings = heading_row, sheet.rows[heading_row]
        self.rows = [
            i
            for i in range(heading_row + 1, len(sheet.rows))
            if sheet.rows[i].count(None) < len(self.headings)
        ]
        self.decimal = settings.decimal or sheet.decimal
        self.notes = list(sheet.notes)
        self.warnings: list[str] = []

    def read(self, *, is_across: bool) -> KeyedReading:
        names = self.settings.keys[: len(self.settings.keys) - is_across]
        down = {name: self._position(name) for name in names}
        others = [
            i
            for i in range(len(self.headings))
            if i not in down.values() and any(c is not None for c in self._cells(i))
        ]
        stale = check_fresh(
            self.sheet, self.place, *([(row, i) for row in self.rows] for i in [*down.values(), *others])
        )
        keys = {name: self._keys(self._cells(position), name) for name, position in down.items()}
        for name, column in keys.items():
            for row in (row for row, key in zip(self.rows, column, strict=True) if key == ""):
                raise InputError(
                    f"{self.place}, row {row + 1}: {name} is blank. Give every row each key, and remove any notes."
                )
        values = self._across(keys, others) if is_across else self._columns(others)
        is_fractional = not any((np.abs(column) > 0.01).any() for column in values.values())
        if self.settings.unit == "percent" and self.sheet.name and is_fractional:
            self.warnings.append(
                f'{self.place} has no value above 1% once read with unit = "percent". Check that they were not '
                "decimals already, as a workbook's cells are when they show a percent sign."
            )
        with blamed_on(self.place):
            return KeyedReading(
                KeyedTable(keys, values, self.settings.match), self.notes, [*stale, *self.warnings]
            )

    def _position(self, key: str) -> int:
        for spelling in (_squeezed, _corner):
            found = [i for i, heading in enumerate(self.headings) if spelling(heading) == _squeezed(key)]
            if len(found) > 1:
                raise InputError(
                    f'{self.place}: columns {" and ".join(map(column_letter, found))} are both "{key}". Rename one.'
                )
            if found:
                break
        return found[0]

    def _cells(self, position: int) -> list[Cell]:
        return [self.sheet.rows[row][position] for row in self.rows]

    def _keys(self, cells: Sequence[Cell], name: str) -> list[Key]:
        """Numbers where they all are, in the file's format; otherwise text."""
        is_text = any(
            isinstance(cell, bool) or re.search(r"^\D*$|[A-DF-Za-df-z]", cell_text(cell) or "0")
            for cell in cells
        )
        if not is_text:
            numbers = parse_numbers(cells, f"{self.place}, {name}", self.decimal)
            if not np.isnan(numbers.values).any() and np.abs(numbers.values).max(initial=0) < 1e15:
                return numbers.values.tolist()
        return [cell_text(cell) for cell in cells]

    def _numbers(self, position: int) -> Floats:
        def locate(index: int) -> str:
            return f"{self.place}, row {self.rows[index] + 1}, column {column_letter(position)}"

        numbers = read_numbers(self._cells(position), locate, self.decimal)
        heading = cell_text(self.headings[position])
        if not (self.settings.unit or numbers.percent) and (stated := stated_unit(heading)):
            self.warnings.append(
                f'{self.place}: "{heading}" is read as it stands, though it says {stated.replace("_", " ")}. '
                f'Set unit = "{stated}", or unit = "decimal" to confirm.'
            )
        return numbers.values / (1 if numbers.percent else UNIT_DIVISORS[self.settings.unit or "decimal"])

    def _columns(self, positions: list[int]) -> dict[str, Floats]:
        columns: dict[str, Floats] = {}
        for position in positions:
            heading = re.sub(r"\W+", "_", cell_text(self.headings[position])).strip("_")
            if not any(
                isinstance(cell, float) or re.match(r"\W*\d", cell_text(cell))
                for cell in self._cells(position)
            ):
                self.notes.append(f"column {column_letter(position)} holds text, and is not used")
            elif not heading or heading.casefold() in map(str.casefold, columns):
                raise InputError(
                    f"{self.place}: column {column_letter(position)} needs a heading of its own, or to be removed."
                )
            else:
                columns[heading] = self._numbers(position)
        return columns

    def _across(self, keys: dict[str, list[Key]], positions: list[int]) -> dict[str, Floats]:
        """Repeat `keys` for each column, and add the last."""
        last = self.settings.keys[-1]
        across = self._keys([self.headings[position] for position in positions], last)
        if len(across) < 2 or "" in across or (last in self.settings.match and isinstance(across[0], str)):
            headings = [cell_text(heading) for heading in self.headings if heading is not None]
            raise InputError(
                f'{self.place} has no column "{last}", nor its values across the top.{suggestion(last, headings)} '
                f"Its headings are: {', '.join(headings[:20])}."
            )
        values = np.concatenate([self._numbers(position) for position in positions])
        for name in keys:
            keys[name] = keys[name] * len(positions)
        keys[last] = [key for key in across for _ in self.rows]
        self.notes.append(f"a grid, with {last} across the top")
        return {GRID_COLUMN: values}
