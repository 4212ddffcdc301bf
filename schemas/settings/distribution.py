"""The `[distribution]` section: which figures of the loss distribution to give, and by which methods."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from schemas.errors import suggestion
from schemas.settings.base import Section, Share, as_list
from valuation.distribution.assumptions import Assumptions, trend_by_age
from valuation.distribution.interface import check_level
from valuation.distribution.methods import METHODS

MOST_SIMULATIONS = 10_000_000
MOST_SIMULATED_LIVES = 20_000
MOST_WALKS = 8


def _check_simulations(simulations: int) -> int:
    if not 2 <= simulations <= MOST_SIMULATIONS:
        raise ValueError(f"{simulations:,} is outside the limits: give from 2 to {MOST_SIMULATIONS:,}.")
    return simulations


def _check_method(method: str) -> str:
    if method not in METHODS:
        hint = suggestion(method, METHODS) or f" The methods are: {', '.join(METHODS)}."
        raise ValueError(f'unknown method "{method}".{hint}')
    return method


def _without_repeats(values: list) -> list:
    return list(dict.fromkeys(values))


def _check_spread(spread: float) -> float:
    if spread < 0:
        raise ValueError(
            f"{spread:g} is negative, and a standard deviation cannot be. Give 0 for no uncertainty."
        )
    if spread > 1:
        raise ValueError(
            f"{spread:g} would be {spread:.0%}. Spreads are decimals: did you mean {spread / 100:g}?"
        )
    return spread


def _check_walk(formula: Any) -> Any:
    if isinstance(formula, bool) or not isinstance(formula, str | int | float):
        raise ValueError("give a number, or a formula of age in quotes.")
    loadings = trend_by_age(formula)
    # A walk may move some ages against others, so only a constant has a wrong sign.
    _check_spread(float(loadings[0] if loadings.min() == loadings.max() else abs(loadings).max()))
    return formula


Spread = Annotated[float, AfterValidator(_check_spread)]
Walk = Annotated[Any, AfterValidator(_check_walk)]
Level = Annotated[float, AfterValidator(check_level)]
Method = Annotated[str, AfterValidator(_check_method)]


class CatastropheSettings(Section):
    """In each projection year, with this `chance`, the `addition` is made to every yearly rate of death."""

    chance: Share
    addition: Share


class AssumptionSettings(Section):
    """Each level is the standard deviation of the logarithm of a lasting factor with mean 1."""

    mortality_level: Spread = 0.0
    mortality_trend: Annotated[list[Walk], BeforeValidator(as_list), Field(max_length=MOST_WALKS)] = Field([])
    trend_years: Annotated[int | float, Field(ge=1)] | None = None
    catastrophe: CatastropheSettings | None = None
    lapse_level: Spread = 0.0
    expense_level: Spread = 0.0

    @model_validator(mode="after")
    def _check_drift(self) -> Self:
        if self.trend_years and not self.mortality_trend:
            raise ValueError(
                "trend_years is the history behind a mortality_trend. Give that too, or neither."
            )
        return self

    def build(self) -> Assumptions | None:
        """None where nothing is uncertain."""
        strike = self.catastrophe
        chance, addition = (
            (strike.chance, strike.addition) if strike and strike.chance * strike.addition else (0, 0)
        )
        walks = tuple(formula for formula in self.mortality_trend if trend_by_age(formula).any())
        built = Assumptions(
            self.mortality_level,
            walks,
            1 / self.trend_years if self.trend_years and walks else 0.0,
            chance,
            addition,
            self.lapse_level,
            self.expense_level,
        )
        return None if built == Assumptions() else built


class DistributionSettings(Section):
    """`methods` is None for every method that fits the interest model."""

    simulations: Annotated[int, AfterValidator(_check_simulations)] = 100_000
    seed: Annotated[int, Field(ge=0)] = 1
    levels: Annotated[list[Level], AfterValidator(_without_repeats)] = Field([0.5, 0.95, 0.995])
    retentions: Annotated[list[int | float], AfterValidator(_without_repeats)] = Field([])
    methods: Annotated[list[Method], AfterValidator(_without_repeats)] | None = None
    simulated_lives: Annotated[int, Field(ge=0, le=MOST_SIMULATED_LIVES)] = 5000
    risk_adjustment_level: Level | None = None
    assumptions: AssumptionSettings | None = None

    @property
    def uncertain(self) -> Assumptions | None:
        return self.assumptions.build() if self.assumptions else None
