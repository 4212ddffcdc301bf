"""Cells that calamine gives as blanks though they are not: errors such as #N/A, and formulas with no result."""

import io
import posixpath
import re
import struct
from collections.abc import Iterator
from itertools import product
from typing import Any
from zipfile import ZipFile

from pipelines.readers.tabular import limits
from pipelines.readers.tabular.cells import column_index
from schemas.errors import InputError

ErrorCells = dict[tuple[int, int], str]
"""What each shows, by its row and column from 0."""

_CHUNK = 16 * limits.MEGABYTE
_ERROR_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_OTHER_ERROR = "#ERROR!"

_XLSX_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_XLSX_ERROR = re.compile(rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)>.*?<(?:\w+:)?v>([^<]*)<', re.DOTALL)
_XLSX_UNCALCULATED = re.compile(rb'<c ((?![^>]*t="str")[^>]*)><f>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')

# The records BrtRowHdr, BrtCellError, BrtFmlaError and BrtBundleSh of Microsoft's specification, MS-XLSB.
_XLSB_ROW, _XLSB_ERRORS, _XLSB_SHEET = 0, (3, 11), 156

_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_ODS_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]|#N/A|Err:\d+")


def error_cells(data: bytes, sheet: str, place: str) -> ErrorCells:
    """Those of one sheet of the workbook in `data`. Messages call the sheet `place`."""
    if not data.startswith(b"PK"):
        return _in_xls(data, sheet, place)
    with ZipFile(io.BytesIO(data)) as archive:
        if "content.xml" in archive.namelist():
            return _in_ods(archive, sheet, place)
        if "xl/workbook.bin" in archive.namelist():
            return _in_xlsb(archive, sheet)
        return _in_xlsx(archive, sheet, place)


def _chunks(archive: ZipFile, part: str) -> Iterator[bytes]:
    """They overlap, so that each cell is whole in one of them."""
    with archive.open(part) as stream:
        overlap = b""
        while chunk := stream.read(_CHUNK):
            yield overlap + chunk
            overlap = chunk[-16_384:]


def _elements(archive: ZipFile, part: str) -> Any:
    from defusedxml.ElementTree import fromstring

    return fromstring(archive.read(part)).iter() if part in archive.namelist() else ()


def _linked_part(archive: ZipFile, workbook: str, link: str | None) -> str | None:
    links = _elements(archive, f"xl/_rels/{workbook}.rels")
    targets = {each.get("Id"): each.get("Target", "") for each in links}
    part = posixpath.normpath(posixpath.join("/xl", targets.get(link, ""))).lstrip("/")
    return part if part in archive.namelist() else None


def _xlsx_link(archive: ZipFile, sheet: str) -> str | None:
    for element in _elements(archive, "xl/workbook.xml"):
        if element.tag.endswith("sheet") and element.get("name") == sheet:
            return next((value for key, value in element.items() if key.endswith("}id")), None)
    return None


def _in_xlsx(archive: ZipFile, sheet: str, place: str) -> ErrorCells:
    """The same pass checks the sheet's extent, before calamine allocates it."""
    part = _linked_part(archive, "workbook.xml", _xlsx_link(archive, sheet))
    errors: ErrorCells = {}
    height = width = 0
    for chunk in _chunks(archive, part) if part else ():
        if cells := _XLSX_FILLED.findall(chunk):
            height = max(height, *(int(row) for row in {row for _, row in cells}))
            width = max(width, *(column_index(c.decode()) + 1 for c in {column for column, _ in cells}))
            limits.check_shape(height, width, place)
        faults = _XLSX_ERROR.findall(chunk) if b't="e"' in chunk else []
        if b"<f>" in chunk:
            faults += [(cell, b"=" + formula) for cell, formula in _XLSX_UNCALCULATED.findall(chunk)]
        for attributes, text in faults:
            if cell := re.search(rb'\br="([A-Z]+)(\d+)"', attributes):
                errors[int(cell[2]) - 1, column_index(cell[1].decode())] = text.decode(errors="replace")
    return errors


