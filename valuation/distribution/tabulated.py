"""The law of a tabulated function of one normal variable, monotone or not."""

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.distribution.interface import Distribution, check_level
from valuation.distribution.standard_normal import normal_density, normal_mass


class FunctionOfNormal(Distribution):
    """With probability `probabilities[k]`, the loss is `values[k]` as a function of a standard normal.

    `values` is (outcomes, len(scores)), and is linear between the increasing `scores`, which must
    cover all of the normal that matters. Each cell between two scores is integrated in closed form.
    """

    def __init__(self, scores: Floats, values: Floats, probabilities: Floats) -> None:
        self._scores, self._values, self._probabilities = scores, values, probabilities
        self._mass = normal_mass(scores[:-1], scores[1:])
        self._lowest = np.minimum(values[:, :-1], values[:, 1:])
        self._highest = np.maximum(values[:, :-1], values[:, 1:])
        self._rises = len(values) == 1 and bool((values[0, 1:] > values[0, :-1]).all())
        middle = float(np.median(values[:, len(scores) // 2]))
        self._cell_means = values[:, :-1] + np.diff(values) * (
            _ramp(scores[:-1], scores[1:], scores[:-1]) / np.diff(scores) / np.maximum(self._mass, 1e-300)
        ).clip(0, 1)
        self.mean = middle + float(probabilities @ ((self._cell_means - middle) @ self._mass))

    def cdf(self, x: ArrayLike) -> Floats:
        points = np.asarray(x, dtype=float)
        return np.array([1 - self._survival(point) for point in points.flat]).clip(0, 1).reshape(points.shape)

    def quantile(self, level: float) -> float:
        check_level(level)
        # Halving the floats' ranks, and not the interval, ends exactly on an atom within 64 steps.
        low, high = _rank(self._lowest.min()) - 1, _rank(self._highest.max())
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._survival(_unrank(middle)) <= 1 - level else (middle, high)
        return _unrank(high)

    def stop_loss(self, retention: float) -> float:
        whole = np.where(self._lowest > retention, self._cell_means - retention, 0) @ self._mass
        weights, low, high, crossing, slope = self._crossed(retention)
        return float(self._probabilities @ whole + weights @ (slope * _ramp(low, high, crossing)).clip(min=0))

    def _survival(self, x: float) -> float:
        if self._rises:
            return float(normal_mass(np.interp([x], self._values[0], self._scores), self._scores[-1:])[0])
        weights, low, high, _, _ = self._crossed(x)
        whole = np.einsum("oc,c->o", self._lowest > x, self._mass)
        return float(self._probabilities @ whole + weights @ normal_mass(low, high))

    def _crossed(self, x: float) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The cells that cross x: probability, the scores between which they exceed x, crossing and slope."""
        outcome, cell = np.divmod(np.flatnonzero((self._lowest <= x) & (self._highest > x)), len(self._mass))
        start, end, first = self._scores[cell], self._scores[cell + 1], self._values[outcome, cell]
        slope = (self._values[outcome, cell + 1] - first) / (end - start)
        crossing = start + (x - first) / slope
        low, high = np.where(slope > 0, crossing, start), np.where(slope > 0, end, crossing)
        return self._probabilities[outcome], low, high, crossing, slope


def _ramp(low: Floats, high: Floats, origin: Floats) -> Floats:
    """E[Z − origin; low < Z ≤ high]."""
    return normal_density(low) - normal_density(high) - origin * normal_mass(low, high)


def _rank(value: float) -> int:
    """The place of `value` among all floats, with 0 at 0."""
    place = int(np.float64(abs(value)).view(np.int64))
    return -place if value < 0 else place


def _unrank(place: int) -> float:
    value = float(np.int64(abs(place)).view(np.float64))
    return -value if place < 0 else value
