"""Picks one series out of a file by the user's keys, or lists the choices."""

import re
from collections.abc import Callable, Iterable, Sequence

from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.series import Series, stale_warnings, words
from schemas.errors import InputError, suggestion

_YEARS = re.compile(r"(?:1[6-9]|2[0-2])\d\d(?: \d\d(?:\d\d)?)?")
_LISTED = 60


def listing(choices: Iterable[object]) -> str:
    distinct = list(dict.fromkeys(map(str, choices)))
    if len(distinct) > _LISTED:
        distinct = [*distinct[: _LISTED - 10], "...", *distinct[-5:]]
    return ", ".join(distinct)


def year_of(series: Series) -> str | None:
    """The year, or span of years, that heads or labels the series."""
    return next((name for name in reversed(series.names) if _YEARS.fullmatch(words(name))), None)


def year_or_sheet(series: Series) -> str:
    """As `year_of`, but a sheet's name will do. "" where there is none."""
    name = series.sheet.name or ""
    return year_of(series) or (name if _YEARS.fullmatch(words(name)) else "")


def with_year(found: list[Series], year: int | str | None, name: str) -> list[Series]:
    if year is None:
        return found
    if chosen := [
        series for series in found if words(year_of(series) or series.sheet.name or "") == words(year)
    ]:
        return chosen
    years = listing(filter(None, map(year_or_sheet, found)))
    remedy = f"It has: {years}." if years else "It is not split by year, so remove that key."
    raise InputError(f"{name} has no year {year}. {remedy}")


def with_part(found: list[Series], part: int | None, name: str) -> list[Series]:
    if chosen := [series for series in found if part in (None, series.part)]:
        return chosen
    raise InputError(f"{name} has no part {part}. It has: {listing(series.part for series in found)}.")


def _is_named(series: Series, wanted: str) -> bool:
    """Whether `wanted` is one of the series' names, or several of them in order: "Males qx"."""
    rests = {words(wanted) + " "}
    for name in series.names:
        rests |= {rest.removeprefix(words(name) + " ") for rest in rests}
    return "" in rests


def with_column(found: list[Series], column: str | None, name: str, findings: Findings) -> list[Series]:
    """The series that have this heading or, failing that, this letter."""
    if column is None:
        return found
    lettered = [series for series in found if series.letter == column.strip().upper()]
    # Case tells lx from Lx in a full life table.
    named = [series for series in found if column in series.names] or [
        series for series in found if _is_named(series, column)
    ]
    if named and lettered and not set(lettered) & set(named):
        findings.warnings.append(
            f'{name}: column = "{column}" was taken as a heading, that of {named[0].description}.'
        )
    if named or lettered:
        return named or lettered
    hint = suggestion(column, (heading for series in found for heading in series.names))
    raise InputError(f'{name} has no numbers under "{column}".{hint} The choices are: {_columns(found)}.')


def _columns(found: Sequence[Series]) -> str:
    def shown(series: Series) -> str:
        names = " ".join(name for name in series.names if name != year_of(series))
        return f'"{names}" ({series.letter})' if names else f'"{series.letter}"'

    return listing(map(shown, found))


def preferred(found: list[Series], rank: Callable[[Series], int]) -> list[Series]:
    """The series of each sheet that have its highest rank."""
    ranks = [rank(series) for series in found]
    best: dict[str | None, int] = {}
    for series, value in zip(found, ranks, strict=True):
        best[series.sheet.name] = max(value, best.get(series.sheet.name, value))
    return [series for series, value in zip(found, ranks, strict=True) if value == best[series.sheet.name]]


def only(found: list[Series], name: str, what: str, *, by_year: bool = True) -> Series:
    """The one series left. Otherwise the error lists each key that would narrow the choice."""
    if len(found) == 1:
        return found[0]
    choices = {"sheet": list(dict.fromkeys(f'"{series.sheet.name}"' for series in found))}
    first = [series for series in found if series.sheet is found[0].sheet]
    if by_year:
        choices["year"] = list(dict.fromkeys(filter(None, map(year_of, first))))
        first = [series for series in first if year_of(series) == year_of(first[0])]
    if len({series.names for series in first}) < len(first):
        choices["part"] = list(dict.fromkeys(str(series.part) for series in first))
        first = [series for series in first if series.part == first[0].part]
    lines = [f"  {key}: {listing(values)}" for key, values in choices.items() if len(values) > 1]
    if len(first) > 1:
        shown = _columns(first) if by_year else listing(f'"{" ".join(s.names)}" ({s.letter})' for s in first)
        lines.append(f"  column, by heading or letter: {shown}")
    raise InputError(f"{name} holds several {what}. Say which, with:\n" + "\n".join(lines))


def note_source(columns: Sequence[Series], findings: Findings) -> None:
    """What there is to say of the place that a table's series come from."""
    series = columns[-1]
    findings.notes += series.sheet.notes
    findings.warnings += stale_warnings(columns)
    if series.skipped:
        findings.notes.append(f"left out: {listing(series.skipped)}")
    if series.apart:
        findings.warnings.append(
            f"{series.place} has numbers below its end, which were left out: {listing(series.apart)}. "
            "Give them an age, term or date, or remove them."
        )
