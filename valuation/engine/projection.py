"""The valuation kernel for any product: each cell is stepped through its months."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Floats, Integers
from valuation.compiled import inlined, inner, kernel
from valuation.engine.basis import Basis
from valuation.engine.cells import Cells, last_month
from valuation.engine.machine import (
    BAND_OFFSET,
    BAND_STATE,
    DURATION,
    START,
    Machine,
    advance,
    band_total,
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
from valuation.engine.program import Program, kept_with_model, series_inputs
from valuation.engine.streams import FLOW_COUNT, OUTGO_SIGNS, Ledger, Streams
from valuation.formulas.evaluation import Evaluator
from valuation.formulas.nodes import ONE, SETTING, TIME, ZERO
from valuation.lanes import (
    FOLDS,
    Lanes,
    add_folded,
    add_product,
    add_to,
    everywhere,
    load,
    new_rows,
    nowhere,
    store,
    weigh,
)
from valuation.limits import MONTHS, YEARS
from valuation.references import by_reference


class _Scratch(NamedTuple):
    now: Floats  # (node,)
    later: Floats
    values: Floats  # (value + 1,): the last is missing if any chance is
    weights: Floats  # (scale,)
    weight_rows: Integers
    posted: Floats  # (month × (stream + state), FOLDS)
    is_mixed: bool  # whether the cells are in several groups, whose flows are then held by lane:
    years: Floats  # (flow × year,)
    net: Floats  # (month,)
    by_time: Floats  # (month, stream), with no lanes


@kept_with_model
def _program(model: Model, streams_of: Streams) -> tuple[Program, Evaluator]:
    """And each stream's weight by time, which is 1 where it reads more than the time and so is in the program."""
    streams = streams_of(model)
    by_time = [not stream.weight.reads & ~(TIME | SETTING) for stream in streams]
    listed = [
        [
            (paid, index, stream.date, stream.scale, stream.value, stream.flow)
            for index, stream in enumerate(streams)
            if (paid := state.expected(stream.unit if by_time[index] else stream.weighted)) != (ZERO, ZERO)
        ]
        for state in model.states
    ]
    weights = [stream.weight if is_apart else ONE for stream, is_apart in zip(streams, by_time, strict=True)]
    return Program(model, [listed], model.cell_keys), Evaluator(weights)


def project_cells(
    cells: Cells,
    basis: Basis,
    discount: Floats,
    streams_of: Streams,
    ledger: Ledger,
    units: Floats,
    stop: int = MONTHS,
) -> None:
    """Fill `units`, and add to `ledger`.

    A model with one node can `stop` at a month. The last of the units is then the chance of getting there.
    """
    model = basis.model(cells.product)
    (program, weigher), scales = _program(model, streams_of), len(model.scales)
    machine = program.machine(basis.lives.flat, basis.stress, discount, last_month(model, cells.cohort_keys))
    chances, values, weights = (
        new_rows(2, machine.first_nodes[-1]),
        new_rows(units.shape[1]),
        new_rows(scales),
    )
    scratch = _Scratch(
        chances[0],
        chances[1],
        values,
        weights,
        np.arange(scales),
        np.zeros(((len(ledger.by_stream) + len(ledger.by_state)) * MONTHS, FOLDS)),
        bool(np.ptp(cells.cohort_keys[:, -1])),
        new_rows(FLOW_COUNT * YEARS),
        new_rows(MONTHS),
        np.ascontiguousarray(weigher(series_inputs(basis.stress, discount), MONTHS).T),
    )
    in_force = np.array([state.in_force for state in model.states])
    _project(
        machine,
        cells.keys,
        cells.weights,
        *cells.blocks,
        *program.listings[0],
        in_force,
        stop,
        discount,
        scratch,
        ledger,
        units,
    )
    if len(ledger.by_state):
        by_stream, by_state = np.split(
            scratch.posted.sum(axis=1).reshape(MONTHS, -1).T, [len(ledger.by_stream)]
        )
        ledger.by_stream[:] += by_stream
        ledger.by_state[:] += by_state
        if not scratch.is_mixed:
            flows = np.zeros((FLOW_COUNT, MONTHS))
            np.add.at(flows, [stream.flow for stream in streams_of(model)], by_stream)
            flows[0, ::12] = by_state[in_force, ::12].sum(axis=0)
            group = int(cells.cohort_keys[0, -1])
            ledger.group_flows[group : group + 1] += flows.reshape(FLOW_COUNT, YEARS, 12).sum(axis=2)
            ledger.group_outgo[group : group + 1] += (OUTGO_SIGNS @ flows)[: ledger.group_outgo.shape[1]]


