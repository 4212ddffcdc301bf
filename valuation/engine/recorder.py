"""Stepping policies through their months, and writing each step to a tape."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import inlined, kernel
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import last_month
from valuation.engine.machine import (
    BAND_FIRST,
    BAND_OFFSET,
    BAND_STATE,
    BAND_STOP,
    CAP,
    DURATION,
    FIRST_ENTRY,
    START,
    UNMOVED,
    CannotStartError,
    Machine,
    advance,
    band_total,
    blocks_of,
    can_start,
    clear,
    close_month,
    destination,
    key,
    open_block,
    open_month,
    output,
    paid_in,
    place_lanes,
)
from valuation.engine.model import KEY_DURATION, KEY_MONTHS, KEY_STATE, Model
from valuation.engine.program import Program, kept_with_model
from valuation.engine.routes import ANNIVERSARY, DATES, ENDED, Measure, Output, State, on_date, outgo
from valuation.engine.tape import EDGE_TO, Chains, Tape, recurse_nodes
from valuation.engine.values import Discount, monthly_discount
from valuation.formulas.nodes import ONE, ZERO, Node, summed, weighed
from valuation.lanes import LANES, each, everywhere, load, new_rows, pick, store
from valuation.references import by_reference

Channels = Callable[[Model], dict[str, Sequence[Output]]]
"""More to record for each span: by name, a value for each state."""
Detail = Literal["routes", "reserves", "chances"]
"""A tape has a way for each route; or only enough ways to give the reserves; or no reserves at all."""
_NODES_AT_ONCE = 8192


def no_channels(model: Model) -> dict[str, Sequence[Output]]:
    return {}


class _Options(NamedTuple):
    least: float
    keep: int
    every_slot: bool
    switch: int
    caps: Integers
    entered: Flags
    memory: Floats


@kept_with_model
def _program(
    model: Model, measure: Measure, channels: Channels, detail: Detail
) -> tuple[Program, dict[str, int]]:
    """And each channel's place on the tape. Equal ones share a place."""
    named = {name: tuple(outputs) for name, outputs in channels(model).items()}
    distinct = list(dict.fromkeys(named.values()))
    by_state = [
        [
            ((summed(map(measure, state.at_start)), summed(map(measure, state.at_maturity))),),
            *((each[index],) for each in distinct),
        ]
        for index, state in enumerate(model.states)
    ]
    routes: list[list[Any]] = [
        [
            (to, restarts, (chance, ZERO), *((amount, ZERO) for amount in paid))
            for to, restarts, chance, paid in _ways(model, state, measure, detail)
        ]
        for state in model.states
    ]
    return Program(model, [by_state, routes]), {name: distinct.index(each) for name, each in named.items()}


def _ways(
    model: Model, state: State, measure: Measure, detail: Detail
) -> list[tuple[int, bool, Node, list[Node]]]:
    """Where each leads, whether it restarts the clock, its chance, and what it pays on each date."""
    if detail == "routes":
        return [
            (route.to, route.restarts, route.chance, [on_date(route.dues, date, measure) for date in DATES])
            for route in state.routes
        ]
    moves = [(*to, chance, [ZERO] * len(DATES)) for to, chance in state.by_destination(lambda _: ONE).items()]
    if detail == "chances":  # but for those that say when a clock restarts
        return [way for way in moves if way[1] and model.clocked[way[0]]]
    paid = [
        summed(weighed(route.chance, on_date(route.dues, date, measure)) for route in state.routes)
        for date in DATES
    ]
    return moves + [(ENDED, False, ONE, paid)] * any(amount is not ZERO for amount in paid)


