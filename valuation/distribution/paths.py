"""The stream of interest paths that every simulation shares."""

import math

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.distribution.even import INTEREST, even_draws
from valuation.distribution.standard_normal import normal_quantile
from valuation.interest import InterestModel, Scenarios
from valuation.interest.gaussian import GaussianModel

CHUNK_PATHS = 1000
_INTEREST_STREAM = 0x696E7472
"""Sets these draws apart from any others that are made from the same seed."""
_MOST_UNEXPLAINED = 1e-4
"""The share of the variance that knots may miss: of any month's discount factor, and of the book's value."""


def chunk_sizes(simulations: int) -> list[int]:
    """The number of paths in each chunk."""
    if simulations < 1:
        raise ValueError(f"simulations must be at least 1, not {simulations}.")
    return [min(CHUNK_PATHS, simulations - first) for first in range(0, simulations, CHUNK_PATHS)]


def path_chunk(model: InterestModel, times: ArrayLike, seed: int, chunk_index: int, size: int) -> Floats:
    """Discount factors, (size, len(times)). The same arguments give the same paths, on any thread."""
    return model.sample(times, size, _stream(seed, chunk_index))


def _stream(seed: int, chunk_index: int) -> np.random.Generator:
    key = np.random.SeedSequence(seed, spawn_key=(_INTEREST_STREAM, chunk_index))
    return np.random.Generator(np.random.SFC64(key))


class Paths:
    """A book's monthly paths, spread evenly over the term that is of first order in the value of its `flows`.

    A path is held at some *knots*, as its ratio to the expected discount factors. That is linear between them.
    """

    def __init__(self, model: InterestModel, flows: Floats, simulations: int, seed: int) -> None:
        self.model, self.simulations, self.seed, self.sizes = (
            model,
            simulations,
            seed,
            chunk_sizes(simulations),
        )
        self._times = np.arange(len(flows)) / 12
        self.discount, self.covariance = model.expected_discount(self._times), model.covariance(self._times)
        self.is_random = bool(self.covariance.any())
        self._set_knots(np.arange(len(flows) if self.is_random else 1))
        if self.is_random and isinstance(model, Scenarios):
            self._by_loss = np.argsort(
                model.present_values(self._times, flows).astype(np.float32), kind="stable"
            )
        elif self.is_random and isinstance(model, GaussianModel):
            self._thin_out(flows * self.discount)
            self._weights = self.carried(flows)
            self._loadings = model.accumulated_covariance(self._times[self._knots]) @ self._weights
            sd = math.sqrt(max(float(self._weights @ self._loadings), 0.0)) or np.inf
            self._weights, self._loadings = self._weights / sd, self._loadings / sd

    def _set_knots(self, knots: Integers) -> None:
        months = np.arange(len(self._times))
        self._knots, self._before = knots, np.searchsorted(knots, months, side="right") - 1
        self._after = np.minimum(self._before + 1, len(knots) - 1)
        gaps = knots[self._after] - knots[self._before]
        self._shares = np.where(gaps > 0, (months - knots[self._before]) / np.maximum(gaps, 1), 0.0)

    def _thin_out(self, values: Floats) -> None:
        """Take as few knots as lose nothing that matters. A rough model, such as white noise, keeps every month."""
        months = np.arange(len(values))
        scale = np.where(self.discount > 0, self.discount, np.inf)
        ratios = self.covariance / scale / scale[:, None]
        for widest in (12, 6, 3):
            gaps = np.minimum(np.array([1, 2, 3, 6, 12])[np.searchsorted([30, 48, 96, 180], months)], widest)
            self._set_knots(np.flatnonzero((months % gaps == 0) | (months == months[-1])))
            terms: list[tuple[Integers, Floats]] = [
                (months, np.ones(len(months))),
                (self._knots[self._before], self._shares - 1),
                (self._knots[self._after], -self._shares),
            ]
            own = sum(a * b * ratios[rows, columns] for rows, a in terms for columns, b in terms)
            missed = values.copy()
            missed[self._knots] -= self._carried_values(values)
            least = _MOST_UNEXPLAINED * (values @ ratios @ values)
            if (own <= _MOST_UNEXPLAINED * ratios.diagonal()).all() and missed @ ratios @ missed <= least:
                return
        self._set_knots(months)

    def carried(self, flows: Floats) -> Floats:
        """From (..., month) to (..., knot): the weights on a path's ratios that give the flows' value on it."""
        return self._carried_values(flows * self.discount)

    def _carried_values(self, values: Floats) -> Floats:
        found = np.add.reduceat(values * (1 - self._shares), self._knots, axis=-1)
        found[..., 1:] += np.add.reduceat(values * self._shares, self._knots, axis=-1)[..., :-1]
        return found

    def numbers(self, chunk: int) -> Integers:
        """Those of a chunk's simulations."""
        return chunk * CHUNK_PATHS + np.arange(self.sizes[chunk])

    def ratios(self, chunk: int) -> Floats:
        """(path, knot)."""
        model, times, size = self.model, self._times[self._knots], self.sizes[chunk]
        if not self.is_random:
            return np.ones((size, 1))
        levels = even_draws(self.seed, INTEREST, self.numbers(chunk))
        if isinstance(model, Scenarios):
            places = np.searchsorted(np.cumsum(model.weights[self._by_loss])[:-1], levels)
            drawn, position = np.unique(self._by_loss[places], return_inverse=True)
            return (Scenarios(model.rates[drawn]).discount_factors(times) / self.discount)[position]
        if not isinstance(model, GaussianModel):
            return path_chunk(model, times, self.seed, chunk, size) / self.discount
        forces = model._deviations(times, size, _stream(self.seed, chunk))
        forces += np.outer(normal_quantile(levels) - forces @ self._weights, self._loadings)
        np.subtract(-model.accumulated_variance(times) / 2, forces, out=forces)
        return np.exp(forces, out=forces)

    def discount_factors(self, ratios: Floats, months: int) -> Floats:
        """(path, month), for the first so many months."""
        factors = np.empty((len(ratios), months))
        _interpolate(
            np.ascontiguousarray(ratios), self._before, self._after, self._shares, self.discount, factors
        )
        return factors


@kernel
def _interpolate(
    ratios: Floats, before: Integers, after: Integers, shares: Floats, discount: Floats, factors: Floats
) -> None:
    for path in range(len(factors)):
        for month in range(factors.shape[1]):
            low, high = ratios[path, np.uint64(before[month])], ratios[path, np.uint64(after[month])]
            factors[path, month] = discount[month] * (low + shares[month] * (high - low))
