"""Sheets of .xls and .xlsb files."""

import io
import struct
from collections.abc import Iterator
from zipfile import ZipFile

from pipelines.readers.tabular.scans.scan import ERROR_CODES, OTHER_ERROR, Scan, linked_part, one_cell

# The records BrtRowHdr, BrtBundleSh and BrtCalcProp of Microsoft's specification, MS-XLSB, and those of cells.
_ROW, _SHEET, _CALCULATION = 0, 156, 157
_FILLED, _FORMULAS, _ERRORS = range(2, 12), range(8, 12), (3, 11)
_FULL_ON_LOAD, _SOME_UNCALCULATED, _CALCULATED_ON_SAVE = 0x01, 0x10, 0x20


def scan_xls(data: bytes) -> dict[str, Scan]:
    import xlrd

    scans = {}
    options = {"on_demand": True, "ragged_rows": True, "ignore_workbook_corruption": True}
    with xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), **options) as book:
        for name in book.sheet_names():
            sheet, scan = book.sheet_by_name(name), Scan()
            scans[name] = scan
            for row in range(sheet.nrows):
                if kinds := sheet.row_types(row):
                    scan.reach(row + 1, len(kinds), len(kinds) - kinds.count(xlrd.XL_CELL_EMPTY))
                    scan.errors += [
                        (*one_cell(row, column), ERROR_CODES.get(sheet.cell_value(row, column), OTHER_ERROR))
                        for column, kind in enumerate(kinds)
                        if kind == xlrd.XL_CELL_ERROR
                    ]
            book.unload_sheet(name)
    return scans


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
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


def scan_xlsb(archive: ZipFile, sheet: str) -> Scan:
    link, is_stale = None, False
    for kind, body in _records(archive.read("xl/workbook.bin")):
        if kind == _SHEET:
            # Two texts, the link and the name, each after its length in characters.
            end = 12 + 2 * int.from_bytes(body[8:12], "little")
            if body[end + 4 :] == sheet.encode("utf-16-le"):
                link = body[12:end].decode("utf-16-le", errors="replace")
        elif kind == _CALCULATION:
            is_automatic, flags = struct.unpack_from("<4xI16xB", body)
            is_stale = bool(flags & (_FULL_ON_LOAD | _SOME_UNCALCULATED))
            is_stale |= not (is_automatic or flags & _CALCULATED_ON_SAVE)
    scan, part, row = Scan(), linked_part(archive, "workbook.bin", link), 0
    for kind, body in _records(archive.read(part) if part else b""):
        if kind == _ROW:
            (row,) = struct.unpack_from("<I", body)
        elif kind in _FILLED:
            column, code = struct.unpack_from("<I4xB", body)
            scan.reach(row + 1, column + 1)
            if kind in _ERRORS:
                scan.errors.append((*one_cell(row, column), ERROR_CODES.get(code, OTHER_ERROR)))
            if is_stale and kind in _FORMULAS:
                scan.stale.append(one_cell(row, column))
    return scan
