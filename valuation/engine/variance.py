"""The kernel for the variance that comes from what happens to a life.

Beside its chance, each node carries the covariance of being there with the policy's past payments: see `history`.
It all runs forwards, so recovery and clocks need no matrix inverse.
"""

from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import inlined, kernel
from valuation.engine.basis import Basis
from valuation.engine.cells import Cells, last_month, repays_short_cut
from valuation.engine.cohort_variance import cohort_variances
from valuation.engine.history import History
from valuation.engine.lone_variance import is_lone, lone_variances, weighted
from valuation.engine.machine import (
    BAND_FIRST,
    BAND_OFFSET,
    BAND_STATE,
    BAND_STOP,
    DURATION,
    START,
    Machine,
    band_total,
    blocks_of,
    carry,
    clear,
    close_month,
    fill_lanes,
    is_entered,
    open_block,
    open_month,
    output,
    paid_in,
    place_lanes,
)
from valuation.engine.model import Model
from valuation.engine.program import Listing, Program, Row, kept_with_model
from valuation.engine.routes import ANNIVERSARY, DATES, NEXT_MONTH, NOW_DUE, Due, Route, State, on_date, outgo
from valuation.formulas import nodes
from valuation.formulas.nodes import ZERO, Node, summed, weighed
from valuation.lanes import (
    Lanes,
    add_product,
    add_to,
    each,
    everywhere,
    load,
    new_rows,
    pick,
    store,
    weigh,
)
from valuation.references import by_reference

# A node's columns: its chance, what waits for the anniversary, the history's, and last what is due this month.
_CHANCE, _WAITING, _PAST = range(3)
_SURE, _MEAN = -2, -1


class _Scratch(NamedTuple):
    now: Floats  # (node × column,)
    later: Floats
    columns: Floats  # (column,)
    means: Floats  # (date,): of what arises in the month
    sums: Floats  # (1,): half the variance so far


def row_variances(cells: Cells, basis: Basis, history: History, of_row: Integers, scales: Floats) -> Floats:
    """E[Var(L | interest)] for policies in the cells `of_row`. `scales` is (row, the model's scale)."""
    model = basis.model(cells.product)
    takes_short_cut = is_lone(model) and repays_short_cut(len(of_row))
    if takes_short_cut and (shared := cohort_variances(cells, basis, history, of_row, scales)) is not None:
        return shared
    (program, given), found = _program(model, takes_short_cut), np.zeros(len(of_row))
    machine = program.machine(
        basis.lives.flat, basis.stress, history.discount, last_month(model, cells.cohort_keys)
    )
    order, starts = blocks_of(cells.keys[:, :3][of_row])
    rows = of_row[order], order, starts, scales, program.registers(given)
    if takes_short_cut:
        lone_variances(machine, cells.keys, rows, program.listings[0][0][0], history, found)
        return found
    width = _PAST + history.on_months.shape[2] + 3
    now, later = new_rows(2, machine.first_nodes[-1] * width)
    scratch = _Scratch(now, later, new_rows(width), new_rows(len(DATES)), new_rows(1))
    waits = any(due.date == ANNIVERSARY for state in model.states for due in state.dues)
    moments, arrivals = program.listings
    _project(machine, cells.keys, *rows, moments, arrivals, waits, history, scratch, found)
    return found


@kept_with_model
def _program(model: Model, takes_short_cut: bool) -> tuple[Program, list[Node]]:
    scales = [nodes.given(("scale", index), nodes.POLICY) for index in range(len(model.scales))]

    def measure(due: Due) -> Node:
        terms = model.splits[due.amount].items() if due.payment.kind != "units" else ()
        whole = summed(scales[model.scales.index(scale)] * unit for scale, unit in terms)
        return whole if whole is ZERO else outgo(due._replace(amount=whole))

    def paid(route: Route, date: int) -> Node:
        return on_date(route.dues, date, measure)

    def moments(state: State) -> list[Row]:
        """What is sure to be paid at the month's start, and then the moments of what hangs on the route."""
        sure = (summed(map(measure, state.at_start)), summed(map(measure, state.at_maturity)))
        found: list[Row] = [(_SURE, NOW_DUE, sure)]
        for dates in [*((date,) for date in DATES), *combinations_with_replacement(DATES, 2)]:
            terms = []
            for route in state.routes:
                first, *second = (paid(route, date) for date in dates)
                mean = weighed(route.chance, first)
                terms.append(weighed(mean, *second) if second else mean)
            found.append((*(_MEAN, *dates)[-2:], (summed(terms), ZERO)))
        return [row for row in found if row[-1] != (ZERO, ZERO)]

    def arrivals(state: State) -> list[Row]:
        by_date = {date: state.by_destination(partial(paid, date=date)) for date in DATES}
        return [
            (*to, (amount, ZERO), date) for date, amounts in by_date.items() for to, amount in amounts.items()
        ]

    listings = [[*map(moments, model.states)], [*map(arrivals, model.states)]]
    if takes_short_cut:
        found = {(row[0], row[1]): row[2] for row in listings[0][0]}
        wanted = (_SURE, NOW_DUE), (_MEAN, NEXT_MONTH), (NEXT_MONTH, NEXT_MONTH)
        staying = model.states[0].routes[0].chance
        listings = [[[(*(found.get(key, (ZERO, ZERO)) for key in wanted), (staying, ZERO))]]]
    return Program(model, listings, model.cell_keys, also_given=scales), scales


