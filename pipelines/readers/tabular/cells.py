"""Single cells and headings."""

import re
import unicodedata
from datetime import date, datetime
from decimal import Decimal
from numbers import Real

Cell = str | float | date | None


def as_cell(value: object) -> Cell:
    """A value from a workbook or a typed file as trimmed text, a float, a date, or None where blank."""
    if isinstance(value, str):
        return value.strip() or None
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float | Real | Decimal):
        return None if value != value else float(value)
    if isinstance(value, datetime):
        return value.date()
    return value if value is None or isinstance(value, date) else str(value)


def cell_text(cell: Cell) -> str:
    """A cell as a spreadsheet shows it: 1.0 is "1"."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)


def heading_key(text: object) -> str:
    """The form in which headings are compared: "Sum Assured " and "SUM-ASSURED" both give "sum_assured"."""
    folded = unicodedata.normalize("NFKC", cell_text(as_cell(text))).casefold()
    return re.sub(r"[\s_\-\ufeff\u200b]+", "_", folded).strip("_")


def rectangular(rows: list[list[Cell]]) -> list[list[Cell]]:
    """`rows`, each padded in place to the length of the longest."""
    width = max(map(len, rows), default=0)
    for row in rows:
        row.extend([None] * (width - len(row)))
    return rows


def column_letter(index: int) -> str:
    """The spreadsheet name of a column: 0 is A, and 26 is AA."""
    return (column_letter(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def column_index(letters: str) -> int:
    """The inverse of `column_letter`."""
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1