@kernel
def _project(
    machine: Machine,
    keys: Floats,
    weights: Floats,
    order: Integers,
    starts: Integers,
    streams: Integers,
    first_streams: Integers,
    in_force: NDArray[np.bool_],
    stop: int,
    discount: Floats,
    scratch: _Scratch,
    ledger: Ledger,
    units: Floats,
) -> None:
    machine, scratch, ledger = by_reference(machine), by_reference(scratch), by_reference(ledger)
    posts, now, later = len(ledger.by_state) > 0, scratch.now, scratch.later
    width = len(ledger.by_stream) + len(ledger.by_state)
    for block in range(len(starts) - 1):
        cells = order[starts[block] : starts[block + 1]]
        last = open_block(machine, keys, cells)
        origin = machine.status[DURATION] * machine.from_issue
        place_lanes(machine, now, 1)
        fill_lanes(scratch.weights, scratch.weight_rows, weights, cells)
        scratch.weights[:, len(cells) :] = 0.0
        t = 0
        for t in range(machine.status[START], min(last + 1, stop)):
            bands, is_empty, weights_now = open_month(machine, t), True, scratch.by_time[origin + t]
            for index in range(bands):
                band = machine.bands[index]
                state, chance = band[BAND_STATE], band_total(band, now, 1, 0)
                is_full = nowhere(chance == 0.0)
                if not is_full and everywhere(chance == 0.0):
                    continue
                is_empty = False
                add_to(scratch.values, len(scratch.values) - 1, chance)
                for stream in streams[first_streams[state] : first_streams[state + 1]]:
                    amount = output(machine, stream, 0, band[BAND_OFFSET], t)
                    if everywhere(amount == 0.0):
                        continue
                    # Unsigned indices spare a test for negative ones.
                    month, weight = paid_in(machine, stream[3], t), weights_now[np.uint64(stream[2])]
                    paid = chance * amount if is_full else weigh(chance, amount)
                    if weight != weight:
                        paid, weight = weigh(paid, weight), 1.0
                    factor = discount[np.uint64(min(origin + month, len(discount) - 1))]
                    add_product(scratch.values, stream[5], paid, weight * factor)
                    if posts:
                        paid = paid * load(scratch.weights, stream[4])
                        add_folded(scratch.posted, month * width + stream[2], paid, weight)
                        if scratch.is_mixed:
                            _hold(paid * weight, stream[6], month, scratch, ledger)
                if posts:
                    number = chance * load(scratch.weights, len(scratch.weights) - 1)
                    add_folded(scratch.posted, t * width + len(ledger.by_stream) + state, number, 1.0)
                    if scratch.is_mixed and t % 12 == 0 and in_force[state]:
                        _hold(number, 0, t, scratch, ledger)
                advance(machine, band, t, now, later)
            if is_empty:
                break
            close_month(machine, t, is_entered(machine, t, later, 1))
            now, later = later, now
        store(
            scratch.values,
            len(scratch.values) - 1,
            load(scratch.values, len(scratch.values) - 1) * 0.0 + load(now, 0),
        )
        found = load(scratch.values, len(scratch.values) - 1)
        for node in range(
            1 if everywhere(found == found) else len(now)
        ):  # a missing chance outlasts its policy
            store(now, node, 0.0)
        for lane in range(len(cells)):
            for value in range(len(scratch.values)):
                units[cells[lane], value] = scratch.values[value, lane] / discount[origin]
        scratch.values[:] = 0.0
        if posts and scratch.is_mixed:
            _post_groups(keys, cells, min(t + 13, MONTHS), scratch, ledger)


@inlined
def _hold(amount: Lanes, flow: int, month: int, scratch: _Scratch, ledger: Ledger) -> None:
    add_to(scratch.years, flow * YEARS + month // 12, amount)
    if len(ledger.group_outgo):
        add_product(scratch.net, month, amount, OUTGO_SIGNS[flow])


@inner
def _post_groups(keys: Floats, cells: Integers, stop: int, scratch: _Scratch, ledger: Ledger) -> None:
    """Move what is held to each lane's group."""
    for month in range(min(stop, ledger.group_outgo.shape[1]) if len(ledger.group_outgo) else 0):
        for lane in range(len(cells)):
            ledger.group_outgo[int(keys[cells[lane], -1]), month] += scratch.net[month, lane]
        store(scratch.net, month, 0.0)
    for flow in range(FLOW_COUNT):
        for year in range((stop + 11) // 12):
            row = flow * YEARS + year
            if len(ledger.group_flows) and not everywhere(load(scratch.years, row) == 0.0):
                for lane in range(len(cells)):
                    ledger.group_flows[int(keys[cells[lane], -1]), flow, year] += scratch.years[row, lane]
            store(scratch.years, row, 0.0)
