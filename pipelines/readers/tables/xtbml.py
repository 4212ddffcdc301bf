"""XTbML, the Society of Actuaries' format for tables, and the CSV that its web site exports."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from xml.etree import ElementTree

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from pipelines.readers.rates.series import read_numbers, words
from pipelines.readers.tabular import Cell, Sheet, cell_text, decode_text, limits
from schemas.errors import InputError

_XML_START = re.compile(rb"\W*<(\?xml|!|(\w+:)?XTbML)", re.IGNORECASE)


@dataclass
class Part:
    """One of a file's tables."""

    description: str = ""
    axes: tuple[str, ...] = ()
    scaling: str = ""
    values: dict[tuple[float, ...], float] = field(default_factory=dict)
    """By their place on each axis. Blank cells are left out."""


@dataclass
class Document:
    identity: str
    name: str
    content_type: str
    description: str
    comments: str
    parts: list[Part]


def is_xml(data: bytes) -> bool:
    return _XML_START.match(data[:400].replace(b"\0", b"")) is not None


class _RootReachedError(Exception):
    pass


class _UpToRoot:
    def start(self, *_: object) -> None:
        raise _RootReachedError


def _parse(data: bytes, name: str, encoding: str | None) -> ElementTree.Element:
    limits.check_size(len(data), limits.MAX_XML_BYTES, name, "the XML file")
    text = decode_text(data, name, encoding).lstrip()
    try:
        # Entities are declared before the root, so the fast parser is safe once this one has got that far.
        with suppress(_RootReachedError):
            DefusedXMLParser(target=_UpToRoot(), forbid_dtd=True).feed(text)
        return ElementTree.fromstring(text)
    except DefusedXmlException:
        raise InputError(
            f"{name} has a DOCTYPE, which XTbML never needs and which can define entities. Remove it."
        ) from None
    except ElementTree.ParseError as error:
        raise InputError(f"{name} is not complete, well-formed XML ({error}). Download it again.") from None


def _text(element: ElementTree.Element, path: str) -> str:
    return " ".join((element.findtext("/".join("{*}" + tag for tag in path.split("/"))) or "").split())


def _number(text: str, name: str, key: tuple[float, ...]) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f'{name}{_at(key)}: "{text.strip()}" is not a number. Correct that value.')
    return value


def _at(key: tuple[float, ...]) -> str:
    return "".join(f", at {mark:g}" for mark in key)


def _read_values(
    part: Part, axis: ElementTree.Element, key: tuple[float, ...], name: str, depth: int = 0
) -> None:
    if depth > 8:
        raise InputError(f"{name} has more axes than any table of rates. Check that it is the right file.")
    for child in axis:
        mark = child.get("t")
        place = key if mark is None else (*key, _number(mark, name, key))
        if len(child):
            _read_values(part, child, place, name, depth + 1)
        elif child.text and not child.text.isspace():
            _add(part, place, _number(child.text, name, place), name)


def _add(part: Part, key: tuple[float, ...], value: float, name: str) -> None:
    if key in part.values:
        raise InputError(f"{name}{_at(key)}: there are two values. Keep one of them.")
    part.values[key] = value


def read_xtbml(data: bytes, name: str, encoding: str | None = None) -> Document:
    root = _parse(data, name, encoding)
    parts = []
    for table in root.iterfind("{*}Table"):
        axes = table.iterfind("{*}MetaData/{*}AxisDef")
        part = Part(
            _text(table, "MetaData/TableDescription"),
            tuple(_text(axis, "AxisName") or axis.get("id", "") for axis in axes),
            _text(table, "MetaData/ScalingFactor"),
        )
        for values in table.iterfind("{*}Values"):
            _read_values(part, values, (), name)
        parts.append(part)
    tags = ("TableIdentity", "TableName", "ContentType", "TableDescription", "Comments")
    identity, title, content, description, comments = (
        _text(root, f"ContentClassification/{tag}") for tag in tags
    )
    return _checked(Document(identity, title, content, description, comments, parts), name)


def _checked(document: Document, name: str) -> Document:
    if not document.parts or not all(part.values for part in document.parts):
        raise InputError(f"{name} holds no XTbML table with values. Check that it is the right file.")
    for part in document.parts:
        if {len(key) for key in part.values} not in ({1}, {2}):
            raise InputError(f"{name} is not a table with one or two axes, so it cannot be read as rates.")
    return document


def is_soa_export(sheet: Sheet) -> bool:
    labels = {words(row[0]) for row in sheet.rows if row}
    return {"table name", "row column"} <= labels


def read_soa_export(sheet: Sheet, name: str, decimal: str | None) -> Document:
    """The same document, as labelled rows followed by a block of values for each table."""
    about: dict[str, str] = {}
    parts: list[Part] = []
    blocks: list[list[tuple[int, list[Cell]]]] = []
    for number, row in enumerate(sheet.rows, 1):
        label, first = words(cell_text(row[0])), cell_text(row[1]) if len(row) > 1 else ""
        if label == "table":
            parts.append(Part())
            blocks.append([])
        elif not parts:
            about[label] = first
        elif label == "row column" or (blocks[-1] and first + cell_text(row[-1]) + label):
            blocks[-1].append((number, row))
        elif label == "table description":
            parts[-1].description = first
        elif label == "scaling factor":
            parts[-1].scaling = first
        elif label.endswith("axisname"):
            parts[-1].axes = tuple(cell_text(cell) for cell in row[1:] if cell is not None)
    for part, block in zip(parts, blocks, strict=True):
        if len(block) > 1:
            _read_block(part, block, name, decimal or sheet.decimal)
    keys = ("table identity", "table name", "content type", "table description", "comments")
    identity, title, content, description, comments = (about.get(key, "") for key in keys)
    return _checked(Document(identity, title, content, description, comments, parts), name)


def _read_block(part: Part, block: list[tuple[int, list[Cell]]], name: str, decimal: str | None) -> None:
    block[0] = (block[0][0], [None, *block[0][1][1:]])
    cells = [cell for _, row in block for cell in row]
    places = [f"{name}, row {number}" for number, row in block for _ in row]
    header, *rows = read_numbers(cells, places.__getitem__, decimal).values.reshape(len(block), -1).tolist()
    for (number, _), row in zip(block[1:], rows, strict=True):
        for column, value in zip(header[1:], row[1:], strict=True):
            if math.isnan(value):
                continue
            if math.isnan(row[0] + column):
                raise InputError(f"{name}, row {number}: the value {value:g} has no row or column heading.")
            _add(part, (row[0], column) if len(part.axes) > 1 else (row[0],), value, name)
