"""Choosing policies by their own variance, so that the choice does not hang on how a book is cut into parts."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Flags, Floats, Integers
from valuation.engine import Basis, Book
from valuation.engine.cells import Cells
from valuation.engine.history import History
from valuation.engine.spread import Spread, own_variances, sum_of_largest

SAMPLED_POLICIES = 1000
"""How many policies, drawn by their ids, stand for those that are not listed."""
_LEAST_SHARE = 2**-15.5
"""A policy with less than this share of the variance is in the crowd. No book of equal policies lands on it."""
_JUMBOS = 100
"""That share is of what this many rows leave, since a jumbo that seldom claims hides no other from the tail."""


@dataclass(frozen=True)
class Shortlist:
    """The policies with the lowest `ranks`, ties going to the lowest `draws`. Shortlists of parts merge exactly."""

    book: Book
    ids: NDArray[np.object_]
    ranks: Floats
    draws: NDArray[np.uint64]

    @staticmethod
    def best(ranks: NDArray[Any], draws: NDArray[np.uint64], size: int) -> Integers:
        """The positions of the first `size`, in order."""
        near = (
            np.flatnonzero(ranks <= np.partition(ranks, size)[size])
            if size < len(ranks)
            else np.arange(len(ranks))
        )
        return near[np.lexsort((draws[near], ranks[near]))[:size]]

    def merged(self, other: Self, size: int) -> Self:
        ids, ranks, draws = (
            np.concatenate([getattr(self, n), getattr(other, n)]) for n in ("ids", "ranks", "draws")
        )
        kept = self.best(ranks, draws, size)
        return type(self)(Book.join([self.book, other.book]).take(kept), ids[kept], ranks[kept], draws[kept])


def rounded(values: Floats) -> Floats:
    """To a few digits, so that equal policies tie."""
    digits, exponents = np.frexp(values)
    return np.ldexp(np.round(digits * 4096) / 4096, exponents)


def riskiest_rows(
    book: Book, cells: list[Cells], basis: Basis, history: History
) -> tuple[float, Integers, Floats]:
    """The insurance variance; every row that could `stand_out` in a book that holds this one; and their ranks."""
    spread = Spread(cells, basis, history)
    bounds = spread.bounds()
    crowd = spread.variance - min(spread.most_in(_JUMBOS), sum_of_largest(book.count * bounds, _JUMBOS))
    rows = np.flatnonzero((bounds > 0.99 * _LEAST_SHARE * max(crowd, 0)) & (book.count >= 1))
    return spread.variance, rows, -rounded(own_variances(book.take(rows), basis, history))


def stand_out(largest: Shortlist, basis: Basis, history: History, variance: float) -> tuple[Flags, Floats]:
    """Which of `largest` are not in the crowd of a book with this insurance variance, and each one's own."""
    own = own_variances(largest.book, basis, history)
    jumbos = (largest.book.count * own)[-largest.ranks > _LEAST_SHARE * variance]
    return -largest.ranks > _LEAST_SHARE * max(variance - sum_of_largest(jumbos, _JUMBOS), 0), own
