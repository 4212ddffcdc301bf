"""Distributions on finitely many values."""

import math

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.distribution.interface import Distribution, check_level
from valuation.interest.model import checked_numbers, checked_weights

_ROUNDING = 1e-12
"""Weights that add up to a level on paper reach it, though their sum may round below."""


class Empirical(Distribution):
    """Independent draws of a loss or, with `weights`, its exact outcomes, which have no standard errors."""

    def __init__(self, samples: ArrayLike, weights: ArrayLike | None = None) -> None:
        values = checked_numbers(samples, "samples")
        self.is_simulated = weights is None
        if weights is None:
            values.sort()
            self.values = values
            self.probabilities: Floats = np.broadcast_to(1 / len(values), values.shape)
            self._cumulative = np.arange(len(values) + 1) / len(values)
        else:
            probabilities = checked_weights(weights, len(values))
            order = np.argsort(values, kind="stable")
            order = order[probabilities[order] > 0]
            self.values, self.probabilities = values[order], probabilities[order]
            self._cumulative = np.concatenate([[0], np.cumsum(self.probabilities)])
            self._cumulative /= self._cumulative[-1]
        middle = self.values[len(self.values) // 2]
        self.mean = float(middle + np.sum(self.probabilities * (self.values - middle)))
        self.mean_error = self._error_of_mean(self.values - middle)

    def cdf(self, x: ArrayLike) -> Floats:
        return self._cumulative[np.searchsorted(self.values, np.asarray(x, dtype=float), side="right")]

    def quantile(self, level: float) -> float:
        return float(self.values[self._rank(level)])

    def quantiles(self, levels: Floats) -> Floats:
        """At uniform `levels`, these are draws from the law."""
        return self.values[np.searchsorted(self._cumulative[1:], levels * (1 - _ROUNDING))]

    def stop_loss(self, retention: float) -> float:
        return float(np.sum(self.probabilities * np.maximum(self.values - retention, 0)))

    def quantile_error(self, level: float) -> float | None:
        """From the order statistics that span a 95% interval. None if no draw lies beyond the level."""
        rank, count = self._rank(level), len(self.values)
        if not self.is_simulated or not 0 < rank < count - 1:
            return None
        rank_error = math.sqrt(count * level * (1 - level))
        reach = math.ceil(2 * rank_error)
        low, high = max(rank - reach, 0), min(rank + reach, count - 1)
        return float((self.values[high] - self.values[low]) * rank_error / (high - low))

    def stop_loss_error(self, retention: float) -> float | None:
        return self._error_of_mean(np.maximum(self.values - retention, 0))

    def _rank(self, level: float) -> int:
        check_level(level)
        return int(np.searchsorted(self._cumulative[1:], level * (1 - _ROUNDING)))

    def _error_of_mean(self, draws: Floats) -> float | None:
        if not self.is_simulated or len(draws) < 2:
            return None
        return float(draws.std(ddof=1) / math.sqrt(len(draws)))


def point_mass(value: float) -> Empirical:
    return Empirical([value], [1.0])
