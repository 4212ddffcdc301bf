"""The valuation kernel's short cut for an ageless model: each cohort is projected once, and its cells are ratios."""

from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import inlined, inner, kernel
from valuation.engine.basis import Basis
from valuation.engine.cells import Cells, last_month
from valuation.engine.machine import Machine, open_block, open_month, output
from valuation.engine.model import KEY_DURATION, KEY_MONTHS, Model
from valuation.engine.program import Program, kept_with_model, series_inputs
from valuation.engine.projection import project_cells
from valuation.engine.routes import ANNIVERSARY
from valuation.engine.streams import Ledger, Streams, post_to_group
from valuation.engine.variation import ADDITION_MONTHS
from valuation.formulas import nodes
from valuation.formulas.evaluation import Evaluator
from valuation.lanes import LANES, add_product, each, load, multiply_add, new_rows, store, total
from valuation.references import by_reference

# Below this, ratios of the cohort's chances would start to lose digits to underflow.
_LEAST_SHARED_CHANCE = 1e-30
_STREAM_DATE, _STREAM_SCALE, _STREAM_VALUE, _STREAM_FLOW = range(2, 6)


class Series(NamedTuple):
    """The last is the chance of staying, or in `expected` of being in force. Months run on for `LANES` more."""

    recorded: Floats  # (policy month × series,): for a block of cohorts, given that the policy is in force
    expected: Floats  # (series, policy month): for one cohort
    spans: Integers  # (series, 2): it is zero outside these months
    plain: int  # so many of the first stay as recorded, and the rest are times the chance of being in force


def new_series(keys: Floats, count: int, plain: int = 0) -> Series:
    size = int(keys[:, KEY_MONTHS].max()) + 1
    return Series(
        new_rows(size * count), np.zeros((count, size + LANES)), np.zeros((count, 2), np.int64), plain
    )


class _Scratch(NamedTuple):
    events: Floats  # (stream, month of the policy year at time 0, month): gathered for one group
    weights: Floats  # likewise: on each event
    discounts: Floats  # likewise: those weights, discounted from the month of payment


def suits_cohorts(cells: Cells, basis: Basis, streams_of: Streams) -> bool:
    model = basis.model(cells.product)
    if not (cells.has_cohorts and model.is_ageless):
        return False
    # The weights go on afterwards, so they must be the same for every cell.
    by_date = (
        [nodes.TIME, nodes.TIME, nodes.TIME | nodes.MONTH] if not basis.calendar.from_issue else [0, 0, 0]
    )
    return not any(each.weight.reads & ~(by_date[each.date] | nodes.SETTING) for each in streams_of(model))


@kept_with_model
def _program(model: Model, streams_of: Streams) -> tuple[Program, Evaluator]:
    (state,), streams = model.states, streams_of(model)
    listed = [(state.expected(each.unit), each.date, each.scale, each.value, each.flow) for each in streams]
    staying = nodes.summed(state.by_destination(lambda _: nodes.ONE).values())
    listed.append(((staying, nodes.ZERO), 0, len(model.scales) - 1, 0, 0))
    return Program(model, [[listed]], model.cell_keys), Evaluator(
        [*(each.weight for each in streams), nodes.ONE]
    )


def project_cohorts(
    cells: Cells, basis: Basis, discount: Floats, streams_of: Streams, ledger: Ledger, units: Floats
) -> None:
    """Fill `units`, and add to `ledger`."""
    model = basis.model(cells.product)
    program, weigher = _program(model, streams_of)
    streams, months = program.listings[0][0], last_month(model, cells.cohort_keys) + 1
    dates, times = streams[:, _STREAM_DATE, None, None], np.arange(months)
    phases = np.arange(12 if (dates == ANNIVERSARY).any() else 1)
    inputs = {
        node: values[:months] if np.ndim(values) else values
        for node, values in series_inputs(basis.stress, discount).items()
    }
    weights = np.stack(
        [weigher(inputs | {nodes.POLICY_MONTH: times + phase}, months) for phase in phases], axis=1
    )
    paid = times + np.where(dates == ANNIVERSARY, 12 - (times + phases[:, None]) % 12, dates)
    discounts, events = new_rows(2, *weights.shape[:2], months // LANES + 2).reshape(
        2, *weights.shape[:2], -1
    )
    discounts[..., :months] = weights * discount.take(paid, mode="clip")
    # No two durations meet an addition to mortality in the same policy months, so those months go cell by cell.
    lead = ADDITION_MONTHS * bool(basis.stress.get("mortality_addition"))
    if np.isnan(weights).any() or (lead and (len(ledger.by_state) or basis.calendar.from_issue)):
        project_cells(cells, basis, discount, streams_of, ledger, units)
        return
    if lead:
        project_cells(cells, basis, discount, streams_of, ledger, units, lead)
    at_issue = cells.cohort_keys.copy()
    at_issue[:, KEY_DURATION] = 0
    machine = program.machine(basis.lives.flat, {**basis.stress, "mortality_addition": 0.0}, discount, 0)
    in_force, rows = model.states[0].in_force, np.arange(len(at_issue))
    _project(
        machine,
        at_issue,
        rows,
        cells.cohort_starts,
        cells.durations,
        cells.weights,
        streams,
        in_force,
        lead,
        discount,
        new_series(at_issue, len(streams)),
        _Scratch(events, weights, discounts),
        ledger,
        units,
    )


