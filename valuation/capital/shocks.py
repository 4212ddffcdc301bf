"""The cost of every shock in every future year, tested policy by policy.

A block of policies goes forwards through its months, for the chance of each node and for what each track pays.
One backward recursion then gives each node's reserve at every date, on every track.
"""

from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.capital.parameters import Parameters
from valuation.capital.plan import (
    AMOUNT_DATE,
    AMOUNT_LAYER,
    AMOUNT_ROUTE,
    AMOUNT_VALUE,
    NO_MEASURE,
    SUM_DATE,
    SUM_GROWTH,
    SUM_LAYER,
    SUM_MEASURE,
    SUM_VALUE,
    SUM_VARIES,
    TRACK_IS_TESTED,
    TRACK_MEASURE,
    TRACK_THEN,
    UNDISCOUNTED,
    Plan,
    plan_of,
)
from valuation.capital.standard_formula import MEASURES, VOLUMES
from valuation.compiled import inlined, kernel
from valuation.engine.basis import Basis, by_product
from valuation.engine.book import Book
from valuation.engine.cells import last_month
from valuation.engine.machine import (
    BAND_FIRST,
    BAND_OFFSET,
    BAND_STATE,
    BAND_STOP,
    START,
    Machine,
    advance,
    band_total,
    blocks_of,
    close_month,
    destination,
    open_block,
    open_month,
    output,
    paid_in,
    place_lanes,
)
from valuation.engine.stress import ROUNDING
from valuation.engine.values import Discount, monthly_discount
from valuation.formulas.nodes import columns_read
from valuation.lanes import LANES, Lanes, add_to, everywhere, load, new_rows, pick, store, total, weigh
from valuation.limits import MONTHS

_MEASURES, _MASS_LAPSE = len(MEASURES), MEASURES.index("mass_lapse")
_BLOCKS_AT_ONCE = 1024
_MOST_ROWS = 2**18
"""Of the record, at 256 bytes each. Months that have dropped out of it are projected again."""


class MissingUnderShockError(ValueError):
    def __init__(self, row: int) -> None:
        super().__init__(
            f"Policy {row} needs a value that is missing, in a month or state that only a shock reaches."
        )
        self.row = row


class _Scratch(NamedTuple):
    """A *span* is a band in one month. The latest are kept, in a ring."""

    spans: Integers  # (span, BAND_...)
    first_spans: Integers  # (month + 1,): counted from the block's start
    record: Floats  # (span × width,): by track and layer what is paid; by transfer and track the chance; the standing
    width: int
    chances: Floats  # (2, node): this month's and the next's
    held: Floats  # (year + 1, node): the chances at each year's start, and last at the block's
    reserves: Floats  # (2, node × track × layer): at time 0, by the month's parity
    paid: Floats  # (route × layer,)
    pending: Floats  # (sum, 2): what has arisen in the year, and its growth
    measures: Floats  # (layer × measure × year,)
    counts: Floats  # (2,): the policies' counts, and a row for what is posted


