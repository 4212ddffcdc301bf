"""Profits year by year: policies' tapes on the experience basis, against their reserves on the reserving one."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import compiled, inlined, kernel
from valuation.engine.model import Model
from valuation.engine.recorder import Recorder
from valuation.engine.routes import ANNIVERSARY, DATES, Due, Measure, Output
from valuation.engine.tape import NODE_SLOT, NODE_SPAN, SPAN_MONTH, Chains, Tape
from valuation.engine.unit_linked import non_unit_outgo
from valuation.formulas.nodes import POLICY_MONTH, ZERO, Node, apply, choose
from valuation.lanes import LANES, Lanes, add_to, each, load, new_rows, pick, weigh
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


_CHANNELS = (
    *(f"{name} {date}" for name in ("outgo", "premiums") for date in DATES),
    "expenses",
    "initial",
    "settled",
)
_PREMIUMS, _EXPENSES, _OUTGO, _VALUE, _PREMIUM_VALUE, FLOW_ITEMS = range(6)


def yearly_flows(tape: Tape, places: dict[str, int], earned: Floats, risk: Floats) -> Floats:
    """Expected amounts, shaped (block, year, item, lane), with year 0 for time 0.

    `places` are its recorder's. Discount factors are by month, and go to the last year's end.
    """
    flows, months = (
        new_rows(len(tape.rows), int(tape.months.max()) // 12 + 2, FLOW_ITEMS),
        new_rows(len(tape.rows)),
    )
    months[:] = tape.months
    channels = tuple(places[name] for name in _CHANNELS)
    _add_years(tape.chains, channels, months, earned, risk, flows)
    return flows


@kernel
def _add_years(
    chains: Chains, channels: tuple[int, ...], months: Floats, earned: Floats, risk: Floats, flows: Floats
) -> None:
    expenses, initial, settled = channels[-3:]
    for span in range(len(chains.spans)):
        block, month, _, anniversary, _ = chains.spans[span]
        chance, outgo, value, premiums, premium_value = (
            load(chains.span_chances, span),
            each(0.0),
            each(0.0),
            each(0.0),
            each(0.0),
        )
        for date in range(len(chains.paid)):
            when = min(anniversary if date == ANNIVERSARY else month + date, len(earned) - 1)
            paid = weigh(chance, load(chains.channels[channels[date]], span))
            received = weigh(chance, load(chains.channels[channels[len(chains.paid) + date]], span))
            outgo, value = outgo + paid, value + paid * earned[when]
            premiums, premium_value = premiums + received, premium_value + received * risk[when]
        spent, early = weigh(chance, load(chains.channels[expenses], span)), each(0.0)
        before, own = flows[block, month // 12], flows[block, month // 12 + 1]
        add_to(flows[block, 0], _PREMIUM_VALUE, premium_value)
        if month == 0:
            add_to(before, _EXPENSES, weigh(chance, load(chains.channels[initial], span)))
        elif month % 12 == 0:
            early = weigh(chance, load(chains.channels[settled], span))
        # A maturity belongs to the year that it ends, and so does an instalment that is settled by then.
        has_ended = load(months, block) == (month if month and month % 12 == 0 else -1)
        _post(before, own, _PREMIUMS, premiums, pick(has_ended, premiums, 0.0))
        _post(before, own, _EXPENSES, spent, pick(has_ended, spent, 0.0))
        _post(before, own, _OUTGO, outgo, pick(has_ended, outgo, early))
        _post(before, own, _VALUE, value, pick(has_ended, value, early * earned[month]))


@inlined
def _post(before: Floats, own: Floats, item: int, amount: Lanes, earlier: Lanes) -> None:
    add_to(before, item, earlier)
    add_to(own, item, amount - earlier)


class Held(NamedTuple):
    """At the nodes of `YearEnds`."""

    firsts: Integers  # (block + 1,)
    years: Integers  # (node,)
    chances: Floats  # (node, lane): 0 once cover has ended
    reserves: Floats  # (node, lane)
    surrender_values: Floats  # (node, lane)
    can_surrender: Flags  # (node, lane): whether that is a floor
    least: float


class Tested(NamedTuple):
    """A product's policies, by cell as in `Shared`."""

    policies: Integers
    starts: Integers
    scales: Floats
    counts: Floats
    is_new: Flags
    surrender_values: Floats
    """Today's."""


