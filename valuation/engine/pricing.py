"""Net and office premiums, and the net premium reserve."""

from dataclasses import replace

import numpy as np

from valuation.arrays import Flags, Floats
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import gather_cells, horizon_months
from valuation.engine.issue import as_new, is_known_at_issue, restated
from valuation.engine.model import Model
from valuation.engine.program import kept_with_model
from valuation.engine.streams import EXPENSES, Stream, cash_streams
from valuation.engine.values import Discount, monthly_discount, policy_values, present_values, unit_values
from valuation.formulas.linear import degree
from valuation.formulas.nodes import column

PRICES = ("net_premium", "office_premium", "net_reserve")


class NoPremiumError(ValueError):
    """Commission and the profit loading leave nothing of the premium. `row` is the first such policy."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


@kept_with_model
def why_not_priced(model: Model) -> str:
    """Or "", where the reserve at issue is a straight line in `annual_premium`."""
    if not model.definition.priced:
        return "priced is false"
    premium, memory = column("annual_premium"), model.scope.memory
    standing = [model.months, model.opening_state, model.opening_clock]
    dues = [due for state in model.states for due in state.dues if due.payment.kind != "units"]
    if degree([*standing, *model.ingredients(amounts=False)], premium, memory):
        return "its moves or its cover depend on annual_premium"
    if degree((due.amount for due in dues), premium, memory) > 1:
        return "its payments are not linear in annual_premium"
    premiums = (due.amount for due in dues if due.payment.kind == "premium")
    return "" if degree(premiums, premium, memory) else "none of its premiums reads annual_premium"


def can_be_priced(book: Book, basis: Basis) -> Flags:
    priced = np.zeros(len(basis.products), dtype=bool)
    for product in np.flatnonzero(np.bincount(np.ravel(book.product))).tolist():
        priced[product] = not why_not_priced(basis.model(product))
    return priced[book.product] & is_known_at_issue(book, basis)


@kept_with_model
def _net_streams(model: Model) -> list[Stream]:
    return [stream for stream in cash_streams(model) if stream.value // len(model.scales) != EXPENSES]


def net_basis(basis: Basis) -> Basis:
    """With no lapses. Its expenses are to be left out."""
    return replace(basis, stress={**basis.stress, "lapse": 0.0})


def price_book(book: Book, basis: Basis, discount: Discount) -> dict[str, Floats]:
    """`net_premium` and `office_premium`, yearly for one policy, and `net_reserve`, with the count.

    Time 0 of `discount` is each policy's issue. They are NaN where `can_be_priced` is false, and where a
    missing value is needed.
    """
    prices, rows = np.full((len(PRICES), len(book)), np.nan), np.flatnonzero(can_be_priced(book, basis))
    book = restated(book if len(rows) == len(book) else book.take(rows), basis, "priced_with")
    new, basis = as_new(book, basis).replace(count=1.0, group=0), basis.from_issue()
    gross, net = [], []
    for premium in (0.0, 1.0):
        cells = gather_cells(new.replace(annual_premium=premium), basis)
        factors = monthly_discount(discount, horizon_months(cells, basis))
        gross.append(policy_values(cells, [unit_values(each, basis, factors) for each in cells]))
        net.append(
            policy_values(
                cells, [unit_values(each, net_basis(basis), factors, _net_streams) for each in cells]
            )
        )

    loading = np.array([each.profit_loading for each in basis.products])[book.product]
    benefits, expenses, premiums, _ = gross[1] - gross[0]
    kept = premiums * (1 - loading) - expenses - benefits
    for row in np.flatnonzero(kept <= 1e-12 * premiums)[:1]:
        taken = (
            f"take {1 - kept[row] / premiums[row]:.1%} of the premiums' value, and must take less than 100%"
        )
        what = (
            "commission, the profit loading and refunds"
            if benefits[row]
            else "commission and the profit loading"
        )
        reason = f"{what} {taken}" if premiums[row] > 0 else "no premium is ever due"
        raise NoPremiumError(f"No office premium exists: {reason}.", int(rows[row]))
    office_premium = (gross[0][-1] + loading * gross[0][2]) / kept
    benefits, _, premiums, _ = net[1] - net[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        net_premium = net[0][-1] / (premiums - benefits)
    issued = book.replace(
        duration_months=np.maximum(book.duration_months, 0), annual_premium=net_premium, group=0
    )
    net_reserve = present_values(issued, net_basis(basis), discount, _net_streams)
    prices[:, rows] = net_premium, office_premium, net_reserve[-1]
    return dict(zip(PRICES, prices, strict=True))
