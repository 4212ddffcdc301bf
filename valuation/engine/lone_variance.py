"""The variance's short cut for a model with one node, whose exits are paid at the month's end.

Whoever is paid in month t was in force in each earlier month s, and so got just the sure payment c(s). So the
covariance of the two months' payments is (c(s) − m(s)) × m(t), with m the mean, and the past is one series.
"""

from valuation.arrays import Floats, Integers
from valuation.compiled import inlined, kernel
from valuation.engine.history import History
from valuation.engine.machine import START, Machine, close_month, fill_lanes, open_block, open_month, output
from valuation.engine.model import Model
from valuation.engine.routes import ENDED, NEXT_MONTH
from valuation.lanes import (
    Lanes,
    add_product,
    each,
    everywhere,
    load,
    multiply_add,
    new_rows,
    nowhere,
    pick,
    store,
)
from valuation.references import by_reference

_CHANCE, _MEAN, _SQUARE, _SUM, _PAST = range(5)


def is_lone(model: Model) -> bool:
    if len(model.states) > 1 or model.clocked[0]:
        return False
    routes = model.states[0].routes
    paid_on_leaving = all(
        route.to == ENDED and due.date == NEXT_MONTH for route in routes for due in route.dues
    )
    return paid_on_leaving and all(route.to == ENDED for route in routes[1:])


def lone_variances(
    machine: Machine,
    keys: Floats,
    rows: tuple[Integers, Integers, Integers, Floats, Integers],
    listed: Integers,
    history: History,
    found: Floats,
) -> None:
    """`listed` has the sure payment, the mean and the mean square of that on leaving, and the chance of staying."""
    width = history.on_months.shape[2] + 1
    _project(machine, keys, *rows, listed, history, new_rows(_PAST + width), new_rows(width), found)


@kernel
def _project(
    machine: Machine,
    keys: Floats,
    cells: Integers,
    order: Integers,
    starts: Integers,
    amounts: Floats,
    scales: Integers,
    listed: Integers,
    history: History,
    held: Floats,
    mixed: Floats,
    found: Floats,
) -> None:
    machine, history = by_reference(machine), by_reference(history)
    past = held[_PAST:]
    for block in range(len(starts) - 1):
        rows = order[starts[block] : starts[block + 1]]
        fill_lanes(machine.registers, scales, amounts, rows)
        last = open_block(machine, keys, cells[starts[block] : starts[block + 1]])
        for row in range(len(held)):
            store(held, row, row == _CHANCE)
        for t in range(machine.status[START], last + 1):
            open_month(machine, t)
            width, is_full = history.widths[t], nowhere(load(held, _CHANCE) == 0.0)
            if history.mixes[t] >= 0:
                old, matrix = history.widths[t - 1] + 1, history.matrices[history.mixes[t] :]
                for column in range(width):
                    store(mixed, column, weighted(past, matrix[column * old :], old))
                for column in range(width):
                    store(past, column, load(mixed, column))
            store(mixed, 0, weighted(past, history.on_months[0, t], width))
            store(past, width, _if_in_force(machine, listed, 0, t, held, is_full))
            paid = load(held, _CHANCE) * load(past, width)
            add_product(held, _SUM, (paid + load(held, _MEAN)) * load(mixed, 0), 2.0)
            store(mixed, 0, load(past, width) - paid - load(held, _MEAN))
            own = (load(mixed, 0) - load(held, _MEAN)) * paid - load(held, _MEAN) * load(held, _MEAN)
            add_product(held, _SUM, own + load(held, _SQUARE), history.products[0, t])
            store(past, width, load(mixed, 0))
            if not is_full and everywhere(load(held, _CHANCE) == 0.0):
                break
            for row, column in ((_MEAN, 2), (_SQUARE, 4), (_CHANCE, 6)):
                store(
                    held, row, load(held, _CHANCE) * _if_in_force(machine, listed, column, t, held, is_full)
                )
            close_month(machine, t, False)
        for lane in range(len(rows)):
            found[rows[lane]] = held[_SUM, lane]


@inlined
def _if_in_force(
    machine: Machine, listed: Integers, column: int, t: int, held: Floats, is_full: bool
) -> Lanes:
    value = output(machine, listed, column, 0, t)
    return value if is_full else pick(load(held, _CHANCE) == 0.0, 0.0, value)


@inlined
def weighted(past: Floats, weights: Floats, count: int) -> Lanes:
    found = each(0.0)
    for column in range(count):
        found = multiply_add(load(past, column), weights[column], found)
    return found
