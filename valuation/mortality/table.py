"""A table of yearly rates by age, with or without a select period."""

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats


class MortalityTable:
    """Yearly probabilities of death, or of any other decrement, as published.

    `ultimate[k]` is q at attained age `first_age + k`. `select[k, j]` is q[x]+j for the *issue* age
    x = `first_select_age + k`, in policy year j from 0. NaN marks a rate that the table lacks.
    """

    def __init__(
        self,
        ultimate: ArrayLike,
        first_age: int = 0,
        *,
        select: ArrayLike | None = None,
        first_select_age: int | None = None,
        name: str = "table",
        source: str = "",
    ) -> None:
        rates = np.array(ultimate, dtype=float)
        if rates.ndim != 1 or np.isnan(rates).all():
            raise ValueError(f"{name} has no ultimate rates: give one rate for each age.")
        known = np.flatnonzero(~np.isnan(rates))
        self.ultimate: Floats = rates[known[0] : known[-1] + 1]
        self.first_age = first_age + int(known[0])
        self.select: Floats = np.empty((0, 0)) if select is None else np.array(select, dtype=float, ndmin=2)
        self.first_select_age = first_age if first_select_age is None else first_select_age
        self.name = name
        self.source = source
        for values, first in ((self.ultimate, self.first_age), (self.select, self.first_select_age)):
            outside = np.argwhere((values < 0) | (values > 1))
            if len(outside):
                raise ValueError(
                    f"{name} has a rate of {values[tuple(outside[0])]:g} at age {first + outside[0][0]}: "
                    "rates lie between 0 and 1."
                )

    def __repr__(self) -> str:
        return f"<MortalityTable {self.name}: ages {self.first_age} to {self.last_age}>"

    @property
    def last_age(self) -> int:
        """The last age with a published ultimate rate."""
        return self.first_age + len(self.ultimate) - 1

    @property
    def select_period(self) -> int:
        """Years of selection; 0 for an ultimate table."""
        return self.select.shape[1]

    @property
    def ends_below_one(self) -> bool:
        return bool(self.ultimate[-1] < 1)

    @property
    def limiting_age(self) -> int:
        """The age whose rate is 1. A table that ends below 1 is closed at the next age."""
        return self.last_age + self.ends_below_one

    def rates(self, issue_age: int, *, select: bool = True) -> Floats:
        """Published rates by policy year from 0, up to `last_age`; NaN where there is none."""
        ages = np.arange(issue_age, self.last_age + 1)
        rates = np.where(ages >= self.first_age, self.ultimate[np.maximum(ages - self.first_age, 0)], np.nan)
        row = issue_age - self.first_select_age
        if select and 0 <= row < len(self.select):
            selected = self.select[row, : len(rates)]
            np.copyto(rates[: len(selected)], selected, where=~np.isnan(selected))
        return rates
