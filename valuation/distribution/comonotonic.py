"""Convex bounds on a present value (Kaas, Dhaene and Goovaerts, 2000), for flows of either sign."""

import math

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.distribution.empirical import Empirical, point_mass
from valuation.distribution.interface import Distribution
from valuation.distribution.methods import require_gaussian
from valuation.distribution.tabulated import FunctionOfNormal
from valuation.interest import InterestModel
from valuation.interest.model import finite, merged_flows

_REACH = 8.5
"""Standard deviations beyond which the normal variable has no weight in double precision."""

_MOST_CELLS = 1_000_000


def comonotonic_upper(times: ArrayLike, flows: ArrayLike, model: InterestModel) -> Distribution:
    """Σ flows·v(times) with every term at the same quantile of its own law: the riskiest dependence."""
    when, amounts = merged_flows(times, flows)
    return upper_bound_of_mixture(np.ones(1), when, amounts[None, :], model)


def comonotonic_lower(times: ArrayLike, flows: ArrayLike, model: InterestModel) -> Distribution:
    """The mean of Σ flows·v(times), given its first-order term in the accumulated force."""
    when, amounts = merged_flows(times, flows)
    values = amounts * model.expected_discount(when)
    if not (model.is_random and values.any()):
        return point_mass(values.sum())
    direction = values / np.abs(values).max()
    covariances = require_gaussian("comonotonic_lower", model).accumulated_covariance(when) @ direction
    variance = direction @ covariances
    loadings = covariances / math.sqrt(variance) if variance > 0 else np.zeros(len(when))
    return _sum_of_lognormals(np.ones(1), values[None, :], loadings, when)


def upper_bound_of_mixture(
    probabilities: Floats, times: Floats, flows: Floats, model: InterestModel
) -> Distribution:
    """The comonotonic bound of each outcome's `flows[outcome, time]`, mixed."""
    values = flows * model.expected_discount(times)
    if not model.is_random:
        return Empirical(values.sum(axis=1), probabilities)
    spread = np.sqrt(require_gaussian("comonotonic_upper", model).accumulated_variance(times))
    # An outgo is worst where interest is low, and an income where it is high.
    by_sign = np.hstack([values.clip(min=0), values.clip(max=0)])
    return _sum_of_lognormals(probabilities, by_sign, np.concatenate([spread, -spread]), times)


def _sum_of_lognormals(
    probabilities: Floats, values: Floats, loadings: Floats, times: Floats
) -> Distribution:
    """The law of Σ_k values[outcome, k]·exp(loadings[k]·Z − loadings[k]²/2)."""
    used = values.any(axis=0)
    values, loadings = values[:, used], loadings[used]
    if not loadings.any():
        return Empirical(values.sum(axis=1), probabilities)
    reach = _REACH + np.abs(loadings).max()
    side = int(np.clip(math.sqrt(_MOST_CELLS / len(values)), 48, 256))
    scores = np.linspace(-reach, reach, side * side)

    def tabulate() -> Floats:
        # The exponential factors into a coarse and a fine part, which makes the table a matrix product.
        coarse = np.exp(loadings * (scores[::side, None] - loadings / 2))
        fine = np.exp(np.outer(loadings, scores[:side] - scores[0]))
        table = np.stack([((row * coarse) @ fine).ravel() for row in values * (loadings != 0)])
        return table + (values @ (loadings == 0))[:, None]

    return FunctionOfNormal(scores, finite(tabulate, times), probabilities)
