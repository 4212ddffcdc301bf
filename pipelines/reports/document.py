"""What a report says, apart from how a page or a workbook shows it. Any text here may be a user's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, Literal, Self

import pandas as pd

Kind = Literal[
    "text",
    "code",
    "date",
    "year",
    "count",
    "money",
    "whole",
    "percent",
    "number",
    "factor",
    "general",
    "thousands",
    "millions",
]
"""How values are shown. `code` is fixed-width text. `whole` has no decimals, `number` two and `factor` eight.

An amount in `thousands` or `millions` is only shown so: its value is in full.
"""

TEXT_KINDS = ("text", "code")
_ALL_DECIMALS = 400


class Formula(float):
    """A value that the workbook works out again. NaN is the error #N/A, and a text's own number is NaN."""

    __slots__ = ("result", "text")
    result: float | str
    text: str

    def __new__(cls, text: str, value: float | str) -> Self:
        formula = super().__new__(cls, "nan" if isinstance(value, str) else value)
        formula.text, formula.result = text, value if value == value else "#N/A"
        return formula


class Estimate(float):
    """A simulated figure, which is shown only as far as its standard `error`'s second digit. With none it is exact."""

    __slots__ = ("error",)
    error: float

    def __new__(cls, value: float, error: float | None) -> Self:
        estimate = super().__new__(cls, value)
        estimate.error = error or 0.0
        return estimate

    @property
    def decimals(self) -> int:
        """How many the error supports: -4 for an error of 150,000."""
        return 1 - int(f"{self.error:.1e}".partition("e")[2]) if 0 < self.error < inf else _ALL_DECIMALS

    @property
    def rounded(self) -> float:
        return round(float(self), self.decimals)


@dataclass(frozen=True)
class Column:
    """None and NaN are blanks. A table has a totals row if any of its columns has a `total`."""

    heading: str
    values: Sequence[Any]
    kind: Kind = "text"
    total: Any = None


@dataclass(frozen=True)
class Table:
    """In the workbook, a sheet of its own. Its `title` is never a user's text, and has at most 31 characters."""

    title: str
    columns: Sequence[Column]
    note: str = ""
    only_in: Literal["page", "workbook"] | None = None
    folded: bool = False
    """On the screen, the page shows it on request. It always prints."""
    names: bool = False
    """Whether formulas know the cells of its last column by the names in its first."""
    per_policy: bool = False
    """Whether its amounts are single policies', and so too small to be shown in thousands or millions."""
    unit: str = ""

    @property
    def rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*(column.values for column in self.columns), strict=True))

    @property
    def totals(self) -> list[Any] | None:
        totals = [column.total for column in self.columns]
        return totals if any(total is not None for total in totals) else None


@dataclass(frozen=True)
class Chart:
    """The `series` against `x`, with their kind's number format.

    - `line`: a line for each series, with any `marks` as labelled uprights at values of `x`.
    - `column`: upright bars, stacked where there are several series.
    - `bar`: one series as level bars, from the top down.
    - `tornado`: the same, coloured by sign.
    - `waterfall`: one series. The first and last values are totals, and those between are steps.
    - `fan`: an odd number of quantiles, lowest first.
    """

    kind: Literal["line", "column", "bar", "tornado", "waterfall", "fan"]
    title: str
    x: Column
    series: Sequence[Column]
    value_title: str = ""
    marks: Sequence[tuple[str, float]] = ()
    logarithmic: bool = False
    """Both axes of a `line`."""
    filled: bool = False
    """Whether the page shades the area under a `line`."""
    per_policy: bool = False
    """As for a table."""


@dataclass(frozen=True)
class Section:
    """A `str` among the parts is a paragraph."""

    title: str
    parts: Sequence[str | Table | Chart]


@dataclass(frozen=True)
class Headline:
    label: str
    value: float | None
    kind: Kind = "money"
    note: str = ""


@dataclass(frozen=True)
class Status:
    level: Literal["complete", "qualified", "incomplete"]
    """`qualified` is complete, but with rows left out within the limit allowed."""
    title: str
    detail: str


@dataclass(frozen=True)
class Document:
    title: str
    subtitle: str
    status: Status
    headlines: Sequence[Headline]
    warnings: Sequence[str]
    sections: Sequence[Section]


def columns_of(
    frame: pd.DataFrame, wanted: Mapping[str, tuple[str, Kind]], totals: Mapping[str, Any] | None = None
) -> list[Column]:
    """Those of the `wanted` columns that `frame` has. Each is given by name, as its heading and kind."""
    return [
        Column(heading, frame[name].tolist(), kind, (totals or {}).get(name))
        for name, (heading, kind) in wanted.items()
        if name in frame
    ]


def table_of(
    title: str, headings: Mapping[str, Kind], rows: Sequence[Sequence[Any]], **options: Any
) -> Table:
    columns = [
        Column(name, [row[i] for row in rows], kind) for i, (name, kind) in enumerate(headings.items())
    ]
    return Table(title, columns, **options)
