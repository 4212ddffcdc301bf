"""Choosing policies by their own variance, so that the choice does not hang on how a book is cut into parts.

A row is chosen where its variance is above some bar times a uniform draw, which is a hash of its id. So every large
row is chosen, and a small one with a chance in proportion to its variance.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Flags, Floats, Integers
from valuation.distribution.work import Work, pieces_of
from valuation.engine import Basis, Book
from valuation.engine.history import History
from valuation.engine.spread import Spread, own_variances, sum_of_largest

LARGEST_SAMPLE = 2**14
RISKIEST_ROWS = 20
_KEPT_WHOLE = 4096
"""A book of no more rows is never thinned."""
_JUMBOS = 100
"""The *crowd* is what this many rows leave, since a jumbo that seldom claims hides no other from the tail."""
_OFF_ROUND = 1.0123
"""So that no book of equal rows lands on a bar."""
_USUAL_SAMPLE = 1024


@dataclass(frozen=True)
class Rows:
    book: Book
    ids: NDArray[np.object_]
    groups: NDArray[np.object_]
    draws: NDArray[np.uint64]
    """A hash of each id."""
    figures: Floats
    """What each row was chosen by."""

    def take(self, rows: Any) -> Self:
        arrays = (getattr(self, each.name)[rows] for each in fields(self)[1:])
        return type(self)(self.book.take(rows), *arrays)

    def __add__(self, other: Self) -> Self:
        arrays = (np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)[1:])
        return type(self)(Book.join([self.book, other.book]), *arrays)


@dataclass(frozen=True)
class Names:
    """Of all a batch's rows."""

    ids: Any
    """They need only have `take`."""
    groups: Any
    """Likewise: what the book's `group` numbers stand for."""
    draws: NDArray[np.uint64]

    def rows(self, book: Book, rows: Integers, figures: Floats) -> Rows:
        ids, groups = self.ids.take(rows), self.groups.take(book.column("group")[rows])
        named = np.asarray(ids, dtype=object), np.asarray(groups, dtype=object)
        return Rows(book.take(rows).replace(group=0), *named, self.draws[rows], figures[rows])


def uniform(draws: NDArray[np.uint64]) -> Floats:
    return ((draws >> np.uint64(12)).view(np.int64) + 0.5) / 2.0**52


@dataclass(frozen=True)
class Shortlist:
    """What the distribution needs of a book. Those of its parts add up to it."""

    variance: float
    """The insurance variance, on the best estimate."""
    crowd: float
    """No more than is left of that without any `_JUMBOS` rows."""
    rows: int
    candidates: Rows
    """Every row that a sample may need. Its figure is no less than its variance."""

    @classmethod
    def of(cls, book: Book, names: Names, spread: Spread) -> Self:
        bounds = spread.bounds()
        crowd = max(spread.variance - min(spread.most_in(_JUMBOS), sum_of_largest(bounds, _JUMBOS)), 0.0)
        kept = _may_be_chosen(bounds, names.draws, crowd, len(book))
        return cls(spread.variance, crowd, len(book), names.rows(book, kept, bounds))

    def __add__(self, other: Self) -> Self:
        crowd, rows, both = (
            self.crowd + other.crowd,
            self.rows + other.rows,
            self.candidates + other.candidates,
        )
        kept = _may_be_chosen(both.figures, both.draws, crowd, rows)
        return type(self)(self.variance + other.variance, crowd, rows, both.take(kept))


def _may_be_chosen(bounds: Floats, draws: NDArray[np.uint64], crowd: float, rows: int) -> Integers:
    return np.flatnonzero(bounds > uniform(draws) * (crowd / LARGEST_SAMPLE * (rows > _KEPT_WHOLE)))


