"""Excel and OpenDocument workbooks, through calamine."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pipelines.readers.tabular import limits
from pipelines.readers.tabular.cells import Cell, as_cell, column_index, heading_key, rectangular
from schemas.errors import InputError, suggestion

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)>.*?<(?:\w+:)?v>([^<]*)<', re.DOTALL)
_UNCALCULATED_CELL = re.compile(rb'<c ((?![^>]*t="str")[^>]*)><f>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')
_CHUNK = 16 * limits.MEGABYTE


class Workbook:
    def __init__(self, data: bytes, name: str) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        limits.check_size(len(data), limits.MAX_SMALL_FILE_BYTES, name, "the workbook")
        self._name = name
        self._archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        if self._archive:
            _check_archive(self._archive, name)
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
            errors = _inspect_sheet(self._archive, sheet, place) if self._archive else {}
            found = self._book.get_sheet_by_name(sheet)
            last_row, last_column = found.end or (0, 0)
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
                not isinstance(error, CalamineError | SyntaxError)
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


def _sheet_part(archive: zipfile.ZipFile, sheet: str) -> str | None:
    from defusedxml.ElementTree import fromstring

    def elements(part: str) -> Any:
        return fromstring(archive.read(part)).iter() if part in archive.namelist() else ()

    targets = {link.get("Id"): link.get("Target", "") for link in elements("xl/_rels/workbook.xml.rels")}
    for element in elements("xl/workbook.xml"):
        if element.tag.endswith("sheet") and element.get("name") == sheet:
            link = next((value for key, value in element.items() if key.endswith("}id")), None)
            part = posixpath.normpath(posixpath.join("/xl", targets.get(link, ""))).lstrip("/")
            return part if part in archive.namelist() else None
    return None


def _inspect_sheet(archive: zipfile.ZipFile, sheet: str, place: str) -> dict[tuple[int, int], str]:
    """Check an .xlsx sheet's extent before calamine allocates it, and find the errors it would blank."""
    part = _sheet_part(archive, sheet)
    errors: dict[tuple[int, int], str] = {}
    if part is None:
        return errors
    height = width = 0
    with archive.open(part) as stream:
        overlap = b""
        while chunk := stream.read(_CHUNK):
            chunk, overlap = overlap + chunk, chunk[-16_384:]
            if cells := _FILLED_CELL.findall(chunk):
                height = max(height, *(int(row) for row in {row for _, row in cells}))
                width = max(width, *(column_index(c.decode()) + 1 for c in {column for column, _ in cells}))
                limits.check_shape(height, width, place)
            faults = _ERROR_CELL.findall(chunk) if b't="e"' in chunk else []
            if b"<f>" in chunk:
                faults += [(cell, b"=" + formula) for cell, formula in _UNCALCULATED_CELL.findall(chunk)]
            for attributes, text in faults:
                if cell := re.search(rb'\br="([A-Z]+)(\d+)"', attributes):
                    errors[int(cell[2]) - 1, column_index(cell[1].decode())] = text.decode(errors="replace")
    return errors
