"""A book, a basis and a curve as they are expected to stand some whole months from now."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from valuation.arrays import Floats
from valuation.compiled import kernel
from valuation.engine.basis import Basis
from valuation.engine.book import FIRST_ALIVE, SECOND_ALIVE, Book
from valuation.engine.cells import first_year_sums, gather_cells
from valuation.engine.chain import ChainScratch
from valuation.engine.decrements import opening_state
from valuation.engine.layout import (
    BONUS_ACCOUNT,
    BOTH,
    COVER,
    DECLARED_BONUS,
    DURATION,
    END,
    FIRST_ONLY,
    FUND_ACCOUNT,
    FUND_BEFORE,
    GUARANTEE_ONLY,
    LAST_SURVIVOR,
    SUM_ASSURED,
    SURVIVAL,
    Terms,
)
from valuation.engine.payments import WHILE_IN_FORCE
from valuation.engine.product import Product
from valuation.engine.values import Discount, policy_values, unit_values

# Who is alive, as a book can state it: its `alive` less 1. Only a last-survivor policy is ever not ALL_ALIVE.
ONLY_FIRST, ONLY_SECOND, ALL_ALIVE, LIVES = range(4)
NOBODY = -1


def roll_discount(discount: Discount, months: int) -> Discount:
    """The curve whose forward rates are those of `discount` from `months` on."""
    return partial(_forward_discount, discount, months / 12)


def _forward_discount(discount: Discount, start: float, times: Floats) -> Floats:
    return discount(start + times) / discount(np.array([start]))


def roll_basis(basis: Basis, months: int) -> Basis:
    """Expenses have inflated, and funds are further along their path of growth."""
    return replace(basis, products=[_roll_product(product, months) for product in basis.products])


def _roll_product(product: Product, months: int) -> Product:
    expenses, fund = product.expenses, product.fund
    index = (1 + expenses.inflation) ** (months / 12)
    if fund:
        years, month = divmod(fund.growth_from_month + months, 12)
        fund = replace(fund, growth=fund.growth[min(years, len(fund.growth) - 1) :], growth_from_month=month)
    inflated = replace(expenses, maintenance=expenses.maintenance * index, claim=expenses.claim * index)
    return replace(product, expenses=inflated, fund=fund)


def roll_book(book: Book, basis: Basis, months: int, accounts: Floats) -> Book:
    """Policies whose cover lasts that long, with the bonuses or funds in `accounts`, from `account_at`."""
    later = replace(book, duration_months=book.duration_months + months, surrender_value=np.nan)
    if any(
        product.sum_assured_at == "valuation" and product.benefit != "level" for product in basis.products
    ):
        shares = first_year_sums(replace(later, sum_assured=1.0), basis, gather_cells(later, basis))
        later = replace(later, sum_assured=first_year_sums(book, basis, gather_cells(book, basis)) / shares)
    has_fund = np.array([product.fund is not None for product in basis.products])[book.column("product")]
    return replace(
        later, declared_bonus=np.where(has_fund, 0.0, accounts), fund_value=np.where(has_fund, accounts, 0.0)
    )


def reserves_of(book: Book, basis: Basis, discount: Discount) -> Floats:
    """Each policy's reserve, with its count, where no cash flows are wanted."""
    cells = gather_cells(book, basis)
    return policy_values(cells, unit_values(cells, basis, discount))[-1]


def lives_of(book: Book, basis: Basis) -> Any:
    """Each policy's ONLY_FIRST, ONLY_SECOND or ALL_ALIVE."""
    goes_on = np.array([product.lives == "last_survivor" for product in basis.products])
    return np.where(goes_on[book.column("product")], book.alive - 1, ALL_ALIVE).astype(np.int64)


def reserves_by_lives(book: Book, basis: Basis, discount: Discount) -> Floats:
    """The reserve for one policy, shaped (policy, LIVES): with the lives it has, and after either's death."""
    single, lives = replace(book, count=1.0), lives_of(book, basis)
    reserves = np.zeros((len(book), LIVES))
    reserves[np.arange(len(book)), lives] = reserves_of(single, basis, discount)
    goes_on = np.array([product.lives == "last_survivor" for product in basis.products])
    couples = np.flatnonzero(goes_on[book.column("product")] & (lives == ALL_ALIVE))
    for column, alive in ((ONLY_FIRST, FIRST_ALIVE), (ONLY_SECOND, SECOND_ALIVE)) if len(couples) else ():
        reserves[couples, column] = reserves_of(replace(single.take(couples), alive=alive), basis, discount)
    return reserves


@kernel
def lives_in(product: Any, terms: Terms, cell: int, index: int) -> int:
    """Who is alive in the state at `index` of the cell's chain. NOBODY is a guarantee that runs on."""
    state = opening_state(product, terms, cell) + index
    if state == GUARANTEE_ONLY:
        return NOBODY
    if product.lives != LAST_SURVIVOR or state == BOTH:
        return ALL_ALIVE
    return ONLY_FIRST if state == FIRST_ONLY else ONLY_SECOND


@kernel
def account_at(
    product: Any, terms: Terms, figures: Floats, cell: int, month: int, scratch: ChainScratch
) -> float:
    """The fund or the declared bonus of the cell at hand, as a book dated `month` from now would state it."""
    schedule, at = scratch.work.schedule, terms[DURATION, cell] + month
    if product.account == FUND_ACCOUNT:
        return schedule[FUND_BEFORE, at]
    if product.account != BONUS_ACCOUNT:
        return 0.0
    if month == 0:
        return figures[DECLARED_BONUS, cell]
    if at < scratch.work.held[END]:
        return schedule[COVER, at] - figures[SUM_ASSURED, cell]
    attached = max(schedule[SURVIVAL, at] / product.maturity_multiple, schedule[COVER, at - 1])
    return attached - figures[SUM_ASSURED, cell]


@kernel
def settled_at(product: Any, index: int, month: int, scratch: ChainScratch) -> float:
    """What falls due in `month` on a living state, and a valuation at that date would count as paid."""
    if not product.paid_now:
        return 0.0
    return scratch.chain.due[index, month] - scratch.payments[WHILE_IN_FORCE, month]


@kernel
def step_chances(scratch: ChainScratch, month: int, states: int, chances: Floats) -> None:
    """Carry the chance of each of the chain's states to the start of the next month, in place."""
    for later in range(states - 1, -1, -1):
        reached = 0.0
        for state in range(later + 1):
            reached += chances[state] * scratch.chain.moves[month, state, later]
        chances[later] = reached
