"""The valuation kernel for any product: each cell is stepped through its months."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Floats, Integers
from valuation.compiled import inlined, kernel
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
    has_ended,
    is_entered,
    open_block,
    open_month,
    output,
    paid_in,
    place_lanes,
)
from valuation.engine.model import Model
from valuation.engine.program import Program, kept_with_model
from valuation.engine.streams import FLOW_COUNT, OUTGO_SIGNS, Ledger, Streams
from valuation.formulas.nodes import ZERO
from valuation.lanes import LANES, Lanes, add_to, each, everywhere, load, new_rows, store, total, weigh
from valuation.limits import MONTHS, YEARS


class _Scratch(NamedTuple):
    now: Floats  # (node,)
    later: Floats
    values: Floats  # (value + 1,): the last is missing if any chance is
    weights: Floats  # (scale,)
    weight_rows: Integers
    years: Floats  # (flow × year,)
    net: Floats  # (month,)


@kept_with_model
def _program(model: Model, streams_of: Streams) -> Program:
    listed = [
        [
            (paid, index, stream.date, stream.scale, stream.value, stream.flow)
            for index, stream in enumerate(streams_of(model))
            if (paid := state.expected(stream.weighted)) != (ZERO, ZERO)
        ]
        for state in model.states
    ]
    return Program(model, [listed], model.cell_keys)


def project_cells(
    cells: Cells, basis: Basis, discount: Floats, streams_of: Streams, ledger: Ledger, units: Floats
) -> None:
    """Fill `units`, and add to `ledger`."""
    model = basis.model(cells.product)
    program, scales = _program(model, streams_of), len(model.scales)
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
        new_rows(FLOW_COUNT * YEARS),
        new_rows(MONTHS),
    )
    in_force = np.array([state.in_force for state in model.states])
    _project(
        machine,
        cells.keys,
        cells.weights,
        *cells.blocks,
        *program.listings[0],
        in_force,
        discount,
        scratch,
        ledger,
        units,
    )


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
    discount: Floats,
    scratch: _Scratch,
    ledger: Ledger,
    units: Floats,
) -> None:
    posts, now, later = len(ledger.by_state) > 0, scratch.now, scratch.later
    for block in range(len(starts) - 1):
        cells = order[starts[block] : starts[block + 1]]
        last = open_block(machine, keys, cells)
        origin = machine.status[DURATION] * machine.from_issue
        place_lanes(machine, now, 1)
        fill_lanes(scratch.weights, scratch.weight_rows, weights, cells)
        scratch.weights[:, len(cells) :] = 0.0
        reached, t = each(0.0), 0
        for t in range(machine.status[START], last + 1):
            bands, ended, left = open_month(machine, t), has_ended(machine, t), each(0.0)
            for index in range(bands):
                band = machine.bands[index]
                state, chance = band[BAND_STATE], band_total(band, now, 1, 0)
                if everywhere(chance == 0.0):
                    continue
                left += chance
                for row in range(first_streams[state], first_streams[state + 1]):
                    stream = streams[row]
                    paid = weigh(chance, output(machine, stream, 0, band[BAND_OFFSET], ended))
                    if not everywhere(paid == 0.0):
                        month = paid_in(machine, stream[3], t)
                        add_to(
                            scratch.values, stream[5], paid * discount[min(origin + month, len(discount) - 1)]
                        )
                        if posts:
                            _post(
                                paid * load(scratch.weights, stream[4]),
                                stream[2],
                                stream[6],
                                month,
                                scratch,
                                ledger,
                            )
                if posts:
                    number = chance * load(scratch.weights, len(scratch.weights) - 1)
                    ledger.by_state[state, t] += total(number)
                    if t % 12 == 0 and in_force[state]:
                        add_to(scratch.years, t // 12, number)
                advance(machine, band, t, ended, now, later)
            if everywhere(left == 0.0):
                break
            reached += left
            close_month(machine, t, is_entered(machine, t, later, 1))
            now, later = later, now
        store(scratch.values, len(scratch.values) - 1, reached * 0.0)
        for lane in range(len(cells)):
            for value in range(len(scratch.values)):
                units[cells[lane], value] = scratch.values[value, lane] / discount[origin]
        scratch.values[:] = 0.0
        if posts:
            _post_groups(keys, cells, min(t + 13, MONTHS), scratch, ledger)


@inlined
def _post(amount: Lanes, stream: int, flow: int, month: int, scratch: _Scratch, ledger: Ledger) -> None:
    ledger.by_stream[stream, month] += total(amount)
    add_to(scratch.years, flow * YEARS + month // 12, amount)
    if len(ledger.curves):
        add_to(scratch.net, month, amount * OUTGO_SIGNS[flow])


@kernel
def _post_groups(keys: Floats, cells: Integers, stop: int, scratch: _Scratch, ledger: Ledger) -> None:
    """Move a block's yearly flows, and its values on the other curves, to each lane's group."""
    years = (stop + 11) // 12
    for curve in range(len(ledger.curves)):
        value = each(0.0)
        for month in range(min(stop, ledger.curves.shape[1])):
            value += load(scratch.net, month) * ledger.curves[curve, month]
        store(scratch.values, 0, value)
        for lane in range(len(cells)):
            ledger.group_values[int(keys[cells[lane], -1]), curve] += scratch.values[0, lane]
    store(scratch.values, 0, 0.0)
    for month in range(stop if len(ledger.curves) else 0):
        store(scratch.net, month, 0.0)
    is_one_group = True
    for cell in cells:
        is_one_group &= keys[cell, -1] == keys[cells[0], -1]
    for flow in range(FLOW_COUNT):
        for year in range(years):
            row = flow * YEARS + year
            if len(ledger.group_flows) and is_one_group:
                ledger.group_flows[int(keys[cells[0], -1]), flow, year] += total(load(scratch.years, row))
            elif len(ledger.group_flows) and not everywhere(load(scratch.years, row) == 0.0):
                for lane in range(min(len(cells), LANES)):
                    ledger.group_flows[int(keys[cells[lane], -1]), flow, year] += scratch.years[row, lane]
            store(scratch.years, row, 0.0)
