"""The `[guarantees]` section: the market paths, simulated here or read from a scenario generator's file."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from schemas.settings.base import Rate
from schemas.settings.sources import SheetOptions

MOST_SIMULATIONS = 2**20
_SIMULATING = ("volatility", "correlation", "simulations", "seed")


def _check_volatility(volatility: float) -> float:
    if volatility < 0:
        raise ValueError(f"{volatility:g} is negative. Give the funds' yearly volatility, such as 0.2.")
    return volatility


def _check_correlation(correlation: float) -> float:
    if abs(correlation) > 1:
        raise ValueError(f"{correlation:g} is not a correlation. Give one from -1 to 1.")
    return correlation


def _check_simulations(simulations: int) -> int:
    if not 2 <= simulations <= MOST_SIMULATIONS:
        raise ValueError(f"{simulations:,} is outside the limits: give from 2 to {MOST_SIMULATIONS:,}.")
    return simulations


class GuaranteeSettings(SheetOptions):
    volatility: Annotated[Rate, AfterValidator(_check_volatility)] | None = None
    correlation: Annotated[float, AfterValidator(_check_correlation)] = 0.0
    simulations: Annotated[int, AfterValidator(_check_simulations)] | None = None
    seed: Annotated[int, Field(ge=0)] = 1
    path: Annotated[str, Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.path is None and self.volatility is None:
            raise ValueError("give the funds' volatility, or the path of a scenario generator's file.")
        for key in (
            key
            for key in (_SIMULATING if self.path else SheetOptions.model_fields)
            if key in self.model_fields_set
        ):
            raise ValueError(
                f"{key} is for simulated paths, and path gives a file of them. Remove one."
                if self.path
                else f"{key} says how to read a file. Give its path, or remove {key}."
            )
        return self

    @model_serializer(mode="wrap")
    def _without_idle_defaults(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A file's manifest must not show a seed, or a number of paths, that played no part."""
        return {key: value for key, value in dump(self).items() if not (self.path and key in _SIMULATING)}
