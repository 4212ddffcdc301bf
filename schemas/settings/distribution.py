"""The `[distribution]` section: which figures of the loss distribution to give, and by which methods."""

from typing import Annotated

from pydantic import AfterValidator, Field

from schemas.errors import suggestion
from schemas.settings.base import Section
from valuation.distribution.interface import check_level
from valuation.distribution.methods import METHODS

MOST_SIMULATIONS = 10_000_000
MOST_SIMULATED_LIVES = 20_000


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


Level = Annotated[float, AfterValidator(check_level)]
Method = Annotated[str, AfterValidator(_check_method)]


class DistributionSettings(Section):
    """`methods` is None for every method that fits the interest model."""

    simulations: Annotated[int, AfterValidator(_check_simulations)] = 100_000
    seed: Annotated[int, Field(ge=0)] = 1
    levels: Annotated[list[Level], AfterValidator(_without_repeats)] = Field([0.5, 0.95, 0.995])
    retentions: Annotated[list[int | float], AfterValidator(_without_repeats)] = Field([])
    methods: Annotated[list[Method], AfterValidator(_without_repeats)] | None = None
    simulated_lives: Annotated[int, Field(ge=0, le=MOST_SIMULATED_LIVES)] = 5000
