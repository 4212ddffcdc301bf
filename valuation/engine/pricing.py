"""Net and office premiums, and the net premium reserve."""

from dataclasses import replace

import numpy as np

from valuation.arrays import Floats
from valuation.engine.basis import Basis
from valuation.engine.book import FIRST_ALIVE, SECOND_ALIVE, Book
from valuation.engine.cells import Cells, first_year_sums, gather_cells
from valuation.engine.product import Expenses
from valuation.engine.streams import BENEFITS, COMMISSION, EXPENSES, PREMIUMS
from valuation.engine.values import Discount, unit_values


class NoPremiumError(ValueError):
    """Commission and the profit loading leave nothing of the premium. `row` is the first such policy."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def price_book(book: Book, basis: Basis, discount: Discount, cells: Cells | None = None) -> dict[str, Floats]:
    """`net_premium` and `office_premium`, yearly for one policy, and `net_reserve`, with the count.

    Time 0 of `discount` is each policy's issue. A policy with no premium term is priced as a single premium.
    A policy with a fund has no such premiums, because its premium sets its benefits: it gets NaN.
    `cells`, if at hand, are the book's.
    """
    paid_up = np.asarray(book.premium_term) == 0
    if paid_up.any():
        book, cells = replace(book, premium_frequency=np.where(paid_up, 0, book.premium_frequency)), None
    cells = gather_cells(book, basis) if cells is None else cells
    gross = replace(basis, products=[replace(product, sum_assured_at="issue") for product in basis.products])
    new_book = replace(
        book,
        sum_assured=first_year_sums(book, basis, cells),
        duration_months=0,
        declared_bonus=0.0,
        alive=FIRST_ALIVE + SECOND_ALIVE,
        group=0,
    )
    at_issue = gather_cells(new_book, gross)
    benefit, product = at_issue.amounts[1], book.column("product")
    has_fund = np.array([each.fund is not None for each in basis.products])[product]

    units = unit_values(at_issue, gross, discount)[at_issue.of_policy].T
    loading = np.array([each.profit_loading for each in basis.products])[product]
    kept = np.where(has_fund, np.nan, units[PREMIUMS] * (1 - loading) - units[COMMISSION])
    for row in np.flatnonzero(kept <= 1e-12 * units[PREMIUMS])[:1]:
        taken = 1 - kept[row] / units[PREMIUMS, row]
        raise NoPremiumError(
            f"No office premium exists: commission and the profit loading take {taken:.1%} of the premiums' "
            "value, and must take less than 100%.",
            int(row),
        )
    office_premium = (benefit * units[BENEFITS] + units[EXPENSES]) / kept

    units = unit_values(at_issue, net_basis(gross), discount)[at_issue.of_policy].T
    net_premium = np.where(has_fund, np.nan, benefit * units[BENEFITS] / units[PREMIUMS])
    units = unit_values(cells, net_basis(basis), discount, from_issue=True)[cells.of_policy].T
    net_reserve = book.count * (cells.amounts[1] * units[BENEFITS] - net_premium * units[PREMIUMS])
    return {"net_premium": net_premium, "office_premium": office_premium, "net_reserve": net_reserve}


def net_basis(basis: Basis) -> Basis:
    """The basis with no lapses or expenses."""
    bare = [
        replace(p, lapse_rates=(0.0,), surrender_values=(0.0,), expenses=Expenses()) for p in basis.products
    ]
    return replace(basis, products=bare)