def shock_costs(
    book: Book, basis: Basis, discount: Discount, parameters: Parameters, groups: int, horizon: int
) -> Floats:
    """Shaped (group, layer, MEASURES, year), in the money of each year's start, to the month `horizon`.

    The second layer is what the treaties add to the first. The gross reserve decides which policies a shock meets.
    """
    factors = monthly_discount(discount, horizon)
    costs = np.zeros((groups, 2, _MEASURES, horizon // 12 + 1))
    for product, rows in by_product(book):
        _add_product(
            book, np.arange(len(book)) if rows is None else rows, basis, product, factors, parameters, costs
        )
    is_discounted = [name not in VOLUMES[1:] for name in MEASURES]
    costs[:, :, is_discounted] /= factors[::12]
    return costs


def _add_product(
    book: Book,
    rows: Integers,
    basis: Basis,
    product: int,
    factors: Floats,
    parameters: Parameters,
    costs: Floats,
) -> None:
    model = basis.model(product)
    program, plan = plan_of(model, parameters)

    def keys_of(listed: list, rows: Integers) -> Floats:
        read = Book(**{name: book[name] for name in ("issue_age", *columns_read(listed))})
        return np.ascontiguousarray(basis.evaluate(listed, read.take(rows)).T)

    standing = keys_of(program.keys[:4], rows)
    order, starts = blocks_of(standing)
    machine = program.machine(basis.lives.flat, basis.stress, factors, last_month(model, standing))
    scratch = _new_scratch(plan, int(machine.first_nodes[-1]), costs.shape[-1])
    for first in range(0, len(starts) - 1, _BLOCKS_AT_ONCE):
        cuts = starts[first : first + _BLOCKS_AT_ONCE + 1]
        chunk = rows[order[cuts[0] : cuts[-1]]]
        counts, groups = (
            book.column("count")[chunk].astype(float),
            book.column("group")[chunk].astype(np.int64),
        )
        keys, lanes = keys_of(program.keys, chunk), np.arange(len(chunk))
        missing = _project(
            machine, keys, lanes, cuts - cuts[0], counts, groups, plan, factors, scratch, costs
        )
        if missing >= 0:
            raise MissingUnderShockError(int(chunk[missing]))


def _new_scratch(plan: Plan, nodes: int, years: int) -> _Scratch:
    tracks, layers = len(plan.tracks), plan.layers
    width = tracks * (layers + int(np.diff(plan.transfers[1]).max())) + 1 + 2 * layers
    spans = max(min(nodes * 12 * years, _MOST_ROWS // width), nodes)
    return _Scratch(
        np.zeros((spans, 4), dtype=np.int64),
        np.zeros(MONTHS + 1, dtype=np.int64),
        new_rows(spans * width),
        width,
        new_rows(2, nodes),
        new_rows(years + 1, nodes),
        new_rows(2, nodes * tracks * layers),
        new_rows((int(np.diff(plan.routes[1]).max()) + 1) * layers),
        new_rows(len(plan.sums[0]), 2),
        new_rows(layers * _MEASURES * years),
        new_rows(2),
    )


@kernel
def _project(
    machine: Machine,
    keys: Floats,
    lanes: Integers,
    starts: Integers,
    counts: Floats,
    groups: Integers,
    plan: Plan,
    discount: Floats,
    scratch: _Scratch,
    costs: Floats,
) -> int:
    """Add to `costs`. Return a row that needs a missing value, or −1."""
    for block in range(len(starts) - 1):
        rows = lanes[starts[block] : starts[block + 1]]
        last = recorded = _forwards(machine, keys, rows, np.int64(MONTHS), plan, discount, scratch)
        for t in range(last, -1, -1):
            start = machine.status[START]
            if t >= start:
                if scratch.first_spans[t] < scratch.first_spans[recorded + 1] - len(scratch.spans):
                    recorded = _forwards(machine, keys, rows, t, plan, discount, scratch)
                _backwards(machine, t, plan, scratch)
            if t % 12 == 0:
                _test(max(t, start), t // 12, t >= start, plan, scratch)
        missing = _post(rows, counts, groups, last // 12 + 1, plan.layers, scratch, costs)
        if missing >= 0:
            return missing
    return -1


@kernel
def _forwards(
    machine: Machine,
    keys: Floats,
    rows: Integers,
    until: int,
    plan: Plan,
    discount: Floats,
    scratch: _Scratch,
) -> int:
    """Record the months up to `until`, and return the last. The first pass, to `MONTHS`, follows the chances too."""
    last, span, is_first = min(open_block(machine, keys, rows), until), 0, until == MONTHS
    now, later, start = scratch.chances[0], scratch.chances[1], machine.status[START]
    if is_first:
        place_lanes(machine, now, 1)
    for t in range(start, last + 1):
        scratch.first_spans[t], entered = span, False
        for index in range(open_month(machine, t)):
            band, place = machine.bands[index], span % len(scratch.spans)
            for column in range(BAND_OFFSET):
                scratch.spans[place, column] = band[column]
            entered |= _record(
                machine, band, t, plan, discount, scratch.paid, scratch.record[place * scratch.width :]
            )
            span += 1
            if is_first:
                for node in range(band[BAND_FIRST], band[BAND_STOP] if t % 12 == 0 or t == start else 0):
                    store(scratch.held[t // 12 if t % 12 == 0 else -1], node, load(now, node))
                    if t == start:
                        store(scratch.held[-1], node, load(now, node))
                _add_sums(machine, band, t, band_total(band, now, 1, 0), plan, discount, scratch)
                advance(machine, band, t, now, later)
        for index in range(len(plan.sums[0]) if is_first and (t % 12 == 11 or t == last) else 0):
            _spread(index, t // 12, plan, scratch)
        close_month(machine, t, entered)
        now, later = later, now
    scratch.first_spans[last + 1] = span
    for node in range(len(now)):
        store(now, node, 0.0)
    return last


@inlined
def _record(
    machine: Machine, band: Integers, t: int, plan: Plan, discount: Floats, paid: Floats, record: Floats
) -> bool:
    """Return whether a clock can restart, on any track."""
    state, offset, tracks, layers = band[BAND_STATE], band[BAND_OFFSET], len(plan.tracks), plan.layers
    first_route, routes = plan.routes[1][state], plan.routes[1][state + 1] - plan.routes[1][state]
    for index in range((routes + 1) * layers):
        store(paid, index, 0.0)
    for index in range(plan.amounts[1][state], plan.amounts[1][state + 1]):
        row = plan.amounts[0][index]
        factor = discount[min(paid_in(machine, row[AMOUNT_DATE], t), len(discount) - 1)]
        add_to(
            paid,
            row[AMOUNT_ROUTE] * layers + row[AMOUNT_LAYER],
            output(machine, row, AMOUNT_VALUE, offset, t) * factor,
        )
    for track in range(tracks):
        for layer in range(layers):
            value = load(paid, layer)
            for route in range(routes):
                chance = output(machine, plan.routes[0][first_route + route], 2 * track, offset, t)
                value += weigh(chance, load(paid, (route + 1) * layers + layer))
            store(record, track * layers + layer, value)
    place, entered = tracks * layers, False
    for index in range(plan.transfers[1][state], plan.transfers[1][state + 1]):
        row = plan.transfers[0][index]
        for track in range(tracks):
            chance = output(machine, row, 2 + 2 * track, offset, t)
            store(record, place, chance)
            place += 1
            if row[1] and machine.clocked[row[0]] and not entered:
                entered = not everywhere(chance == 0.0)
    for index in range(1 + 2 * layers if t % 12 == 0 else 0):
        value = output(machine, plan.standing[0][state], 2 * index, offset, t)
        store(record, place + index, value * (discount[t] if index else 1.0))
    return entered


@inlined
def _add_sums(
    machine: Machine, band: Integers, t: int, chance: Lanes, plan: Plan, discount: Floats, scratch: _Scratch
) -> None:
    for index in range(plan.sums[1][band[BAND_STATE]], plan.sums[1][band[BAND_STATE] + 1]):
        row, pending = plan.sums[0][index], scratch.pending[index]
        amount = weigh(chance, output(machine, row, SUM_VALUE, band[BAND_OFFSET], t))
        if row[SUM_DATE] != UNDISCOUNTED:
            amount = amount * discount[min(paid_in(machine, row[SUM_DATE], t), len(discount) - 1)]
        add_to(pending, 0, amount)
        store(pending, 1, output(machine, row, SUM_GROWTH, band[BAND_OFFSET], t))
        if row[SUM_VARIES]:
            _spread(index, t // 12, plan, scratch)


@inlined
def _place(scratch: _Scratch, layer: int, measure: int, year: int) -> int:
    return (layer * _MEASURES + measure) * (len(scratch.held) - 1) + year


@kernel
def _spread(index: int, year: int, plan: Plan, scratch: _Scratch) -> None:
    """What is pending counts in its own year, and with growth for a shock that starts in each earlier one."""
    row, pending = plan.sums[0][index], scratch.pending[index]
    amount, first = load(pending, 0), _place(scratch, row[SUM_LAYER], row[SUM_MEASURE], 0)
    for place in range(first + year, first - 1, -1):
        if everywhere(amount == 0.0):
            break
        add_to(scratch.measures, place, amount)
        amount = weigh(amount, load(pending, 1))
    store(pending, 0, 0.0)


@inlined
def _backwards(machine: Machine, t: int, plan: Plan, scratch: _Scratch) -> None:
    tracks, layers = len(plan.tracks), plan.layers
    now, later, size = scratch.reserves[t % 2], scratch.reserves[1 - t % 2], tracks * layers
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
                    for column in range(track * layers, (track + 1) * layers):
                        ahead = weigh(load(record, chances + track), load(later, reached + column))
                        store(now, node * size + column, load(so_far, column) + ahead)


@inlined
def _span(scratch: _Scratch, span: int) -> tuple[Integers, Floats]:
    place = span % len(scratch.spans)
    return scratch.spans[place], scratch.record[place * scratch.width :]


@kernel
def _test(t: int, year: int, has_started: bool, plan: Plan, scratch: _Scratch) -> None:
    """Add the cost of shocks that start in `year`, from the reserves of month `t`."""
    tracks, layers, held = len(plan.tracks), plan.layers, scratch.held[year if has_started else -1]
    for span in range(scratch.first_spans[t], scratch.first_spans[t + 1]):
        band, record = _span(scratch, span)
        transfers = plan.transfers[1][band[BAND_STATE] + 1] - plan.transfers[1][band[BAND_STATE]]
        standing = record[tracks * (layers + transfers) :]
        for node in range(band[BAND_FIRST], band[BAND_STOP]):
            chance, reserves = load(held, node), scratch.reserves[t % 2][node * tracks * layers :]
            base = load(reserves, 0)
            bar = pick(base < 0.0, base * -ROUNDING, base * ROUNDING)
            for track in range(1, tracks):
                row, meeting = plan.tracks[track], chance
                if row[TRACK_IS_TESTED]:
                    meeting = pick(load(reserves, track * layers) - base <= bar, 0.0, chance)
                for layer in range(layers):
                    rise = load(reserves, track * layers + layer) - load(reserves, layer)
                    if row[TRACK_MEASURE] != NO_MEASURE:
                        add_to(
                            scratch.measures,
                            _place(scratch, layer, row[TRACK_MEASURE], year),
                            weigh(meeting, rise),
                        )
                    store(reserves, track * layers + layer, load(reserves, row[TRACK_THEN] * layers + layer))
            leaving = weigh(chance, load(standing, 0))
            for layer in range(layers):
                reserve = load(reserves, layer)
                if has_started:
                    reserve = reserve - load(standing, 2 + 2 * layer)
                    strain = load(standing, 1 + 2 * layer) - reserve
                    leaving = leaving if layer else pick(strain <= bar, leaving * 0.0, leaving)
                    add_to(
                        scratch.measures, _place(scratch, layer, _MASS_LAPSE, year), weigh(leaving, strain)
                    )
                if layer == 0 and plan.reserve_measure != NO_MEASURE:
                    add_to(
                        scratch.measures,
                        _place(scratch, 0, plan.reserve_measure, year),
                        weigh(chance, reserve),
                    )


@kernel
def _post(
    rows: Integers,
    counts: Floats,
    groups: Integers,
    years: int,
    layers: int,
    scratch: _Scratch,
    costs: Floats,
) -> int:
    """Move the block's measures to its lanes' groups. Return a row for which one is missing, or −1."""
    is_mixed = False
    for lane in range(LANES):
        scratch.counts[0, lane] = counts[rows[lane]] if lane < len(rows) else 0.0
        is_mixed |= lane < len(rows) and groups[rows[lane]] != groups[rows[0]]
    for layer in range(layers):
        for measure in range(_MEASURES):
            for year in range(years):
                place = _place(scratch, layer, measure, year)
                value = load(scratch.measures, place) * load(scratch.counts, 0)
                store(scratch.measures, place, 0.0)
                whole = total(value)
                if np.isfinite(whole) and not is_mixed:
                    costs[groups[rows[0]], layer, measure, year] += whole
                    continue
                store(scratch.counts, 1, value)
                for lane in range(len(rows)):
                    if not np.isfinite(scratch.counts[1, lane]):
                        return rows[lane]
                    costs[groups[rows[lane]], layer, measure, year] += scratch.counts[1, lane]
    return -1
