"""The valuation kernel. Each kind of payment is a stream: a chance times an amount, month by month."""

from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel, summing_kernel
from valuation.engine import layout
from valuation.engine.decrements import has_one_state
from valuation.engine.layout import (
    DURATION,
    END_OF_MONTH,
    GROUP,
    IN_FORCE,
    INSTALMENT,
    OTHER_CLAIMS,
    PER_BENEFIT,
    PER_POLICY,
    PER_PREMIUM,
    PRODUCT,
    START_OF_MONTH,
    SURVIVAL,
    Packed,
    Terms,
    Workspace,
)
from valuation.engine.projection import project_cell
from valuation.engine.schedule import first_year_share
from valuation.engine.timing import TIMINGS, death_timing, paid_at_once, payment_month

FLOWS = (
    *("in_force", "premiums", "death_benefits", "survival_benefits", "surrenders", "other_benefits"),
    *("expenses", "commission"),
)
OUTGO_SIGNS = np.array([0.0, -1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0])
BENEFITS, EXPENSES, COMMISSION, PREMIUMS, VALUES = range(5)
_ON_DEATH, _NO_VALUE = -1, -1

_CHANCE, _AMOUNT, _TIMING, _INFLATES, _PER, _VALUE, _FLOW = range(7)
_STREAMS = np.array(
    [
        (*stream, FLOWS.index(flow))
        for *stream, flow in (
            (IN_FORCE, layout.ONE, START_OF_MONTH, 0, PER_POLICY, _NO_VALUE, "in_force"),
            (IN_FORCE, layout.PREMIUM, START_OF_MONTH, 0, PER_PREMIUM, PREMIUMS, "premiums"),
            (IN_FORCE, layout.COMMISSION, START_OF_MONTH, 0, PER_PREMIUM, COMMISSION, "commission"),
            (IN_FORCE, layout.EXPENSE, START_OF_MONTH, 1, PER_POLICY, EXPENSES, "expenses"),
            (IN_FORCE, layout.FUND_EXPENSE, START_OF_MONTH, 0, PER_POLICY, EXPENSES, "expenses"),
            (INSTALMENT, SURVIVAL, START_OF_MONTH, 0, PER_BENEFIT, BENEFITS, "survival_benefits"),
            (layout.DIES, layout.DEATH, _ON_DEATH, 0, PER_BENEFIT, BENEFITS, "death_benefits"),
            (layout.DIES, layout.CLAIM, _ON_DEATH, 1, PER_POLICY, EXPENSES, "expenses"),
            (layout.LAPSES, layout.SURRENDER, END_OF_MONTH, 0, PER_BENEFIT, BENEFITS, "surrenders"),
            (layout.OTHER_SHARE, layout.COVER, END_OF_MONTH, 0, PER_BENEFIT, BENEFITS, "other_benefits"),
            (OTHER_CLAIMS, layout.OTHER_CLAIM, END_OF_MONTH, 1, PER_POLICY, EXPENSES, "expenses"),
        )
    ]
)


class Ledger(NamedTuple):
    """Cash flows, gathered by the month of the event for one group and product at a time, then posted."""

    events: Floats  # (stream, timing, month)
    used: Integers  # (stream, timing): months of `events` that are not zero
    net: Floats  # (month,): scratch
    flows: Floats  # (flow, month of payment)
    group_flows: Floats  # (group, flow, year); no groups where they are not wanted
    curves: Floats  # (curve, month): more discount factors at which to value each group
    group_values: Floats  # (group, curve)


def new_ledger(groups: int, curves: Floats, *, by_year: bool) -> Ledger:
    return Ledger(
        np.zeros((len(_STREAMS), TIMINGS, layout.MONTHS)),
        np.zeros((len(_STREAMS), TIMINGS), dtype=np.int64),
        np.zeros(layout.MONTHS),
        np.zeros((len(FLOWS), layout.MONTHS)),
        np.zeros((groups * by_year, len(FLOWS), layout.YEARS)),
        curves,
        np.zeros((groups, len(curves))),
    )


@summing_kernel
def _value(chances: Floats, amounts: Floats, discount: Floats) -> float:
    total = 0.0
    for month in range(len(chances)):
        total += chances[month] * amounts[month] * discount[month]
    return total