def _in_xls(data: bytes, sheet: str, place: str) -> ErrorCells:
    import xlrd

    options = {"on_demand": True, "ragged_rows": True, "ignore_workbook_corruption": True}
    try:
        with xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), **options) as book:
            found = book.sheet_by_name(sheet)
    except Exception as error:  # xlrd has no one class for a file that it cannot follow
        raise InputError(f"{place} cannot be checked for error cells ({error}). Save it as .xlsx.") from None
    return {
        (row, column): _ERROR_CODES.get(found.cell_value(row, column), _OTHER_ERROR)
        for row in range(found.nrows)
        for column, kind in enumerate(found.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }


def _xlsb_records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each starts with its kind and its size, written seven bits to a byte."""
    position = 0

    def number() -> int:
        nonlocal position
        value = 0
        for shift in (0, 7, 14, 21):
            (byte,), position = struct.unpack_from("B", data, position), position + 1
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        return value

    while position < len(data) - 1:
        kind, size = number(), number()
        yield kind, data[position : position + size]
        position += size


def _xlsb_link(archive: ZipFile, sheet: str) -> str | None:
    for kind, body in _xlsb_records(archive.read("xl/workbook.bin")):
        if kind == _XLSB_SHEET:
            # Two texts, the link and the name, each after its length in characters.
            end = 12 + 2 * int.from_bytes(body[8:12], "little")
            if body[end + 4 :] == sheet.encode("utf-16-le"):
                return body[12:end].decode("utf-16-le", errors="replace")
    return None


def _in_xlsb(archive: ZipFile, sheet: str) -> ErrorCells:
    part = _linked_part(archive, "workbook.bin", _xlsb_link(archive, sheet))
    errors: ErrorCells = {}
    row = 0
    for kind, body in _xlsb_records(archive.read(part) if part else b""):
        if kind == _XLSB_ROW:
            (row,) = struct.unpack_from("<I", body)
        elif kind in _XLSB_ERRORS:
            column, code = struct.unpack_from("<I4xB", body)
            errors[row, column] = _ERROR_CODES.get(code, _OTHER_ERROR)
    return errors


def _ods_rows(archive: ZipFile, sheet: str) -> Iterator[Any]:
    from defusedxml.ElementTree import iterparse

    is_wanted = False
    with archive.open("content.xml") as stream:
        for event, element in iterparse(stream, ("start", "end")):
            if element.tag == f"{_ODS_TABLE}table":
                if is_wanted and event == "end":
                    return
                is_wanted = element.get(f"{_ODS_TABLE}name") == sheet
            elif element.tag == f"{_ODS_TABLE}table-row" and event == "end":
                if is_wanted:
                    yield element
                element.clear()


def _ods_error(cell: Any) -> str | None:
    types = [value for key, value in cell.items() if key.endswith("}value-type")]
    formula = cell.get(f"{_ODS_TABLE}formula")
    if formula is None and "error" not in types:
        return None
    text = "".join(piece for line in cell.findall(f"{_ODS_TEXT}p") for piece in line.itertext())
    # The standard has no type for an error, so where a program adds none, only the text tells.
    if "error" in types or _ODS_ERROR.fullmatch(text):
        return text or _OTHER_ERROR
    return None if types or len(cell) else formula.removeprefix("of:")


def _in_ods(archive: ZipFile, sheet: str, place: str) -> ErrorCells:
    errors: ErrorCells = {}
    if not any(b":formula" in chunk or b"error" in chunk for chunk in _chunks(archive, "content.xml")):
        return errors
    rows = range(0)
    for row in _ods_rows(archive, sheet):
        rows = range(rows.stop, rows.stop + int(row.get(f"{_ODS_TABLE}number-rows-repeated", 1)))
        columns = range(0)
        for cell in row:
            repeats = int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
            columns = range(columns.stop, columns.stop + repeats)
            if text := _ods_error(cell):
                limits.check_shape(rows.stop, columns.stop, place)
                errors |= dict.fromkeys(product(rows, columns), text)
    return errors
