"""What a run says, for an extract to be held against."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple, Self

from schemas.errors import suggestion
from schemas.settings.run import RunSettings
from valuation.formulas.syntax import Site, pointed


class FormulaColumn(NamedTuple):
    """One of the user's own columns that a formula reads."""

    is_number: bool
    is_text: bool
    site: Site
    names: tuple[str, ...]
    """What else a name could have meant there."""
    compared_with: tuple[str, ...] = ()
    """The texts that formulas compare it with."""

    def unknown(self, name: str, headings: Sequence[str], file: str) -> str:
        problem = (
            f'"{name}" is not a formula of the product, a name such as age, or a column of {file}.'
            f"{suggestion(name, [*self.names, *headings])} For a column under another heading, use policies.columns."
        )
        return pointed(self.site.place, problem, self.site.formula, self.site.position)


@dataclass(frozen=True)
class RunFacts:
    """With no run, as when a run file is drafted, nothing is known."""

    valuation_date: date | None = None
    age_basis: str | None = None
    uses_surrender_values: bool = False
    """Today's, which only a floor and a mass lapse read."""
    formula_columns: Mapping[str, FormulaColumn] = field(default_factory=dict)
    defined_reads: frozenset[str] | None = None
    """The columns that the run's defined products read; None if it has no such product."""
    formula_names: tuple[str, ...] = ()
    """The names such as `age` that formulas read. Each hides a column of that heading."""

    @classmethod
    def of(cls, settings: RunSettings) -> Self:
        floored = settings.reserve is not None and settings.reserve.floor == "surrender_value"
        mass_lapse = settings.capital is not None or any(
            stress.mass_lapse or stress.group_pension_mass_lapse for stress in settings.stresses.values()
        )
        return cls(settings.valuation_date, settings.mortality.age_basis, floored or mass_lapse)


NO_RUN = RunFacts()
