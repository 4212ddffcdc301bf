"""The `[mortality]` section, and the tables of further decrements."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from schemas.settings.base import OR_FORMULA, NonNegative, Section
from schemas.settings.sources import TableOptions
from valuation.limits import MAX_YEARS
from valuation.mortality import Exponential, Gompertz, Makeham, MortalityLaw, Weibull

_LAWS: dict[str, tuple[type[MortalityLaw], tuple[str, ...]]] = {
    "gompertz": (Gompertz, ("b", "c")),
    "makeham": (Makeham, ("a", "b", "c")),
    "weibull": (Weibull, ("k", "beta")),
    "exponential": (Exponential, ("mu",)),
}


class LawSettings(Section):
    law: Literal["gompertz", "makeham", "weibull", "exponential"]
    a: float | None = None
    b: float | None = None
    c: float | None = None
    k: float | None = None
    beta: float | None = None
    mu: float | None = None

    @model_validator(mode="after")
    def _is_a_law(self) -> Self:
        self.build()
        return self

    def build(self) -> MortalityLaw:
        law, keys = _LAWS[self.law]
        given = self.model_dump(exclude={"law"}, exclude_none=True)
        if set(given) != set(keys):
            raise ValueError(f"the law {self.law} takes exactly these keys: {', '.join(keys)}.")
        return law(**given)


def _table_source(given: Any) -> Any:
    if isinstance(given, dict):
        return LawSettings.model_validate(given)
    if not isinstance(given, str | LawSettings):
        raise ValueError(f'{given} is not a table. Give "soa:{given}", a path in quotes, or a law.')
    return given


def _listed_values(given: Any) -> Any:
    if not isinstance(given, dict):
        raise ValueError('give columns and their values, such as { sex = "M" }.')
    listed = {column: values if isinstance(values, list) else [values] for column, values in given.items()}
    for column, values in listed.items():
        if not values or any(isinstance(value, dict | list) for value in values):
            raise ValueError(f"{column} needs a value or a list of values.")
    return listed


Where = Annotated[dict[str, list[Any]], BeforeValidator(_listed_values)]


def _check_multiplier(multiplier: float) -> float:
    if multiplier >= 20:
        raise ValueError(
            f"{multiplier:g} times the table's rates is not credible. Did you mean {multiplier / 100:g}?"
        )
    return multiplier


Multiplier = Annotated[NonNegative, AfterValidator(_check_multiplier)]


class ImprovementSettings(TableOptions):
    scale: str
    base_year: Annotated[int, Field(ge=1800, le=2200)]


class _Rates(TableOptions):
    table: Annotated[str | LawSettings, BeforeValidator(_table_source)]
    select: bool = True
    multiplier: Multiplier = 1.0
    age_shift: Annotated[int, Field(ge=-50, le=50)] = 0
    improvement: ImprovementSettings | None = None
    then: "LaterRates | None" = None


class LaterRates(_Rates):
    """The table that a life changes to at an age."""

    from_age: Annotated[int, Field(ge=1, le=MAX_YEARS)]

    @model_validator(mode="after")
    def _ages_rise(self) -> Self:
        if self.then and self.then.from_age <= self.from_age:
            raise ValueError("each from_age must be above the one before.")
        return self


class TableSettings(_Rates):
    where: Where = Field(default_factory=dict)


class MortalitySettings(Section):
    fractional_ages: Literal["udd", "constant_force"] = "udd"
    age_basis: Literal["nearest", "last"] = "nearest"
    tables: Annotated[list[TableSettings], Field(min_length=1)] = Field(default_factory=list)


class TableList(Section):
    """`table` is short for one entry of `tables` that matches every policy."""

    tables: Annotated[list[TableSettings], Field(min_length=1)]
    until_age: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_table(cls, given: Any) -> Any:
        if isinstance(given, dict) and "tables" not in given:
            own = {key: value for key, value in given.items() if key not in TableSettings.model_fields}
            if "table" not in given:
                raise ValueError('a decrement needs its own rates: give "table" or "tables".')
            return own | {"tables": [{key: given[key] for key in given if key not in own}]}
        return given


class DecrementSettings(TableList):
    benefit: Annotated[NonNegative, *OR_FORMULA]
    pays: Literal["cover", "death_benefit"] = "cover"
