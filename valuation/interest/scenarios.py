"""A finite set of weighted interest paths."""

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.interest.model import (
    InterestModel,
    accumulate_yearly,
    checked_times,
    checked_weights,
    finite,
    forces_of,
    merged_flows,
)

_BATCH = 1000
"""Scenarios expanded onto the time grid at once, which bounds memory."""


class Scenarios(InterestModel):
    """Annual effective `rates[scenario, year]`; each scenario's last rate repeats.

    `weights` are scaled to add up to 1, and are equal by default.
    """

    def __init__(self, rates: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.rates: Floats = np.array(rates, dtype=float)
        if self.rates.ndim != 2:
            raise ValueError("rates needs a row for each scenario and a column for each year.")
        self._forces = forces_of(self.rates.ravel(), "rates").reshape(self.rates.shape)
        count = len(self.rates)
        self.weights = checked_weights(np.ones(count) if weights is None else weights, count)
        self._is_random = bool(np.ptp(self._forces[self.weights > 0], axis=0).any())

    @property
    def is_random(self) -> bool:
        return self._is_random

    def discount_factors(self, times: ArrayLike, scenarios: slice = slice(None)) -> Floats:
        """v(t) on each scenario, or on a slice of them: (scenarios, len(times))."""
        flat = checked_times(times)
        return finite(lambda: np.exp(-accumulate_yearly(self._forces[scenarios], flat)), flat)

    def present_values(self, times: ArrayLike, amounts: ArrayLike) -> Floats:
        """Σ amounts[k]·v(times[k]) on each scenario."""
        when, paid = merged_flows(times, amounts)
        return np.concatenate([self.discount_factors(when, batch) @ paid for batch in self._batches()])

    def _batches(self) -> list[slice]:
        return [slice(first, first + _BATCH) for first in range(0, len(self.weights), _BATCH)]

    def _discount_moment(self, times: Floats, order: float) -> Floats:
        total = np.zeros(len(times))
        for batch in self._batches():
            total += self.weights[batch] @ self.discount_factors(times, batch) ** order
        return np.where(times == 0, 1, total)

    def _covariance(self, times: Floats) -> Floats:
        expected = self.expected_discount(times)
        total = np.zeros((len(times), len(times)))
        for batch in self._batches():
            spread = (self.discount_factors(times, batch) - expected) * np.sqrt(self.weights[batch, None])
            total += spread.T @ spread
        return total

    def _sample(self, times: Floats, paths: int, rng: np.random.Generator) -> Floats:
        drawn, position = np.unique(rng.choice(len(self.weights), paths, p=self.weights), return_inverse=True)
        return np.exp(-accumulate_yearly(self._forces[drawn], times))[position]

    def _present_value_moment(self, times: Floats, amounts: Floats, order: int) -> float:
        return float(self.weights @ self.present_values(times, amounts) ** order)
