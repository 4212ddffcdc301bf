"""Small files of any format, as grids of cells."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from pipelines.readers.tabular import limits
from pipelines.readers.tabular.cells import Cell, as_cell, rectangular
from pipelines.readers.tabular.containers import (
    COMPRESSIONS,
    container_of,
    decompressed,
    refusing_bad_parquet,
    refusing_damage,
)
from pipelines.readers.tabular.delimited import SPACES, describe_delimiter, detect_delimiter, split_records
from pipelines.readers.tabular.encoding import UTF8, WESTERN_NOTE, decode_text, detect_encoding, is_utf8
from pipelines.readers.tabular.numbers import decimal_evidence, proven_decimal
from pipelines.readers.tabular.workbooks import Workbook


@dataclass(frozen=True)
class Sheet:
    name: str | None
    """None for a text or Parquet file."""
    rows: list[list[Cell]]
    """Rectangular, from row 1 and column A. Text is trimmed, and a blank is None."""
    notes: tuple[str, ...] = ()
    delimiter: str | None = None
    hidden: bool = False
    stale: frozenset[tuple[int, int]] = frozenset()
    """The row and column, from 0, of each formula in a workbook that asks to be recalculated."""
    formulas: Sequence[tuple[range, range]] = ()
    """The rows and columns that hold formulas, in an .xlsx file."""

    @cached_property
    def filled_rows(self) -> list[list[Cell]]:
        """Quick to go through, even where a stray cell lies a million rows below the rest."""
        distinct = {id(row): row for row in self.rows}
        return [row for row in distinct.values() if row.count(None) < len(row)]

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark that the whole sheet shows, if it does: pass it to `parse_numbers`."""
        text = pa.array(
            [cell for row in self.filled_rows for cell in row if isinstance(cell, str)], pa.string()
        )
        return proven_decimal(decimal_evidence(text), self.delimiter)


def read_sheets(
    data: bytes,
    name: str,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> list[Sheet]:
    """Every sheet of a file, or the one that `sheet` names. Messages call the file `name`."""
    limits.check_size(len(data), limits.MAX_SMALL_FILE_BYTES, name)
    with refusing_damage(name):
        data, notes = unpack(data, name)
        container = container_of(io.BytesIO(data))
        if container == "parquet":
            with refusing_bad_parquet(name):
                return [Sheet(None, _parquet_rows(data, name), (*notes, "Parquet"))]
        if container != "workbook":
            return [_text_sheet(data, name, encoding, delimiter, notes)]
        book = Workbook(data, name)
        sheets = []
        for title in book.sheet_names if sheet is None else [book.find(sheet)]:
            rows, stale, scan = book.read(title)
            said = (*notes, f'workbook, sheet "{title}"')
            sheets.append(
                Sheet(title, rows, said, hidden=title in book.hidden, stale=stale, formulas=scan.formulas)
            )
        return sheets


def unpack(data: bytes, name: str) -> tuple[bytes, tuple[str, ...]]:
    """A small file's contents, decompressed if need be, with a note where it was."""
    container = container_of(io.BytesIO(data))
    if container not in COMPRESSIONS:
        return data, ()
    data = decompressed(io.BytesIO(data), container, name).read(limits.MAX_SMALL_FILE_BYTES + 1)
    limits.check_size(len(data), limits.MAX_SMALL_FILE_BYTES, name, "the decompressed file")
    return data, (f"compressed with {container}",)


def _parquet_rows(data: bytes, name: str) -> list[list[Cell]]:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    limits.check_shape(file.metadata.num_rows, file.metadata.num_columns, name)
    table = file.read()
    body = zip(*(column.to_pylist() for column in table.columns), strict=True)
    return [[as_cell(value) for value in row] for row in (table.column_names, *body)]


def _text_sheet(
    data: bytes, name: str, encoding: str | None, delimiter: str | None, notes: tuple[str, ...]
) -> Sheet:
    encoding, _ = detect_encoding(data, name, encoding)
    text = decode_text(data, name, encoding)
    delimiter = delimiter or detect_delimiter(text)
    rows: list[list[Cell]] = []
    width = 0
    for _, fields in split_records(text, delimiter, name):
        rows.append([field or None for field in fields])
        width = max(width, len(fields))
        limits.check_shape(len(rows), width, name)
    if len(rows) < text.count("\n") + (not text.endswith("\n")) and delimiter != SPACES:
        # Imported late, because it needs numba and few small files have a row of several lines.
        from pipelines.readers.tabular.records import check_quotes

        check_quotes(text.encode(), delimiter, name)
    western = encoding == UTF8 and not is_utf8(data)
    notes += (WESTERN_NOTE if western else f"{encoding} text", describe_delimiter(delimiter))
    return Sheet(None, rectangular(rows), notes, delimiter)
