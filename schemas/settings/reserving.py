"""The `[stresses.NAME]`, `[reserve]` and `[report]` sections."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from schemas.settings.base import Rate, Section, Share, as_list, doubted_factors
from schemas.settings.interest import InterestSettings
from schemas.settings.mortality import Multiplier
from valuation.interest.shocks import Shock


class StressSettings(Section):
    mortality: Multiplier = 1.0
    decrements: Multiplier = 1.0
    decrements_first_year: Multiplier | None = None
    recovery: Multiplier = 1.0
    lapse: Multiplier = 1.0
    lapse_most_fall: Share | None = None
    revision: Multiplier = 1.0
    expenses: Multiplier = 1.0
    expense_inflation: Rate = 0.0
    mortality_addition: Rate = 0.0
    mass_lapse: Share = 0.0
    group_pension_mass_lapse: Share | None = None
    interest: InterestSettings | None = None
    interest_shock: Shock | None = None
    interest_shift: Rate = 0.0
    only_increases: bool = False

    @property
    def changes_moves(self) -> bool:
        factors = {self.mortality, self.decrements, self.decrements_first_year, self.recovery, self.lapse}
        return bool(factors - {1, None} or self.mortality_addition)

    def doubts(self) -> list[str]:
        """What is legal here, but may not be what was meant."""
        rates = ("mortality", "decrements", "decrements_first_year", "recovery", "lapse")
        doubts = doubted_factors(self, *rates, "expenses", "revision")
        if abs(self.interest_shift) > 0.1:
            doubts.append(f"interest_shift is {self.interest_shift:.0%}. Write 0.005 for half a point.")
        return doubts


class ReserveSettings(Section):
    floor: Literal["zero", "surrender_value"]
    floor_by: Literal["policy", "group"] = "policy"


def _distinct(columns: list[str]) -> list[str]:
    return list(dict.fromkeys(columns))


class ReportSettings(Section):
    group_by: Annotated[list[str], BeforeValidator(as_list), AfterValidator(_distinct)] = Field(
        default_factory=lambda: ["product"]
    )
    policies_csv: bool = False
    title: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    currency: Annotated[str, Field(min_length=1, max_length=20)] | None = None
    """A label. Nothing is converted."""
    amounts_in: Literal["units", "thousands", "millions"] | None = None
    compare_with: Annotated[str, Field(min_length=1)] | None = None
    """The results folder of an earlier valuation."""
