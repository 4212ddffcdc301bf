"""Durations and issue ages from dates."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from pipelines.readers.tabular.dates import months_and_days
from valuation.arrays import Flags, Floats

_PLACEHOLDERS = np.array(
    ["1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01"], "datetime64[s]"
)


def month_number(day: date) -> int:
    return 12 * day.year + day.month - 1


def from_dates(frame: pd.DataFrame, valuation_date: date, age_basis: str) -> dict[str, Floats]:
    """`duration_months` and the issue ages that the frame's dates imply."""
    if "issue_date" not in frame:
        return {}
    month, day = months_and_days(frame["issue_date"].to_numpy())
    implied = {"duration_months": month_number(valuation_date) + 1 - month}
    for life in ("", "_2"):
        if f"date_of_birth{life}" in frame:
            birth_month, birth_day = months_and_days(frame[f"date_of_birth{life}"].to_numpy())
            lived = month - birth_month - (day < birth_day)
            implied[f"issue_age{life}"] = np.where(
                lived < 0, -1, np.floor((lived + 6 * (age_basis == "nearest")) / 12)
            )
    return implied


def is_issued_later(frame: pd.DataFrame, valuation_date: date) -> Flags:
    """By its date, or by a negative duration. An issue in the month after has a duration of 0."""
    later = np.zeros(len(frame), dtype=bool)
    if "issue_date" in frame:
        later |= frame["issue_date"].to_numpy() > np.datetime64(valuation_date, "s")
    if "duration_months" in frame:
        later |= frame["duration_months"].to_numpy() < 0
    return later


def is_placeholder(dates: pd.Series) -> Flags:
    """The dates that systems put in place of an unknown one."""
    seconds: Any = dates.to_numpy("datetime64[s]")
    early = seconds <= _PLACEHOLDERS[-1]
    early[early] = np.isin(seconds[early], _PLACEHOLDERS)
    return early
