"""Excel and OpenDocument workbooks, through calamine."""

import io
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pipelines.readers.tabular import limits
from pipelines.readers.tabular.cells import Cell, as_cell, heading_key, rectangular
from pipelines.readers.tabular.error_cells import error_cells
from schemas.errors import InputError, suggestion


class Workbook:
    def __init__(self, data: bytes, name: str) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        limits.check_size(len(data), limits.MAX_SMALL_FILE_BYTES, name, "the workbook")
        self._data, self._name = data, name
        if data.startswith(b"PK"):
            _check_archive(zipfile.ZipFile(io.BytesIO(data)), name)
        with self._refusing():
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [sheet for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        self.sheet_names = [sheet.name for sheet in sheets]
        self.hidden = {sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible}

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

    def rows(self, sheet: str) -> list[list[Cell]]:
        """The sheet's cells from A1. An error such as #N/A, or a formula with no result, is given as text."""
        place = f'{self._name}, sheet "{sheet}"'
        with self._refusing():
            errors = error_cells(self._data, sheet, place)
            found = self._book.get_sheet_by_name(sheet)
            last_row, last_column = np.max([found.end or (0, 0), *errors], axis=0).tolist()
            limits.check_shape(last_row + 1, last_column + 1, place)
            values = found.to_python(skip_empty_area=False)
        rows = [[as_cell(value) for value in row] for row in values]
        for (row, column), text in errors.items():
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [None] * (column + 1 - len(rows[row]))
            rows[row][column] = text
        return rectangular(rows)

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        from python_calamine import CalamineError, PasswordError

        try:
            yield
        except PasswordError:
            raise InputError(f"{self._name} is protected by a password. Save a copy without one.") from None
        except BaseException as error:
            # A panic in calamine arrives as a BaseException of a class that cannot be imported.
            if (
                not isinstance(error, CalamineError | SyntaxError | struct.error)
                and type(error).__name__ != "PanicException"
            ):
                raise
            raise InputError(f"{self._name} cannot be read as a workbook ({error}). Save it again.") from None


def _check_archive(archive: zipfile.ZipFile, name: str) -> None:
    unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_size(unpacked, limits.MAX_WORKBOOK_XML_BYTES, name, "the unpacked workbook")
    for member in archive.namelist():
        if member.endswith((".xml", ".rels")):
            with archive.open(member) as part:
                if b"<!DOCTYPE" in part.read(4096):
                    raise InputError(
                        f"{name} declares XML entities, which are not read. Save it again from Excel."
                    )
