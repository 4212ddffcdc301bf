"""The standard normal law. SciPy loads on first use, so a run without a distribution doesn't wait for it."""

import math

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats


def normal_cdf(score: ArrayLike) -> Floats:
    from scipy.special import ndtr

    return ndtr(score)


def normal_quantile(level: ArrayLike) -> Floats:
    from scipy.special import ndtri

    return ndtri(level)


def normal_density(score: ArrayLike) -> Floats:
    return np.exp(-np.square(np.clip(score, -40, 40)) / 2) / math.sqrt(2 * math.pi)


def normal_mass(low: Floats, high: Floats) -> Floats:
    """P(low < Z ≤ high), accurate in both tails."""
    side = np.where(low > 0, -1, 1)
    return side * (normal_cdf(side * high) - normal_cdf(side * low))
