"""Present values and cash flows of a book."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import Amounts, Cells, count_groups, gather_cells, horizon_months
from valuation.engine.cohorts import project_cohorts, suits_cohorts
from valuation.engine.numbering import Positions
from valuation.engine.projection import project_cells
from valuation.engine.streams import (
    BENEFITS,
    EXPENSES,
    FLOW_COUNT,
    PREMIUMS,
    Ledger,
    Streams,
    cash_streams,
    no_ledger,
)
from valuation.limits import MONTHS, YEARS

PRESENT_VALUES = ("pv_benefits", "pv_expenses", "pv_premiums", "reserve")
Discount = Callable[[Floats], Floats]
"""Discount factors for times in years."""
_EVERY_ROW = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Valuation:
    """Amounts include `count`. Month `t` is `t` months after the valuation date."""

    values: Floats  # (PRESENT_VALUES, policy); NaN for a policy that needs a missing value
    flows: Floats  # (FLOWS, month)
    payments: dict[tuple[int, str], Floats]  # by product and payment's name: (month,)
    states: dict[tuple[int, str], Floats]  # by product and state: the expected number, (month,)
    group_flows: Floats  # (group, FLOWS, year): months 0 to 11 are the first year; `in_force` is at its start
    group_outgo: Floats  # (group, month): net, to the last payment
    cells: list[Cells]

    @property
    def reserve(self) -> Floats:
        return self.values[-1]


def monthly_discount(discount: Discount, months: int) -> Floats:
    """The factors for each month from 0 to the last payment. No model is asked to look further."""
    return np.array(discount(np.arange(months + 1) / 12), dtype=float)


def roll_discount(discount: Discount, months: int) -> Discount:
    """The curve whose forward rates are those of `discount` from `months` on."""
    return partial(_forward_discount, discount, months / 12)


def _forward_discount(discount: Discount, start: float, times: Floats) -> Floats:
    return discount(start + times) / discount(np.array([start]))


def unit_values(
    cells: Cells,
    basis: Basis,
    factors: Floats,
    streams_of: Streams = cash_streams,
    ledger: Ledger | None = None,
) -> Floats:
    """Each cell's present values for a unit of each scale, shaped (cell, value + 1).

    The last is 0, or missing where a chance is. With a basis from issue, values are as at each cell's duration.
    """
    model = basis.model(cells.product)
    values = max([3 * len(model.scales), *(stream.value + 1 for stream in streams_of(model))])
    units = np.zeros((len(cells.durations), values + 1))
    project = project_cohorts if suits_cohorts(cells, basis, streams_of) else project_cells
    project(cells, basis, factors, streams_of, ledger or no_ledger(), units)
    return units


def policy_values(cells: Sequence[Cells], units: Iterable[Floats]) -> Floats:
    """Scale unit values to each policy's amounts and count, shaped (PRESENT_VALUES, policy)."""
    values = np.empty((len(PRESENT_VALUES), sum(len(each.of_policy) for each in cells)))
    for part, found in zip(cells, units, strict=True):
        _scale(_EVERY_ROW if part.rows is None else part.rows, part.of_policy, part.amounts, found, values)
    return values


def present_values(
    book: Book, basis: Basis, discount: Discount, streams_of: Streams = cash_streams
) -> Floats:
    """As `value_book(...).values`, where no cash flows are wanted."""
    cells = gather_cells(book, basis)
    factors = monthly_discount(discount, horizon_months(cells, basis))
    return policy_values(cells, (unit_values(each, basis, factors, streams_of) for each in cells))


def value_book(
    book: Book, basis: Basis, discount: Discount, *, by_year: bool = False, by_month: bool = False
) -> Valuation:
    """Value every policy at `discount`, such as a model's `expected_discount`, and add up the cash flows.

    `by_year` asks for `group_flows`, and `by_month` for `group_outgo`, which can then be valued on any curve.
    """
    cells = gather_cells(book, basis)
    factors = monthly_discount(discount, horizon_months(cells, basis))
    groups = count_groups(cells)
    by_group = np.zeros((groups * by_year, FLOW_COUNT, YEARS)), np.zeros((groups * by_month, len(factors)))
    flows, states, units = np.zeros((FLOW_COUNT, MONTHS)), {}, []
    payments: dict[tuple[int, str], Floats] = {}
    for part in cells:
        model = basis.model(part.product)
        streams = cash_streams(model)
        ledger = Ledger(np.zeros((len(streams), MONTHS)), np.zeros((len(model.states), MONTHS)), *by_group)
        units.append(unit_values(part, basis, factors, ledger=ledger))
        for stream, amounts in zip(streams, ledger.by_stream, strict=True):
            flows[stream.flow] += amounts
            payments[part.product, stream.name] = payments.get((part.product, stream.name), 0) + amounts
        for state, numbers in zip(model.states, ledger.by_state, strict=True):
            flows[0] += numbers * state.in_force
            states[part.product, state.name] = numbers
    return Valuation(policy_values(cells, units), flows, payments, states, *by_group, cells)


@kernel
def _scale(rows: Integers, of_policy: Positions, amounts: Amounts, units: Floats, values: Floats) -> None:
    size = len(amounts)
    for index in range(len(of_policy)):
        unit, row = units[np.uint32(of_policy[index])], np.uint64(rows[index] if len(rows) else index)
        benefits = unit[BENEFITS * size + size - 1] + unit[3 * size]
        expenses, premiums = unit[EXPENSES * size + size - 1], unit[PREMIUMS * size + size - 1]
        for scale in range(size - 1):
            amount = amounts[scale + 1][index]
            benefits += amount * unit[BENEFITS * size + scale]
            expenses += amount * unit[EXPENSES * size + scale]
            premiums += amount * unit[PREMIUMS * size + scale]
        count = amounts[0][index]
        values[0, row], values[1, row], values[2, row] = count * benefits, count * expenses, count * premiums
        values[3, row] = count * benefits + count * expenses - count * premiums
