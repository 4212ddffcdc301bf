"""Policies in a workbook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa

from pipelines.readers.policies.headings import HEADING_ROWS, ID, Request, find_heading_row, match_headings
from pipelines.readers.policies.screen import POLICY_ABOVE, is_like_policy
from pipelines.readers.policies.source import (
    SAMPLE_ROWS,
    Opened,
    Piece,
    Rows,
    Source,
    remark,
    row_pieces,
    titles_note,
)
from pipelines.readers.rates.layout import is_summary
from pipelines.readers.tabular import Cell, Sheet, cell_text, limits, read_sheets
from pipelines.readers.tabular.columns import from_values
from pipelines.readers.tabular.evidence import UnsettledError
from pipelines.readers.tabular.files import InputFile
from pipelines.readers.tabular.stale import check_fresh
from schemas.errors import InputError


@lru_cache(maxsize=1)
def _sheets(file: InputFile, sheet: str | None) -> list[Sheet]:
    """A workbook can only be read whole, so a process keeps the last for its other partitions."""
    limits.check_size(file.size, limits.MAX_SMALL_FILE_BYTES, file.name, "the workbook")
    with file.open() as handle:
        return read_sheets(handle.read(), file.name, sheet=sheet)


def _texts(row: Sequence[Cell]) -> list[str]:
    return [cell_text(cell) for cell in row]


@dataclass(frozen=True, kw_only=True)
class WorkbookSource(Source):
    asked: str | None
    index: int

    def read(self, piece: Piece, positions: Sequence[int], types: Mapping[int, pa.DataType]) -> Rows:
        rows = _sheets(self.file, self.asked)[self.index].rows[piece.start : piece.stop]
        columns = {position: from_values(row[position] for row in rows) for position in positions}
        return Rows(columns, np.arange(piece.start + 1, piece.stop + 1), lambda index: _texts(rows[index]))


def open_workbook(file: InputFile, request: Request, partition_rows: int) -> Opened:
    sheets = _sheets(file, request.settings.sheet)
    heading_rows = {
        n: row for n, s in enumerate(sheets) if (row := find_heading_row(s.rows, request)) is not None
    }
    if not heading_rows:
        raise InputError(f"{file.name} is empty. Check `path` and `sheet`.")
    found = {index: request.recognised(sheets[index].rows[row]) for index, row in heading_rows.items()}
    best = max(found.values(), key=lambda names: (len(names) > 1 and ID in names, len(names)))
    likely = [
        n for n, names in found.items() if 2 * len(names) >= len(best) and (ID in names or ID not in best)
    ]
    if len(likely) > 1:
        names = [str(sheets[index].name) for index in likely]
        cause = (
            f"{file.name} has several sheets that could be the one (to read them all, save each as a file)"
        )
        raise UnsettledError(cause, "sheet", names)
    sheet, row = sheets[likely[0]], heading_rows[likely[0]]
    notes = [*sheet.notes, *titles_note(sheet.rows[:row])]
    if others := [f'"{sheets[index].name}"' for index in found if index != likely[0]]:
        notes.append(f"other sheets not read: {', '.join(others)}")
    headings = tuple(_texts(sheet.rows[row]))
    source = WorkbookSource(file=file, headings=headings, asked=request.settings.sheet, index=likely[0])
    warnings = _check_formulas(sheet, row, request, file.name)
    titles = [_texts(cells) for cells in sheet.rows[:row]]
    policy = next((_texts(cells) for cells in sheet.rows[row + 1 : row + HEADING_ROWS] if any(cells)), [])
    if any(is_like_policy(title, policy) for title in titles):
        warnings.append(f"{file.name}: {POLICY_ABOVE}")
    for index, ours in found.items():
        top = (_texts(cells) for cells in sheets[index].rows[: heading_rows[index] + 3])
        if index != likely[0] and (
            (ID in ours and len(ours) > 2) or any(is_like_policy(r, policy) for r in top)
        ):
            warnings.append(
                f'{file.name}: the sheet "{sheets[index].name}" may hold policies too, and was not read. '
                f'Save it as a file of its own, or else set sheet = "{sheet.name}".'
            )
    stop = min(len(sheet.rows), row + 1 + SAMPLE_ROWS)
    pieces, first_rows = (
        row_pieces(row + 1, len(sheet.rows), partition_rows),
        Piece(row + 1, stop, row + 2, stop - row - 1),
    )
    return Opened(source, pieces, first_rows, notes, warnings, [*map(remark, titles), str(sheet.name)])


def _check_formulas(sheet: Sheet, heading_row: int, request: Request, name: str) -> list[str]:
    """Stale formulas matter in the columns that are read, but not in a row of totals, which has no id."""
    if not sheet.stale:
        return []
    positions = match_headings(_texts(sheet.rows[heading_row]), request, name).positions
    rows = {row for row, _ in sheet.stale if row > heading_row}
    if (ids := positions.get(ID)) is not None:
        rows = {row for row in rows if (row, ids) in sheet.stale or not _is_total(sheet.rows[row][ids])}
    columns = ([(row, column) for row in rows] for column in positions.values())
    return check_fresh(sheet, f'{name}, sheet "{sheet.name}"', *columns)


def _is_total(label: Cell) -> bool:
    return label is None or is_summary(label)