@compiled
def strike_profits(
    rows: Integers,
    months: Integers,
    flows: Floats,
    held: Held,
    tested: Tested,
    earned: Floats,
    risk: Floats,
    measures: Floats,
    totals: Floats,
) -> None:
    """Fill in each policy's MEASURES, and add its ITEMS by year to `totals`.

    `rows` and `months` are a tape's, with −1 for a spare lane. Discount factors are by year.
    """
    width, years = tested.scales.shape[1], np.zeros((len(ITEMS), flows.shape[1]))
    own = np.zeros((flows.shape[1], FLOW_ITEMS))
    for block in range(len(rows)):
        for lane in range(0, LANES - width + 1, width):
            if rows[block, lane] < 0:
                break
            cell, stop = rows[block, lane] // width, max((months[block, lane] + 11) // 12, 1) + 1
            for policy in tested.policies[tested.starts[cell] : tested.starts[cell + 1]]:
                scales = tested.scales[policy]
                for year in range(stop):
                    years[RESERVE, year], years[IN_FORCE, year] = 0.0, year == 0
                    for item in range(FLOW_ITEMS):
                        own[year, item] = _scaled(flows[block, year, item], lane, scales)
                for node in range(held.firsts[block], held.firsts[block + 1]):
                    chance, year = held.chances[node, lane], held.years[node]
                    if chance == 0 or year >= stop:
                        continue
                    reserve = np.maximum(_scaled(held.reserves[node], lane, scales), held.least)
                    if held.can_surrender[node, lane]:
                        paid = _scaled(held.surrender_values[node], lane, scales)
                        reserve = np.maximum(reserve, paid if year else tested.surrender_values[policy])
                    years[RESERVE, year] += chance * reserve
                    if year + 1 < stop:
                        years[IN_FORCE, year + 1] += chance
                _strike(own, stop, tested.is_new[policy], earned, risk, years, measures[policy])
                for item in range(len(years)):
                    for year in range(stop):
                        totals[item, year] += tested.counts[policy] * years[item, year]


@inlined
def _scaled(units: Floats, lane: int, scales: Floats) -> float:
    found = 0.0
    for scale in range(len(scales)):
        found += units[lane + scale] * scales[scale]
    return found


@inlined
def _strike(
    flows: Floats, stop: int, is_new: bool, earned: Floats, risk: Floats, years: Floats, measures: Floats
) -> None:
    """Fill in the first `stop` of one policy's `years`, given its reserves and its chances of being in force."""
    size, npv = 0.0, 0.0
    for year in range(stop):
        premiums, expenses, outgo = flows[year, _PREMIUMS], flows[year, _EXPENSES], flows[year, _OUTGO]
        reserve = years[RESERVE, year]
        benefits, interest, increase = 0.0, 0.0, reserve * is_new  # a policy in force already has its reserve
        if year:
            opening = years[RESERVE, year - 1]
            benefits, increase = outgo + premiums - expenses, reserve - opening
            interest = (
                outgo - flows[year, _VALUE] / earned[year] + opening * (earned[year - 1] / earned[year] - 1)
            )
        years[PREMIUMS, year], years[EXPENSES, year], years[BENEFITS, year] = premiums, expenses, benefits
        years[INTEREST, year], years[INCREASE, year] = interest, increase
        years[PROFIT, year] = premiums + interest - expenses - benefits - increase
        size = max(size, abs(premiums), abs(expenses), abs(benefits), abs(reserve))
    for year in range(stop):
        if abs(years[PROFIT, year]) <= ROUNDING * size * years[IN_FORCE, year]:
            years[PROFIT, year] = 0.0
        npv += years[PROFIT, year] * risk[year]
    measures[0], measures[1] = npv, flows[0, _PREMIUM_VALUE]
    measures[2], measures[3] = sole_yield(years[PROFIT, :stop])
    measures[4] = discounted_payback(years[PROFIT, :stop], risk)
