"""A table with its adjustments: the rates that apply to a life, by policy year."""

from dataclasses import dataclass, replace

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
    other decrement; such a decrement can instead stop at `until_age`. `then` is an age, and the basis that
    applies from it: by attained age, for a life that was younger at issue.
    """

    table: MortalityTable
    select: bool = True
    multiplier: float = 1.0
    age_shift: int = 0
    improvement: ImprovementScale | None = None
    base_year: int | None = None
    closed: bool = True
    until_age: int | None = None
    then: "tuple[int, MortalityBasis] | None" = None

    def __post_init__(self) -> None:
        if not 0 <= self.multiplier < np.inf:
            raise ValueError(f"The multiplier is {self.multiplier:g}, and must be at least 0.")
        if self.improvement is not None and self.base_year is None:
            raise ValueError("Improvement needs base_year, the calendar year of the table's rates.")

    @property
    def base_years(self) -> list[int]:
        """Of each improvement scale that applies."""
        own = [self.base_year] if self.improvement is not None and self.base_year is not None else []
        return own + (self.then[1].base_years if self.then else [])

    def scaled_rates(self, issue_age: int) -> Floats:
        """The table's rates times `multiplier`, by policy year from 0: not yet improved or capped.

        NaN marks a missing rate and `CERTAIN` a table's rate of 1.
        """
        if self.then is None:
            return self._own_rates(issue_age, self.closed)
        change, later = self.then
        if issue_age >= change:
            return later.scaled_rates(issue_age)
        before = np.append(self._own_rates(issue_age, False), np.full(change, np.nan))[: change - issue_age]
        if (before == CERTAIN).any():
            return before[: np.argmax(before == CERTAIN) + 1]
        after = replace(later, select=False).scaled_rates(change)
        return np.append(before, after if len(after) else np.nan)

    def _own_rates(self, issue_age: int, closed: bool) -> Floats:
        age = issue_age + self.age_shift
        published = self.table.rates(age, select=self.select)
        if closed and self.table.ends_below_one and age <= self.table.limiting_age:
            published = np.append(published, 1.0)
        return np.where(published == 1, CERTAIN, published * self.multiplier)

    def improvement_factors(self, ages: ArrayLike, years: ArrayLike) -> Floats:
        """The factor for a policy year that starts at these (unshifted) ages in these calendar years."""
        if self.improvement is None or self.base_year is None:
            own = np.ones(np.broadcast_shapes(np.shape(ages), np.shape(years)))
        else:
            own = self.improvement.factors(np.asarray(ages) + self.age_shift, years, self.base_year)
        if self.then is None:
            return own
        return np.where(np.asarray(ages) < self.then[0], own, self.then[1].improvement_factors(ages, years))

    def rates(self, issue_age: int, issue_year: int | None = None, factor: float = 1.0) -> Floats:
        """The probability of death in each policy year from 0, to the table's end; NaN where missing."""
        if self.base_years and issue_year is None:
            raise ValueError("Improved mortality depends on the calendar: give the year of issue.")
        scaled = self.scaled_rates(issue_age)
        elapsed = np.arange(len(scaled))
        improved = scaled * self.improvement_factors(issue_age + elapsed, (issue_year or 0) + elapsed)
        return np.where(scaled == CERTAIN, 1.0, np.minimum(improved * factor, 1.0))
