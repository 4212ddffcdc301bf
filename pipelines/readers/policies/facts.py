"""What a run says, for an extract to be held against."""

from dataclasses import dataclass
from datetime import date
from typing import Self

from schemas.settings.run import RunSettings


@dataclass(frozen=True)
class RunFacts:
    """With no run, as when a run file is drafted, nothing is known."""

    valuation_date: date | None = None
    age_basis: str | None = None
    uses_surrender_values: bool = False
    """Today's, which only a floor and a mass lapse read."""

    @classmethod
    def of(cls, settings: RunSettings) -> Self:
        floored = settings.reserve is not None and settings.reserve.floor == "surrender_value"
        mass_lapse = any(stress.mass_lapse for stress in settings.stresses.values())
        return cls(settings.valuation_date, settings.mortality.age_basis, floored or mass_lapse)


NO_RUN = RunFacts()
