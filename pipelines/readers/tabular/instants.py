"""Dates that are stored with a time of day. Spark stores 1 July in Berlin as 22:00 on 30 June, in UTC."""

from dataclasses import dataclass
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipelines.readers.tabular.dates import TIME_OF_DAY

_HOUR, _DAY = 3600, 86_400
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_UTC = ("UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z", "+00:00")
# Placeholders such as 9999-12-31 are past what a time zone can be asked about.
_ZONED_YEARS = np.array(["1800-01-01", "2200-01-01"], "datetime64[s]").view(np.int64)


class Clock(NamedTuple):
    """What a column of dates holds beyond the days. Each field has a value for each row, or one for all."""

    seconds: Any
    """Since midnight, as stored; 0 where there is no time."""
    offset: Any = np.nan
    """The seconds by which that is ahead of UTC; NaN where no zone is stated."""
    in_utc: Any = False
    """Where the zone is UTC itself, which says nothing of where the date was meant."""


@dataclass(frozen=True)
class TimeEvidence:
    """The times of day in a column, other than midnight. Evidence from its parts adds up."""

    earliest: int = _DAY
    latest: int = 0
    on_quarter_hours: bool = True
    in_utc: bool = False
    example: str = ""

    def __add__(self, other: "TimeEvidence") -> "TimeEvidence":
        return TimeEvidence(
            min(self.earliest, other.earliest),
            max(self.latest, other.latest),
            self.on_quarter_hours and other.on_quarter_hours,
            self.in_utc or other.in_utc,
            self.example or other.example,
        )

    def are_midnights(self, earliest_hour: int = 13) -> bool:
        """Whether they are just what one zone's midnights, summer and winter, would be on the day before."""
        close = 0 <= self.latest - self.earliest <= 2 * _HOUR
        return close and self.on_quarter_hours and self.earliest >= earliest_hour * _HOUR

    def doubt(self, timezone: str | None) -> str | None:
        """Why the days may be wrong, to follow the column's name."""
        remedy = 'Set timezone to the zone in which the dates were meant, such as "Europe/Berlin".'
        if timezone is None and self.in_utc:
            taken = "the midnight that starts the next day" if self.are_midnights() else "its day in UTC"
            return f"holds instants, such as {self.example} UTC. Each is taken for {taken}. {remedy}"
        # Noon is a common stand-in for a day, but New Zealand's midnights are at 11:00 and 12:00.
        if timezone in _UTC or not self.are_midnights(11) or self.earliest == self.latest == 12 * _HOUR:
            return None
        return (
            f"holds times such as {self.example}{f' in {timezone}' if timezone else ''}, which look like "
            f'midnights in another zone, so each date may be a day early. {remedy} "UTC" leaves them as stored.'
        )


def stored_days(column: pa.Array) -> tuple[NDArray[np.datetime64], Clock | None]:
    """The days of a column of dates or timestamps, in its own zone, and its times if it has any."""
    if pa.types.is_date32(column.type):  # by way of integers, which is several times quicker
        numbers = column.view(pa.int32()).cast(pa.int64()).fill_null(np.iinfo(np.int64).min)
        return numbers.to_numpy(zero_copy_only=False, writable=True).view("datetime64[D]"), None
    if not pa.types.is_timestamp(column.type):
        return column.to_numpy(zero_copy_only=False).astype("datetime64[D]"), None

    def ticks(timestamps: pa.Array) -> NDArray[np.int64]:
        return timestamps.view(pa.int64()).fill_null(0).to_numpy()

    zone, second = column.type.tz, _TICKS[column.type.unit]
    moments = ticks(column)
    offset: Any = 0 if zone else np.nan
    if zone and zone not in _UTC:
        local = ticks(pc.local_timestamp(column))
        moments, offset = local, (local - moments) // second
    whole_days = moments // (_DAY * second)
    rest, days = moments - whole_days * (_DAY * second), whole_days.view("datetime64[D]")
    if column.null_count:
        days[np.asarray(column.is_null())] = np.datetime64("NaT", "D")
    return days, Clock(rest // second, offset, zone in _UTC) if zone or rest.any() else None


def written_clock(text: pa.Array) -> Clock | None:
    """The times that follow dates written as text, if any do."""
    if not pc.any(pc.match_substring(text, ":")).as_py():
        return None
    encoded = text.fill_null("").dictionary_encode()
    fields = pc.extract_regex(pc.utf8_upper(pc.utf8_trim_whitespace(encoded.dictionary)), TIME_OF_DAY)

    def number(name: str) -> NDArray[np.int64]:
        return pc.utf8_lpad(fields.field(name).fill_null(""), 1, "0").cast(pa.int64()).to_numpy()

    def says(name: str, *words: str) -> NDArray[np.bool_]:
        return np.asarray(pc.is_in(fields.field(name), pa.array(words, text.type)))

    hours = np.where(says("half", "AM", "PM"), number("hour") % 12 + 12 * says("half", "PM"), number("hour"))
    seconds = (hours * _HOUR + 60 * number("minute") + number("second")) % _DAY
    offset = (number("zone_hour") * _HOUR + 60 * number("zone_minute")) * np.where(says("sign", "-"), -1, 1)
    offset = np.where(says("zone", ""), np.nan, offset)
    indices = encoded.indices.to_numpy()
    return Clock(seconds[indices], offset[indices], offset[indices] == 0)


def in_zone(days: NDArray[Any], clock: Clock, timezone: str) -> tuple[NDArray[Any], Clock]:
    """The same instants as `timezone` has them.

    A time with no zone is local already, unless, read as UTC, it is the very midnight of a day there.
    """
    known, zoneless = ~np.isnat(days), np.isnan(clock.offset)
    utc = np.where(known, days.view(np.int64), 0) * _DAY + clock.seconds
    utc -= np.nan_to_num(clock.offset).astype(np.int64)
    indices, distinct = pd.factorize(utc.clip(*_ZONED_YEARS))
    moments = pd.DatetimeIndex(distinct.view("datetime64[s]"))
    there = moments.tz_localize("UTC").tz_convert(ZoneInfo(timezone)).tz_localize(None)
    local_days, seconds = np.divmod(utc + (there.as_unit("s").asi8 - distinct)[indices], _DAY)
    moved = known & (~zoneless | (seconds == 0))
    days = np.where(moved, local_days.view("datetime64[D]"), days)
    return days, Clock(np.where(moved, seconds, clock.seconds))


def time_evidence(days: NDArray[Any], clock: Clock | None, timezone: str | None) -> TimeEvidence:
    if clock and timezone:
        days, clock = in_zone(days, clock, timezone)
    if clock is None or not (timed := clock.seconds > 0).any():
        return TimeEvidence()
    seconds, first = clock.seconds[timed], timed.argmax()
    time = f"{seconds[0] // _HOUR:02}:{seconds[0] // 60 % 60:02}"
    example = time if np.isnat(days[first]) else f"{days[first]} {time}"
    in_utc = bool((timed & clock.in_utc).any())
    return TimeEvidence(int(seconds.min()), int(seconds.max()), not (seconds % 900).any(), in_utc, example)


def meant_days(
    days: NDArray[Any], clock: Clock | None, timezone: str | None, are_midnights: bool
) -> NDArray[np.datetime64]:
    """`are_midnights` is what the whole column's `TimeEvidence` says, which serves where no zone is given."""
    if clock is None:
        return days
    if timezone:
        return in_zone(days, clock, timezone)[0]
    return days + ((clock.seconds > 0) & clock.in_utc).astype("timedelta64[D]") if are_midnights else days
