"""Models whose accumulated force of interest, y(t) = −ln v(t), is a Gaussian process."""

from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.interest.model import InterestModel, accumulate_yearly, checked_non_negative, checked_numbers

_MOST_TERMS = 5e10
_MOST_PRODUCTS = 1e6
"""The terms and matrix products that a higher moment may take: either is a few seconds' work."""


class GaussianModel(InterestModel):
    """Every moment follows from the mean and covariance of y(t), which is all that the models differ in."""

    @abstractmethod
    def accumulated_mean(self, times: Floats) -> Floats:
        """E[y(t)]."""

    @abstractmethod
    def accumulated_variance(self, times: Floats) -> Floats:
        """Var(y(t))."""

    @abstractmethod
    def accumulated_covariance(self, times: Floats) -> Floats:
        """Cov(y(s), y(t)), with a row and a column for each time."""

    @abstractmethod
    def _deviations(self, times: Floats, paths: int, rng: np.random.Generator) -> Floats:
        """Draws of y(t) − E[y(t)] at increasing times: (paths, len(times))."""

    def _discount_moment(self, times: Floats, order: float) -> Floats:
        return np.exp(order * (order * self.accumulated_variance(times) / 2 - self.accumulated_mean(times)))

    def _covariance(self, times: Floats) -> Floats:
        expected = self.expected_discount(times)
        return np.expm1(self.accumulated_covariance(times)) * np.outer(expected, expected)

    def _sample(self, times: Floats, paths: int, rng: np.random.Generator) -> Floats:
        factors = self._deviations(times, paths, rng)
        np.subtract(-self.accumulated_mean(times), factors, out=factors)
        return np.exp(factors, out=factors)

    def _present_value_moment(self, times: Floats, amounts: Floats, order: int) -> float:
        if len(times) ** order > _MOST_TERMS or max(len(times), 2) ** (order - 3) > _MOST_PRODUCTS:
            raise ValueError(
                f"The exact moment of order {order} of {len(times)} payments has too many terms. "
                "Ask for a lower order, or estimate it from sampled paths."
            )
        links = np.exp(self.accumulated_covariance(times))
        return _sum_over_tuples(amounts * self.expected_discount(times), links, order)


def _sum_over_tuples(values: Floats, links: Floats, order: int) -> float:
    """Σ, over every tuple of `order` payments, of their values times the link of each pair among them."""
    if order == 2:
        return float(values @ links @ values)
    given_first = links * values
    if order == 3:
        return values @ np.einsum("ij,ij->i", given_first @ links, given_first)
    return values @ np.array([_sum_over_tuples(row, links, order - 1) for row in given_first])


class NormalForce(GaussianModel):
    """A white-noise force of interest: y(t) has mean ∫mu and variance ∫sigma².

    `mu` and `sigma` are numbers, or lists by year whose last entry repeats.
    """

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu = checked_numbers(mu, "mu")
        self.sigma = checked_non_negative(sigma, "sigma")

    @property
    def is_random(self) -> bool:
        return bool(self.sigma.any())

    def accumulated_mean(self, times: Floats) -> Floats:
        return accumulate_yearly(self.mu, times)

    def accumulated_variance(self, times: Floats) -> Floats:
        return accumulate_yearly(self.sigma**2, times)

    def accumulated_covariance(self, times: Floats) -> Floats:
        variance = self.accumulated_variance(times)
        return np.minimum.outer(variance, variance)

    def _deviations(self, times: Floats, paths: int, rng: np.random.Generator) -> Floats:
        steps = rng.standard_normal((paths, len(times)))
        steps *= np.sqrt(np.diff(self.accumulated_variance(times), prepend=0).clip(min=0))
        return np.cumsum(steps, axis=1, out=steps)
