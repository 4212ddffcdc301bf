"""The date that a curve or a set of scenarios gives itself, held against the valuation date."""

import re
from collections.abc import Iterable
from datetime import date, timedelta

from pipelines.readers.tabular.dates import possible_dates

BUSINESS_GAP_DAYS = 4
"""A valuation date's rates may be those of the last business day before it."""

_YEAR, _NAME = r"(?:19|20)\d\d", r"[^\W\d]{3,9}\.?"
_DAY = re.compile(
    rf"(?<!\d)(?:{_YEAR}[-/. ]\d\d?[-/. ]\d\d?|\d\d?[-/. ]\d\d?[-/. ]{_YEAR}|{_YEAR}\d{{4}}|\d{{4}}{_YEAR}"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[- ]?{_NAME}[- ]?{_YEAR}|\b{_NAME} \d\d?(?:st|nd|rd|th)?,? {_YEAR}"
    rf"|{_YEAR}年\d\d?月\d\d?|\d\d?/\d\d?/\d\d|\d\d?-{_NAME}-\d\d)(?!\d)"
)
_PERIOD_END = re.compile(rf"(?i)\b(?:ye|year[- ]end|q([1-4]))[- ]?({_YEAR})\b|\b({_YEAR})[- ]?q([1-4])\b")
_MONTH = re.compile(rf"\b{_NAME}[- ]{_YEAR}(?!\d)")
_ABOUT_THE_FILE = re.compile(
    r"(?i)\b(?:publish|releas|download|print|creat|generat|updat|export|extract|retriev|access|revis|run\b)"
    r"[^\d\n]{0,20}(?:\d\d?[-/]\w{1,9}[-/]\d\d\b|[^\n,;()]{0,20}?\d{4}(?:[-/.]\d\d){0,2})"
)


def _month_end(day: date) -> date:
    return (day.replace(day=28) + timedelta(4)).replace(day=1) - timedelta(1)


def _dates_in(text: str) -> list[date]:
    """Both readings of 01/02/2026. A period stands for its last day. When a file was made is no curve's date."""
    text = _ABOUT_THE_FILE.sub("", text.replace("_", " "))
    text = re.sub(rf"(?<=\d) de ({_NAME}) de (?=\d)", r" \1 ", text)
    days = [day for found in _DAY.findall(text) for day in possible_dates(found)]
    months = [day for found in _MONTH.findall(text) for day in possible_dates(f"1 {found}")] or [
        date(int(year or year_first), 3 * int(quarter or quarter_last or 4), 1)
        for quarter, year, year_first, quarter_last in _PERIOD_END.findall(text)
    ]
    return days or [*map(_month_end, months)]


def stated_dates(texts: Iterable[str], file_name: str) -> list[date]:
    """Those of the first of `texts` that has any, or else a month's end in the file's name."""
    named = _dates_in(re.split(r"[/\\]", file_name)[-1])
    ends = [day for day in named if (_month_end(day) - day).days <= BUSINESS_GAP_DAYS]
    return next(filter(None, map(_dates_in, texts)), ends)


def date_warnings(stated: list[date], valuation_date: date | None, subject: str) -> list[str]:
    """`subject` is such as "curve.csv: the curve is"."""
    if not (stated and valuation_date):
        return []
    nearest = min(stated, key=lambda day: abs(day - valuation_date))
    if abs(nearest - valuation_date).days <= BUSINESS_GAP_DAYS:
        return []
    return [f"{subject} of {nearest}, not of {valuation_date}."]
