"""Policies that differ only in their amounts share one projection: a cell. That is exact."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import kernel
from valuation.engine.basis import Basis
from valuation.engine.book import Book, Column
from valuation.engine.layout import DURATION, PER_BENEFIT, PER_POLICY, PER_PREMIUM, Terms
from valuation.engine.numbering import Positions, number_rows
from valuation.engine.schedule import fill_first_year_shares

# In the order of the rows that `layout` names.
_TERMS = (
    *("group", "product", "term", "premium_term", "premium_frequency", "deferment", "guarantee"),
    *("table", "issue_age", "table_2", "issue_age_2", "alive", "issue_year", "duration_months"),
)
_FACTORS = ("mortality_factor", "mortality_factor_2")
_AMOUNTS = ("sum_assured", "annual_premium", "declared_bonus", "fund_value")
_FACTORS_SAMPLED = 4096


@dataclass(frozen=True)
class Cells:
    """Cells in an order that puts those of one cohort together, by rising duration."""

    terms: Terms  # (term, cell)
    figures: Floats  # (figure, cell)
    weights: Floats  # (PER_..., cell): count times each amount, summed over the cell's policies
    amounts: tuple[Floats, Floats, Floats]  # each policy's count, benefit scale and premium
    of_policy: Positions
    examples: Positions  # a policy of each cell

    def __len__(self) -> int:
        return self.terms.shape[1]

    @property
    def order(self) -> Integers:
        """The policies, cell by cell."""
        return np.argsort(self.of_policy, kind="stable")


def gather_cells(book: Book, basis: Basis) -> Cells:
    """Sort the book into cells. A policy with bonuses, a fund or a rare mortality factor is a cell of its own."""
    has_account = np.array([not product.is_linear for product in basis.products])
    return _gather(book, has_account[book.column("product")] if has_account.any() else None)


def _gather(book: Book, has_account: Flags | None) -> Cells:
    terms = [getattr(book, name) for name in _TERMS] + list(book.decrement_tables)
    keys, alone = [*terms[:DURATION], *terms[DURATION + 1 :]], has_account
    for factors in (getattr(book, name) for name in _FACTORS):
        if np.ndim(factors) and len(factors) and np.ptp(factors):
            keys.append(_common_factors(factors))
            alone = keys[-1] == 0 if alone is None else alone | (keys[-1] == 0)
    of_policy, examples = number_rows([*keys, terms[DURATION]], alone, len(book))

    # The schedule of a policy with an account holds whole amounts.
    benefit = book.sum_assured if has_account is None else np.where(has_account, 1.0, book.sum_assured)
    figures = [getattr(book, name) for name in _FACTORS + _AMOUNTS * (has_account is not None)]
    amounts = (_filled(book.count, book), _filled(benefit, book), _filled(book.annual_premium, book))
    weights = np.zeros((len(examples), 3))
    _add_weights(of_policy, *amounts, weights)
    return Cells(
        _pick(terms, examples, np.int32),
        _pick(figures, examples, float),
        weights.T.copy(),
        amounts,
        of_policy,
        examples,
    )


def first_year_sums(book: Book, basis: Basis, cells: Cells) -> Floats:
    """Each policy's sum assured in its first year, whichever year the book states it for."""
    shares = np.empty(len(cells))
    fill_first_year_shares(basis.packed.products, cells.terms, shares)
    return book.sum_assured * shares[cells.of_policy]


def amount_spreads(cells: Cells) -> Floats:
    """For each cell, the Cholesky factor of its policies' scatter in benefit and premium: (l11, l21, l22).

    The mean and this scatter are all of the amounts that a variance depends on.
    """
    spreads = np.zeros((len(cells), 3))
    _fill_spreads(cells.of_policy, *cells.amounts, cells.weights, spreads)
    return spreads


def condensed(book: Book) -> Book:
    """A book with the same expected cash flows and covariance, and at most three rows in a cell.

    It is for products with no bonuses or fund. Its amounts are no real policy's, and may be negative.
    """
    cells = _gather(book, None)
    crowded = (np.bincount(cells.of_policy, minlength=len(cells)) > 3) & (cells.weights[PER_POLICY] > 0)
    count, benefits, premiums = cells.weights[:, crowded]
    spreads = amount_spreads(cells)[crowded].T * np.sqrt(2 / count)
    like = book.take(cells.examples[crowded])
    corners = [
        replace(
            like,
            count=count / 3,
            sum_assured=benefits / count + spreads[0] * np.cos(angle),
            annual_premium=premiums / count + spreads[1] * np.cos(angle) + spreads[2] * np.sin(angle),
        )
        for angle in 2 * np.pi / 3 * np.arange(3)
    ]
    return Book.join([book.take(~crowded[cells.of_policy]), *corners])


def _filled(column: Column, book: Book) -> Floats:
    filled = np.ascontiguousarray(np.broadcast_to(column, len(book)), dtype=float)
    filled.flags.writeable = False  # one array type, so one compilation
    return filled


def _pick(columns: list[Column], rows: Positions, dtype: type) -> NDArray[Any]:
    picked: NDArray[Any] = np.zeros((len(columns), len(rows)), dtype=dtype)
    for target, column in zip(picked, columns, strict=True):
        if np.ndim(column) or column:
            target[:] = column.take(rows) if np.ndim(column) else column
    return picked


def _common_factors(factors: Floats) -> Column:
    """A code from 1 for each factor that recurs in a sample of the rows, and 0 for any other."""
    sampled, times = np.unique(factors[:: -(-len(factors) // _FACTORS_SAMPLED)], return_counts=True)
    common = sampled[times > 1]
    if not len(common):
        return np.zeros(len(factors), dtype=np.int8)
    place = np.minimum(np.searchsorted(common, factors), len(common) - 1)
    return np.where(common[place] == factors, place + 1, 0)


@kernel
def _add_weights(
    of_policy: Positions, count: Floats, benefit: Floats, premium: Floats, weights: Floats
) -> None:
    for row in range(len(of_policy)):
        cell = of_policy[row]
        weights[cell, PER_POLICY] += count[row]
        weights[cell, PER_BENEFIT] += count[row] * benefit[row]
        weights[cell, PER_PREMIUM] += count[row] * premium[row]


@kernel
def _fill_spreads(
    of_policy: Positions, count: Floats, benefit: Floats, premium: Floats, weights: Floats, spreads: Floats
) -> None:
    for row in range(len(of_policy)):
        cell = of_policy[row]
        if 0 < count[row] < weights[PER_POLICY, cell]:
            benefit_gap = benefit[row] - weights[PER_BENEFIT, cell] / weights[PER_POLICY, cell]
            premium_gap = premium[row] - weights[PER_PREMIUM, cell] / weights[PER_POLICY, cell]
            spreads[cell, 0] += count[row] * benefit_gap**2
            spreads[cell, 1] += count[row] * benefit_gap * premium_gap
            spreads[cell, 2] += count[row] * premium_gap**2
    for spread in spreads:
        spread[0] = np.sqrt(spread[0])
        spread[1] = spread[1] / spread[0] if spread[0] > 0 else 0.0
        left = spread[2] - spread[1] ** 2
        spread[2] = np.sqrt(left) if left > 1e-14 * spread[2] else 0.0  # below that it is rounding
