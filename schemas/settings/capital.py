"""The `[capital]` section. A parameter that is left out is the regime's."""

from typing import Annotated

from pydantic import AfterValidator, Field, PlainSerializer

from schemas.settings.base import Section, Share, doubted_factors
from valuation.capital.parameters import REGIMES, Regime, Sourced, check_correlations


def _check_rise(factor: float) -> float:
    if factor > 10:
        raise ValueError(f"{factor:g} is not credible as a factor. Write 1.5 for a rise of 50%.")
    if factor < 1:
        raise ValueError(
            f"{factor:g} would be a fall. It is a factor: write {1 + factor:g} for a rise of {factor:.0%}."
        )
    return factor


def _check_fall(factor: float) -> float:
    if not 0 <= factor <= 1:
        raise ValueError(f"{factor:g} is not a factor from 0 to 1. Write 0.8 for a fall of 20%.")
    return factor


Rise = Annotated[float, AfterValidator(_check_rise)]
Fall = Annotated[float, AfterValidator(_check_fall)]
Correlations = Annotated[
    list[list[float]], AfterValidator(check_correlations), PlainSerializer(lambda rows: list(map(list, rows)))
]


class CapitalSettings(Section):
    regime: Regime = "solvency2"
    operational: bool = True
    cost_of_capital: Share | None = None
    taper: Share | None = None
    taper_floor: Share | None = None
    mortality: Rise | None = None
    longevity: Fall | None = None
    disability_first_year: Rise | None = None
    disability: Rise | None = None
    recovery: Fall | None = None
    expenses: Rise | None = None
    expense_inflation: Share | None = None
    revision: Rise | None = None
    lapse_up: Rise | None = None
    lapse_down: Fall | None = None
    lapse_most_fall: Share | None = None
    mass_lapse: Share | None = None
    group_pension_mass_lapse: Share | None = None
    catastrophe: Share | None = None
    operational_cap: Annotated[float, Field(ge=0)] | None = None
    operational_premiums: Share | None = None
    operational_reserve: Share | None = None
    operational_unit_linked: Share | None = None
    correlations: Correlations | None = None

    def doubts(self) -> list[str]:
        """What is legal here, but may not be what was meant."""
        return [f"capital: {doubt}" for doubt in doubted_factors(self, "longevity", "recovery", "lapse_down")]

    def parameters(self) -> dict[str, Sourced]:
        return {
            name: usual if (given := getattr(self, name)) is None else Sourced(given, "The run file")
            for name, usual in REGIMES[self.regime].items()
        }
