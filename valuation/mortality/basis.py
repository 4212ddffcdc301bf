"""A table with its adjustments: the rates that apply to a life, by policy year."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.mortality.improvement import ImprovementScale
from valuation.mortality.table import MortalityTable

CERTAIN = -1.0
"""Stands for a table's rate of 1 among scaled rates, because no factor may lower it."""


@dataclass(frozen=True)
class MortalityBasis:
    """A table, read at `issue age + age_shift`, times `multiplier` and improvement after `base_year`.

    `closed` gives a table that ends below 1 a rate of 1 at the next age. That suits mortality, and no
    other decrement; such a decrement can instead stop at `until_age`.
    """

    table: MortalityTable
    select: bool = True
    multiplier: float = 1.0
    age_shift: int = 0
    improvement: ImprovementScale | None = None
    base_year: int | None = None
    closed: bool = True
    until_age: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.multiplier < np.inf:
            raise ValueError(f"The multiplier is {self.multiplier:g}, and must be at least 0.")
        if self.improvement is not None and self.base_year is None:
            raise ValueError("Improvement needs base_year, the calendar year of the table's rates.")

    def scaled_rates(self, issue_age: int) -> Floats:
        """The table's rates times `multiplier`, by policy year from 0: not yet improved or capped.

        NaN marks a missing rate and `CERTAIN` a table's rate of 1.
        """
        age = issue_age + self.age_shift
        published = self.table.rates(age, select=self.select)
        if self.closed and self.table.ends_below_one and age <= self.table.limiting_age:
            published = np.append(published, 1.0)
        return np.where(published == 1, CERTAIN, published * self.multiplier)

    def improvement_factors(self, ages: ArrayLike, years: ArrayLike) -> Floats:
        """The factor for a policy year that starts at these (unshifted) ages in these calendar years."""
        if self.improvement is None or self.base_year is None:
            return np.ones(np.broadcast_shapes(np.shape(ages), np.shape(years)))
        return self.improvement.factors(np.asarray(ages) + self.age_shift, years, self.base_year)

    def rates(self, issue_age: int, issue_year: int | None = None, factor: float = 1.0) -> Floats:
        """The probability of death in each policy year from 0, to the table's end; NaN where missing."""
        if self.improvement is not None and issue_year is None:
            raise ValueError("Improved mortality depends on the calendar: give the year of issue.")
        scaled = self.scaled_rates(issue_age)
        elapsed = np.arange(len(scaled))
        improved = scaled * self.improvement_factors(issue_age + elapsed, (issue_year or 0) + elapsed)
        return np.where(scaled == CERTAIN, 1.0, np.minimum(improved * factor, 1.0))
