"""What every section of the run file shares."""

import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    WrapValidator,
    model_validator,
)

from schemas.errors import suggestion


class Section(BaseModel):
    """A table of the run file. Unknown keys, wrong types, inf and nan are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, dict) else ():
            if key not in keys:
                hint = suggestion(key, keys) or f" The keys are: {', '.join(keys)}."
                raise ValueError(f'unknown key "{key}".{hint}')
        return given


def _percent_hint(value: float) -> str:
    return f"Rates are decimals: did you mean {value / 100:g}?"


def _check_rate(value: float) -> float:
    if value <= -1:
        raise ValueError(f"{value:g} is {value:.0%}, and a rate must be above -100%. {_percent_hint(value)}")
    if value >= 1:
        raise ValueError(f"{value:g} would be {value:.0%} a year. {_percent_hint(value)}")
    return value


def _check_share(value: float) -> float:
    if value < 0:
        raise ValueError(f"{value:g} is negative. Give a share from 0 to 1.")
    if value > 1:
        raise ValueError(f"{value:g} would be {value:.0%}, and the most is 1. {_percent_hint(value)}")
    return value


Rate = Annotated[float, AfterValidator(_check_rate)]
"""A yearly rate as a decimal, between -100% and 100%."""

Share = Annotated[float, AfterValidator(_check_share)]
"""A probability or proportion, from 0 to 1."""

NonNegative = Annotated[float, Field(ge=0)]


def doubted_factors(section: Section, *keys: str) -> list[str]:
    """Warnings of factors so small that they look like the size of a change."""
    return [
        f"{key} = {factor:g} is a cut of {1 - factor:.0%}. It is a factor: write {1 - factor:g} for a fall of "
        f"{factor:.0%}, or {1 + factor:g} for a rise."
        for key in keys
        if 0 < (factor := getattr(section, key) or 0) < 0.5
    ]


def as_list(given: Any) -> Any:
    """One value stands for a list of one."""
    return given if isinstance(given, list) else [given]


def _formula_or(given: Any, validate: Callable[[Any], Any]) -> Any:
    # A number in quotes would slip past the checks on its size.
    is_formula = isinstance(given, str) and not re.fullmatch(r"[-+\d\s.,%]*", given)
    return given if is_formula else validate(given)


OR_FORMULA = (WrapValidator(_formula_or), PlainSerializer(lambda given: given))
"""Added to a type's annotations, these let text stand in its place."""


def numbers_in(setting: Any) -> list[float]:
    """Those of a list by year: none, if it is a formula."""
    return [] if isinstance(setting, str) else setting
