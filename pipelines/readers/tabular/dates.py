"""Dates as people write them, with the order of day and month settled once for a column."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipelines.readers.tabular.evidence import Evidence, UnsettledError
from pipelines.readers.tabular.numbers import blanks_as_nulls

DAY_FIRST, MONTH_FIRST = "day first", "month first"
YEAR_FIRST, NAMED_MONTH, SERIAL, OTHER = "year first", "month by name", "Excel day numbers", "other"
SHORT_YEAR = "two-digit years"

TIME_OF_DAY = (
    r"(?i)(?:T|,? +|:)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)? ?(?P<half>[ap]m)? ?"
    r"(?P<zone>Z|UTC|GMT|(?P<sign>[-+])(?P<zone_hour>\d\d)(?::?(?P<zone_minute>\d\d))?)?$"
)
_YEAR_FIRST = re.compile(
    r"(\d{4})[-/. 年] ?(\d\d?)[-/. 月] ?(\d\d?)日?|((?:18|19|2\d|99)\d\d)([01]\d)(\d\d)(?:\.0+)?"
)
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)|(\d\d?)(\d\d)((?:19|20)\d\d)")
_NAMED = (
    re.compile(r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<month>[^\W\d]{3,})[-/., ]*(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<month>[^\W\d]{3,})[-/. ]*(?P<day>\d\d?)(?:st|nd|rd|th)?[-/., ]+(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<year>\d{4})[-/. ]*(?P<month>[^\W\d]{3,})[-/. ]*(?P<day>\d\d?)"),
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_MONTHS = (
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_SERIAL = re.compile(r"([1-9]\d{3,4})(?:[.,]\d+)?")
# From 1908, so that a bare year is never taken for a day number, to 2099.
_SERIALS = range(3000, 73051)
_EXCEL_EPOCH = date(1899, 12, 30)
_CENTURY_PIVOT = 50


class _Reading(NamedTuple):
    form: str
    day_first: date | None
    month_first: date | None
    short_year: bool = False


@dataclass(frozen=True)
class DateEvidence:
    order: Evidence = field(default_factory=Evidence)
    forms: Counter[str] = field(default_factory=Counter)
    """How many values have each form."""
    short_year: str | None = None
    """A value such as 15/03/20, in which the year could also come first."""
    year_is_last: bool = False
    """Whether a value such as 15/03/70 proves that it does not."""
    late_day: bool = False
    """Whether a year-first date falls after the 12th of its month."""

    def __add__(self, other: "DateEvidence") -> "DateEvidence":
        return DateEvidence(
            self.order + other.order,
            self.forms + other.forms,
            self.short_year or other.short_year,
            self.year_is_last or other.year_is_last,
            self.late_day or other.late_day,
        )

    @property
    def serials(self) -> bool:
        """Whether numbers are Excel's day numbers, and not slips or dates such as 150370."""
        return self.forms[SERIAL] > self.forms[OTHER] and 10 * self.forms[SERIAL] >= self.forms.total()

    @property
    def half_converted(self) -> bool:
        """Given dates in a foreign order, Excel swaps day and month where it can, and leaves text."""
        return bool(
            self.forms[YEAR_FIRST] and self.order.votes and not self.order.doubts and not self.late_day
        )


@dataclass(frozen=True)
class DateStyle:
    order: str | None = None
    serials: bool = False
    pattern: str | None = None
    """The user's `date_format`, which is tried first."""


class Dates(NamedTuple):
    values: NDArray[np.datetime64]
    """In days; NaT where blank or unreadable."""
    unreadable: NDArray[np.bool_]
    short_year: NDArray[np.bool_]
    """Where the century was not given, and the year was put in 1950 to 2049."""


def _date(year: str, month: str | int, day: str) -> date | None:
    century = 0 if len(year) > 2 else 2000 if int(year) < _CENTURY_PIVOT else 1900
    try:
        return date(century + int(year), int(month), int(day))
    except ValueError:
        return None