@dataclass(frozen=True)
class Sample:
    """Rows that stand for a whole book's insurance risk, in order of their variance."""

    rows: Rows
    variances: Floats
    """E[Var(L | interest)] for one of each row's policies."""
    chances: Floats
    """With which each row was chosen."""
    variance: float
    crowd: float
    riskiest: int
    """So many of the first rows are known to be the book's riskiest."""

    @cached_property
    def copies(self) -> Floats:
        """How many policies each row stands for. Together they have the book's variance."""
        return self.reweighted(np.ones(len(self.chances)))

    def reweighted(self, factors: Floats) -> Floats:
        """As `copies`, with `factors` on the rows that stand for others."""
        counts, is_drawn = self.rows.book.column("count").astype(float), self.chances < 1
        drawn = np.where(is_drawn, counts * factors / self.chances, 0.0)
        left = self.variance - counts[~is_drawn] @ self.variances[~is_drawn]
        if drawn.any() and left > 1e-10 * self.variance:
            drawn *= left / (drawn @ self.variances)
        return np.where(is_drawn, drawn, counts)


class Sampler:
    """It works out a candidate's exact variance only when a choice hangs on it."""

    def __init__(self, shortlist: Shortlist, basis: Basis, history: History, work: Work) -> None:
        self._shortlist, self._basis, self._history, self._work = shortlist, basis, history, work
        self._rows, self._variance = shortlist.candidates, max(shortlist.variance, 0.0)
        self._own, self._draws = np.full(len(self._rows.ids), np.nan), uniform(self._rows.draws)
        self._totals(self._rows.figures > self._draws * shortlist.crowd / _USUAL_SAMPLE)
        self.crowd, earlier = self._variance, np.inf
        while self.crowd < earlier / 2:
            earlier, bar = self.crowd, _OFF_ROUND * self.crowd / _USUAL_SAMPLE
            totals = self._totals(self._rows.figures > 0.99 * bar)
            self.crowd = max(
                self._variance - sum_of_largest(totals[totals > bar], _JUMBOS), 1e-10 * self._variance
            )

    def _totals(self, wanted: Flags) -> Floats:
        """Each row's variance, with its count; or 0 where it has never been `wanted`."""
        new = np.flatnonzero(wanted & np.isnan(self._own))
        book = self._rows.book.take(new)
        pieces = pieces_of(book, 4096)
        found = self._work.map(
            "rank the policies",
            lambda rows: own_variances(book.take(rows), self._basis, self._history),
            pieces,
        )
        for rows, variances in zip(pieces, found, strict=True):
            self._own[new[rows]] = variances
        return np.nan_to_num(self._own) * self._rows.book.column("count")

    def sample(self, size: int) -> Sample:
        """About `size` rows beside the jumbos, or all of a book that has no more than twice as many."""
        bounds, is_whole = self._rows.figures, self._shortlist.rows <= min(2 * size, _KEPT_WHOLE)
        bar = 0.0 if is_whole else _OFF_ROUND * self.crowd / min(size, LARGEST_SAMPLE)
        least = _OFF_ROUND * self.crowd / LARGEST_SAMPLE * (self._shortlist.rows > _KEPT_WHOLE)
        totals = self._totals(bounds > 0.99 * bar * self._draws)
        totals = self._totals(
            bounds > 0.99 * max(least, np.sort(totals)[-RISKIEST_ROWS:].min(initial=np.inf))
        )
        # Ties go to the highest draws, which leaves the lowest to stand for the others.
        order = np.lexsort((~self._rows.draws, -rounded(totals)))
        riskiest = order[totals[order] > least][:RISKIEST_ROWS]
        chances = np.minimum(totals / bar, 1) if bar else (totals > 0).astype(float)
        chances[riskiest] = 1.0
        rows = order[chances[order] > self._draws[order]]
        return Sample(
            self._rows.take(rows), self._own[rows], chances[rows], self._variance, self.crowd, len(riskiest)
        )


def rounded(values: Floats) -> Floats:
    """To a few digits, so that equal policies tie."""
    digits, exponents = np.frexp(values)
    return np.ldexp(np.round(digits * 4096) / 4096, exponents)
