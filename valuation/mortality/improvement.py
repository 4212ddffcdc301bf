"""Yearly falls in mortality, by age or by age and calendar year."""

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats


class ImprovementScale:
    """`rates[k]` applies at age `first_age + k`, and `rates[k, n]` there in the year `first_year + n`.

    Past an edge of the scale, the edge's rate applies. A negative rate is a rise in mortality.
    """

    def __init__(
        self, rates: ArrayLike, first_age: int = 0, first_year: int | None = None, *, name: str = "scale"
    ) -> None:
        given = np.array(rates, dtype=float)
        if given.size == 0 or not np.isfinite(given).all() or (given >= 1).any():
            raise ValueError(f"{name} needs an improvement rate below 1 for every age and year.")
        if given.ndim == 2 and first_year is None:
            raise ValueError(f"{name} is by age and year, so it needs first_year.")
        self.rates: Floats = given.reshape(len(given), -1)
        self.first_age = first_age
        self.first_year = first_year
        self.name = name

    def factors(self, ages: ArrayLike, years: ArrayLike, base_year: int) -> Floats:
        """The product of 1 − rate at each age, over the calendar years after `base_year` up to `years`."""
        elapsed = np.maximum(np.asarray(years) - base_year, 0)
        calendar = base_year + 1 + np.arange(elapsed.max(initial=0))
        columns = np.clip(calendar - (self.first_year or 0), 0, self.rates.shape[1] - 1)
        products = np.ones((len(self.rates), len(calendar) + 1))
        np.cumprod(1 - self.rates[:, columns], axis=1, out=products[:, 1:])
        return products[np.clip(np.asarray(ages) - self.first_age, 0, len(self.rates) - 1), elapsed]