@kernel
def _project(
    machine: Machine,
    keys: Floats,
    rows: Integers,
    starts: Integers,
    durations: Integers,
    weights: Floats,
    streams: Integers,
    in_force: bool,
    lead: int,
    discount: Floats,
    series: Series,
    scratch: _Scratch,
    ledger: Ledger,
    units: Floats,
) -> None:
    machine, scratch, ledger = by_reference(machine), by_reference(scratch), by_reference(ledger)
    series = by_reference(series)
    posts, last, reach = len(ledger.by_state) > 0, len(streams) - 1, 0
    for cohort in range(len(keys)):
        if cohort % LANES == 0:
            record_cohorts(machine, keys, rows[cohort : cohort + LANES], streams, series.recorded)
        first, end, months = starts[cohort], starts[cohort + 1], int(keys[cohort, KEY_MONTHS])
        while first < end:
            # The cells from `first` to `after` share one series. After a lead, `units` ends with who is left.
            after = first + 1
            if lead and not units[first, -1] > 0:
                first = after
                continue
            stop = _expect(series, cohort % LANES, max(durations[first] + lead, 0), months)
            while after < end and _serves(series, max(durations[after] + lead, 0), stop):
                after += 1
            # A stream at a time, so that its months stay in the processor's nearest cache.
            for index in range(last + posts):
                date, scale = streams[index, _STREAM_DATE], streams[index, _STREAM_SCALE]
                expected, column = series.expected[index], streams[index, _STREAM_VALUE]
                opens, closes = series.spans[index, 0], series.spans[index, 1]
                for cell in range(first, after):
                    duration, surviving = max(durations[cell] + lead, 0), units[cell, -1] if lead else 1.0
                    if max(opens, duration) >= closes or not surviving > 0:
                        continue
                    origin = 0 if machine.from_issue else durations[cell]
                    per_survivor = surviving / series.expected[last, duration]
                    phase, value = origin % 12 if date == ANNIVERSARY else 0, each(0.0)
                    factors, events = scratch.discounts[index, phase], scratch.events[index, phase]
                    weight = weights[cell, scale] * per_survivor
                    for month in range(max(opens, duration), closes, LANES):
                        value = multiply_add(load(expected, month), load(factors, month - origin), value)
                        if posts:
                            add_product(events, month - origin, load(expected, month), weight)
                    if index < last:
                        per_unit = per_survivor / discount[duration * machine.from_issue]
                        units[cell, column] += total(value) * per_unit
            for cell in range(first, after):
                if not lead or units[cell, -1] > 0:
                    reach = max(reach, stop - (0 if machine.from_issue else durations[cell]))
                    units[cell, -1] = series.expected[last, stop - 1] * 0.0
            first = after
        if posts and (cohort + 1 == len(keys) or keys[cohort + 1, -1] != keys[cohort, -1]):
            _post(streams, int(keys[cohort, -1]), reach, in_force, scratch, ledger)
            reach = 0


@inner
def record_cohorts(
    machine: Machine, keys: Floats, rows: Integers, streams: Integers, recorded: Floats
) -> None:
    for month in range(open_block(machine, keys, rows) + 1):
        open_month(machine, month)
        for index in range(len(streams)):
            store(recorded, month * len(streams) + index, output(machine, streams[index], 0, 0, month))


@inlined
def expect_from(series: Series, lane: int, first: int, end: int, stop: int) -> int:
    """Make `expected` serve a policy in force in the policy month `first`. Return the month by which none is.

    `stop` is what this returned for an earlier month of the same cohort, or 0.
    """
    return stop if _serves(series, first, stop) else _expect(series, lane, first, end)


@inlined
def _serves(series: Series, first: int, stop: int) -> bool:
    return first < stop and series.expected[-1, first] > _LEAST_SHARED_CHANCE


@inner
def _expect(series: Series, lane: int, first: int, end: int) -> int:
    count, chance, stop = len(series.expected), 1.0, first
    while stop <= end and chance != 0:
        for index in range(count - 1):
            factor = 1.0 if index < series.plain else chance
            series.expected[index, stop] = factor * series.recorded[stop * count + index, lane]
        series.expected[count - 1, stop] = chance
        chance *= series.recorded[stop * count + count - 1, lane]
        stop += 1
    for index in range(count):
        store(series.expected[index], stop, 0.0)
        low, high = first, stop
        while low < high and series.expected[index, low] == 0:
            low += 1
        while high > low and series.expected[index, high - 1] == 0:
            high -= 1
        series.spans[index, 0], series.spans[index, 1] = low, high
    return stop


@inner
def _post(
    streams: Integers, group: int, reach: int, in_force: bool, scratch: _Scratch, ledger: Ledger
) -> None:
    """Move the gathered events to their months of payment, and clear them."""
    for index in range(len(streams)):
        date, flow = streams[index, _STREAM_DATE], streams[index, _STREAM_FLOW]
        for phase in range(12 if date == ANNIVERSARY else 1):
            for t in range(reach):
                if scratch.events[index, phase, t] == 0:
                    continue
                amount = scratch.events[index, phase, t] * scratch.weights[index, phase, t]
                month = t + (12 - (phase + t) % 12 if date == ANNIVERSARY else date)
                scratch.events[index, phase, t] = 0.0
                if flow:
                    ledger.by_stream[index, month] += amount
                else:
                    ledger.by_state[0, month] += amount
                if flow or (in_force and month % 12 == 0):
                    post_to_group(ledger, group, flow, month, amount)
