"""Sizes past which a file is refused. They are well above real use, and protect memory."""

from schemas.errors import InputError

MEGABYTE = 2**20

MAX_LINE_BYTES = MEGABYTE
"""One row of a text file, with any line breaks inside its quotes."""

MAX_COLUMNS = 16_384
"""As in Excel."""

MAX_SMALL_FILE_BYTES = 256 * MEGABYTE
"""A file that is held in memory whole (a table, curve or workbook), also once decompressed."""

MAX_WORKBOOK_XML_BYTES = 2048 * MEGABYTE
"""The contents of a workbook, unpacked."""

MAX_XML_BYTES = 64 * MEGABYTE
"""An XML file, such as an XTbML table."""

MAX_CELLS = 50_000_000
"""Rows times columns, from A1 to the last cell used, of a sheet that is held in memory, or of all in a file."""

MAX_IMPLIED_CELLS = 5_000_000
MAX_CELLS_PER_WRITTEN = 20
"""A workbook may pass one of these two, but not both: its cells are then nearly all blanks or repeats."""

MAX_EXPANSION = 500
"""How many times its own size a compressed policy file may become, once past MAX_SMALL_FILE_BYTES."""

MAX_REPEATED_ROWS = 5_000_000
"""Rows that share their policy id with another."""


def check_size(size: int, limit: int, name: str, what: str = "the file") -> None:
    """Refuse `what` if its `size` in bytes is over `limit`."""
    if size > limit:
        raise InputError(
            f"{name}: {what} is over the limit of {limit // MEGABYTE:,} MB. Check that it is the right file. "
            "Policies can be of any size as CSV or Parquet."
        )


def check_shape(rows: int, columns: int, name: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{name} has {columns:,} columns, over the limit of {MAX_COLUMNS:,}. "
            "Check that it is the right file, and that its rows end in line breaks."
        )
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{name} spans {rows:,} rows by {columns:,} columns, over the limit of {MAX_CELLS:,} cells. "
            "Delete any stray cells far from the data. Policies can be of any size as CSV or Parquet."
        )


class CellAllowance:
    """Counts the cells of a workbook's sheets, each before it is filled."""

    def __init__(self) -> None:
        self.cells = self.written = 0

    def take(self, cells: int, written: int, place: str) -> None:
        self.cells, self.written = self.cells + cells, self.written + written
        if self.cells > max(MAX_IMPLIED_CELLS, MAX_CELLS_PER_WRITTEN * self.written):
            raise InputError(
                f"{place} brings the workbook to {self.cells:,} cells, of which all but {self.written:,} are "
                "blank or repeats. Delete any stray cells far from the data, or save the data as CSV."
            )
        if self.cells > MAX_CELLS:
            raise InputError(
                f"{place} brings the workbook to {self.cells:,} cells, over the limit of {MAX_CELLS:,}. "
                "Name the one sheet to read, with sheet, or save it as a file of its own."
            )


def line_too_long(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: the row is over the limit of {MAX_LINE_BYTES // MEGABYTE} MB. "
        "Look there for a quotation mark that is never closed, or check that it is the right file."
    )
