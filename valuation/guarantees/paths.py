"""Risk-neutral paths, as departures from the one on which everything earns the forward rates.

They are held apart from the curve, so that a stress of the curve keeps the same departures.
"""

import math
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from valuation.arrays import Floats
from valuation.compiled import kernel
from valuation.guarantees.brownian import monthly_shocks
from valuation.interest.short_rate import HullWhite
from valuation.lanes import LANES
from valuation.limits import MONTHS

_LEAST_BATCHES, _SUPPLIED_BATCHES = 16, 32
_LARGEST_BATCH = 2048
_SMALLEST_LOT = 512
_FINER_STREAM = 0x66696E65


class Lot(NamedTuple):
    """Whole batches side by side, shaped (month from 0, path). Both series start at 1, and should keep a mean of 1."""

    relative_discount: Floats
    """The path's discount factor over the curve's."""
    discounted_fund: Floats


class Paths(ABC):
    """Equally likely paths in independent batches, whose spread gives the standard errors."""

    count: int
    batches: int
    lots: int
    """Small batches are handled several at a time."""
    months: int
    """How far they go."""
    has_random_rates: bool
    finer: "Paths | None" = None
    """More paths in as many batches, for a policy that these leave imprecise."""

    @abstractmethod
    def lot(self, number: int, months: int) -> Lot:
        """To the end of `months`, which makes no difference to the earlier ones."""


class SimulatedPaths(Paths):
    """Lognormal funds that earn a Hull-White short rate, whose `sigma` is 0 for a known curve.

    `simulations` is rounded up to whole batches.
    """

    months = MONTHS

    def __init__(
        self,
        volatility: float,
        simulations: int,
        seed: int,
        mean_reversion: float = 0.0,
        sigma: float = 0.0,
        correlation: float = 0.0,
    ) -> None:
        self._volatility, self._stream, self._correlation = volatility, [seed], correlation
        self._rates = HullWhite(0.0, mean_reversion, sigma)
        size = 1 << max(simulations // _LEAST_BATCHES, LANES).bit_length() - 1
        self._size = min(size, _LARGEST_BATCH)
        self._together = max(_SMALLEST_LOT // self._size, 1)
        self.lots = math.ceil(max(simulations / self._size, _LEAST_BATCHES) / self._together)
        self.batches = self.lots * self._together
        self.count, self.has_random_rates = self.batches * self._size, sigma > 0

    def refined(self, times: int) -> Self:
        """With so many sets of `finer` paths. Each has four times as many as the last, and draws of its own."""
        found = copy(self)
        if times:
            finer = copy(self)
            finer._size, finer.count = 4 * self._size, 4 * self.count
            finer._stream = [*self._stream, _FINER_STREAM]
            finer._together, finer.lots = 1, self.batches
            found.finer = finer.refined(times - 1)
        return found

    def lot(self, number: int, months: int) -> Lot:
        motions = (3, 2) if self.has_random_rates else (1, 1)
        shocks = monthly_shocks(*motions, months, self._together, self._size, [*self._stream, number])
        logs, monthly = np.zeros((2, months + 1, shocks.shape[2])), self._volatility / math.sqrt(12)
        _add_up(shocks[0], monthly, logs[1])
        if self.has_random_rates:
            of_rates = self._correlation * shocks[0] + math.sqrt(1 - self._correlation**2) * shocks[1]
            variances = self._rates.accumulated_variance(np.arange(1, months + 1) / 12)
            logs[0, 1:] = (
                -self._rates.deviations_driven_by(of_rates, shocks[2], 1 / 12) - variances[:, None] / 2
            )
        np.exp(logs[1], out=logs[1])
        return Lot(np.exp(logs[0]) if self.has_random_rates else logs[0] + 1, logs[1])

    def law_of_log_returns(self, months: int, of_funds: bool) -> tuple[Floats, Floats]:
        """Of each month's log return on the funds, or else on cash, less the forward rate's. They are jointly normal.

        Their means are shaped (end, month), with each path weighted by its discount factor at the month `end`.
        Their covariance is shaped (month, month).
        """
        times, volatility = np.arange(months + 1) / 12, self._volatility * of_funds
        of_rates = self._rates.accumulated_covariance(times)
        crossed = volatility * self._correlation * self._rates.covariance_with_driver(times)
        means = (np.diagonal(of_rates) - volatility**2 * times) / 2 - (of_rates + crossed)
        accumulated = of_rates + crossed + crossed.T + volatility**2 * np.minimum.outer(times, times)
        return np.diff(means, axis=1), np.diff(np.diff(accumulated, axis=0), axis=1)


@kernel
def _add_up(shocks: Floats, volatility: float, logs: Floats) -> None:
    """The logarithm of a lognormal martingale, by (month from 0, path)."""
    for month in range(len(shocks)):
        for path in range(shocks.shape[1]):
            logs[month + 1, path] = logs[month, path] + (volatility * shocks[month, path] - volatility**2 / 2)


class SuppliedPaths(Paths):
    """A scenario generator's. Its arrays are shaped (path, month from 1), and `curve` is by month from 1."""

    has_random_rates = True

    def __init__(self, fund_returns: Floats, discount_factors: Floats, curve: Floats) -> None:
        self.count, self.months = fund_returns.shape
        self.lots = self.batches = min(self.count, _SUPPLIED_BATCHES)
        series = discount_factors / curve, discount_factors * np.cumprod(1 + fund_returns, axis=1)
        self._whole = [np.vstack([np.ones(self.count), each.T]) for each in series]

    def lot(self, number: int, months: int) -> Lot:
        first, stop = (self.count * each // self.batches for each in (number, number + 1))
        return Lot(*(each[: months + 1, first:stop] for each in self._whole))


@dataclass(frozen=True)
class Estimate:
    """Means over the paths."""

    mean: Floats
    spread: Floats
    """With a last axis by batch. The spreads of figures on the same paths add, where their errors do not."""

    @classmethod
    def of(cls, sums: Floats, counts: Floats) -> "Estimate":
        """From each batch's sum, along the last axis, and its number of paths."""
        mean = sums.sum(axis=-1) / counts.sum()
        unbiased = math.sqrt(len(counts) / (len(counts) - 1))
        return cls(mean, (sums - mean[..., None] * counts) * (unbiased / counts.sum()))


def standard_error(spread: Floats) -> Floats:
    return np.sqrt((spread**2).sum(axis=-1))


def martingale_gaps(paths: Paths, months: int) -> tuple[Floats, Floats]:
    """How far the mean of each of a `Lot`'s series is from 1, and its standard error: (series, month from 0).

    That error takes the paths as independent. A few batches would understate it, since the series are so skewed.
    """
    means, squares = np.zeros((2, 2, months + 1))
    for number in range(paths.lots):
        gaps = np.array(paths.lot(number, months)) - 1
        means += gaps.sum(axis=2) / paths.count
        squares += (gaps**2).sum(axis=2) / paths.count
    return means, np.sqrt(np.maximum(squares - means**2, 0) / (paths.count - 1))
