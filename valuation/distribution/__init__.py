"""Distributions of present values: simulated, by Parker's recursion, and bounded."""

from valuation.distribution.comonotonic import comonotonic_lower, comonotonic_upper
from valuation.distribution.interface import Distribution
from valuation.distribution.lifetime import lifetime_distribution, lifetime_upper_bound
from valuation.distribution.moments import parker_correlations, third_moment
from valuation.distribution.pooled import limiting
from valuation.distribution.recursion import parker
from valuation.distribution.two_moments import chebyshev, normal_approximation

__all__ = [
    "Distribution",
    "chebyshev",
    "comonotonic_lower",
    "comonotonic_upper",
    "lifetime_distribution",
    "lifetime_upper_bound",
    "limiting",
    "normal_approximation",
    "parker",
    "parker_correlations",
    "third_moment",
]
