"""Sheets of OpenDocument files, in which one element can stand for any number of rows or cells."""

import re
from typing import Any
from xml.etree.ElementTree import iterparse
from zipfile import ZipFile

from pipelines.readers.tabular.scans.scan import OTHER_ERROR, Scan, known_encoding

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]|#N/A|Err:\d+")


def scan_ods(archive: ZipFile) -> dict[str, Scan]:
    from defusedxml import ElementTree

    # Entities are declared before the root, so the fast parser is safe once this one has got that far.
    with archive.open("content.xml") as stream, known_encoding():
        next(ElementTree.iterparse(stream, ("start",), forbid_dtd=True))
    scans, scan, rows = {}, Scan(), range(0)
    with archive.open("content.xml") as stream:
        for _, element in iterparse(stream):
            if element.tag == f"{_TABLE}table-row":
                rows = _following(rows, element, "rows")
                _add_row(element, rows, scan)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                scans[element.get(f"{_TABLE}name", "")], scan, rows = scan, Scan(), range(0)
    return scans


def _following(last: range, element: Any, what: str) -> range:
    repeats = element.get(f"{_TABLE}number-{what}-repeated", "1")
    if not re.fullmatch(r"\+?[0-9]{1,18}", repeats):
        raise SyntaxError(f'{what} are repeated "{repeats[:20]}" times')
    return range(last.stop, last.stop + int(repeats))


def _add_row(row: Any, rows: range, scan: Scan) -> None:
    columns = range(0)
    for cell in row:
        columns = _following(columns, cell, "columns")
        if any(key.endswith(("value", "}value-type", "}formula")) for key in cell.attrib):
            scan.reach(rows.stop, columns.stop)
            if text := _error(cell):
                scan.errors.append((rows, columns, text))


def _error(cell: Any) -> str | None:
    types = [value for key, value in cell.items() if key.endswith("}value-type")]
    formula = cell.get(f"{_TABLE}formula")
    if formula is None and "error" not in types:
        return None
    text = "".join(piece for line in cell.findall(f"{_TEXT}p") for piece in line.itertext())
    # The standard has no type for an error, so where a program adds none, only the text tells.
    if "error" in types or _ERROR.fullmatch(text):
        return text or OTHER_ERROR
    return None if types or len(cell) else formula.removeprefix("of:")
