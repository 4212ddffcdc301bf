"""The variance that comes from what happens to the lives. They are independent, so it adds across policies.

Beside its chance, each node carries the covariance of being there with the policy's past payments: see `history`.
It all runs forwards, so recovery and clocks need no matrix inverse.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import inlined, kernel
from valuation.engine.basis import Basis
from valuation.engine.cells import Cells, last_month
from valuation.engine.history import LAGS, History, Schedule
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
    has_ended,
    is_entered,
    open_block,
    open_month,
    output,
    paid_in,
    place_lanes,
)
from valuation.engine.model import (
    ANNIVERSARY,
    DATES,
    NEXT_MONTH,
    NOW_DUE,
    Due,
    Model,
    Route,
    State,
    on_date,
    outgo,
)
from valuation.engine.numbering import Positions
from valuation.engine.program import Program, Row, kept_with_model
from valuation.formulas import nodes
from valuation.formulas.nodes import ZERO, Node, summed, weighed
from valuation.lanes import Lanes, add_to, each, everywhere, load, new_rows, pick, store, total

# A node's columns: its chance, what waits for the anniversary, the history's, and last what is due this month.
_CHANCE, _WAITING, _PAST = range(3)
_MEAN = -1


@dataclass(frozen=True)
class Spread:
    insurance_variance: float
    """E[Var(L | interest)]."""
    on_shapes: Floats
    """The covariance of the losses at each of the history's shapes. It adds up to Var(L) at the expected curve."""

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.insurance_variance + other.insurance_variance, self.on_shapes + other.on_shapes
        )

    def __sub__(self, other: Self) -> Self:
        return type(self)(
            self.insurance_variance - other.insurance_variance, self.on_shapes - other.on_shapes
        )


class _Sums(NamedTuple):
    far: Floats  # (month, lag, column): the covariance of the column with what arises in the month
    near: Floats  # (month, lag): the covariance of what is paid then and that much later, both ways round


def measure_spread(cells: list[Cells], basis: Basis, history: History) -> Spread:
    months = len(history.discount)
    sums = _Sums(np.zeros(history.on_months.shape), np.zeros((months + LAGS, LAGS)))
    for part in cells:
        model = basis.model(part.product)
        program, scales = _program(model)
        machine = program.machine(
            basis.lives.flat, basis.stress, history.discount, last_month(model, part.cohort_keys)
        )
        of_row, amounts = _stand_ins(part)
        order, starts = blocks_of(part.keys[of_row, :3])
        width = _PAST + sums.far.shape[2] + 3
        scratch = (*new_rows(2, machine.first_nodes[-1] * width), new_rows(width), new_rows(len(DATES)))
        rows = (of_row[order], order, starts, amounts, program.registers(scales))
        _project(
            machine,
            part.keys,
            *rows,
            *program.listings[0],
            *program.listings[1],
            history.schedule,
            scratch,
            sums,
        )

    later = np.minimum(np.arange(months)[:, None] + np.arange(LAGS), months - 1)
    near, shapes = sums.near[:months], history.shapes.T
    variance = 2 * np.sum(sums.far * history.on_months) + np.sum(
        near * np.take_along_axis(history.products, later, 1)
    )
    earlier = 2 * sums.far @ history.on_shapes + near[..., None] * shapes[:, None]
    on_shapes = earlier.reshape(-1, len(history.shapes)).T @ shapes[later.ravel()]
    return Spread(float(variance), (on_shapes + on_shapes.T) / 2)


