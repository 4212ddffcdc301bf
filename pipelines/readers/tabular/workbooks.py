"""Excel and OpenDocument workbooks, through calamine."""

import io
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, product
from typing import Any

from pipelines.readers.tabular import limits
from pipelines.readers.tabular.cells import Cell, as_cell, heading_key, rectangular
from pipelines.readers.tabular.containers import open_member
from pipelines.readers.tabular.scans.binary import scan_xls, scan_xlsb
from pipelines.readers.tabular.scans.ods import scan_ods
from pipelines.readers.tabular.scans.scan import Scan
from pipelines.readers.tabular.scans.xlsx import scan_xlsx, without_gaps
from schemas.errors import InputError, suggestion


class Workbook:
    def __init__(self, data: bytes, name: str) -> None:
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        limits.check_size(len(data), limits.MAX_SMALL_FILE_BYTES, name, "the workbook")
        self._name, self._allowance = name, limits.CellAllowance()
        self._archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        with self._refusing():
            self._scans = self._scan_before_opening(data)
            for sheet, scan in self._scans.items():
                limits.check_shape(scan.height, scan.width, self._place(sheet))
                self._allowance.take(scan.height * scan.width, scan.written, self._place(sheet))
            self._book = _opened(data)
        sheets = [sheet for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        self.sheet_names = [sheet.name for sheet in sheets]
        self.hidden = {sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible}

    def _place(self, sheet: str) -> str:
        return f'{self._name}, sheet "{sheet}"'

    def _scan_before_opening(self, data: bytes) -> dict[str, Scan]:
        """Every sheet of an .ods or .xls file, since calamine fills them all as it opens one."""
        if self._archive:
            _check_archive(self._archive, self._name)
            return scan_ods(self._archive) if "content.xml" in self._archive.namelist() else {}
        try:
            return scan_xls(data)
        except MemoryError:
            raise
        except Exception as error:  # xlrd has no one class for a file that it cannot follow
            if "encrypted" in str(error) or "EncryptedPackage".encode("utf-16-le") in data:
                raise self._locked() from None
            raise InputError(
                f"{self._name} cannot be read as a workbook ({error}). Save it as .xlsx."
            ) from None

    def _locked(self) -> InputError:
        return InputError(f"{self._name} is protected by a password. Save a copy without one.")

    def find(self, wanted: str) -> str:
        """The name of the sheet that the user means, whatever its case and spacing."""
        if wanted in self.sheet_names:
            return wanted
        for sheet in self.sheet_names:
            if heading_key(sheet) == heading_key(wanted):
                return sheet
        listed = ", ".join(f'"{sheet}"' for sheet in self.sheet_names)
        hint = suggestion(wanted, self.sheet_names)
        raise InputError(f'{self._name} has no sheet "{wanted}".{hint} Its sheets are: {listed}.')

    def read(self, sheet: str) -> tuple[list[list[Cell]], frozenset[tuple[int, int]], Scan]:
        """The sheet's cells from A1, the row and column of each stale formula, and its scan.

        An error such as #N/A, or a formula with no result, is given as text.
        """
        with self._refusing():
            scan = self._scans.get(sheet) or self._scan(sheet)
            if self._archive and scan.used and _has_wide_gaps(scan):
                rows = self._sparse_rows(self._archive, sheet, scan, *scan.used)
            else:
                if sheet not in self._scans:
                    self._allowance.take(scan.height * scan.width, scan.written, self._place(sheet))
                rows = _cells(self._book, sheet)
        # calamine leaves out last rows and columns that it takes for blank.
        reached = [(down.stop, across.stop) for down, across, _ in scan.errors]
        reached += [(down.start + 1, across.start + 1) for down, across in scan.stale]
        if reached:
            rows += [[] for _ in range(max(height for height, _ in reached) - len(rows))]
            rectangular([*rows, [None] * max(width for _, width in reached)])
        for down, across, text in scan.errors:
            for row, column in product(down, across):
                rows[row][column] = text
        inside = (
            product(range(len(rows))[down.start : down.stop], range(len(rows[0]))[across.start : across.stop])
            for down, across in scan.stale
        )
        return rows, frozenset(chain.from_iterable(inside)), scan

    def _scan(self, sheet: str) -> Scan:
        place = self._place(sheet)
        if not self._archive:
            raise InputError(f"{place} cannot be checked for error cells. Save it as .xlsx.")
        scan = (scan_xlsb if "xl/workbook.bin" in self._archive.namelist() else scan_xlsx)(
            self._archive, sheet
        )
        limits.check_shape(scan.height, scan.width, place)
        return scan

    def _sparse_rows(
        self, archive: zipfile.ZipFile, sheet: str, scan: Scan, used_rows: list[int], used_columns: list[int]
    ) -> list[list[Cell]]:
        """The rows of a sheet with a stray cell far from its data. The empty ones are all one list."""
        self._allowance.take(len(used_rows) * scan.width + scan.height // 8, scan.written, self._place(sheet))
        rows: list[list[Cell]] = [[None] * scan.width] * scan.height
        for row in used_rows:
            rows[row] = [None] * scan.width
        close = _cells(_opened(without_gaps(archive, sheet, used_rows, used_columns)), sheet)
        for row, cells in zip(used_rows, close, strict=False):
            for column, cell in zip(used_columns, cells, strict=False):
                rows[row][column] = cell
        return rows

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        from defusedxml import DefusedXmlException
        from python_calamine import CalamineError, PasswordError

        try:
            yield
        except PasswordError:
            raise self._locked() from None
        except BaseException as error:
            # A panic in calamine arrives as a BaseException of a class that cannot be imported.
            if (
                not isinstance(error, CalamineError | SyntaxError | struct.error | DefusedXmlException)
                and type(error).__name__ != "PanicException"
            ):
                raise
            raise InputError(f"{self._name} cannot be read as a workbook ({error}). Save it again.") from None


def _opened(data: bytes) -> Any:
    from python_calamine import CalamineWorkbook

    return CalamineWorkbook.from_filelike(io.BytesIO(data))


def _cells(book: Any, sheet: str) -> list[list[Cell]]:
    values = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    return [[as_cell(value) for value in row] for row in values]


def _has_wide_gaps(scan: Scan) -> bool:
    return scan.height * scan.width > max(100_000, limits.MAX_CELLS_PER_WRITTEN * scan.written)


def _check_archive(archive: zipfile.ZipFile, name: str) -> None:
    unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_size(unpacked, limits.MAX_WORKBOOK_XML_BYTES, name, "the unpacked workbook")
    for member in archive.namelist():
        with open_member(archive, member, name) as part:
            if member.endswith((".xml", ".rels")) and b"<!DOCTYPE" in part.read(4096):
                raise InputError(
                    f"{name} declares XML entities, which are not read. Save it again from Excel."
                )