@kernel
def _project(
    machine: Machine,
    keys: Floats,
    cells: Integers,
    order: Integers,
    starts: Integers,
    amounts: Floats,
    scales: Integers,
    moments: Listing,
    arrivals: Listing,
    waits: bool,
    history: History,
    scratch: _Scratch,
    found: Floats,
) -> None:
    machine, history = by_reference(machine), by_reference(history)
    now, later, columns, means, sums = scratch
    width, dates = len(columns), 2 + waits
    for block in range(len(starts) - 1):
        rows = order[starts[block] : starts[block + 1]]
        fill_lanes(machine.registers, scales, amounts, rows)
        last = open_block(machine, keys, cells[starts[block] : starts[block + 1]])
        place_lanes(machine, now, width)
        for t in range(machine.status[START], last + 1):
            bands, due = open_month(machine, t), _PAST + history.widths[t]
            is_anniversary = waits and (machine.status[DURATION] + t) % 12 == 0
            for band in machine.bands[: bands * (t > machine.status[START])]:
                for node in range(band[BAND_FIRST], band[BAND_STOP]):
                    _tidy(now[node * width :], means, t, waits, is_anniversary, history, columns)
            for date in range(dates):
                store(means, date, 0.0)
            is_empty = True
            for band in machine.bands[:bands]:
                is_nil = band_total(band, now, width, _CHANCE) == 0.0
                if everywhere(is_nil):
                    continue
                is_empty, state, offset = False, band[BAND_STATE], band[BAND_OFFSET]
                listed = moments[0][moments[1][state] : moments[1][state + 1]]
                _measure(machine, band, listed, t, waits, history, now, columns, means, sums)
                for row in machine.transfers[
                    machine.first_transfers[state] : machine.first_transfers[state + 1]
                ]:
                    share = pick(is_nil, 0.0, output(machine, row, 2, offset, t))
                    carry(machine, band, row, t, share, (now, later, width), (0, 0, due + 1))
                for row in arrivals[0][arrivals[1][state] : arrivals[1][state + 1]]:
                    target = _WAITING if row[4] == ANNIVERSARY else due + row[4]
                    share = pick(is_nil, 0.0, output(machine, row, 2, offset, t))
                    carry(machine, band, row, t, share, (now, later, width), (_CHANCE, target, 1))
                clear(band, now, width, due + 1)
            if is_empty:
                break
            for a in range(dates):
                for b in range(a, dates):
                    _add_pair(machine, a, b, t, load(means, a) * load(means, b), -1.0, history, sums)
            close_month(machine, t, is_entered(machine, t, later, width))
            now, later = later, now
        for lane in range(len(rows)):
            found[rows[lane]] = 2 * sums[0, lane]
        store(sums, 0, 0.0)


@inlined
def _tidy(
    node: Floats, means: Floats, t: int, waits: bool, is_anniversary: bool, history: History, mixed: Floats
) -> None:
    """Take last month's means off a node's columns, and put them as this month has them."""
    chance, old, new = load(node, _CHANCE), history.widths[t - 1] + 1, history.widths[t]
    if everywhere(chance == 0.0):
        return
    add_to(node, _PAST + old - 1, chance * load(means, NOW_DUE) * -1.0)
    due = load(node, _PAST + old) - chance * load(means, NEXT_MONTH)
    if waits:
        waiting = load(node, _WAITING) - chance * load(means, ANNIVERSARY)
        store(node, _WAITING, each(0.0) if is_anniversary else waiting)
        due = due + waiting if is_anniversary else due
    if history.mixes[t] >= 0:
        matrix = history.matrices[history.mixes[t] :]
        for column in range(new):
            store(mixed, column, weighted(node[_PAST:], matrix[column * old :], old))
        for column in range(old + 1):
            store(node, _PAST + column, load(mixed, column) if column < new else each(0.0))
    store(node, _PAST + new, due)


@inlined
def _measure(
    machine: Machine,
    band: Integers,
    listed: Integers,
    t: int,
    waits: bool,
    history: History,
    now: Floats,
    columns: Floats,
    means: Floats,
    sums: Floats,
) -> None:
    """Add the band's payments, times each other and times the past. A row has two dates, or _SURE or _MEAN and one."""
    width, count = len(columns), history.widths[t]
    due, is_one_node = _PAST + count, band[BAND_STOP] == band[BAND_FIRST] + 1
    held = now[band[BAND_FIRST] * width :] if is_one_node else columns
    for column in range(0 if is_one_node else due + 1):
        store(held, column, band_total(band, now, width, column))
    for row in listed:
        chance = load(held, _CHANCE)
        value = pick(chance == 0.0, 0.0, output(machine, row, 2, band[BAND_OFFSET], t))
        if everywhere(value == 0.0):
            continue
        if row[0] >= 0:
            _add_pair(machine, row[0], row[1], t, chance * value, 1.0, history, sums)
            continue
        add_product(means, row[1], chance, value)
        month = paid_in(machine, row[1], t)
        # What is sure to be paid meets itself once, and all else twice.
        owed = load(held, due) + chance * value * 0.5 if row[0] == _SURE else load(held, due)
        lag = month - t
        earlier = weighted(held[_PAST:], history.on_months[lag, t], count) + owed * history.products[lag, t]
        if waits:
            earlier += (
                load(held, _WAITING) * history.products[paid_in(machine, ANNIVERSARY, t) - month, month]
            )
        add_product(sums, 0, earlier, value)
        if row[0] == _SURE:
            add_product(held, due, chance, value)
            for node in range(band[BAND_FIRST], band[BAND_FIRST if is_one_node else BAND_STOP]):
                add_to(now, node * width + due, weigh(load(now, node * width), value))


@inlined
def _add_pair(
    machine: Machine,
    first: int,
    second: int,
    t: int,
    amount: Lanes,
    sign: float,
    history: History,
    sums: Floats,
) -> None:
    earlier, later, times = (
        paid_in(machine, first, t),
        paid_in(machine, second, t),
        sign / (1 + (first == second)),
    )
    add_product(sums, 0, amount, times * history.products[later - earlier, earlier])
