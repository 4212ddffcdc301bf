"""The keys that say where in a file a table or curve is, and settle what the file itself cannot."""

import datetime
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from schemas.errors import suggestion
from schemas.settings.base import Section

UNIT_DIVISORS = {
    "decimal": 1.0,
    "percent": 100.0,
    "per_mille": 1_000.0,
    "basis_points": 10_000.0,
    "per_100000": 100_000.0,
}
PERIODS_A_YEAR = {"annual": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}
RATES_A_YEAR = {"year": 1, "half_year": 2, "quarter": 4, "month": 12}


def _one_of(words: Mapping[str, str]) -> BeforeValidator:
    """Accept each word, or any of its other spellings (separated by spaces), in any case."""

    def squeezed(word: str) -> str:
        return re.sub(r"[\s_,-]", "", word.casefold())

    meanings = {squeezed(other): word for word, others in words.items() for other in (word, *others.split())}

    def settle(given: Any) -> str:
        if squeezed(str(given)) not in meanings:
            choices = ", ".join(f'"{word}"' for word in words)
            raise ValueError(f'"{given}" is not one of {choices}.{suggestion(str(given), words)}')
        return meanings[squeezed(str(given))]

    return BeforeValidator(settle)


def _as_text(given: Any) -> Any:
    """A heading such as 2021 or 2025-10-09 may be written without quotes."""
    return str(given) if isinstance(given, int | datetime.date) and not isinstance(given, bool) else given


def _as_date(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    try:
        return datetime.date.fromisoformat(given)
    except ValueError:
        raise ValueError(f'"{given}" is not a date. Write it as year-month-day: 2026-12-31.') from None


Heading = Annotated[str, BeforeValidator(_as_text)]
Unit = Annotated[
    str,
    _one_of(
        {
            "decimal": "decimals fraction rate",
            "percent": "% percentage pct per100",
            "per_mille": "‰ permil permill per1000 perthousand",
            "basis_points": "bp bps basispoint per10000",
            "per_100000": "per100k",
        }
    ),
]
Compounding = Annotated[
    str,
    _one_of(
        {
            "annual": "annually yearly effective 1",
            "semiannual": "semiannually halfyearly 2",
            "quarterly": "4",
            "monthly": "12",
            "continuous": "continuously force",
        }
    ),
]
RatesPer = Annotated[
    str,
    _one_of(
        {"year": "annum annual yearly", "half_year": "halfyearly", "quarter": "quarterly", "month": "monthly"}
    ),
]
SelectBy = Annotated[str, _one_of({"issue_age": "issue entry entryage", "attained_age": "attained"})]
TableValues = Annotated[str, _one_of({"rates": "qx", "survivors": "lx", "central_rates": "mx"})]
CurveValues = Annotated[
    str,
    _one_of({"spot": "spotrates zero", "forward": "forwards forwardrates", "discount_factors": "discount"}),
]


class SheetOptions(Section):
    """How to read any file of rates. Whatever is left out is settled from the file, or asked for."""

    sheet: Heading | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    unit: Unit | None = None


class TableOptions(SheetOptions):
    """Which table of a file to take, and what its numbers are."""

    column: Heading | None = None
    year: int | str | None = None
    part: Annotated[int, Field(ge=1)] | None = None
    holds: TableValues | None = None
    select_by: SelectBy | None = None


class CurveOptions(SheetOptions):
    """Which curve of a file to take, and what its numbers are."""

    column: Heading | None = None
    date: Annotated[datetime.date, BeforeValidator(_as_date)] | None = None
    date_format: str | None = None
    holds: CurveValues | None = None
    compounding: Compounding | None = None
    rates_per: RatesPer | None = None
    first_term: Annotated[int, Field(ge=0, le=1)] | None = None

    @model_validator(mode="after")
    def _one_period(self) -> Self:
        for key, allowed in (("holds", ("spot", "forward")), ("compounding", ("continuous",))):
            if self.rates_per not in (None, "year") and getattr(self, key) not in (None, *allowed):
                raise ValueError(
                    f'rates_per = "{self.rates_per}" is for rates earned over that period, and {key} = '
                    f'"{getattr(self, key)}" says otherwise. Remove one of them.'
                )
        return self


class ScenarioOptions(SheetOptions):
    rates_per: RatesPer | None = None
    """The period that each column stands for."""
