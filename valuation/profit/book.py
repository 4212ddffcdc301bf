"""The profit test of a book."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal

import numpy as np

from valuation.arrays import Floats
from valuation.engine import Basis, Book, Product, value_book
from valuation.engine.book import FIRST_ALIVE, SECOND_ALIVE
from valuation.engine.cells import Cells, first_year_sums, gather_cells
from valuation.engine.chain import new_chain_scratch
from valuation.engine.layout import MONTHS, STATES, YEARS
from valuation.engine.projection import horizon_months
from valuation.engine.rolling import LIVES, lives_of, reserves_by_lives, roll_basis, roll_book, roll_discount
from valuation.engine.stress import surrender_values
from valuation.engine.unit_linked import unit_linked_reserves
from valuation.engine.values import Discount
from valuation.profit.emergence import MEASURES, Policies, Sheet, Side, add_profits, fill_accounts
from valuation.profit.measures import IN_FORCE, ITEMS, ProfitTest

Floor = Literal["zero", "surrender_value"] | None
_FLOORS = (None, "zero", "surrender_value")
_ROWS_REVALUED_AT_ONCE = 20_000


@dataclass(frozen=True)
class ProfitBasis:
    """`experience` has the same products as `reserving`, in the same order, with other assumptions."""

    reserving: Basis
    valuation: Discount
    experience: Basis
    earned: Discount
    risk: Discount
    floor: Floor = None


@dataclass(frozen=True)
class BookProfits:
    measures: dict[str, Floats]
    """MEASURES for each policy. `npv` and `pv_premiums` include its count."""
    years: Floats
    """(product, ITEMS, year)."""


def as_new(book: Book, basis: Basis) -> Book:
    """The policies as they were about to be issued."""
    return replace(
        book,
        sum_assured=first_year_sums(book, basis, gather_cells(book, basis)),
        duration_months=0,
        declared_bonus=0.0,
        fund_value=0.0,
        surrender_value=np.nan,
        alive=FIRST_ALIVE + SECOND_ALIVE,
    )


def profit_test_of(years: Floats, pv_premiums: float, risk: Discount) -> ProfitTest:
    """From the sum of some products' `years`, cut to the last in which any policy is in force."""
    stop = int(np.flatnonzero(years[IN_FORCE]).max(initial=0)) + 1
    return ProfitTest(years[:, :stop], risk(np.arange(stop, dtype=float)), float(pv_premiums))


def book_profits(
    book: Book, experienced: Book, basis: ProfitBasis, given: Floats | None = None
) -> BookProfits:
    """`experienced` is `book` with the experience basis's tables.

    `given[policy, year]` are reserves to hold at time 0 and each year's end, in place of those calculated.
    """
    measures = np.zeros((len(book), len(MEASURES)))
    years = np.zeros((len(basis.reserving.products), len(ITEMS), YEARS))
    pairs = zip(basis.reserving.products, basis.experience.products, strict=True)
    drifts = np.array([_account(first) != _account(second) for first, second in pairs])[
        book.column("product")
    ]
    drifts &= given is None
    steady, drifting = np.flatnonzero(~drifts), np.flatnonzero(drifts)
    held = np.empty((0, LIVES, YEARS)) if given is None else np.repeat(given[:, None], LIVES, axis=1)
    measures[steady] = _add(book.take(steady), experienced.take(steady), basis, held, years)
    rolled = cache(partial(roll_basis, basis.reserving))
    for first in range(0, len(drifting), _ROWS_REVALUED_AT_ONCE):
        rows = drifting[first : first + _ROWS_REVALUED_AT_ONCE]
        held = _revalued(book.take(rows), experienced.take(rows), basis, rolled)
        measures[rows] = _add(book.take(rows), experienced.take(rows), basis, held, years)
    measures[:, :2] *= book.column("count")[:, None]
    return BookProfits(dict(zip(MEASURES, measures.T, strict=True)), years)


def _account(product: Product) -> object:
    return product.bonuses, product.fund


def _side(cells: Cells, basis: Basis, discount: Discount) -> Side:
    months = 12 * (horizon_months(basis.packed, cells.terms, False) // 12 + 1)
    factors = np.array(discount(np.arange(months + 1) / 12), dtype=float)
    return Side(
        basis.packed,
        cells.terms,
        cells.figures,
        cells.of_policy.astype(np.int64),
        new_chain_scratch(basis.packed),
        factors,
    )


def _policies(cells: Cells, surrender: Floats, given: Floats) -> Policies:
    return Policies(cells.order, *cells.amounts, np.array(surrender, dtype=float), given)


def _add(book: Book, experienced: Book, basis: ProfitBasis, given: Floats, years: Floats) -> Floats:
    cells, measures = gather_cells(book, basis.reserving), np.zeros((len(book), len(MEASURES)))
    actual = _side(gather_cells(experienced, basis.experience), basis.experience, basis.earned)
    surrender = np.zeros(0)
    if basis.floor == "surrender_value":
        surrender = surrender_values(
            book, basis.reserving, value_book(book, basis.reserving, basis.valuation)
        )
    risk = np.array(basis.risk(np.arange(len(actual.discount)) / 12), dtype=float)
    sheet = Sheet(
        np.zeros((STATES, MONTHS)), np.zeros((STATES, YEARS)), np.zeros(STATES), np.zeros((len(ITEMS), YEARS))
    )
    reserving, policies = _side(cells, basis.reserving, basis.valuation), _policies(cells, surrender, given)
    floor = _FLOORS.index(basis.floor)
    add_profits(reserving, actual, policies, floor, risk, risk[::12].copy(), sheet, measures, years)
    return measures


def _revalued(book: Book, experienced: Book, basis: ProfitBasis, rolled: Callable[[int], Basis]) -> Floats:
    """Reserves for policies whose accounts grow otherwise than the reserves assume: a valuation each year."""
    cells, accounts = gather_cells(experienced, basis.experience), np.full((len(book), YEARS), np.nan)
    held = np.full((len(book), LIVES, YEARS), np.nan)
    fill_accounts(_side(cells, basis.experience, basis.earned), _policies(cells, np.zeros(0), held), accounts)
    linked = np.array([product.is_unit_linked for product in basis.reserving.products])[
        book.column("product")
    ]
    for year in np.flatnonzero(~np.isnan(accounts).all(axis=0))[1:].tolist():
        reserving, discount = rolled(12 * year), roll_discount(basis.valuation, 12 * year)
        for is_linked in (False, True):
            rows = np.flatnonzero(~np.isnan(accounts[:, year]) & (linked == is_linked))
            later = replace(roll_book(book.take(rows), reserving, 12 * year, accounts[rows, year]), count=1.0)
            if is_linked and len(rows):
                found = unit_linked_reserves(later, reserving, gather_cells(later, reserving), discount)
                held[rows, lives_of(later, reserving), year] = found["non_unit_reserve"]
            elif len(rows):
                held[rows, :, year] = reserves_by_lives(later, reserving, discount)
    return held
