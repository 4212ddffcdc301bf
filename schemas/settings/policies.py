"""The [policies] section: where the extract is, and how to read it."""

import re
from datetime import date, datetime
from math import isfinite
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from schemas.errors import suggestion
from schemas.settings.base import Section, as_list
from schemas.settings.databases import DatabaseUrl, is_database

EXCEL_DAYS = "excel"
"""The `date_format` which confirms that day numbers are Excel's."""

_DATE_WORDS = {
    "yyyy": "%Y",
    "yy": "%y",
    "mmmm": "%B",
    "mmm": "%b",
    "mm": "%m",
    "m": "%m",
    "dd": "%d",
    "d": "%d",
}


def _check_delimiter(value: str) -> str:
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value.lower(), value)
    if len(value) != 1 or not value.isascii() or value.isalnum() or value in '"\r\n':
        raise ValueError(
            f'"{value}" cannot separate columns. Give one character such as ";", or "tab" or "space".'
        )
    return value


def check_date_format(value: str) -> str:
    """`value` in strptime's notation. A spreadsheet's dd/mm/yyyy is understood too."""
    if value.lower() == EXCEL_DAYS:
        return EXCEL_DAYS
    form = value
    if "%" not in form:
        form = re.sub("|".join(_DATE_WORDS), lambda word: _DATE_WORDS[word[0]], form.lower())
    fields = re.findall("%(.?)", form)
    known = set(fields) <= set("YymbBdHIMSfpz") and len(set(fields)) == len(fields)
    if not (known and set(fields) & set("Yy") and set(fields) & set("mbB")):
        raise ValueError(f'"{value}" is not a date format. Give one such as "%d/%m/%Y" or "%m/%d/%Y".')
    return form


def _check_timezone(value: str) -> str:
    try:
        ZoneInfo(value)
    except (LookupError, ValueError, OSError):
        hint = suggestion(value, sorted(available_timezones())) or ' Give a name such as "Europe/Berlin".'
        raise ValueError(f'"{value}" is not a time zone.{hint}') from None
    return value


def _check_formula(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError('give one formula, in quotes, such as "status == \'IF\'" or "amount * 1000".')
    return value


def _check_value(value: object) -> object:
    """True and false are kept as the words that a file would hold."""
    if isinstance(value, bool):
        return str(value).lower()
    is_number = isinstance(value, int) or (isinstance(value, float) and isfinite(value))
    if not (is_number or isinstance(value, str | date)) or isinstance(value, datetime):
        raise ValueError(
            "give one value: text in quotes, a number, true or false, or a date such as 2026-12-31."
        )
    return value


Delimiter = Annotated[str, AfterValidator(_check_delimiter)]
DecimalMark = Literal[".", ","]
DateFormat = Annotated[str, AfterValidator(check_date_format)]
Value = Annotated[str | int | float | date, BeforeValidator(_check_value)]


class ReadingSettings(Section):
    """How to read rows of policies or of exits. The `[exits]` section is just this."""

    columns: dict[str, str] = Field(default_factory=dict)
    """Our name for a column, and the file's heading."""
    values: dict[str, dict[str, Value]] = Field(default_factory=dict)
    """For a column, what the file says and what that means."""
    defaults: dict[str, Value] = Field(default_factory=dict)
    """The value of a column that the file lacks."""
    ignore: Annotated[list[str], BeforeValidator(as_list)] = Field(default_factory=list)
    """The headings of columns that are left unread on purpose, and so are not warned of."""
    date_format: DateFormat | None = None
    timezone: Annotated[str, AfterValidator(_check_timezone)] | None = None
    """In which the dates were meant, where a file stores them as instants."""
    sheet: str | None = None
    encoding: str | None = None
    delimiter: Delimiter | None = None
    decimal: DecimalMark | None = None
    short_rows: Literal["reject", "pad"] = "reject"
    """Whether a row with too few fields is an error, or has only left off its last, blank ones."""


class PolicySettings(ReadingSettings):
    path: str = "policies.csv"
    """A file, folder or glob."""
    database: DatabaseUrl | None = Field(default=None, repr=False)
    """In place of `path`."""
    query: Annotated[str, Field(min_length=1)] | None = None
    max_rejected: int = Field(default=0, ge=0)
    premium_per: Literal["year", "instalment"] = "year"
    keep: Annotated[str | float, BeforeValidator(_check_formula)] | None = None
    """A formula. The rows for which it is 0 are excluded."""
    derive: dict[str, Annotated[str | float, BeforeValidator(_check_formula)]] = Field(default_factory=dict)
    """A new column's formula, or that of an existing one's new values."""
    future_issues: Literal["reject", "exclude", "value"] = "reject"

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.database is None) != (self.query is None):
            raise ValueError("database and query go together. Give both, or a path in their place.")
        if self.database and "path" in self.model_fields_set:
            raise ValueError("path and database are two sources of the policies. Remove one.")
        if is_database(self.path):
            raise ValueError("path is for files. Give this URL as database, with a query.")
        return self

    @property
    def can_exclude(self) -> bool:
        return self.keep is not None or self.future_issues == "exclude"