@summing_kernel
def _value_and_add(
    chances: Floats, amounts: Floats, discount: Floats, weight: float, events: Floats
) -> float:
    total = 0.0
    for month in range(len(chances)):
        expected = chances[month] * amounts[month]
        total += expected * discount[month]
        events[month] += weight * expected
    return total


@kernel
def _post(packed: Packed, code: int, group: int, ledger: Ledger) -> None:
    """Move the gathered events to their months of payment, with inflation, and clear them."""
    stop = 0
    for stream in range(len(_STREAMS)):
        flow = _STREAMS[stream, _FLOW]
        inflation = packed.inflation[packed.products[code].inflation_row * _STREAMS[stream, _INFLATES]]
        for timing in range(TIMINGS):
            now = paid_at_once(timing)
            for month in range(ledger.used[stream, timing]):
                for share, paid in ((now, month), (1 - now, payment_month(timing, month))):
                    if share > 0:
                        amount = share * ledger.events[stream, timing, month] * inflation[paid]
                        ledger.flows[flow, paid] += amount
                        ledger.net[paid] += OUTGO_SIGNS[flow] * amount
                        if len(ledger.group_flows) and (flow > 0 or paid % 12 == 0):
                            ledger.group_flows[group, flow, paid // 12] += amount
                        stop = max(stop, paid + 1)
                ledger.events[stream, timing, month] = 0.0
            ledger.used[stream, timing] = 0
    for curve in range(len(ledger.curves)):
        for month in range(stop):
            ledger.group_values[group, curve] += ledger.net[month] * ledger.curves[curve, month]
    ledger.net[:stop] = 0.0


@kernel
def value_cells(
    packed: Packed,
    terms: Terms,
    figures: Floats,
    weights: Floats,
    by_event: Floats,
    from_issue: bool,
    work: Workspace,
    ledger: Ledger,
    units: Floats,
) -> None:
    """Add each cell's present values per unit amount to `units[cell, value]`.

    Cash flows go to `ledger`, unless it has no groups. With `from_issue`, time 0 of `by_event` is each
    policy's issue, and values are still as at its duration.
    """
    posts = len(ledger.group_values) > 0
    for cell in range(terms.shape[1]):
        end = project_cell(packed, terms, figures, cell, work)
        code, duration = terms[PRODUCT, cell], terms[DURATION, cell]
        product = packed.products[code]
        one_state = has_one_state(product, terms, cell)
        per_survivor = 1 / work.chances[IN_FORCE, duration]
        per_benefit = per_survivor * first_year_share(product, terms, cell)
        origin = 0 if from_issue else duration
        to_duration = 1 / by_event[0, START_OF_MONTH, duration - origin]
        on_death = death_timing(product, origin)
        for stream in range(0 if posts else 1, len(_STREAMS)):
            chance, amount = _STREAMS[stream, _CHANCE], _STREAMS[stream, _AMOUNT]
            first = max(work.spans[amount, 0], duration + (amount == SURVIVAL and product.paid_now))
            # Nobody leaves in the last month, and a payment for that would fall past the horizon.
            stop = min(work.spans[amount, 1], end + (chance < layout.DIES))
            if first >= stop or (chance >= OTHER_CLAIMS and product.decrements == 0):
                continue
            timing = on_death if _STREAMS[stream, _TIMING] == _ON_DEATH else _STREAMS[stream, _TIMING]
            chances = work.chances[IN_FORCE if chance == INSTALMENT and one_state else chance, first:stop]
            amounts = work.schedule[amount, first:stop]
            discount = by_event[product.inflation_row * _STREAMS[stream, _INFLATES], timing, first - origin :]
            scale = per_benefit if _STREAMS[stream, _PER] == PER_BENEFIT else per_survivor
            if posts:
                weight = scale * weights[_STREAMS[stream, _PER], cell]
                events = ledger.events[stream, timing, first - origin :]
                value = _value_and_add(chances, amounts, discount, weight, events)
                ledger.used[stream, timing] = max(ledger.used[stream, timing], stop - origin)
            else:
                value = _value(chances, amounts, discount)
            if _STREAMS[stream, _VALUE] != _NO_VALUE:
                units[cell, _STREAMS[stream, _VALUE]] += value * scale * to_duration
        group, last = terms[GROUP, cell], cell + 1 == terms.shape[1]
        if posts and (last or terms[PRODUCT, cell + 1] != code or terms[GROUP, cell + 1] != group):
            _post(packed, code, group, ledger)
