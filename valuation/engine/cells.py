"""Policies that differ only in their amounts share one projection: a cell. That is exact."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import kernel
from valuation.engine.basis import Basis
from valuation.engine.book import Book, Column
from valuation.engine.layout import DURATION, PER_BENEFIT, PER_POLICY, PER_PREMIUM, Terms
from valuation.engine.schedule import fill_first_year_shares

# In the order of the rows that `layout` names.
_TERMS = (
    *("group", "product", "term", "premium_term", "premium_frequency", "deferment", "guarantee"),
    *("table", "issue_age", "table_2", "issue_age_2", "alive", "issue_year", "duration_months"),
)
_FACTORS = ("mortality_factor", "mortality_factor_2")
_AMOUNTS = ("sum_assured", "annual_premium", "declared_bonus", "fund_value")
_FACTOR_BITS = 6


@dataclass(frozen=True)
class Cells:
    """Cells in an order that puts those of one cohort together, by rising duration."""

    terms: Terms  # (term, cell)
    figures: Floats  # (figure, cell)
    weights: Floats  # (PER_..., cell): count times each amount, summed over the cell's policies
    amounts: tuple[Floats, Floats, Floats]  # each policy's count, benefit scale and premium
    order: Integers  # the policies, cell by cell
    starts: Integers  # where each cell starts in `order`, and where the last ends
    of_policy: NDArray[np.int32]

    def __len__(self) -> int:
        return self.terms.shape[1]


def gather_cells(book: Book, basis: Basis) -> Cells:
    """Sort the book into cells. A policy with bonuses or a fund is a cell of its own."""
    terms = [getattr(book, name) for name in _TERMS] + list(book.decrement_tables)
    factors = [f for name in _FACTORS if np.ndim(f := getattr(book, name)) and len(f) and np.ptp(f)]
    keys = [*terms[:DURATION], *terms[DURATION + 1 :], *map(_bucket, factors), terms[DURATION]]
    order, is_first = _sort(keys, len(book))
    for factor in factors:
        is_first[1:] |= np.diff(factor[order]) != 0

    benefit = book.sum_assured
    alone = np.array([not product.is_linear for product in basis.products])
    if alone.any():
        alone = alone[book.column("product")]
        is_first |= alone[order]
        benefit = np.where(alone, 1.0, benefit)  # their schedules hold whole amounts

    starts = np.append(np.flatnonzero(is_first), len(book))
    firsts = order[starts[:-1]]
    figures = [getattr(book, name) for name in _FACTORS + _AMOUNTS * bool(alone.any())]
    amounts = (_filled(book.count, book), _filled(benefit, book), _filled(book.annual_premium, book))
    of_policy, weights = np.empty(len(book), dtype=np.int32), np.zeros((3, len(firsts)))
    _add_weights(order, starts, *amounts, of_policy, weights)
    return Cells(
        _pick(terms, firsts, np.int32),
        _pick(figures, firsts, np.float64),
        weights,
        amounts,
        order,
        starts,
        of_policy,
    )


def first_year_sums(book: Book, basis: Basis, cells: Cells) -> Floats:
    """Each policy's sum assured in its first year, whichever year the book states it for."""
    shares = np.empty(len(cells))
    fill_first_year_shares(basis.packed.products, cells.terms, shares)
    return book.sum_assured * shares[cells.of_policy]


def _filled(column: Column, book: Book) -> Floats:
    filled = np.ascontiguousarray(np.broadcast_to(column, len(book)), dtype=float)
    filled.flags.writeable = False  # one array type, so one compilation
    return filled


def _pick(columns: list[Column], rows: Integers, dtype: type) -> NDArray[Any]:
    picked: NDArray[Any] = np.empty((len(columns), len(rows)), dtype=dtype)
    for target, column in zip(picked, columns, strict=True):
        target[:] = column[rows] if np.ndim(column) else column
    return picked


def _bucket(factors: Floats) -> Integers:
    """A few bits that bring equal factors together. A clash only costs a repeated projection."""
    bits = np.asarray(factors, dtype=float).view(np.uint64)
    return ((bits * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - _FACTOR_BITS)).view(np.int64)


def _sort(keys: list[Column], size: int) -> tuple[Integers, Flags]:
    """The stable order by these whole-number keys, and where a new combination starts in it."""
    is_first = np.ones(size, dtype=bool)
    ranges = [(key, int(key.min()), int(key.max())) for key in keys if np.ndim(key) and size]
    varying = [(key, low, (high - low).bit_length()) for key, low, high in ranges if high > low]
    row_bits = size.bit_length()
    if row_bits + sum(bits for _, _, bits in varying) > 63:
        order = np.lexsort([key for key, _, _ in reversed(varying)])
        is_first[1:] = np.any([np.diff(key[order]) != 0 for key, _, _ in varying], axis=0)
        return order, is_first
    # One sort of packed integers, with the row in the low bits, is many times faster.
    packed = np.zeros(size, dtype=np.int64)
    for key, low, bits in varying:
        packed <<= bits
        packed += key
        packed -= low
    packed <<= row_bits
    packed |= np.arange(size)
    packed.sort()
    _unpack(packed, row_bits, is_first)
    return packed, is_first


@kernel
def _unpack(packed: Integers, row_bits: int, is_first: Flags) -> None:
    previous = -1
    for position in range(len(packed)):
        key = packed[position] >> row_bits
        is_first[position] = key != previous
        packed[position] -= key << row_bits
        previous = key


@kernel
def _add_weights(
    order: Integers,
    starts: Integers,
    count: Floats,
    benefit: Floats,
    premium: Floats,
    of_policy: NDArray[np.int32],
    weights: Floats,
) -> None:
    for cell in range(len(starts) - 1):
        for position in range(starts[cell], starts[cell + 1]):
            of_policy[order[position]] = cell
    for row in range(len(of_policy)):
        cell = of_policy[row]
        weights[PER_POLICY, cell] += count[row]
        weights[PER_BENEFIT, cell] += count[row] * benefit[row]
        weights[PER_PREMIUM, cell] += count[row] * premium[row]
