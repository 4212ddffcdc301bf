"""What a scan finds, and the parts of the zip archive that most workbooks are."""

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from zipfile import ZipFile

ERROR_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
OTHER_ERROR = "#ERROR!"


@dataclass
class Scan:
    """One sheet. Rows and columns count from 0."""

    height: int = 0
    width: int = 0
    written: int = 0
    """How many cells the file spells out. The rest of the extent is blank, or repeats them."""
    errors: list[tuple[range, range, str]] = field(default_factory=list)
    """Rows and columns that hold an error such as #N/A or a formula with no result, and what they show."""
    stale: list[tuple[range, range]] = field(default_factory=list)
    """Rows and columns that hold formulas, if the workbook says that their results are not up to date."""
    formulas: list[tuple[range, range]] = field(default_factory=list)
    """The same, whatever an .xlsx file says of them."""
    used: tuple[list[int], list[int]] | None = None
    """The rows and columns that hold anything, in a format that can be read without the others."""

    def reach(self, height: int, width: int, written: int = 1) -> None:
        self.height, self.width = max(self.height, height), max(self.width, width)
        self.written += written


def one_cell(row: int, column: int) -> tuple[range, range]:
    return range(row, row + 1), range(column, column + 1)


@contextmanager
def known_encoding() -> Iterator[None]:
    """An XML parser's error for an encoding that it lacks, in the class of its others."""
    try:
        yield
    except (LookupError, ValueError) as error:
        raise SyntaxError(str(error)) from None


def elements(archive: ZipFile, part: str) -> Any:
    from defusedxml.ElementTree import fromstring

    with known_encoding():
        return fromstring(archive.read(part)).iter() if part in archive.namelist() else ()


def linked_part(archive: ZipFile, workbook: str, link: str | None) -> str | None:
    links = elements(archive, f"xl/_rels/{workbook}.rels")
    targets = {each.get("Id"): each.get("Target", "") for each in links}
    part = posixpath.normpath(posixpath.join("/xl", targets.get(link, ""))).lstrip("/")
    return next((name for name in archive.namelist() if name.lower() == part.lower()), None)