class Recorder:
    """For a book of one product. `measure` says what counts as net outgo.

    With `like`, the blocks are those of another recorder of the same policies. `product` may be a model of one.
    Each run of so many rows `together`, which must stand alike, is kept in one block.
    """

    def __init__(
        self,
        book: Book,
        basis: Basis,
        product: int | Model,
        discount: Discount,
        measure: Measure = outgo,
        channels: Channels = no_channels,
        like: "Recorder | None" = None,
        together: int = 1,
        detail: Detail = "routes",
    ) -> None:
        self.model = product if isinstance(product, Model) else basis.model(product)
        self.program, self.places = _program(self.model, measure, channels, detail)
        self.keys = np.ascontiguousarray(basis.evaluate(self.program.keys, book).T)
        if not _can_all_start(self.keys):
            raise CannotStartError
        self.blocks: tuple[Integers, Integers] = (
            like.blocks if like else blocks_of(self.keys, LANES - LANES % together)
        )
        self.discount = monthly_discount(discount, last_month(self.model, self.keys))
        self.machine = self.program.machine(basis.lives.flat, basis.stress, self.discount, len(self.discount))
        order, starts = self.blocks
        lanes = starts[:-1, None] + np.arange(LANES)
        self._rows, self._is_real = order[np.minimum(lanes, starts[1:, None] - 1)], lanes < starts[1:, None]
        self._months = (self.keys[:, KEY_MONTHS] - self.keys[:, KEY_DURATION]).astype(np.int64)[self._rows]
        self.caps = np.full(len(self._rows), self.machine.cap)
        """For each block, the clock from which nothing changes. It may be raised."""
        if len(self.machine.limits):
            _find_caps(self.machine, self.keys, self._rows, self.caps)
        self._buffers: dict[str, Any] = {}

    def _most_nodes(self, blocks: slice, keep: int) -> Integers:
        months, clocked = np.minimum(self._months[blocks].max(axis=1), keep) + 1, sum(self.model.clocked)
        return months * (
            len(self.model.states) + clocked * (np.minimum(self.caps[blocks], months // 2 + 1) + 1)
        )

    def chunks(self, keep: int = 2**30) -> Iterator[slice]:
        """Runs of blocks that make tapes of a handy size."""
        filled = np.cumsum(self._most_nodes(slice(None), keep)) // _NODES_AT_ONCE
        firsts = np.flatnonzero(np.diff(filled, prepend=-1)).tolist()
        return map(slice, firsts, [*firsts[1:], len(filled)])

    def tapes(self, keep: int = 2**30, **options: Any) -> Iterator[Tape]:
        return (self.record(blocks, keep=keep, **options) for blocks in self.chunks(keep))

    def record(
        self,
        blocks: slice,
        *,
        least: float = -np.inf,
        keep: int = 2**30,
        every_slot: bool = False,
        entered: Flags | None = None,
        memory: Floats | None = None,
    ) -> Tape:
        """No reserve is below `least`. Only the months to `keep` are kept, though the reserves allow for all.

        `every_slot` gives those months all their nodes, reached or not, and `entered` asks for some. `memory`
        overrides what is remembered, for as many months as it has, wherever it is not NaN.
        """
        rows, months, machine = self._rows[blocks], self._months[blocks], self.machine
        nodes = int(self._most_nodes(blocks, keep).sum() + self._most_nodes(blocks, 2**30).max()) + 1
        ways = nodes * int(np.diff(self.program.listings[1][1]).max())
        room = self._room(nodes, ways)
        length, switch = int(months.max()) + 1, 0
        is_entered = np.zeros((len(rows), length), dtype=bool)
        remembered = new_rows(len(rows), length, len(machine.accounts) + len(machine.entries))
        if entered is not None:
            is_entered[:, : entered.shape[1]] = entered[:, :length]
        if memory is not None:
            switch = min(memory.shape[1], length)
            remembered[:, :switch] = memory[:, :switch]
        options = _Options(float(least), keep, every_slot, switch, self.caps[blocks], is_entered, remembered)
        scratch = (*new_rows(2, machine.first_nodes[-1]), np.full(machine.first_nodes[-1], ENDED))
        listings = (*self.program.listings[0], *self.program.listings[1])
        spans, ways, nodes, edges = _record(
            machine, self.keys, rows, *listings, self.discount, options, scratch, room
        )
        sizes = (spans,) * 4 + (ways,) * 4 + (nodes,) * 3 + (edges,)
        chains = Chains._make(array[..., :size, :] for array, size in zip(room, sizes, strict=True))
        opening = self.keys[rows, KEY_STATE].astype(np.int64)
        starts = np.maximum(-self.keys[rows, KEY_DURATION], 0).astype(np.int64)
        channels = {name: chains.channels[place] for name, place in self.places.items()}
        return Tape(
            chains, channels, rows, self._is_real[blocks], months, opening, starts, is_entered, remembered
        )

    def _room(self, nodes: int, ways: int) -> Chains:
        """The sizes are bounds, and each recording writes all that it returns. Pages never reached cost nothing."""
        if self._buffers.get("nodes", 0) < nodes:
            nodes, ways = 2 * nodes, 2 * ways

            def numbers(size: int, width: int) -> Integers:
                return np.empty((size, width), dtype=np.int64)

            rows = partial(new_rows, fill=np.empty)
            spans = numbers(nodes, 5), rows(nodes), rows(nodes), rows(len({*self.places.values()}), nodes)
            by_way = numbers(ways, 2), rows(ways), rows(len(DATES), ways), rows(ways)
            room = Chains(*spans, *by_way, numbers(nodes, 3), rows(nodes), rows(nodes), numbers(ways, 3))
            self._buffers = {"nodes": nodes, "room": room}
        return self._buffers["room"]


@kernel
def _can_all_start(keys: Floats) -> bool:
    for row in keys:  # noqa: SIM110  (numba has no generators)
        if not can_start(row):
            return False
    return True


@kernel
def _find_caps(machine: Machine, keys: Floats, rows: Integers, caps: Integers) -> None:
    machine = by_reference(machine)
    for block in range(len(rows)):
        open_block(machine, keys, rows[block])
        caps[block] = machine.status[CAP]


@kernel
def _record(
    machine: Machine,
    keys: Floats,
    rows: Integers,
    outputs: Integers,
    first_outputs: Integers,
    routes: Integers,
    first_routes: Integers,
    discount: Floats,
    options: _Options,
    scratch: tuple[Any, ...],
    tape: Chains,
) -> tuple[int, int, int, int]:
    """Return how many spans, ways, nodes and edges there are."""
    machine, options, tape = by_reference(machine), by_reference(options), by_reference(tape)
    now, later, numbers = scratch
    span = way = node = edge = 0
    for block in range(len(rows)):
        last, first_node, waiting = open_block(machine, keys, rows[block]), node, edge
        machine.status[CAP] = options.caps[block]
        machine.live[UNMOVED] |= options.every_slot
        place_lanes(machine, now, 1)
        kept, last_kept = (span, way, node, edge), edge
        for t in range(machine.status[START], last + 1):
            bands = open_month(machine, t)
            is_over = key(machine, KEY_MONTHS) < machine.status[DURATION] + t
            entered = options.entered[block, t] or (options.every_slot and t < options.keep)
            first_edge, is_kept = edge, t <= max(options.keep, machine.status[START])
            for band in machine.bands[:bands]:
                state, offset, first_way = band[BAND_STATE], band[BAND_OFFSET], way
                _set(tape.spans[span], (block, t, state, paid_in(machine, ANNIVERSARY, t), way))
                due = pick(is_over, 0.0, output(machine, outputs[first_outputs[state]], 0, offset, t))
                if is_kept:  # the later months are wanted only for the reserves
                    store(tape.dues, span, due)
                    store(tape.span_chances, span, band_total(band, now, 1, 0))
                for channel in range(len(tape.channels) if is_kept else 0):
                    found = output(machine, outputs[first_outputs[state] + 1 + channel], 0, offset, t)
                    store(tape.channels[channel], span, pick(is_over, 0.0, found))
                for route in range(first_routes[state], first_routes[state + 1]):
                    _set(tape.ways[way], (span, route - first_routes[state]))
                    chance, value = output(machine, routes[route], 2, offset, t), each(0.0)
                    for date in range(len(tape.paid)):
                        paid = output(machine, routes[route], 4 + 2 * date, offset, t)
                        if is_kept:
                            store(tape.paid[date], way, paid)
                        value += paid * discount[min(paid_in(machine, date, t), len(discount) - 1)]
                    store(tape.way_chances, way, chance)
                    store(tape.way_values, way, value)
                    to, restarts = routes[route, 0], routes[route, 1]
                    if restarts and to != ENDED and machine.clocked[to]:
                        entered |= not everywhere(chance == 0.0)
                    way += 1
                for place in range(band[BAND_FIRST], band[BAND_STOP]):
                    numbers[place] = node
                    _set(tape.nodes[node], (span, place - machine.first_nodes[state], edge))
                    if is_kept:
                        store(tape.chances, node, load(now, place))
                    store(tape.reserves, node, due * discount[t])
                    for route in range(first_routes[state], first_routes[state + 1]):
                        to, restarts = routes[route, 0], routes[route, 1]
                        reached = (
                            ENDED if to == ENDED else destination(machine, state, place, to, restarts, t)
                        )
                        _set(tape.edges[edge], (node, first_way + route - first_routes[state], reached))
                        edge += 1
                    node += 1
                if is_kept:
                    advance(machine, band, t, now, later)
                else:
                    clear(band, now, 1, 1)
                span += 1
            _link(machine, bands, tape.edges[waiting:first_edge], numbers)
            waiting, options.entered[block, t] = first_edge, entered
            if is_kept:
                kept, last_kept = (span, way, node, edge), first_edge
            _remember(machine, options.memory[block, t], t < options.switch, t, entered)
            now, later = later, now
        _link(machine, 0, tape.edges[waiting:edge], numbers)
        recurse_nodes(
            tape.nodes,
            tape.edges,
            first_node,
            node,
            edge,
            tape.way_chances,
            tape.way_values,
            options.least,
            tape.reserves,
        )
        span, way, node, edge = kept
        tape.edges[last_kept:edge, EDGE_TO] = ENDED
    return span, way, node, edge


@inlined
def _set(row: Integers, values: tuple[int, ...]) -> None:
    for index in range(len(values)):
        row[index] = values[index]


@inlined
def _link(machine: Machine, bands: int, edges: Integers, numbers: Integers) -> None:
    """Last month's edges hold places in the machine. Turn those into this month's nodes."""
    for edge in edges:
        if edge[EDGE_TO] != ENDED:
            edge[EDGE_TO] = numbers[edge[EDGE_TO]]
    for band in machine.bands[:bands]:
        numbers[band[BAND_FIRST] : band[BAND_STOP]] = ENDED


@inlined
def _remember(machine: Machine, memory: Floats, is_given: bool, t: int, entered: bool) -> None:
    close_month(machine, t, entered)
    accounts, entries = len(machine.accounts), len(machine.entries)
    for index in range(accounts + entries):
        is_account = index < accounts
        own = load(
            machine.registers,
            machine.accounts[index, 1] if is_account else machine.entries[index - accounts, 1],
        )
        if is_given:
            own = pick(load(memory, index) == load(memory, index), load(memory, index), own)
            if is_account:
                store(machine.registers, machine.accounts[index, 0], own)
            else:
                store(machine.entered, (FIRST_ENTRY + t) * entries + index - accounts, own)
        store(memory, index, own)
