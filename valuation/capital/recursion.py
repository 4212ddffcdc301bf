"""The capital's kernel.

A block goes forwards through its months, for the chance of each node and for what each track pays. One backward
recursion then gives each node's reserve at every date, on every track. A lane's *members* are policies of one cell:
testing each in each year takes only a few multiplications of its scales.
"""

from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.capital.plan import (
    AMOUNT_COLUMN,
    AMOUNT_DATE,
    AMOUNT_ROUTE,
    AMOUNT_VALUE,
    NO_MEASURE,
    SUM_DATE,
    SUM_GROWTH,
    SUM_LAYER,
    SUM_MEASURE,
    SUM_SCALE,
    SUM_VALUE,
    SUM_VARIES,
    TRACK_IS_TESTED,
    TRACK_MEASURE,
    TRACK_THEN,
    UNDISCOUNTED,
    Plan,
)
from valuation.capital.standard_formula import MEASURES
from valuation.compiled import inlined, inner, kernel
from valuation.engine.machine import (
    BAND_FIRST,
    BAND_OFFSET,
    BAND_STATE,
    BAND_STOP,
    START,
    Machine,
    advance,
    band_total,
    close_month,
    destination,
    open_block,
    open_month,
    output,
    paid_in,
    place_lanes,
)
from valuation.engine.stress import ROUNDING
from valuation.lanes import (
    LANES,
    Lanes,
    add_product,
    add_to,
    everywhere,
    load,
    multiply_add,
    new_rows,
    nowhere,
    pick,
    store,
    total,
    weigh,
)
from valuation.limits import MONTHS
from valuation.references import by_reference

MOST_MEMBERS = 32
_COUNT, _OWN_SURRENDER, _CEDED_SURRENDER, _SCALES = range(4)
_MEASURES, _MASS_LAPSE = len(MEASURES), MEASURES.index("mass_lapse")
_MOST_ROWS = 2**18
"""Of the record, at 256 bytes each. Months that have dropped out of it are projected again."""


class Members(NamedTuple):
    firsts: Integers  # (lane + 1,)
    amounts: Floats  # (policy, ...): its count, own surrender value, minus the share of one that is ceded, and scales
    groups: Integers  # (lane,)


class _Scratch(NamedTuple):
    """A *span* is a band in one month. The latest are kept, in a ring."""

    spans: Integers  # (span, BAND_...)
    first_spans: Integers  # (month + 1,): counted from the block's start
    record: Floats  # (span × width,): by track and column what is paid; by transfer and track the chance; the standing
    width: int
    chances: Floats  # (2, node): this month's and the next's
    held: Floats  # (year + 1, node): the chances at each year's start, and last at the block's
    reserves: Floats  # (2, node × track × column): at time 0, by the month's parity
    paid: Floats  # (route × column,)
    pending: Floats  # (sum,): what has arisen in the year
    measures: Floats  # (layer × measure × year,)
    members: Floats  # (member, amount)
    weights: Floats  # (scale,): times count, and summed over the members


