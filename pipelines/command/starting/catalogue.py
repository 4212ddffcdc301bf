"""Finding and showing tables, for `makeham tables search` and `makeham tables show`."""

import html
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pipelines.readers.rates.series import words
from pipelines.readers.tables import ScaleReading, TableReading, read_scale, read_table
from pipelines.readers.tables.loading import open_contents, source_bytes
from pipelines.readers.tables.published import is_by_age, is_scale
from pipelines.readers.tables.soa import soa_folder
from pipelines.readers.tables.xtbml import Document
from schemas.errors import InputError
from schemas.settings.sources import TableOptions

_HEAD_BYTES = 8192
_FIELD = re.compile(r"<(TableName|ContentType|TableDescription|ProviderName|KeyWord)\b[^>]*>([^<]*)<")


class TableEntry(NamedTuple):
    id: int
    name: str
    kind: str
    description: str


@dataclass
class TableDescription:
    title: str
    notes: list[str]
    warnings: list[str]
    headings: list[str]
    rows: list[list[float | None]]
    """An age (an int), then its rates; None where there is none."""


def _head(path: Path) -> dict[str, str]:
    """The fields that describe a table. They come first in its file, so the rates are never read."""
    with path.open("rb") as file:
        head = b""
        while b"</ContentClassification>" not in head and (more := file.read(_HEAD_BYTES)):
            head += more
    fields: dict[str, str] = {}
    for tag, text in _FIELD.findall(head.partition(b"</ContentClassification>")[0].decode(errors="replace")):
        fields[tag] = " ".join(f"{fields.get(tag, '')} {html.unescape(text)}".split())
    return fields


def _has_all(wanted: list[str], text: str) -> bool:
    """Each word must start a word of the text, so that "male" does not find "female"."""
    spaced = " " + words(text).replace("non smoker", "nonsmoker")
    return all(f" {word}" in spaced for word in wanted)


def search_tables(text: str) -> list[TableEntry]:
    """The installed tables that every word of `text` describes. Matches in the name come first."""
    wanted = words(text).removeprefix("soa ").replace("non smoker", "nonsmoker").split()
    ranked = []
    for path in soa_folder().glob("t*.xml"):
        fields = _head(path)
        name, kind, description = (
            fields.get(tag, "") for tag in ("TableName", "ContentType", "TableDescription")
        )
        entry = TableEntry(int(path.stem[1:]), name, kind, description)
        tests = (
            wanted == [str(entry.id)],
            wanted == words(name).split(),
            _has_all(wanted, name),
            _has_all(wanted, " ".join(fields.values()) + " soa"),
        )
        if any(tests):
            ranked.append((tests.index(True), entry))
    return [entry for _, entry in sorted(ranked)]


def _row(age: int, rates: Sequence[float]) -> list[float | None]:
    return [age, *(None if math.isnan(rate) else float(rate) for rate in rates)]


def _from_table(reading: TableReading) -> TableDescription:
    """Laid out as the plain table file."""
    table, period = reading.table, reading.table.select_period
    ultimate = dict(enumerate(table.ultimate, table.first_age))
    select = dict(enumerate(table.select, table.first_select_age))
    rows = [
        _row(age, [*select.get(age, [math.nan] * period), ultimate.get(age, math.nan)])
        for age in sorted({*ultimate, *select})
    ]
    headings = ["age", *(f"select_{year + 1}" for year in range(period)), "qx"]
    closing = f"it ends below 1, so a valuation closes it with a rate of 1 at age {table.limiting_age}"
    notes = reading.notes + [closing] * table.ends_below_one
    return TableDescription(table.name, notes, reading.warnings, headings, rows)


def _from_scale(reading: ScaleReading) -> TableDescription:
    scale = reading.scale
    first = scale.first_year
    years = ["rate"] if first is None else [str(first + index) for index in range(scale.rates.shape[1])]
    rows = [_row(age, rates) for age, rates in enumerate(scale.rates, scale.first_age)]
    return TableDescription(scale.name, reading.notes, reading.warnings, ["age", *years], rows)


def _as_published(document: Document, name: str) -> TableDescription:
    """A table by duration, such as lapses by policy year, a value to a row."""
    parts = list(enumerate(document.parts, 1))
    rows: list[list[float | None]] = [
        [number, *(int(mark) if mark.is_integer() else mark for mark in key), *[None] * (2 - len(key)), value]
        for number, part in parts
        for key, value in part.values.items()
    ]
    notes = [
        f"part {number}, by {' and '.join(part.axes).lower()}: {part.description}" for number, part in parts
    ]
    warning = f"{name} is not a table of yearly rates by age, so a valuation cannot use it as it stands."
    headings = ["part", "first axis", "second axis", "value"]
    return TableDescription(document.name, [document.content_type, *notes], [warning], headings, rows)


def describe_table(
    source: str | Path, options: TableOptions | None = None, *, scale: bool = False
) -> TableDescription:
    """The table "soa:N" or in a file, as a valuation would understand it.

    A table of another decrement is shown with a warning. `scale` reads a plain file as an improvement scale.
    """
    data, name, options = source_bytes(source), str(source), options or TableOptions()
    contents = open_contents(data, name, options)
    if scale or (isinstance(contents, Document) and is_scale(contents)):
        return _from_scale(read_scale(data, name, options))
    if isinstance(contents, Document) and not is_by_age(contents):
        return _as_published(contents, name)
    try:
        return _from_table(read_table(data, name, options))
    except InputError as refusal:
        described = _from_table(read_table(data, name, options, purpose="decrement"))
        described.warnings.append(str(refusal))
        return described
