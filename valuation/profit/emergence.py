"""Profits year by year: policies' tapes on the experience basis, against their reserves on the reserving one."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import kernel
from valuation.engine.model import DATES, Due, Measure, Model, Output
from valuation.engine.recorder import Recorder
from valuation.engine.tape import (
    NODE_SLOT,
    NODE_SPAN,
    SPAN_BLOCK,
    SPAN_MONTH,
    Tape,
    months_paid,
    sum_by,
    times,
)
from valuation.engine.unit_linked import non_unit_outgo
from valuation.formulas.nodes import POLICY_MONTH, ZERO, Node, apply, choose
from valuation.lanes import LANES
from valuation.profit.measures import (
    BENEFITS,
    EXPENSES,
    IN_FORCE,
    INCREASE,
    INTEREST,
    ITEMS,
    PREMIUMS,
    PROFIT,
    RESERVE,
    ROUNDING,
    discounted_payback,
    sole_yield,
)

Floor = Literal["zero", "surrender_value"] | None
MEASURES = ("npv", "pv_premiums", "irr", "sign_changes", "payback_year")
_AT_ISSUE = apply("equal", POLICY_MONTH, 0)


def tested_outgo(due: Due) -> Node:
    """Without the units, or the initial expense, which is met at time 0."""
    return choose(_AT_ISSUE, 0, non_unit_outgo(due)) if due.payment.initial else non_unit_outgo(due)


def reserving_channels(model: Model) -> dict[str, Sequence[Output]]:
    return {"settled": model.settled}


def experience_channels(model: Model) -> dict[str, Sequence[Output]]:
    def expected(measure: Measure, date: int | None = None) -> list[Output]:
        return [
            state.expected(lambda due: measure(due) if date in (None, due.date) else ZERO)
            for state in model.states
        ]

    def premium(due: Due) -> Node:
        return due.amount * due.weight if due.payment.kind == "premium" else ZERO

    def expense(due: Due) -> Node:
        return (
            tested_outgo(due)
            if due.payment.kind in ("expense", "commission") and not due.payment.on
            else ZERO
        )

    return {
        **{f"outgo {date}": expected(tested_outgo, date) for date in DATES},
        **{f"premiums {date}": expected(premium, date) for date in DATES},
        "expenses": expected(expense),
        "initial": expected(
            lambda due: choose(_AT_ISSUE, due.amount * due.weight, 0) if due.payment.initial else ZERO
        ),
        "settled": model.settled,
        "surrender_value": [(value, ZERO) for value in model.surrender_values],
    }


class YearEnds:
    """The nodes of an experience tape at time 0 and at each year's end."""

    def __init__(self, tape: Tape, model: Model) -> None:
        spans, nodes = tape.chains.spans, tape.chains.nodes
        self.tape, self.nodes = tape, np.flatnonzero((spans[:, SPAN_MONTH] % 12 == 0)[nodes[:, NODE_SPAN]])
        self.spans, self.slot = nodes[self.nodes, NODE_SPAN], nodes[self.nodes, NODE_SLOT]
        self.block, self.month, self.state = spans[self.spans, :3].T
        self.in_force: Flags = np.array([state.in_force for state in model.states])[self.state, None]
        self.lasts: Flags = self.month[:, None] < tape.months[self.block]

    def reserves(self, recorder: Recorder, tape: Tape, month: int | None = None) -> Floats:
        """From a reserving tape of the same blocks: at each of the nodes, or at those of one month."""
        at = slice(None) if month is None else self.month == month
        slots = self.slot[at] * np.array(recorder.model.clocked)[self.state[at]]
        nodes = tape.nodes_at(self.month[at], self.state[at], slots, self.block[at])
        found = tape.chains.reserves[nodes] / recorder.discount.take(self.month[at], mode="clip")[:, None]
        return np.where(
            nodes[:, None] < 0, 0.0, found - tape.channels["settled"][tape.chains.nodes[nodes, NODE_SPAN]]
        )