@lru_cache(maxsize=256)
def _month(word: str) -> int:
    months = [n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return months[0] if len(months) == 1 else 0


@lru_cache(maxsize=2**17)
def _read(text: str) -> _Reading:
    if (match := _YEAR_FIRST.fullmatch(text)) and (day := _date(*filter(None, match.groups()))):
        return _Reading(YEAR_FIRST, day, day)
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = filter(None, match.groups())
        return _Reading(DAY_FIRST, _date(year, second, first), _date(year, first, second), len(year) == 2)
    if (match := _SERIAL.fullmatch(text)) and int(match[1]) in _SERIALS:
        day = _EXCEL_EPOCH + timedelta(int(match[1]))
        return _Reading(SERIAL, day, day)
    for pattern in _NAMED:
        if match := pattern.fullmatch(_WEEKDAY.sub("", text.lower())):
            day = _date(match["year"], _month(match["month"]), match["day"])
            return _Reading(NAMED_MONTH, day, day, len(match["year"]) == 2)
    return _Reading(OTHER, None, None)


def possible_dates(text: str) -> list[date]:
    """What a date could be, with no others to settle the order of day and month."""
    reading = _read(text)
    return [day for day in dict.fromkeys((reading.day_first, reading.month_first)) if day]


@lru_cache(maxsize=2**17)
def _read_as(text: str, pattern: str) -> date | None:
    pattern = re.sub(r"[T ]*%[HI].*", "", pattern)
    # strptime would take 202013 for 2020-1-3, so every digit must be there, but for a leading zero.
    if text.isdigit():
        width = len(date(2000, 1, 1).strftime(pattern))
        text = text if pattern.startswith("%Y") else text.rjust(min(width, len(text) + 1), "0")
        if len(text) != width:
            return None
    try:
        day = datetime.strptime(text, pattern).date()
    except ValueError:
        return None
    return _date(f"{day.year % 100:02}", day.month, str(day.day)) if "%y" in pattern else day


def _distinct(text: pa.Array) -> pa.DictionaryArray:
    """A column holds few distinct days, so each is read once."""
    text = blanks_as_nulls(text)
    if pc.any(pc.match_substring(text, ":")).as_py():
        text = pc.replace_substring_regex(text, TIME_OF_DAY, "")
    return text.dictionary_encode()


def date_evidence(text: pa.Array) -> DateEvidence:
    encoded = _distinct(text)
    counts = np.bincount(encoded.indices.drop_null().to_numpy(), minlength=len(encoded.dictionary))
    votes: Counter[str] = Counter()
    forms: Counter[str] = Counter()
    examples: dict[str, str] = {}
    short_year, year_is_last, late_day = None, False, False
    for value, count in zip(encoded.dictionary.to_pylist(), counts.tolist(), strict=True):
        form, day_first, month_first, short = _read(value)
        day = day_first or month_first
        forms[form if day else OTHER] += count
        if day_first != month_first:
            reading = MONTH_FIRST if day_first is None else DAY_FIRST if month_first is None else ""
            votes[reading] += count
            examples.setdefault(reading, value)
        if day and short:
            forms[SHORT_YEAR] = 1
            short_year = short_year or (value if form == DAY_FIRST else None)
            year_is_last |= not 1 <= day.year % 100 <= 31
        late_day |= form == YEAR_FIRST and day is not None and day.day > 12
    doubts = votes.pop("", 0)
    return DateEvidence(Evidence(votes, doubts, examples), forms, short_year, year_is_last, late_day)


def settle_dates(place: str, column: DateEvidence, *wider: DateEvidence, pattern: str | None) -> DateStyle:
    """The style of a column, from its own values or else from ever `wider` sets that include it."""
    if pattern is not None:
        return DateStyle(_order_of(pattern), column.serials and bool(re.search(r"[-/. ]", pattern)), pattern)
    if column.short_year and not any(evidence.year_is_last for evidence in (column, *wider)):
        raise _unsettled(
            f'{place}: the year in "{column.short_year}" could be first or last', column.short_year
        )
    own = column.order
    order = next(filter(None, (evidence.order.verdict for evidence in (column, *wider))), None)
    if own.doubts and (order is None or (own.verdict is None and set(own.votes) - {order})):
        cause = f'"{own.examples[""]}" could have the day or the month first'
        if len(own.votes) > 1:
            cause = (
                f'"{own.examples[DAY_FIRST]}" has the day first, but "{own.examples[MONTH_FIRST]}" the month'
            )
        raise _unsettled(f"{place}: {cause}", own.examples[""])
    return DateStyle(order or own.leader, column.serials)


def _unsettled(cause: str, example: str) -> UnsettledError:
    mark = next(iter(re.findall("[-/. ]", example)), "")
    short = _read(example).short_year
    orders = ["%d %m %y", "%m %d %y", "%y %m %d"] if short else ["%d %m %Y", "%m %d %Y"]
    return UnsettledError(cause, "date_format", [order.replace(" ", mark) for order in orders])


def _order_of(pattern: str) -> str | None:
    fields = "".join(re.findall("%([dmYy])", pattern)).lower()
    return {"dmy": DAY_FIRST, "mdy": MONTH_FIRST}.get(fields)


def _in_style(text: str, style: DateStyle) -> tuple[date | None, bool]:
    if style.pattern is not None:
        if day := _read_as(text, style.pattern):
            return day, "%y" in style.pattern
        if re.match("%Y.?%d|%y", style.pattern):
            return None, False
    form, day_first, month_first, short_year = _read(text)
    if form == SERIAL and not style.serials:
        return None, False
    if style.order is None:
        return (day_first if day_first == month_first else None), short_year
    return (day_first if style.order == DAY_FIRST else month_first), short_year


def dates_from_text(text: pa.Array, style: DateStyle) -> Dates:
    encoded = _distinct(text)
    readings = [_in_style(value, style) for value in encoded.dictionary.to_pylist()]
    days = pa.array([day for day, _ in readings] + [None], pa.date32()).to_numpy(zero_copy_only=False)
    short_years = np.array([short for _, short in readings] + [False])
    indices = encoded.indices.fill_null(len(readings)).to_numpy()
    values = days[indices]
    return Dates(values, np.isnat(values) & (indices < len(readings)), short_years[indices])


def months_and_days(dates: NDArray[np.datetime64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each date's month, as 12 × year + month − 1, and its day of that month; NaN where blank."""
    known = ~np.isnat(dates)
    if not known.any():
        return np.full(len(dates), np.nan), np.full(len(dates), np.nan)
    # A calendar of the days in range is far quicker than converting each date.
    in_days = dates.dtype == "datetime64[D]"
    days = (
        dates.view(np.int64)
        if in_days
        else dates.astype("datetime64[s]", copy=False).view(np.int64) // 86_400
    )
    last = days.max()  # a blank is the least of integers
    first = np.where(known, days, last).min()
    calendar = np.arange(first, last + 1).astype("datetime64[D]")
    months = calendar.astype("datetime64[M]")
    position = np.where(known, days - first, len(calendar))
    month_numbers = np.append(months.astype(np.int64) + 12 * 1970, np.nan)
    return month_numbers[position], np.append((calendar - months).astype(np.int64) + 1, np.nan)[position]
