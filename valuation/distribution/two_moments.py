"""What a mean and a standard deviation alone can say."""

import math

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.distribution.empirical import point_mass
from valuation.distribution.interface import Distribution, check_level
from valuation.distribution.standard_normal import normal_cdf, normal_density, normal_quantile
from valuation.interest.model import checked_non_negative, checked_numbers


class _FromMoments(Distribution):
    def __init__(self, mean: float, sd: float) -> None:
        self.mean = checked_numbers(mean, "mean").item()
        self.sd = checked_non_negative(sd, "sd").item()


class _Normal(_FromMoments):
    def cdf(self, x: ArrayLike) -> Floats:
        return normal_cdf((np.asarray(x, dtype=float) - self.mean) / self.sd)

    def quantile(self, level: float) -> float:
        check_level(level)
        return float(self.mean + self.sd * normal_quantile(level))

    def stop_loss(self, retention: float) -> float:
        score = (retention - self.mean) / self.sd
        return float(self.sd * normal_density(score) + (self.mean - retention) * normal_cdf(-score))


class _Chebyshev(_FromMoments):
    def cdf(self, x: ArrayLike) -> Floats:
        excess = np.asarray(x, dtype=float) - self.mean
        if self.sd == 0:
            return (excess >= 0).astype(float)
        return 1 - (self.sd / np.maximum(excess, self.sd)) ** 2

    def quantile(self, level: float) -> float:
        check_level(level)
        return self.mean + self.sd / math.sqrt(1 - level)

    def stop_loss(self, retention: float) -> None:
        return None


def normal_approximation(mean: float, sd: float) -> Distribution:
    """The normal law with these moments."""
    return point_mass(mean) if sd == 0 else _Normal(mean, sd)


def chebyshev(mean: float, sd: float) -> Distribution:
    """A bound for every loss with these moments: no quantile exceeds mean + sd / √(1 − level).

    Its `cdf` is the matching lower bound. It has no TVaR or stop-loss premium.
    """
    return _Chebyshev(mean, sd)
