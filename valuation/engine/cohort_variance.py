"""The sum of `lone_variance` where cells come in cohorts. No formula is run for a cell, and the lanes are its months.

A row's sure payments c and mean payments m are shifts of its cohort's series. Its variance is then twice the sum
over s ≤ t of (c(s) − m(s)) × m(t) × E[v(s) v(t)], with a half where s = t, and a last term for each month.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import inlined, inner, kernel
from valuation.engine.basis import Basis
from valuation.engine.cells import Cells, last_month
from valuation.engine.cohorts import Series, expect_from, new_series, record_cohorts
from valuation.engine.history import STRIDE, History
from valuation.engine.machine import Machine
from valuation.engine.model import KEY_DURATION, KEY_MONTHS, Model
from valuation.engine.program import Program, kept_with_model, series_inputs
from valuation.engine.routes import Due, outgo
from valuation.formulas import nodes
from valuation.formulas.evaluation import Evaluator
from valuation.formulas.nodes import ONE, ZERO, Node, summed, weighed
from valuation.lanes import LANES, Lanes, add_product, each, load, multiply_add, new_rows, store, total
from valuation.references import by_reference

_BATCH = 16
"""Rows that take each stride together, while its matrix is in the processor's cache."""
_SCALE = 2


class _Scratch(NamedTuple):
    terms: Integers  # (series, column): the listing
    first_terms: Integers  # for the sure payment, and then for each way of leaving
    weights: Floats  # (term, month)
    squares: Floats  # (month,): E[v²]
    strides: Floats
    ranks: Integers
    leaving: Floats  # (month,): the mean payment to those who have just left
    gaps: Floats  # (row of the batch, month): c − m
    means: Floats  # likewise: m
    rows: Integers  # (row of the batch,)
    lengths: Integers  # likewise: in months
    carried: Floats  # likewise: what its last stride gave
    sums: Floats  # likewise: by month of the stride


@kept_with_model
def _program(model: Model) -> tuple[Program, Evaluator, Integers]:
    """A *term* is all that is paid with one weight and scale. The chances of leaving and staying follow the terms."""
    (state,) = model.states
    routes = [route for route in state.routes if route.dues]

    def units(dues: Sequence[Due], weight: Node, scale: Node) -> Node:
        alike = (due for due in dues if due.weight is weight)
        return summed(
            outgo(due._replace(amount=unit, weight=ONE))
            for due in alike
            if (unit := model.splits[due.amount].get(scale)) is not None
        )

    listed, weights, first_terms = [], [], [0]
    ways = [(route.dues, (), nodes.apply("unequal", route.chance, 0)) for route in routes]
    for usual, final, is_open in [(state.at_start, state.at_maturity, ONE), *ways]:
        paid = (due for due in (*usual, *final) if due.payment.kind != "units")
        for weight, scale in dict.fromkeys((due.weight, s) for due in paid for s in model.splits[due.amount]):
            amounts = weighed(is_open, units(usual, weight, scale)), units(final, weight, scale)
            listed.append((amounts, model.scales.index(scale)))
            weights.append(weight)
        first_terms.append(len(listed))
    listed += [((route.chance, ZERO), 0) for route in (*routes, state.routes[0])]
    return Program(model, [[listed]], model.cell_keys), Evaluator([*weights, ONE]), np.array(first_terms)


def cohort_variances(
    cells: Cells, basis: Basis, history: History, of_row: Integers, scales: Floats
) -> Floats | None:
    """For a model that `is_lone`. None where the short cut does not apply."""
    model = basis.model(cells.product)
    if (
        not (cells.has_cohorts and model.is_ageless and len(history.strides))
        or basis.calendar.from_issue
        or basis.stress.get("mortality_addition")
        or any(due.weight.reads & ~(nodes.TIME | nodes.SETTING) for due in model.states[0].dues)
    ):
        return None
    (program, weigher, first_terms), months = _program(model), last_month(model, cells.cohort_keys) + 1
    inputs = series_inputs(basis.stress, history.discount)
    weights = weigher(
        {node: each[:months] if np.ndim(each) else each for node, each in inputs.items()}, months
    )
    if np.isnan(weights).any():
        return None
    terms, width = program.listings[0][0], months // LANES + 4
    pad = partial(np.pad, pad_width=(0, 2 * LANES))
    scratch = _Scratch(
        *(terms, first_terms, np.array([*map(pad, weights)]), pad(history.products[0])),
        *(history.strides, history.ranks, np.zeros(width * LANES)),
        *new_rows(2, _BATCH, width).reshape(2, _BATCH, -1),
        *np.zeros((2, _BATCH), dtype=np.int64),
        *new_rows(2, _BATCH),
    )
    at_issue, found = cells.cohort_keys.copy(), np.zeros(len(of_row))
    at_issue[:, KEY_DURATION] = 0
    first_rows = np.append(0, np.cumsum(np.bincount(of_row, minlength=len(cells.durations))))
    _project(
        program.machine(basis.lives.flat, basis.stress, history.discount, 0),
        *(at_issue, np.arange(len(at_issue)), cells.cohort_starts, cells.durations),
        *(first_rows, np.argsort(of_row, kind="stable"), scales),
        *(new_series(at_issue, len(terms), plain=int(first_terms[-1])), scratch, found),
    )
    return found