def emerge(
    ends: YearEnds, held: Floats, is_new: Flags, earned: Floats, risk: Floats
) -> tuple[Floats, Floats]:
    """The ITEMS but for the profit, shaped (item, block, year, lane); and the premiums' value at the risk rate.

    `held` is the reserve at each of `ends`. Discount factors are by month, and go to the last year's end.
    """
    tape, spans = ends.tape, ends.tape.chains.spans
    blocks, length = len(tape.rows), int(tape.months.max()) // 12 + 2
    block, month, paid_in = spans[:, SPAN_BLOCK], spans[:, SPAN_MONTH], months_paid(spans)
    index = block * length + month // 12 + 1
    anniversaries = np.flatnonzero((month % 12 == 0) & (month > 0))
    has_ended = tape.months[block[anniversaries]] == month[anniversaries, None]

    def expected(name: str, rows: Integers | slice = slice(None)) -> Floats:
        return times(tape.chains.span_chances[rows], tape.channels[name][rows])

    def by_year(amounts: Floats, settled: Floats | float = 0.0) -> Floats:
        """A maturity belongs to the year that it ends, and so does an instalment that is settled by then."""
        earlier = np.where(has_ended, amounts[anniversaries], settled)
        amounts[anniversaries] -= earlier
        sums = sum_by(index, amounts, blocks * length) + sum_by(
            index[anniversaries] - 1, earlier, blocks * length
        )
        return sums.reshape(blocks, length, LANES)

    def totals(name: str, discount: Floats) -> tuple[Floats, Floats]:
        used = [
            (expected(f"{name} {date}"), paid_in[date])
            for date in DATES
            if date == 0 or tape.channels[f"{name} {date}"].any()
        ]
        values = [amounts * discount.take(months, mode="clip")[:, None] for amounts, months in used]
        return sum((amounts for amounts, _ in used[1:]), used[0][0]), sum(values[1:], values[0])

    def at_year_ends(amounts: Floats) -> Floats:
        kept = np.where(
            ends.lasts | (ends.month[:, None] == 0), times(tape.chains.chances[ends.nodes], amounts), 0.0
        )
        return sum_by(ends.block * length + ends.month // 12, kept, blocks * length).reshape(
            blocks, length, LANES
        )

    years, settled = np.zeros((len(ITEMS), blocks, length, LANES)), expected("settled", anniversaries)
    (outgo, value), (premiums, premium_values) = totals("outgo", earned), totals("premiums", risk)
    outgo, value = by_year(outgo, settled), by_year(value, settled * earned[month[anniversaries], None])
    years[PREMIUMS], years[EXPENSES] = by_year(premiums), by_year(expected("expenses"))
    years[BENEFITS] = outgo + years[PREMIUMS] - years[EXPENSES]
    years[RESERVE], at_end = at_year_ends(held), earned.take(12 * np.arange(length), mode="clip")[:, None]
    years[INTEREST] = outgo - value / at_end
    years[INTEREST, :, 1:] += years[RESERVE, :, :-1] * (at_end[:-1] / at_end[1:] - 1)
    years[INCREASE] = np.diff(years[RESERVE], axis=1, prepend=0)
    years[INCREASE, :, 0] *= is_new  # a policy in force already has its reserve
    years[IN_FORCE, :, 0], years[IN_FORCE, :, 1:] = 1.0, at_year_ends(np.ones(1))[:, :-1]
    opening = np.flatnonzero(month == 0)
    years[EXPENSES, :, 0] = sum_by(block[opening], expected("initial", opening), blocks)
    return years, sum_by(block, premium_values, blocks)


@kernel
def strike_profits(years: Floats, months: Integers, yearly_risk: Floats, measures: Floats) -> None:
    """Fill in the profit of `years[policy, item, year]`, and the MEASURES other than the premiums' value."""
    for row in range(len(years)):
        own, stop, size, npv = years[row], max((months[row] + 11) // 12, 1) + 1, 0.0, 0.0
        for year in range(stop):
            for item in (PREMIUMS, EXPENSES, BENEFITS, RESERVE):
                size = max(size, abs(own[item, year]))
        for year in range(stop):
            income = own[PREMIUMS, year] + own[INTEREST, year]
            profit = income - own[EXPENSES, year] - own[BENEFITS, year] - own[INCREASE, year]
            own[PROFIT, year] = 0.0 if abs(profit) <= ROUNDING * size * own[IN_FORCE, year] else profit
            npv += own[PROFIT, year] * yearly_risk[year]
        measures[row, 0] = npv
        measures[row, 2], measures[row, 3] = sole_yield(own[PROFIT, :stop])
        measures[row, 4] = discounted_payback(own[PROFIT, :stop], yearly_risk)
