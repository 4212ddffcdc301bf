"""Durations and issue ages from dates."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from valuation.arrays import Flags, Floats

_PLACEHOLDERS = np.array(
    ["1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01"], "datetime64[s]"
)


def month_number(day: date) -> int:
    return 12 * day.year + day.month - 1


def _months_and_days(dates: pd.Series) -> tuple[Floats, Floats]:
    """Each date's `month_number` and day of the month; NaN where blank."""
    seconds = dates.to_numpy("datetime64[s]")
    known = ~np.isnat(seconds)
    if not known.any():
        return np.full(len(dates), np.nan), np.full(len(dates), np.nan)
    # A calendar of the days in range is far quicker than converting each date.
    days = seconds.view(np.int64) // 86_400
    first = days[known].min()
    calendar = np.arange(first, days[known].max() + 1).astype("datetime64[D]")
    months = calendar.astype("datetime64[M]")
    position = np.where(known, days - first, len(calendar))
    month_numbers = np.append(months.astype(np.int64) + 12 * 1970, np.nan)
    return month_numbers[position], np.append((calendar - months).astype(np.int64) + 1, np.nan)[position]


def from_dates(frame: pd.DataFrame, valuation_date: date, age_basis: str) -> dict[str, Floats]:
    """`duration_months` and the issue ages that the frame's dates imply. A later issue gives -1."""
    if "issue_date" not in frame:
        return {}
    month, day = _months_and_days(frame["issue_date"])
    elapsed = month_number(valuation_date) - month
    implied = {"duration_months": np.where(elapsed < 0, -1, elapsed + 1)}
    for life in ("", "_2"):
        if f"date_of_birth{life}" in frame:
            birth_month, birth_day = _months_and_days(frame[f"date_of_birth{life}"])
            lived = month - birth_month - (day < birth_day)
            implied[f"issue_age{life}"] = np.where(
                lived < 0, -1, np.floor((lived + 6 * (age_basis == "nearest")) / 12)
            )
    return implied


def is_placeholder(dates: pd.Series) -> Flags:
    """The dates that systems put in place of an unknown one."""
    seconds: Any = dates.to_numpy("datetime64[s]")
    early = seconds <= _PLACEHOLDERS[-1]
    early[early] = np.isin(seconds[early], _PLACEHOLDERS)
    return early
