"""The `[stresses.NAME]`, `[reserve]` and `[report]` sections."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from schemas.settings.base import Rate, Section, Share, as_list
from schemas.settings.interest import InterestSettings
from schemas.settings.mortality import Multiplier


class StressSettings(Section):
    mortality: Multiplier = 1.0
    decrements: Multiplier = 1.0
    lapse: Multiplier = 1.0
    expenses: Multiplier = 1.0
    expense_inflation: Rate = 0.0
    mortality_addition: Rate = 0.0
    mass_lapse: Share = 0.0
    interest: InterestSettings | None = None
    interest_shift: Rate = 0.0
    only_increases: bool = False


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
