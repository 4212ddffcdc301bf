"""A book's variance from what happens to its lives. They are independent, so it adds across policies."""

import math
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import Amounts, Cells, gather_cells
from valuation.engine.history import History
from valuation.engine.numbering import Positions
from valuation.engine.variance import row_variances


class _StandIns(NamedTuple):
    """A variance is quadratic in the scales, so a few rows of them stand for all of a cell's policies."""

    firsts: Integers  # (cell + 1,): its first row
    scales: Floats  # (row, scale)
    variances: Floats  # (row,)


class Spread:
    def __init__(self, cells: list[Cells], basis: Basis, history: History) -> None:
        self._cells, self._rows = cells, [_stand_ins(part, basis, history) for part in cells]
        self.variance = float(sum(rows.variances.sum() for rows in self._rows))
        """E[Var(L | interest)]."""

    def by_group(self, groups: int) -> Floats:
        found = np.zeros(groups)
        for part, rows in zip(self._cells, self._rows, strict=True):
            found += np.bincount(part.groups, np.add.reduceat(rows.variances, rows.firsts[:-1]), groups)
        return found

    def bounds(self) -> Floats:
        """For each row, with its count: no less than its part of the variance, and mostly close to it."""
        found = np.zeros(sum(len(part.of_policy) for part in self._cells))
        for part, rows in zip(self._cells, self._rows, strict=True):
            bounds = np.zeros(len(part.of_policy))
            _bound(part.of_policy, part.amounts, rows, np.zeros(len(part.amounts)), bounds)
            found[slice(None) if part.rows is None else part.rows] = bounds
        return found

    def most_in(self, policies: int) -> float:
        """No set of that many rows holds more of the variance."""
        totals = [np.add.reduceat(rows.variances, rows.firsts[:-1]) for rows in self._rows]
        return sum_of_largest(np.concatenate([[], *totals]), policies)


def sum_of_largest(values: Floats, count: int) -> float:
    return float(np.partition(values, -count)[-count:].sum() if count < len(values) else values.sum())


def own_variances(book: Book, basis: Basis, history: History) -> Floats:
    """E[Var(L | interest)] for one of each row's policies."""
    found = np.zeros(len(book))
    for part in gather_cells(book, basis):
        scales = np.column_stack([*part.amounts[1:], np.ones(len(part.of_policy))])
        own = row_variances(part, basis, history, part.of_policy.astype(np.int64), scales)
        found[slice(None) if part.rows is None else part.rows] = own
    return found


def _stand_ins(cells: Cells, basis: Basis, history: History) -> _StandIns:
    sizes = np.minimum(np.bincount(cells.of_policy, minlength=len(cells.durations)), len(cells.amounts))
    firsts = np.append(0, np.cumsum(sizes))
    scales = np.zeros((firsts[-1], len(cells.amounts)))
    _rotate_in(cells.of_policy, cells.amounts, firsts, np.zeros(len(cells.amounts)), scales)
    of_row = np.repeat(np.arange(len(sizes)), sizes)
    return _StandIns(firsts, scales, row_variances(cells, basis, history, of_row, scales))


@kernel
def _rotate_in(of_policy: Positions, amounts: Amounts, firsts: Integers, row: Floats, rows: Floats) -> None:
    """Givens rotations keep each cell's sum of count × scales × scales′, with no loss of digits."""
    for policy in range(len(of_policy)):
        row[-1] = math.sqrt(amounts[0][policy])
        for index in range(1, len(amounts)):
            row[index - 1] = row[-1] * amounts[index][policy]
        first, stop = firsts[of_policy[policy]], firsts[of_policy[policy] + 1]
        if stop - first < len(amounts):  # a cell with fewer policies than scales just keeps a row for each
            while rows[first, -1] > 0:
                first += 1
            for index in range(len(amounts)):
                rows[first, index] = row[index]
            continue
        for pivot in range(len(amounts)):
            held = rows[first + pivot]
            size = math.sqrt(held[pivot] ** 2 + row[pivot] ** 2)
            if size == np.inf:  # hypot is too slow for every row
                size = math.hypot(held[pivot], row[pivot])
            if size > 0:
                cosine, sine = held[pivot] / size, row[pivot] / size
                for index in range(pivot, len(amounts)):
                    held[index], row[index] = (
                        cosine * held[index] + sine * row[index],
                        cosine * row[index] - sine * held[index],
                    )


@kernel
def _bound(of_policy: Positions, amounts: Amounts, rows: _StandIns, left: Floats, bounds: Floats) -> None:
    """A policy is a mix of its cell's rows, so its standard deviation is at most that mix of theirs."""
    for policy in range(len(of_policy)):
        first, stop, count = (
            rows.firsts[of_policy[policy]],
            rows.firsts[of_policy[policy] + 1],
            amounts[0][policy],
        )
        if count == 0:
            continue
        for row in range(first, stop):
            bounds[policy] += rows.variances[row]
        if stop - first < len(amounts):
            continue
        left[-1], deviation, most = 1.0, 0.0, 1 / math.sqrt(count)
        for index in range(1, len(amounts)):
            left[index - 1] = amounts[index][policy]
        for pivot in range(len(amounts)):
            held = rows.scales[first + pivot]
            # No policy holds more than the whole of a row. A pivot that is only rounding could say otherwise.
            share = min(max(left[pivot] / held[pivot], -most), most) if held[pivot] != 0 else 0.0
            deviation += abs(share) * math.sqrt(max(rows.variances[first + pivot], 0.0))
            for index in range(pivot, len(amounts)):
                left[index] -= share * held[index]
        bounds[policy] = min(bounds[policy], count * deviation**2)
