"""Present values and cash flows of a book."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Floats
from valuation.compiled import kernel
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import Cells, gather_cells
from valuation.engine.layout import GROUP, new_workspace
from valuation.engine.projection import horizon_months
from valuation.engine.streams import (
    BENEFITS,
    COMMISSION,
    EXPENSES,
    PREMIUMS,
    VALUES,
    Ledger,
    new_ledger,
    value_cells,
)
from valuation.engine.timing import TIMINGS, fill_event_discount

PRESENT_VALUES = ("pv_benefits", "pv_expenses", "pv_premiums", "reserve")
Discount = Callable[[Floats], Floats]
"""Discount factors for times in years."""


@dataclass(frozen=True)
class Valuation:
    """Amounts include `count`. Month `t` is `t` months after the valuation date."""

    values: Floats  # (PRESENT_VALUES, policy)
    flows: Floats  # (FLOWS, month)
    group_flows: Floats  # (group, FLOWS, year): months 0 to 11 are the first year; `in_force` is at its start
    group_values: Floats  # (group, other curve): the reserve
    cells: Cells

    @property
    def reserve(self) -> Floats:
        return self.values[-1]


def monthly_discount(discount: Discount, cells: Cells, basis: Basis, *, from_issue: bool = False) -> Floats:
    """The factors for each month from 0 to the cells' last payment. No model is asked to look further."""
    months = horizon_months(basis.packed, cells.terms, from_issue) + 1
    return np.array(discount(np.arange(months) / 12), dtype=float)


def unit_values(
    cells: Cells, basis: Basis, discount: Discount, *, from_issue: bool = False, ledger: Ledger | None = None
) -> Floats:
    """Each cell's present values per unit amount, shaped (cell, value).

    With `from_issue`, `discount` starts at each policy's issue, and later payments take its ratios.
    """
    factors = monthly_discount(discount, cells, basis, from_issue=from_issue)
    by_event = np.zeros((len(basis.packed.inflation), TIMINGS, len(factors)))
    fill_event_discount(factors, basis.packed.inflation, by_event)
    units = np.zeros((len(cells), VALUES))
    work, ledger = new_workspace(basis.packed), ledger or new_ledger(0, np.empty((0, 0)), by_year=False)
    value_cells(
        basis.packed, cells.terms, cells.figures, cells.weights, by_event, from_issue, work, ledger, units
    )
    return units


def policy_values(cells: Cells, units: Floats) -> Floats:
    """Scale unit values to each policy's amounts and count, shaped (PRESENT_VALUES, policy)."""
    values = np.empty((len(PRESENT_VALUES), len(cells.of_policy)))
    _scale(cells.of_policy, *cells.amounts, units, values)
    return values


def value_book(
    book: Book,
    basis: Basis,
    discount: Discount,
    *,
    other_curves: Sequence[Discount] = (),
    by_year: bool = False,
) -> Valuation:
    """Value every policy at `discount`, such as a model's `expected_discount`, and add up the cash flows.

    `by_year` asks for each group's yearly cash flows. `other_curves` cost almost nothing more.
    """
    cells = gather_cells(book, basis)
    curves = np.array([monthly_discount(curve, cells, basis) for curve in other_curves], ndmin=2)
    curves = curves[: len(other_curves)]
    ledger = new_ledger(int(cells.terms[GROUP].max(initial=-1)) + 1, curves, by_year=by_year)
    values = policy_values(cells, unit_values(cells, basis, discount, ledger=ledger))
    return Valuation(values, ledger.flows, ledger.group_flows, ledger.group_values, cells)


@kernel
def _scale(
    of_policy: NDArray[np.int32],
    count: Floats,
    benefit: Floats,
    premium: Floats,
    units: Floats,
    values: Floats,
) -> None:
    for row in range(len(of_policy)):
        unit = units[of_policy[row]]
        benefits = count[row] * benefit[row] * unit[BENEFITS]
        expenses = count[row] * (unit[EXPENSES] + premium[row] * unit[COMMISSION])
        premiums = count[row] * premium[row] * unit[PREMIUMS]
        values[0, row], values[1, row], values[2, row] = benefits, expenses, premiums
        values[3, row] = benefits + expenses - premiums
