"""Choosing policies by their own variance, so that the choice does not hang on how a book is cut into parts."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Floats, Integers
from valuation.engine import Basis, Book
from valuation.engine.history import History
from valuation.engine.spread import Spread, own_variances, sum_of_largest

_SAMPLED_POLICIES = 1000
_LEAST_SHARE = 2**-15.5
"""A row with less than this share of the variance is in the crowd. No book of equal rows lands on it."""
_JUMBOS = 100
"""That share is of what this many rows leave, since a jumbo that seldom claims hides no other from the tail."""


@dataclass(frozen=True)
class Rows:
    book: Book
    ids: NDArray[np.object_]
    draws: NDArray[np.uint64]
    """A hash of each id."""
    bounds: Floats
    """No less than each row's insurance variance."""

    def take(self, rows: Any) -> Self:
        return type(self)(self.book.take(rows), self.ids[rows], self.draws[rows], self.bounds[rows])

    def __add__(self, other: Self) -> Self:
        joined = (np.concatenate([getattr(self, n), getattr(other, n)]) for n in ("ids", "draws", "bounds"))
        return type(self)(Book.join([self.book, other.book]), *joined)


@dataclass(frozen=True)
class Shortlist:
    """What the simulation needs of a book. Those of its parts add up to it."""

    variance: float
    """The insurance variance."""
    crowd: float
    """No more than is left of that without any `_JUMBOS` rows."""
    candidates: Rows
    """Every row that may stand out from the crowd."""
    sample: Rows
    """Drawn by their ids, to stand for the crowd."""

    @classmethod
    def of(cls, book: Book, ids: Any, draws: NDArray[np.uint64], spread: Spread) -> Self:
        """`ids` need only have `take`."""
        bounds = spread.bounds()
        crowd = max(spread.variance - min(spread.most_in(_JUMBOS), sum_of_largest(bounds, _JUMBOS)), 0.0)
        listed = (
            Rows(book.take(rows), np.asarray(ids.take(rows), dtype=object), draws[rows], bounds[rows])
            for rows in (_may_stand_out(bounds, crowd), _sampled(draws))
        )
        return cls(spread.variance, crowd, *listed)

    def __add__(self, other: Self) -> Self:
        crowd, candidates = self.crowd + other.crowd, self.candidates + other.candidates
        sample = self.sample + other.sample
        return type(self)(
            self.variance + other.variance,
            crowd,
            candidates.take(_may_stand_out(candidates.bounds, crowd)),
            sample.take(_sampled(sample.draws)),
        )

    def standing_out(self, basis: Basis, history: History, most: int) -> tuple[Rows, Floats]:
        """The rows with the largest variance, in order; and that of one of each one's policies."""
        own = own_variances(self.candidates.book, basis, history)
        totals = self.candidates.book.count * own
        sizes = rounded(totals)
        jumbos = sum_of_largest(totals[sizes > _LEAST_SHARE * self.variance], _JUMBOS)
        # Ties go to the highest draws, which leaves the sample to stand for the others.
        order = np.lexsort((~self.candidates.draws, -sizes))[:most]
        rows = order[sizes[order] > _LEAST_SHARE * max(self.variance - jumbos, 0)]
        return self.candidates.take(rows), own[rows]


def rounded(values: Floats) -> Floats:
    """To a few digits, so that equal policies tie."""
    digits, exponents = np.frexp(values)
    return np.ldexp(np.round(digits * 4096) / 4096, exponents)


def _may_stand_out(bounds: Floats, crowd: float) -> Integers:
    return np.flatnonzero(bounds > 0.99 * _LEAST_SHARE * crowd)


def _sampled(draws: NDArray[np.uint64]) -> Integers:
    rows = (
        np.argpartition(draws, _SAMPLED_POLICIES) if len(draws) > _SAMPLED_POLICIES else np.arange(len(draws))
    )
    return rows[np.argsort(draws[rows[:_SAMPLED_POLICIES]], kind="stable")]
