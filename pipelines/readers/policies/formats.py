"""Settling how a file writes its numbers and dates, from all its partitions together."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from pipelines.readers.policies.headings import Request
from pipelines.readers.policies.recipe import Kind, shown_name
from pipelines.readers.tabular import dates
from pipelines.readers.tabular.columns import as_text, split_numbers
from pipelines.readers.tabular.dates import (
    DateEvidence,
    DateStyle,
    date_evidence,
    dates_from_text,
    settle_dates,
)
from pipelines.readers.tabular.evidence import Evidence
from pipelines.readers.tabular.instants import TimeEvidence, stored_days, time_evidence, written_clock
from pipelines.readers.tabular.numbers import ambiguous_decimal, decimal_evidence, proven_decimal
from schemas.settings.policies import EXCEL_DAYS

_PLAIN_NUMBER = re.compile(r"(-?\d+(\.\d+)?([eE][-+]?\d+)?)?")
_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)?")


@dataclass(frozen=True)
class Formats:
    decimal: str = "."
    dates: Mapping[str, DateStyle] = field(default_factory=dict)
    midnights: frozenset[str] = frozenset()
    """The columns whose instants are midnights in a zone ahead of UTC."""


@dataclass(frozen=True)
class Clues:
    decimal: Evidence = field(default_factory=Evidence)
    dates: Mapping[str, DateEvidence] = field(default_factory=dict)
    times: Mapping[str, TimeEvidence] = field(default_factory=dict)

    def __add__(self, other: "Clues") -> "Clues":
        return Clues(
            self.decimal + other.decimal, _sum(self.dates, other.dates), _sum(self.times, other.times)
        )

    @property
    def all_dates(self) -> DateEvidence:
        return sum(self.dates.values(), DateEvidence())


def _sum(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    return {**first, **second} | {name: first[name] + second[name] for name in first if name in second}


def is_typed_date(kind: pa.DataType) -> bool:
    return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind))


def has_format(kind: Kind, stored: pa.DataType | None) -> bool:
    """Whether a column of this kind, stored as this type, could be written in more than one way."""
    if stored is None or kind not in ("number", "date"):
        return kind in ("number", "date")
    if kind == "date":
        return not pa.types.is_date(stored)
    return not (pa.types.is_integer(stored) or pa.types.is_floating(stored) or pa.types.is_decimal(stored))


def gather_clues(columns: Mapping[str, pa.Array], request: Request) -> Clues:
    decimal, found, times = Evidence(), {}, {}
    for name, column in columns.items():
        if not has_format(request.all_kinds[name], column.type):
            continue
        if request.all_kinds[name] == "date":
            if is_typed_date(column.type):
                days, clock = stored_days(column)
            else:
                text = as_text(column)
                found[name], clock = date_evidence(text), written_clock(text)
                if clock is None:
                    continue
                days = dates_from_text(text, DateStyle(pattern=_pattern(request))).values
            times[name] = time_evidence(days, clock, request.settings.timezone)
        elif request.settings.decimal is None:
            _, text = split_numbers(column)
            decimal += Evidence() if text is None else decimal_evidence(text)
    return Clues(decimal, found, times)


def unsettled_in_sample(
    sample: list[list[str]], positions: Mapping[str, int], delimiter: str | None, request: Request
) -> tuple[list[str], Clues]:
    """The columns of a text file that must be seen whole, and the clues in the others.

    First rows in plain numbers and ISO dates settle the format, which spares a clean file a second parse.
    A later value in another format is then either read the one way that it can be, or rejected.
    """

    def cells(name: str) -> list[str]:
        return [row[positions[name]] for row in sample]

    numbers = [name for name in positions if request.all_kinds[name] == "number"]
    figures = [cell for name in numbers for cell in cells(name)]
    clues = Clues() if request.settings.decimal else Clues(decimal_evidence(pa.array(figures, pa.string())))
    plain = bool(sample) and all(map(_PLAIN_NUMBER.fullmatch, figures))
    settled = request.settings.decimal or (plain and proven_decimal(clues.decimal, delimiter))
    unsettled = [
        name
        for name in positions
        if request.all_kinds[name] == "date"
        and not (any(cells(name)) and all(map(_ISO_DATE.fullmatch, cells(name))))
    ]
    return (unsettled, clues) if settled else (unsettled + numbers, Clues())


def settle(
    place: str, delimiter: str | None, clues: Clues, whole: Clues, request: Request, *, workbook: bool = False
) -> tuple[Formats, list[str], list[str]]:
    """A file's formats, with notes and warnings. Where it proves nothing itself, the whole input may."""
    settings, evidence = request.settings, clues.decimal
    decimal = settings.decimal or proven_decimal(evidence, delimiter)
    if decimal is None and not evidence.votes:
        decimal = whole.decimal.verdict
    if decimal is None and evidence.doubts:
        raise ambiguous_decimal(place, evidence)
    decimal = decimal or evidence.leader or "."
    notes, warnings = [], []
    if decimal == ",":
        notes.append("decimal commas")
    elif "," in evidence.examples.get("", ""):
        notes.append(f'decimal points, so the comma in "{evidence.examples[""]}" marks thousands')
        if not (settings.decimal or evidence.votes or whole.decimal.votes):
            warnings.append(
                f'{place}: the comma in "{whole.decimal.examples[""]}" is taken to mark thousands, though no value '
                'proves it. Set decimal = "." to confirm that, or decimal = ",".'
            )
    styles = {}
    for key in (key for key, kind in request.all_kinds.items() if kind == "date"):
        name, column = shown_name(key), clues.dates.get(key, DateEvidence())
        wider = clues.all_dates, whole.all_dates
        styles[key] = settle_dates(f"{place}, {name}", column, *wider, pattern=_pattern(request))
        notes += _date_notes(name, column, styles[key])
        if styles[key].serials and settings.date_format != EXCEL_DAYS and not workbook:
            warnings.append(
                f"{place}: {name} holds numbers, which are taken for Excel's day numbers. Those of SAS and Unix "
                'would be 60 or 70 years out. Set date_format = "excel" to confirm it, or export them as dates.'
            )
        if column.half_converted:
            warnings.append(
                f"{place}: {name} mixes true dates, none after the 12th of a month, with dates left as text. "
                "Excel may have swapped the day and month of the former. Check them against the source."
            )
    for name, times in clues.times.items():
        if times.example and (doubt := whole.times[name].doubt(settings.timezone)):
            warnings.append(f"{place}: {shown_name(name)} {doubt}")
    midnights = frozenset(name for name, times in whole.times.items() if times.are_midnights())
    return Formats(decimal, styles, midnights), [*dict.fromkeys(notes)], [*dict.fromkeys(warnings)]


def _pattern(request: Request) -> str | None:
    return None if request.settings.date_format == EXCEL_DAYS else request.settings.date_format


def _date_notes(name: str, column: DateEvidence, style: DateStyle) -> list[str]:
    forms = [style.pattern or style.order] if column.forms[dates.DAY_FIRST] else []
    forms += [dates.SERIAL] if style.serials else []
    forms += [dates.SHORT_YEAR] if column.forms[dates.SHORT_YEAR] else []
    described = ", ".join(filter(None, forms))
    return [f"{name}: {described}"] if described else []
