"""Parker's recursion (1994) for the law of a present value.

It adds one year's flow at a time, and treats the accumulated force y as a Markov chain. Given this year's
standardised force u, the sum so far is last year's sum plus a known amount, and last year's u is normal.

Each law given u is held as the normal score of its distribution function, on a grid that is centred and
scaled for that u. That is nearly a plane, so a small grid with cubic interpolation is accurate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats, Integers
from valuation.distribution.comonotonic import comonotonic_upper
from valuation.distribution.interface import Distribution
from valuation.distribution.methods import require_gaussian
from valuation.distribution.standard_normal import normal_cdf, normal_density, normal_quantile
from valuation.distribution.tabulated import FunctionOfNormal
from valuation.interest import InterestModel
from valuation.interest.model import finite, merged_flows

_FORCES = np.linspace(-8, 8, 41)
_SPACING = 0.1
"""Of the grid of sums, in asinh(standard deviations)."""

_MOST_SCORE = 7.5
_NODE_REACH = 6.5


class _Conditional(NamedTuple):
    """The law of the sum so far, given u.

    Its centre is Σ medians·exp(loadings·u), and its scale the standard deviation of its first-order term.
    """

    medians: Floats
    loadings: Floats
    covariance: Floats
    """Of the years' accumulated forces, given u."""

    def centre_and_scale(self, forces: Floats) -> tuple[Floats, Floats]:
        terms = self.medians * np.exp(forces[..., None] * self.loadings)
        variance = np.einsum("...k,...k->...", terms @ self.covariance, terms)
        return terms.sum(axis=-1), np.sqrt(variance.clip(min=0)) + 1e-12 * np.abs(terms).sum(axis=-1)


def parker(times: ArrayLike, flows: ArrayLike, model: InterestModel) -> Distribution:
    """The law of Σ flows·v(times). Each year's flows move to one date, keeping their expected value."""
    when, amounts = merged_flows(times, flows)
    if not model.is_random:
        return comonotonic_upper(when, amounts, model)
    gaussian = require_gaussian("parker", model)
    values = amounts * model.expected_discount(when)
    uncertain = gaussian.accumulated_variance(when) > 0
    dates, yearly = _carry_to_years(when[uncertain], values[uncertain])
    certain = values[~uncertain].sum()
    if np.count_nonzero(yearly) <= 1:
        # One lognormal term is its own bound.
        carried = yearly / model.expected_discount(dates)
        return comonotonic_upper([0, *dates], [certain, *carried], model)
    size = np.abs(yearly).max()
    scores, sums = finite(lambda: _recurse(yearly / size, gaussian.accumulated_covariance(dates)), when)
    return FunctionOfNormal(scores, certain + size * sums[None, :], np.ones(1))


