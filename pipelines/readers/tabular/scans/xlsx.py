"""Sheets of .xlsx and .xlsm files. They can be large, so their XML is searched and not parsed."""

import io
import re
from collections.abc import Iterator
from zipfile import ZipFile

from pipelines.readers.tabular import limits
from pipelines.readers.tabular.cells import column_index, column_letter
from pipelines.readers.tabular.scans.scan import Scan, elements, linked_part, one_cell

_CHUNK = 16 * limits.MEGABYTE
_YES, _NO = ("1", "true", "on"), ("0", "false", "off")

_ROW_OR_CELL = re.compile(rb"(<(?:\w+:)?(row|c))(?=[\s/>])([^>]*)>")
_ADDRESS = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,7})(\d{1,12})["']""")
_UNUSUAL_CELL = re.compile(rb'<(?:\w+:)?c(?=[\s/>])(?! r="[A-Z]{1,7}\d{1,12}")')
# Every cell starts so, once `_chunks` has passed over it.
_CELL = rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"'
_EMPTY = re.compile(_CELL + rb"[^>]*(?:/>|>\s*</(?:\w+:)?c>)")
_FILLED = re.compile(_CELL + rb"[^>]*(?<!/)>(?!\s*</)")
_FORMULA = rb"\s*<(?:\w+:)?f\b([^>]*?)(?:/>|>([^<]*)</(?:\w+:)?f>)"
_ERROR = re.compile(_CELL + rb"""[^>]*\bt=["']e["'][^>]*>(?:%s)?\s*<(?:\w+:)?v>([^<]+)<""" % _FORMULA)
_CALCULATED = re.compile(_CELL + rb"([^>]*)>" + _FORMULA + rb"(\s*<(?:\w+:)?(?:v(?: [^>]*)?>[^<]|is>))?")
_HAS_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
_SPILL = re.compile(rb"""\bt=["'](?:array|dataTable)["']""")
_LAST_OF_RANGE = re.compile(rb"""\bref=["'][A-Z]+\d+:([A-Z]{1,3})(\d{1,7})["']""")
_SHEET_ASKS = re.compile(rb"""sheetCalcPr[^>]*fullCalcOnLoad=["'](?:1|true|on)""")


def _part(archive: ZipFile, sheet: str) -> str | None:
    for element in elements(archive, "xl/workbook.xml"):
        if element.tag.endswith("sheet") and element.get("name") == sheet:
            link = next((value for key, value in element.items() if key.endswith("}id")), None)
            return linked_part(archive, "workbook.xml", link)
    return None


def _asks_for_recalculation(archive: ZipFile) -> bool:
    """By the attributes of calcPr: ECMA-376, part 1, 18.2.2."""
    return any(
        element.get("fullCalcOnLoad") in _YES
        or element.get("calcCompleted") in _NO
        or (element.get("calcMode") == "manual" and element.get("calcOnSave") in _NO)
        for element in elements(archive, "xl/workbook.xml")
        if element.tag.endswith("calcPr")
    )


def _whole_rows(archive: ZipFile, part: str) -> Iterator[bytes]:
    with archive.open(part) as stream:
        rest = b""
        while block := stream.read(_CHUNK):
            whole, end, rest = (rest + block).rpartition(b"row>")
            yield whole + end
        yield rest


def _chunks(archive: ZipFile, part: str) -> Iterator[bytes]:
    """The sheet's XML, with each cell's address first in its tag. A file may leave addresses to be counted."""
    row = column = 0

    def addressed(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        address = _ADDRESS.search(tag[3])
        if tag[2] == b"row":
            row, column = int(address[2]) if address else row + 1, 0
            return tag[0]
        column = column_index(address[1].decode().upper()) + 1 if address and address[1] else column + 1
        place = column_letter(column - 1).encode(), int(address[2]) if address else row
        return b'%s r="%s%d"%s>' % (tag[1], *place, _ADDRESS.sub(b"", tag[3]))

    for chunk in _whole_rows(archive, part):
        yield _ROW_OR_CELL.sub(addressed, chunk) if _UNUSUAL_CELL.search(chunk) else chunk


def _cell(letters: bytes, number: bytes) -> tuple[range, range]:
    return one_cell(max(int(number) - 1, 0), column_index(letters.decode()))


def scan_xlsx(archive: ZipFile, sheet: str) -> Scan:
    scan, part, is_stale = Scan(), _part(archive, sheet), _asks_for_recalculation(archive)
    rows: set[int] = set()
    columns: set[int] = set()
    for chunk in _chunks(archive, part) if part else ():
        cells = _FILLED.findall(chunk)
        rows |= {int(number) - 1 for number in {number for _, number in cells}}
        columns |= {column_index(letters.decode()) for letters in {letters for letters, _ in cells}}
        scan.written += len(cells)
        if b't="e"' in chunk or b"t='e'" in chunk:
            scan.errors += [
                (*_cell(letters, number), text.decode(errors="replace"))
                for letters, number, *_, text in _ERROR.findall(chunk)
            ]
        is_stale = is_stale or (b"sheetCalcPr" in chunk and _SHEET_ASKS.search(chunk) is not None)
        if _HAS_FORMULA.search(chunk):
            _add_formulas(chunk, scan)
    if is_stale:
        scan.stale = scan.formulas
    scan.reach(max(rows, default=-1) + 1, max(columns, default=-1) + 1, 0)
    scan.used = sorted(rows), sorted(columns)
    return scan


def _add_formulas(chunk: bytes, scan: Scan) -> None:
    for letters, number, cell, attributes, formula, result in _CALCULATED.findall(chunk):
        rows, columns = _cell(letters, number)
        # Text can be empty; a number cannot.
        if not result and not re.search(rb"""\bt=["']str""", cell):
            scan.errors.append((rows, columns, "=" + formula.decode(errors="replace")))
            continue
        if _SPILL.search(attributes) and (last := _LAST_OF_RANGE.search(attributes)):
            rows = range(rows.start, int(last[2]))
            columns = range(columns.start, column_index(last[1].decode()) + 1)
        scan.formulas.append((rows, columns))


def without_gaps(archive: ZipFile, sheet: str, rows: list[int], columns: list[int]) -> bytes:
    """A copy of the workbook in which the sheet has only these rows and columns, moved up to A1."""
    numbers = {row + 1: place + 1 for place, row in enumerate(rows)}
    letters = {column_letter(column).encode(): column_letter(place) for place, column in enumerate(columns)}

    def moved(cell: re.Match[bytes]) -> bytes:
        return _ADDRESS.sub(f' r="{letters[cell[1]]}{numbers[int(cell[2])]}"'.encode(), cell[0], count=1)

    part, copy = str(_part(archive, sheet)), io.BytesIO()
    with ZipFile(copy, "w") as target:
        for name in set(archive.namelist()) - {part}:
            if name.lower().endswith((".xml", ".rels")) and "/worksheets/" not in name:
                target.writestr(name, archive.read(name))
        chunks = (_FILLED.sub(moved, _EMPTY.sub(b"", chunk)) for chunk in _chunks(archive, part))
        target.writestr(part, re.sub(rb"<(?:\w+:)?dimension [^>]*/>", b"", b"".join(chunks), count=1))
    return copy.getvalue()
