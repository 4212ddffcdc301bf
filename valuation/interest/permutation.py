"""Past returns, repeated in a random order (Omar, 2008)."""

import math
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Flags, Floats, Integers
from valuation.interest.model import InterestModel, accumulate_yearly, forces_of
from valuation.interest.orders import MOST_NUMBERS, factorise, mean_over_orders


class Permutation(InterestModel):
    """Every order of n yearly returns is equally likely; each later block of n years is a fresh order.

    A whole block discounts by the same factor in any order. So v(t) is a fixed trend times a ratio
    that is 1 at the start of each block, and independent from block to block.
    """

    def __init__(self, returns: ArrayLike) -> None:
        self._forces = forces_of(returns, "returns")
        if len(self._forces) > MOST_NUMBERS:
            raise ValueError(f"There are {len(self._forces)} returns, and the most is {MOST_NUMBERS}.")
        self.returns: Floats = np.array(returns, dtype=float, ndmin=1)
        self._ratios = np.exp(self._forces.mean() - self._forces)

    @property
    def is_random(self) -> bool:
        return bool(np.ptp(self._forces) > 0)

    def _trend(self, times: Floats) -> Floats:
        return np.exp(-self._forces.mean() * times)

    def _locate(self, times: Floats) -> tuple[Integers, Integers, Floats]:
        """Each time's block, its year within it, and each ratio to the power of its part year."""
        whole = times.astype(np.int64)
        block, year = np.divmod(whole, len(self._ratios))
        return block, year, self._ratios ** (times - whole)[:, None]

    def _year_weights(self, order: float) -> Floats:
        """[k, i]: E[(the ratio after k years)^order, and return i comes next]."""
        count = len(self._ratios)
        return mean_over_orders(self._ratios, [order], [np.eye(count)], count)[1]

    def _starts_block(self, times: Floats) -> Flags:
        return times % len(self._ratios) == 0

    def _ratio_moment(self, times: Floats, order: float) -> Floats:
        _, year, part_year = self._locate(times)
        moments = (self._year_weights(order)[year] * part_year**order).sum(axis=1)
        return np.where(self._starts_block(times), 1, moments)

    def _discount_moment(self, times: Floats, order: float) -> Floats:
        return self._trend(order * times) * self._ratio_moment(times, order)

    def _covariance(self, times: Floats) -> Floats:
        block, year, part_year = self._locate(times)
        places = int(year.max()) + 1
        coefficients, basis = factorise(part_year)
        years, means = mean_over_orders(self._ratios, [1, 1], [basis, basis], places)
        by_years = np.zeros((places, places, len(basis), len(basis)))
        by_years[years[:, 0], years[:, 1]] = means
        by_years += by_years.transpose(1, 0, 3, 2).copy()
        same = np.arange(places)
        by_years[same, same] = np.einsum("ki,ai,bi->kab", self._year_weights(2)[:places], basis, basis)

        expected, trend = self._ratio_moment(times, 1), self._trend(times)
        uncertain = ~self._starts_block(times)
        covariance = np.zeros((len(times), len(times)))
        for this_block, this_year in set(zip(block.tolist(), year.tolist(), strict=True)):
            columns = np.flatnonzero(uncertain & (block == this_block))
            rows = columns[year[columns] == this_year]
            to_columns = np.einsum("tab,tb->at", by_years[this_year, year[columns]], coefficients[columns])
            products = coefficients[rows] @ to_columns
            covariance[np.ix_(rows, columns)] = products - np.outer(expected[rows], expected[columns])
        return (covariance + covariance.T) * np.outer(trend, trend / 2)

    def _sample(self, times: Floats, paths: int, rng: np.random.Generator) -> Floats:
        blocks = math.ceil(times[-1] / len(self._forces))
        orders = rng.permuted(np.tile(-self._forces, (paths, blocks, 1)), axis=2)
        factors = accumulate_yearly(orders.reshape(paths, blocks * len(self._forces)), times)
        return np.exp(factors, out=factors)

    def _present_value_moment(self, times: Floats, amounts: Floats, order: int) -> float:
        block, year, part_year = self._locate(times)
        values = (amounts * self._trend(times))[:, None] * part_year
        so_far = [1.0] + [0.0] * order
        for this_block in np.unique(block):
            inside = block == this_block
            by_year = np.zeros((year[inside].max() + 1, len(self._ratios)))
            np.add.at(by_year, year[inside], values[inside])
            # The highest power goes first, so that one with too many terms is refused at once.
            added = [1.0, *reversed([self._block_moment(by_year, power) for power in range(order, 0, -1)])]
            so_far = [
                sum(math.comb(power, k) * so_far[k] * added[power - k] for k in range(power + 1))
                for power in range(order + 1)
            ]
        return so_far[order]

    def _block_moment(self, by_year: Floats, order: int) -> float:
        """A moment of one block's present value.

        `by_year[k, i]` is the value of year k's payments at the year's start, if it earns return i.
        The power of the sum is expanded by how many of its factors fall in each of their distinct years.
        """
        total = 0.0
        for marks in range(min(order, len(by_year)), 0, -1):
            for cuts in combinations(range(1, order), marks - 1):
                powers = np.diff([0, *cuts, order]).tolist()
                coefficients, bases = zip(*(factorise(by_year**power) for power in powers), strict=True)
                years, means = mean_over_orders(self._ratios, powers, bases, len(by_year))
                for mark in range(marks):
                    means = np.einsum("sa...,sa->s...", means, coefficients[mark][years[:, mark]])
                total += math.factorial(order) / math.prod(map(math.factorial, powers)) * means.sum()
        return total