def _carry_to_years(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """A date and a present value for each year from the first with a flow to the last.

    The date is the mean time of the year's flows, by size, or else the year's end.
    """
    year = np.ceil(times - 1e-9).astype(np.int64).clip(min=1)
    totals, sizes = np.bincount(year, values), np.bincount(year, np.abs(values))
    dates = np.arange(len(totals), dtype=float)
    np.divide(np.bincount(year, np.abs(values) * times), sizes, out=dates, where=sizes > 0)
    paying = np.flatnonzero(totals)
    span = slice(paying[0], paying[-1] + 1) if len(paying) else slice(0)
    return dates[span], totals[span].astype(float)


def _recurse(values: Floats, covariance: Floats) -> Floats:
    """Normal scores, and the quantiles of the sum at them, as two rows."""
    spread = np.sqrt(covariance.diagonal())
    adjacent = (covariance.diagonal(1) / spread[:-1] / spread[1:]).clip(-1, 1)
    medians = values * np.exp(-(spread**2) / 2)
    chain = np.eye(len(values))
    for year, correlation in enumerate(adjacent, 1):
        chain[year, :year] = chain[:year, year] = chain[year - 1, :year] * correlation
    chain *= np.outer(spread, spread)

    def given(year: int) -> _Conditional:
        past = slice(year + 1)
        loadings = chain[year, past] / spread[year]
        return _Conditional(medians[past], loadings, chain[past, past] - np.outer(loadings, loadings))

    reach = min(3.2 + 3 * spread.max(), 14)
    grid = np.arange(-math.ceil(reach / _SPACING), math.ceil(reach / _SPACING) + 1) * _SPACING
    scores = np.tile(np.sinh(grid).clip(-_MOST_SCORE, _MOST_SCORE), (len(_FORCES), 1))
    law = given(0)
    for year, correlation in enumerate(adjacent, 1):
        earlier, law = law, given(year)
        centre, scale = law.centre_and_scale(_FORCES)
        before = centre - medians[year] * np.exp(spread[year] * _FORCES)
        sums = before[:, None] + scale[:, None] * np.sinh(grid)
        scores = _mix(earlier, scores, grid, _FORCES, correlation, sums, most_nodes=151)

    # Forgetting the last force is one more step, with no correlation.
    centre, scale = _Conditional(medians, np.zeros(len(values)), chain).centre_and_scale(np.zeros(1))
    sums = centre + scale * np.sinh(np.linspace(-reach - spread.max(), reach + spread.max(), 2001))
    final = _mix(law, scores, grid, np.zeros(1), 0, sums[None, :], most_nodes=601)[0]
    final = np.maximum.accumulate(final)
    rising = np.diff(final) > 1e-9
    kept = np.append(rising, False) | np.append(False, rising)
    distinct, first = np.unique(final[kept], return_index=True)
    return np.stack([distinct, sums[kept][first]])


def _mix(
    law: _Conditional,
    scores: Floats,
    grid: Floats,
    forces: Floats,
    correlation: float,
    sums: Floats,
    most_nodes: int,
) -> Floats:
    """The normal score of P(last year's sum ≤ sums[i, :]), given that this year's force is forces[i]."""
    innovation = math.sqrt(1 - correlation**2)
    # The quadrature must be fine where the innovation moves the sum by more than the sum's own scale.
    centre, scale = law.centre_and_scale(correlation * forces[:, None] + innovation * np.arange(-3, 4))
    moved = np.abs(np.diff(centre)) / np.maximum(scale[:, 1:], scale[:, :-1])
    needed = _NODE_REACH * math.hypot(1, moved.max()) * (1 if correlation else 4)
    half = math.ceil(min(needed / 1.1, most_nodes // 2))
    nodes = np.linspace(-_NODE_REACH, _NODE_REACH, 2 * half + 1)
    weights = normal_density(nodes) / normal_density(nodes).sum()

    earlier = correlation * forces[:, None] + innovation * nodes
    centre, scale = law.centre_and_scale(earlier)
    # Where even that is too coarse, as after the first year, smooth over the gaps between nodes.
    scale = np.maximum(scale, np.abs(np.gradient(centre, axis=1)) / 2)
    first, shares = _cubic(earlier, _FORCES)
    rows = sum(share[..., None] * scores[first + k] for k, share in enumerate(shares))
    first, shares = _cubic(np.arcsinh((sums[:, None, :] - centre[..., None]) / scale[..., None]), grid)
    first += (np.arange(earlier.size) * len(grid)).reshape(*earlier.shape, 1)
    found = sum(share * np.ravel(rows)[k:].take(first) for k, share in enumerate(shares))
    return normal_quantile((weights @ normal_cdf(found)).clip(0, 1)).clip(-_MOST_SCORE, _MOST_SCORE)


def _cubic(points: Floats, grid: Floats) -> tuple[Integers, list[Floats]]:
    """The first of four nodes of an even grid around each point, and their Lagrange weights."""
    place = ((points - grid[0]) / (grid[1] - grid[0])).clip(0, len(grid) - 1)
    first = (place.astype(np.int64) - 1).clip(0, len(grid) - 4)
    a = place - first
    b, c, d = a - 1, a - 2, a - 3
    low, high = a * b / 2, c * d / 2
    return first, [b * high / -3, a * high, -low * d, low * c / 3]