@kept_with_model
def _program(model: Model) -> tuple[Program, list[Node]]:
    scales = [nodes.given(("scale", index), nodes.POLICY) for index in range(len(model.scales))]

    def measure(due: Due) -> Node:
        terms = model.splits[due.amount].items() if due.payment.kind != "units" else ()
        whole = summed(scales[model.scales.index(scale)] * unit for scale, unit in terms)
        return whole if whole is ZERO else outgo(due._replace(amount=whole))

    def paid(state: State, route: Route, date: int) -> Node:
        return on_date([*state.at_start, *route.dues], date, measure)

    def dated(date: int, due: Due) -> Node:
        return measure(due) if due.date == date else ZERO

    def moments(state: State) -> list[Row]:
        final = summed(map(measure, state.at_maturity))
        found = [(_MEAN, date, state.expected(partial(dated, date))) for date in DATES]
        for pair in combinations_with_replacement(DATES, 2):
            amounts = ((route.chance, *(paid(state, route, date) for date in pair)) for route in state.routes)
            second = summed(weighed(chance, a * b) for chance, a, b in amounts if ZERO not in (a, b))
            found.append(
                (*pair, (second, final * final if pair == (NOW_DUE, NOW_DUE) and final is not ZERO else ZERO))
            )
        return [row for row in found if row[-1] != (ZERO, ZERO)]

    def arrivals(state: State) -> list[Row]:
        by_date = {date: state.by_destination(partial(paid, state, date=date)) for date in DATES}
        return [
            (*to, (amount, ZERO), date) for date, amounts in by_date.items() for to, amount in amounts.items()
        ]

    listings = [[*map(moments, model.states)], [*map(arrivals, model.states)]]
    return Program(model, listings, model.cell_keys, also_given=scales), scales


def _stand_ins(cells: Cells) -> tuple[Integers, Floats]:
    """The variance is quadratic in the scales, so a few rows of them stand for all of a cell's policies.

    Return each row's cell and its scales.
    """
    sizes = np.minimum(np.bincount(cells.of_policy, minlength=len(cells.durations)), len(cells.amounts))
    firsts = np.append(0, np.cumsum(sizes))
    amounts = np.zeros((firsts[-1], len(cells.amounts)))
    _rotate_in(cells.of_policy, cells.amounts, firsts, np.zeros(len(cells.amounts)), amounts)
    used = amounts.any(axis=1)
    return np.repeat(np.arange(len(sizes)), sizes)[used], amounts[used]


@kernel
def _rotate_in(
    of_policy: Positions, amounts: tuple[Floats, ...], firsts: Integers, row: Floats, rows: Floats
) -> None:
    """Givens rotations keep each cell's sum of count × scales × scales′, with no loss of digits."""
    for policy in range(len(of_policy)):
        row[-1] = math.sqrt(amounts[0][policy])
        for index in range(1, len(amounts)):
            row[index - 1] = row[-1] * amounts[index][policy]
        first, stop = firsts[of_policy[policy]], firsts[of_policy[policy] + 1]
        for pivot in range(stop - first):
            held = rows[first + pivot]
            size = math.sqrt(held[pivot] ** 2 + row[pivot] ** 2)
            # A cell with fewer policies than scales just keeps a row for each.
            is_free = stop - first < len(row) and not held.any()
            cosine, sine = (0.0, 1.0) if is_free else (1.0, 0.0)
            if size > 0 and stop - first == len(row):
                cosine, sine = held[pivot] / size, row[pivot] / size
            for index in range(len(row)):
                held[index], row[index] = (
                    cosine * held[index] + sine * row[index],
                    cosine * row[index] - sine * held[index],
                )


