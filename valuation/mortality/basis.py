"""A table with its adjustments: the rates that apply to a life, by policy year."""

from dataclasses import dataclass

import numpy as np

from valuation.arrays import Floats
from valuation.mortality.improvement import ImprovementScale
from valuation.mortality.table import MortalityTable

CERTAIN = -1.0
"""Stands for a table's rate of 1 among uncapped rates, because no factor may lower it."""


@dataclass(frozen=True)
class MortalityBasis:
    """A table, read at `issue age + age_shift`, times `multiplier` and improvement after `base_year`.

    `closed` gives a table that ends below 1 a rate of 1 at the next age. That suits mortality, and no
    other decrement.
    """

    table: MortalityTable
    select: bool = True
    multiplier: float = 1.0
    age_shift: int = 0
    improvement: ImprovementScale | None = None
    base_year: int | None = None
    closed: bool = True

    def __post_init__(self) -> None:
        if not 0 <= self.multiplier < np.inf:
            raise ValueError(f"The multiplier is {self.multiplier:g}, and must be at least 0.")
        if self.improvement is not None and self.base_year is None:
            raise ValueError("Improvement needs base_year, the calendar year of the table's rates.")

    def uncapped_rates(self, issue_age: int, issue_years: list[int] | None = None) -> Floats:
        """Rates before a policy's own factor and the cap, shaped (issue years, policy years).

        NaN marks a missing rate and `CERTAIN` a table's rate of 1.
        """
        age = issue_age + self.age_shift
        published = self.table.rates(age, select=self.select)
        if self.closed and self.table.ends_below_one and age <= self.table.limiting_age:
            published = np.append(published, 1.0)
        factors = np.full((len(issue_years or [0]), len(published)), self.multiplier, dtype=float)
        if self.improvement is not None and self.base_year is not None:
            if issue_years is None:
                raise ValueError("Improved mortality depends on the calendar: give the year of issue.")
            elapsed = np.arange(len(published))
            years = np.add.outer(issue_years, elapsed)
            factors *= self.improvement.factors(age + elapsed, years, self.base_year)
        return np.where(published == 1, CERTAIN, published * factors)

    def rates(self, issue_age: int, issue_year: int | None = None, factor: float = 1.0) -> Floats:
        """The probability of death in each policy year from 0, to the table's end; NaN where missing."""
        uncapped = self.uncapped_rates(issue_age, None if issue_year is None else [issue_year])[0]
        return np.where(uncapped == CERTAIN, 1.0, np.minimum(uncapped * factor, 1.0))