def new_scratch(plan: Plan, nodes: int, years: int) -> _Scratch:
    tracks, columns = len(plan.tracks), plan.layers * plan.scales
    width = tracks * (columns + int(np.diff(plan.transfers[1]).max())) + 1 + plan.scales + columns
    spans = max(min(nodes * 12 * years, _MOST_ROWS // width), nodes)
    return _Scratch(
        np.zeros((spans, 4), dtype=np.int64),
        np.zeros(MONTHS + 1, dtype=np.int64),
        new_rows(spans * width),
        width,
        new_rows(2, nodes),
        new_rows(years + 1, nodes),
        new_rows(2, nodes * tracks * columns),
        new_rows((int(np.diff(plan.routes[1]).max()) + 1) * columns),
        new_rows(len(plan.sums[0])),
        new_rows(plan.layers * _MEASURES * years),
        new_rows(MOST_MEMBERS, _SCALES + plan.scales),
        new_rows(plan.scales),
    )


@kernel
def add_costs(
    machine: Machine,
    keys: Floats,
    lanes: Integers,
    starts: Integers,
    members: Members,
    plan: Plan,
    discount: Floats,
    scratch: _Scratch,
    costs: Floats,
) -> int:
    """Add to `costs`, at time 0. Return a lane that needs a missing value, or −1."""
    machine, scratch = by_reference(machine), by_reference(scratch)
    for block in range(len(starts) - 1):
        rows = lanes[starts[block] : starts[block + 1]]
        most = _seat(members, rows, scratch)
        last = recorded = _forwards(machine, keys, rows, len(scratch.first_spans), plan, discount, scratch)
        for t in range(last, -1, -1):
            start = machine.status[START]
            if t >= start:
                if scratch.first_spans[t] < scratch.first_spans[recorded + 1] - len(scratch.spans):
                    recorded = _forwards(machine, keys, rows, t, plan, discount, scratch)
                _backwards(machine, t, plan, scratch)
            if t % 12 == 0:
                _test(max(t, start), t // 12, most, plan, scratch)
        missing = _post(rows, members.groups, last // 12 + 1, plan.layers, scratch, costs)
        if missing >= 0:
            return missing
    return -1


@inner
def _seat(members: Members, rows: Integers, scratch: _Scratch) -> int:
    """Return the most members that a lane has. Spare places repeat a policy, with no count."""
    most = 0
    for row in rows:
        most = max(most, members.firsts[row + 1] - members.firsts[row])
    scratch.weights[:] = 0.0
    for member in range(most):
        seats = scratch.members[member]
        for lane in range(LANES):
            row = rows[min(lane, len(rows) - 1)]
            policy, stop = members.firsts[row] + member, members.firsts[row + 1]
            for index in range(len(seats)):
                seats[index, lane] = members.amounts[min(policy, stop - 1), index]
            seats[_COUNT, lane] *= lane < len(rows) and policy < stop
        for scale in range(len(scratch.weights)):
            add_product(scratch.weights, scale, load(seats, _COUNT), load(seats, _SCALES + scale))
    return most


@inner
def _forwards(
    machine: Machine,
    keys: Floats,
    rows: Integers,
    until: int,
    plan: Plan,
    discount: Floats,
    scratch: _Scratch,
) -> int:
    """Record the months up to `until`, and return the last. The first pass, past `MONTHS`, follows the chances too."""
    last, span, is_first = min(open_block(machine, keys, rows), until), 0, until > MONTHS
    now, later, start = scratch.chances[0], scratch.chances[1], machine.status[START]
    if is_first:
        place_lanes(machine, now, 1)
    for t in range(start, last + 1):
        scratch.first_spans[t], entered = span, False
        for index in range(open_month(machine, t)):
            band, (kept, record) = machine.bands[index], _span(scratch, span)
            for column in range(BAND_OFFSET):
                kept[column] = band[column]
            entered |= _record(machine, band, t, plan, discount, scratch.paid, record)
            span += 1
            if is_first:
                for node in range(band[BAND_FIRST], band[BAND_STOP] if t % 12 == 0 or t == start else 0):
                    store(scratch.held[t // 12 if t % 12 == 0 else -1], node, load(now, node))
                    if t == start:
                        store(scratch.held[-1], node, load(now, node))
                _add_sums(machine, band, t, band_total(band, now, 1, 0), plan, discount, scratch)
                advance(machine, band, t, now, later)
        for index in range(len(plan.sums[0]) if is_first and (t % 12 == 11 or t == last) else 0):
            _spread(machine, index, 0, t, plan, scratch)
        close_month(machine, t, entered)
        now, later = later, now
    scratch.first_spans[last + 1] = span
    for node in range(len(now)):
        store(now, node, 0.0)
    return last


@inlined
def _span(scratch: _Scratch, span: int) -> tuple[Integers, Floats]:
    place = span if span < len(scratch.spans) else span % len(scratch.spans)
    return scratch.spans[place], scratch.record[place * scratch.width :]


@inlined
def _record(
    machine: Machine, band: Integers, t: int, plan: Plan, discount: Floats, paid: Floats, record: Floats
) -> bool:
    """Return whether a clock can restart, on any track."""
    state, offset, tracks, columns = (
        band[BAND_STATE],
        band[BAND_OFFSET],
        len(plan.tracks),
        plan.layers * plan.scales,
    )
    first_route, routes = plan.routes[1][state], plan.routes[1][state + 1] - plan.routes[1][state]
    for index in range((routes + 1) * columns):
        store(paid, index, 0.0)
    for index in range(plan.amounts[1][state], plan.amounts[1][state + 1]):
        row = plan.amounts[0][index]
        factor = discount[min(paid_in(machine, row[AMOUNT_DATE], t), len(discount) - 1)]
        amount = output(machine, row, AMOUNT_VALUE, offset, t)
        add_product(paid, row[AMOUNT_ROUTE] * columns + row[AMOUNT_COLUMN], amount, factor)
    for column in range(columns):
        so_far, step = paid[column:], 0
        for route in range(routes):
            row, amount = plan.routes[0][first_route + route], load(paid, (route + 1) * columns + column)
            if everywhere(amount == 0.0):
                continue
            is_sound = everywhere(amount == amount)
            for track in range(tracks):
                chance, before = output(machine, row, 2 * track, offset, t), load(so_far, track * step)
                value = multiply_add(chance, amount, before) if is_sound else before + weigh(chance, amount)
                store(record, track * columns + column, value)
            so_far, step = record[column:], columns
        for track in range(0 if step else tracks):
            store(record, track * columns + column, load(paid, column))
    place, entered = tracks * columns, False
    for index in range(plan.transfers[1][state], plan.transfers[1][state + 1]):
        row = plan.transfers[0][index]
        for track in range(tracks):
            chance = output(machine, row, 2 + 2 * track, offset, t)
            store(record, place, chance)
            place += 1
            if row[1] and machine.clocked[row[0]] and not entered:
                entered = not everywhere(chance == 0.0)
    for index in range(1 + plan.scales + columns if t % 12 == 0 else 0):
        value = output(machine, plan.standing[0][state], 2 * index, offset, t)
        store(record, place + index, value * (discount[t] if index else 1.0))
    return entered


@inlined
def _add_sums(
    machine: Machine, band: Integers, t: int, chance: Lanes, plan: Plan, discount: Floats, scratch: _Scratch
) -> None:
    is_full = nowhere(chance == 0.0)
    for index in range(plan.sums[1][band[BAND_STATE]], plan.sums[1][band[BAND_STATE] + 1]):
        row, factor = plan.sums[0][index], 1.0
        if row[SUM_DATE] != UNDISCOUNTED:
            factor = discount[min(paid_in(machine, row[SUM_DATE], t), len(discount) - 1)]
        amount = output(machine, row, SUM_VALUE, band[BAND_OFFSET], t)
        add_product(scratch.pending, index, chance * amount if is_full else weigh(chance, amount), factor)
        if row[SUM_VARIES]:
            _spread(machine, index, band[BAND_OFFSET], t, plan, scratch)


@inlined
def _place(scratch: _Scratch, layer: int, measure: int, year: int) -> int:
    return (layer * _MEASURES + measure) * (len(scratch.held) - 1) + year


@inner
def _spread(machine: Machine, index: int, offset: int, t: int, plan: Plan, scratch: _Scratch) -> None:
    """What is pending counts in its own year, and with growth for a shock that starts in each earlier one."""
    row, amount = plan.sums[0][index], load(scratch.pending, index)
    if everywhere(amount == 0.0):
        return
    amount, first = (
        amount * load(scratch.weights, row[SUM_SCALE]),
        _place(scratch, row[SUM_LAYER], row[SUM_MEASURE], 0),
    )
    growth = pick(amount == 0.0, 0.0, output(machine, row, SUM_GROWTH, offset, t))
    for place in range(first + t // 12, first - 1 + t // 12 * everywhere(growth == 0.0), -1):
        add_to(scratch.measures, place, amount)
        amount = amount * growth
    store(scratch.pending, index, 0.0)


@inlined
def _backwards(machine: Machine, t: int, plan: Plan, scratch: _Scratch) -> None:
    tracks, columns = len(plan.tracks), plan.layers * plan.scales
    now, later, size = scratch.reserves[t % 2], scratch.reserves[1 - t % 2], tracks * columns
    for span in range(scratch.first_spans[t], scratch.first_spans[t + 1]):
        band, record = _span(scratch, span)
        state = band[BAND_STATE]
        first, stop = plan.transfers[1][state], plan.transfers[1][state + 1]
        for node in range(band[BAND_FIRST], band[BAND_STOP]):
            for column in range(0 if stop > first else size):
                store(now, node * size + column, load(record, column))
            for index in range(first, stop):
                row, chances = plan.transfers[0][index], size + (index - first) * tracks
                reached = destination(machine, state, node, row[0], row[1], t) * size
                so_far = record if index == first else now[node * size :]
                for track in range(tracks):
                    for column in range(track * columns, (track + 1) * columns):
                        ahead = weigh(load(record, chances + track), load(later, reached + column))
                        store(now, node * size + column, load(so_far, column) + ahead)


@inlined
def _scaled(units: Floats, first: int, member: Floats) -> Lanes:
    """A member's own amount, from those for a unit of each scale. The last scale is 1."""
    scales = len(member) - _SCALES
    found = load(units, first + scales - 1)
    for scale in range(scales - 1):
        found = multiply_add(load(units, first + scale), load(member, _SCALES + scale), found)
    return found


@inner
def _test(t: int, year: int, most: int, plan: Plan, scratch: _Scratch) -> None:
    """Add the cost of shocks that start in `year`, from the reserves of month `t`. That is later for a future issue."""
    tracks, columns = len(plan.tracks), plan.layers * plan.scales
    held = scratch.held[year if t == 12 * year else -1]
    for span in range(scratch.first_spans[t], scratch.first_spans[t + 1]):
        band, record = _span(scratch, span)
        transfers = plan.transfers[1][band[BAND_STATE] + 1] - plan.transfers[1][band[BAND_STATE]]
        standing = record[tracks * (columns + transfers) :]
        for node in range(band[BAND_FIRST], band[BAND_STOP]):
            reserves = scratch.reserves[t % 2][node * tracks * columns :]
            for member in scratch.members[: 0 if everywhere(load(held, node) == 0.0) else most]:
                _test_member(
                    member,
                    load(held, node) * load(member, _COUNT),
                    reserves,
                    standing,
                    t,
                    year,
                    plan,
                    scratch,
                )
            for track in range(1, tracks):
                for column in range(columns if plan.tracks[track, TRACK_THEN] != track else 0):
                    then = load(reserves, plan.tracks[track, TRACK_THEN] * columns + column)
                    store(reserves, track * columns + column, then)


@inlined
def _test_member(
    member: Floats,
    number: Lanes,
    reserves: Floats,
    standing: Floats,
    t: int,
    year: int,
    plan: Plan,
    scratch: _Scratch,
) -> None:
    scales, base = plan.scales, _scaled(reserves, 0, member)
    bar = pick(base < 0.0, base * -ROUNDING, base * ROUNDING)
    for track in range(1, len(plan.tracks)):
        row, meeting = plan.tracks[track], number
        for layer in range(plan.layers if row[TRACK_MEASURE] != NO_MEASURE else 0):
            rise = _scaled(reserves, (track * plan.layers + layer) * scales, member)
            rise -= _scaled(reserves, scales, member) if layer else base
            if layer == 0 and row[TRACK_IS_TESTED]:
                meeting = pick(rise <= bar, 0.0, number)
            add_to(scratch.measures, _place(scratch, layer, row[TRACK_MEASURE], year), weigh(meeting, rise))
    reserve = base
    if t == 12 * year:
        leaving, paid, own = (
            weigh(number, load(standing, 0)),
            _scaled(standing, 1, member),
            load(member, _OWN_SURRENDER),
        )
        paid = pick(own == own, own, paid) if t == 0 else paid
        reserve = base - _scaled(standing, 1 + scales, member)
        leaving = pick(paid - reserve <= bar, leaving * 0.0, leaving)
        add_to(scratch.measures, _place(scratch, 0, _MASS_LAPSE, year), weigh(leaving, paid - reserve))
        if plan.layers > 1:
            ceded = _scaled(reserves, scales, member) - _scaled(standing, 1 + 2 * scales, member)
            strain = paid * load(member, _CEDED_SURRENDER) - ceded
            add_to(scratch.measures, _place(scratch, 1, _MASS_LAPSE, year), weigh(leaving, strain))
    if plan.reserve_measure != NO_MEASURE:
        add_to(scratch.measures, _place(scratch, 0, plan.reserve_measure, year), weigh(number, reserve))


@inner
def _post(rows: Integers, groups: Integers, years: int, layers: int, scratch: _Scratch, costs: Floats) -> int:
    """Move the block's measures to its lanes' groups. Return a lane for which one is missing, or −1."""
    is_mixed = False
    for row in rows:
        is_mixed |= groups[row] != groups[rows[0]]
    for layer in range(layers):
        for measure in range(_MEASURES):
            for year in range(years):
                place = _place(scratch, layer, measure, year)
                whole = total(load(scratch.measures, place))
                if np.isfinite(whole) and not is_mixed:
                    costs[groups[rows[0]], layer, measure, year] += whole
                else:
                    for lane in range(len(rows)):
                        if not np.isfinite(scratch.measures[place, lane]):
                            return rows[lane]
                        costs[groups[rows[lane]], layer, measure, year] += scratch.measures[place, lane]
                store(scratch.measures, place, 0.0)
    return -1