@kernel
def _project(
    machine: Machine,
    keys: Floats,
    cohorts: Integers,
    first_cells: Integers,
    durations: Integers,
    first_rows: Integers,
    rows: Integers,
    scales: Floats,
    series: Series,
    scratch: _Scratch,
    found: Floats,
) -> None:
    machine, series, scratch, held = by_reference(machine), by_reference(series), by_reference(scratch), 0
    for cohort in range(len(keys)):
        if cohort % LANES == 0:
            record_cohorts(machine, keys, cohorts[cohort : cohort + LANES], scratch.terms, series.recorded)
        stop = 0
        for cell in range(first_cells[cohort], first_cells[cohort + 1]):
            end = int(keys[cohort, KEY_MONTHS])
            stop = expect_from(series, cohort % LANES, max(durations[cell], 0), end, stop)
            for row in rows[first_rows[cell] : first_rows[cell + 1]]:
                found[row] = _lay_out(series, scratch, held, scales[row], durations[cell], stop)
                scratch.rows[held], scratch.lengths[held] = row, stop + 1 - durations[cell]
                held += 1
                if held == _BATCH:
                    _add_pairs(scratch, held, found)
                    held = 0
    _add_pairs(scratch, held, found)


@inner
def _lay_out(
    series: Series, scratch: _Scratch, place: int, scales: Floats, duration: int, stop: int
) -> float:
    """Fill a row of the batch. Return the sum of the months' last terms."""
    gaps, means, last = scratch.gaps[place], scratch.means[place], len(series.expected) - 1
    first, ways = max(duration, 0), len(scratch.first_terms) - 2
    per_survivor, own, t = 1 / series.expected[last, first], each(0.0), 0
    for t in range(0, first - duration, LANES):
        store(gaps, t, 0.0)
        store(means, t, 0.0)
    scratch.leaving[first - duration] = 0.0
    for month in range(first, stop + 1, LANES):
        t, mean = month - duration, each(0.0)
        for way in range(ways):
            amount = _amount(series, scratch, way + 1, scales, month, t)
            paid = load(series.expected[last - ways + way], month) * amount
            own = multiply_add(paid * amount, load(scratch.squares, t + 1), own)
            mean += paid
        store(scratch.leaving, t + 1, mean)
        sure, mean = _amount(series, scratch, 0, scales, month, t), load(scratch.leaving, t)
        own -= sure * mean * load(scratch.squares, t)
        mean = multiply_add(load(series.expected[last], month), sure, mean) * per_survivor
        store(means, t, mean)
        store(gaps, t, sure - mean)
    store(gaps, t + LANES, 0.0)
    store(means, t + LANES, 0.0)
    return total(own) * per_survivor


@inlined
def _amount(series: Series, scratch: _Scratch, way: int, scales: Floats, month: int, t: int) -> Lanes:
    found = each(0.0)
    for term in range(scratch.first_terms[way], scratch.first_terms[way + 1]):
        if series.spans[term, 0] - LANES < month < series.spans[term, 1]:
            unit = load(series.expected[term], month) * load(scratch.weights[term], t)
            found = multiply_add(unit, scales[scratch.terms[term, _SCALE]], found)
    return found


@inner
def _add_pairs(scratch: _Scratch, held: int, found: Floats) -> None:
    for stride in range(len(scratch.strides)):
        matrix, t = scratch.strides[stride], stride * STRIDE
        for place in range(held):
            if t < scratch.lengths[place]:
                gaps, carried, past = scratch.gaps[place, t:], scratch.carried[place], each(0.0)
                for month in range(STRIDE):
                    past = multiply_add(load(matrix, month), gaps[month], past)
                for column in range(STRIDE, STRIDE + scratch.ranks[stride]):
                    past = multiply_add(load(matrix, column), carried[column], past)
                store(scratch.carried, place, past)
                add_product(scratch.sums, place, past, load(scratch.means[place], t))
    for place in range(held):
        for month in range(STRIDE):
            found[scratch.rows[place]] += 2 * scratch.sums[place, month]
        store(scratch.sums, place, 0.0)