@kernel
def _project(
    machine: Machine,
    keys: Floats,
    cells: Integers,
    order: Integers,
    starts: Integers,
    amounts: Floats,
    scales: Integers,
    moments: Integers,
    first_moments: Integers,
    arrivals: Integers,
    first_arrivals: Integers,
    schedule: Schedule,
    scratch: tuple[Floats, ...],
    sums: _Sums,
) -> None:
    now, later, columns, means = scratch
    width = len(columns)
    for block in range(len(starts) - 1):
        first, stop = starts[block], starts[block + 1]
        fill_lanes(machine.registers, scales, amounts, order[first:stop])
        for register in scales:
            machine.registers[register, stop - first :] = 0.0
        last = open_block(machine, keys, cells[first:stop])
        place_lanes(machine, now, width)
        for t in range(machine.status[START], last + 1):
            bands, ended, due = open_month(machine, t), has_ended(machine, t), _PAST + schedule.widths[t]
            if t > machine.status[START]:
                for band in machine.bands[:bands]:
                    for node in range(band[BAND_FIRST], band[BAND_STOP]):
                        _tidy(
                            now[node * width :],
                            means,
                            t,
                            (machine.status[DURATION] + t) % 12 == 0,
                            schedule,
                            columns,
                        )
            means[:] = 0.0
            is_empty = True
            for band in machine.bands[:bands]:
                state, offset = band[BAND_STATE], band[BAND_OFFSET]
                if everywhere(band_total(band, now, width, _CHANCE) == 0.0):
                    continue
                is_empty = False
                for column in range(due + 1):
                    store(columns, column, band_total(band, now, width, column))
                for row in moments[first_moments[state] : first_moments[state + 1]]:
                    value = pick(load(columns, _CHANCE) == 0.0, 0.0, output(machine, row, 2, offset, ended))
                    _measure(machine, row, value, t, due, columns, means, sums)
                for row in machine.transfers[
                    machine.first_transfers[state] : machine.first_transfers[state + 1]
                ]:
                    carry(
                        machine,
                        band,
                        row,
                        t,
                        output(machine, row, 2, offset, ended),
                        (now, later, width),
                        (0, 0, due + 1),
                    )
                for row in arrivals[first_arrivals[state] : first_arrivals[state + 1]]:
                    target = _WAITING if row[4] == ANNIVERSARY else due + row[4]
                    carry(
                        machine,
                        band,
                        row,
                        t,
                        output(machine, row, 2, offset, ended),
                        (now, later, width),
                        (_CHANCE, target, 1),
                    )
                clear(band, now, width, due + 1)
            if is_empty:
                break
            for a in range(len(means)):
                for b in range(a, len(means)):
                    _add_near(machine, a, b, t, -total(load(means, a) * load(means, b)), sums)
            close_month(machine, t, is_entered(machine, t, later, width))
            now, later = later, now


@inlined
def _tidy(
    node: Floats, means: Floats, t: int, is_anniversary: bool, schedule: Schedule, mixed: Floats
) -> None:
    """Take last month's means off a node's columns, and put them as this month has them."""
    chance, old, new = load(node, _CHANCE), schedule.widths[t - 1] + 1, schedule.widths[t]
    if everywhere(chance == 0.0):
        return
    add_to(node, _PAST + old - 1, chance * load(means, NOW_DUE) * -1.0)
    due = load(node, _PAST + old) - chance * load(means, NEXT_MONTH)
    waiting = load(node, _WAITING) - chance * load(means, ANNIVERSARY)
    store(node, _WAITING, each(0.0) if is_anniversary else waiting)
    if schedule.mixes[t] >= 0:
        matrix = schedule.matrices[schedule.mixes[t] :]
        for column in range(new):
            found = each(0.0)
            for source in range(old):
                found += load(node, _PAST + source) * matrix[column * old + source]
            store(mixed, column, found)
        for column in range(old + 1):
            store(node, _PAST + column, load(mixed, column) if column < new else each(0.0))
    store(node, _PAST + new, due + waiting if is_anniversary else due)


@inlined
def _measure(
    machine: Machine,
    row: Integers,
    value: Lanes,
    t: int,
    due: int,
    columns: Floats,
    means: Floats,
    sums: _Sums,
) -> None:
    """`row` has two dates, for a second moment of what arises in the month; or _MEAN and one, for a first."""
    if row[0] != _MEAN:
        _add_near(machine, row[0], row[1], t, total(load(columns, _CHANCE) * value), sums)
        return
    add_to(means, row[1], load(columns, _CHANCE) * value)
    lag, waits = paid_in(machine, row[1], t) - t, paid_in(machine, ANNIVERSARY, t) - t
    far = sums.far[t, lag]
    for column in range(due - _PAST):
        far[column] += total(load(columns, _PAST + column) * value)
    sums.near[t, lag] += 2 * total(load(columns, due) * value)
    sums.near[t + lag, waits - lag] += 2 * total(load(columns, _WAITING) * value)


@inlined
def _add_near(machine: Machine, first: int, second: int, t: int, amount: float, sums: _Sums) -> None:
    month = paid_in(machine, first, t)
    sums.near[month, paid_in(machine, second, t) - month] += amount * (1 + (first != second))
