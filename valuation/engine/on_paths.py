"""The kernel for market paths: one policy at a time is stepped through its months, with a path in each lane.

Beside the policy's value on each path, it works out *hedges*: what holding each of its accounts in the funds would
gain over cash, weighted by 1, by the time and by its square. Their mean is 0, and they move with the value.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import inlined, kernel
from valuation.engine.basis import Basis
from valuation.engine.machine import (
    BAND_OFFSET,
    BAND_STATE,
    START,
    Machine,
    advance,
    band_total,
    close_month,
    is_entered,
    open_block,
    open_month,
    output,
    paid_in,
    place_lanes,
)
from valuation.engine.model import Model
from valuation.engine.program import Program, Row, kept_with_model, series_inputs
from valuation.engine.routes import ANNIVERSARY, DATES, NOW_DUE, Due, State, outgo
from valuation.formulas import market, nodes
from valuation.formulas.evaluation import Evaluator
from valuation.formulas.market import FIRST_MONTH, NEXT_ANNIVERSARY
from valuation.formulas.nodes import ZERO, Node
from valuation.lanes import LANES, add_product, add_to, everywhere, load, new_rows, pick, store, total, weigh
from valuation.references import by_reference

REGULAR_OUTGO, OTHER_OUTGO, ON_THE_BOOKS, FIRST_ACCOUNT = range(4)
"""What is recorded of a policy: its net outgo at each month's start, the rest of that, the chance of being on the
books in the month, and each account times that chance."""
_POWERS, _MOST_ACCOUNTS = 3, 3
_DATE, _RECORD, _AT_MATURITY = range(2, 5)
"""The columns of the listing, after its amount."""
_LAID_OUT = market.FUND_RETURN, market.CASH_RETURN, market.FUND_INDEX


class Market(NamedTuple):
    """Some paths as rows of lanes, by block and then by month."""

    paths: int
    months: int
    discount: Floats
    gains: Floats  # the discounted gain over cash, in the month, of 1 in the funds
    series: Floats  # those that the formulas read, one after another
    feeds: Integers  # (feed, 3): a register, the series that fills it, and the month in which that is read


class _Scratch(NamedTuple):
    now: Floats  # (node,)
    later: Floats
    results: Floats  # (1 + hedge,)
    rows: Integers


def _accounts(model: Model) -> list[Node]:
    """Each that reads the path, as it stands before anything of the month is known."""
    read, memory = nodes.in_order(model.with_memory(model.ingredients())), model.scope.memory
    accounts = [memory[node] for node in read if node in memory and node.reads == nodes.ACCOUNT]
    unknown = {node: ZERO for node in read if node.op == "input" and node.reads & nodes.PATH}
    held = dict.fromkeys(nodes.substituted(each, unknown) for each in accounts if each.reads & nodes.PATH)
    return list(held)[:_MOST_ACCOUNTS]


def _outgo_on(date: int, due: Due) -> Node:
    return outgo(due) if due.date == date else ZERO


def _rows(state: State, held: list[Node]) -> list[Row]:
    monthly, at_maturity = zip(*(state.expected(partial(_outgo_on, date)) for date in DATES), strict=True)
    rows: list[Row] = [
        *(
            ((monthly[date], ZERO), date, REGULAR_OUTGO if date == NOW_DUE else OTHER_OUTGO, False)
            for date in DATES
        ),
        ((ZERO, at_maturity[NOW_DUE]), NOW_DUE, OTHER_OUTGO, True),
        *(((amount, ZERO), NOW_DUE, record, False) for record, amount in enumerate(held, FIRST_ACCOUNT)),
    ]
    return [row for row in rows if row[0] != (ZERO, ZERO)]


@kept_with_model
def _program(model: Model) -> tuple[Program, Evaluator, Integers, int]:
    """And the series of the path that it reads, its feeds, and its number of accounts."""
    held = _accounts(model)
    program = Program(model, [[_rows(state, held) for state in model.states]])
    sources = [market.source_of(node) for node in program.of_path]
    series = list(dict.fromkeys(source for source, _ in sources))
    feeds = [
        (register, series.index(source), when)
        for register, (source, when) in zip(program.registers(program.of_path), sources, strict=True)
    ]
    return program, Evaluator(series), np.array(feeds, dtype=np.int64).reshape(-1, 3), len(held)


def path_keys(model: Model) -> list[Node]:
    """All that a `PathProjector` reads of a policy."""
    return _program(model)[0].keys


class PathProjector:
    """For one product of a basis that is on paths. `curve` has the discount factors to the last payment, by month."""

    def __init__(self, basis: Basis, product: int, curve: Floats) -> None:
        self._program, self._series, self._feeds, self._held = _program(basis.model(product))
        self._machine = self._program.machine(basis.lives.flat, basis.stress, curve, len(curve))
        self._curve = curve
        self._by_time = {
            node: values[: len(curve), None] if np.ndim(values) else values
            for node, values in series_inputs(basis.stress, curve).items()
            if node in self._series.inputs
        }

    def lay_out(self, relative_discount: Floats, discounted_fund: Floats) -> Market:
        """From each path's discount factors over the curve's, and its discounted fund, shaped (month, path)."""
        months, paths = discounted_fund.shape
        read = [node for node in _LAID_OUT if node in self._series.inputs]
        found = new_rows(2 + len(read), -(-paths // LANES) * months)
        relative, fund = (
            np.pad(each, [(0, 0), (0, -paths % LANES)], "edge") if paths % LANES else each
            for each in (relative_discount, discounted_fund)
        )
        places = tuple(2 + read.index(node) if node in read else 0 for node in _LAID_OUT)
        _lay_out(relative.ravel(), fund.ravel(), self._curve, places, found)
        found = found.reshape(len(found), -1, months, LANES)
        inputs = dict(zip(read, found[2:], strict=True)) | self._by_time
        flat = {node: np.broadcast_to(inputs[node], found[0].shape).ravel() for node in self._series.inputs}
        rows = (each.reshape(-1, LANES) for each in (*found[:2], self._series(flat, found[0].size)))
        return Market(paths, months, next(rows), next(rows), next(rows), self._feeds)

    def project(self, keys: Floats, on: Market) -> Floats:
        """Each policy's value and then its hedges, shaped (policy, 1 + hedge, path). `keys` is (policy, key).

        A value is not finite where the policy needs one that is missing.
        """
        return self._run(keys, on, np.zeros((len(keys), 0, 0)))

    def project_forward(self, keys: Floats) -> tuple[Floats, Floats]:
        """On the path where everything earns the forward rates: each value, and (policy, what is recorded, month)."""
        records = np.zeros((len(keys), FIRST_ACCOUNT + self._held, len(self._curve)))
        on = self.lay_out(*np.ones((2, len(self._curve), 1)))
        return self._run(keys, on, records)[:, 0, 0], records

    def _run(self, keys: Floats, on: Market, records: Floats) -> Floats:
        chances, results = new_rows(2, self._machine.first_nodes[-1]), new_rows(1 + _POWERS * self._held)
        found = np.empty((len(keys), len(results), on.paths))
        scratch = _Scratch(chances[0], chances[1], results, np.arange(len(keys)))
        _project(self._machine, keys, *self._program.listings[0], on, scratch, records, found)
        return found


@kernel
def _lay_out(relative: Floats, fund: Floats, curve: Floats, places: tuple[int, ...], found: Floats) -> None:
    """Fill `found` with the discount factors, the gains, and each of `_LAID_OUT` whose place is not 0.

    The paths are flattened from (month, path). The last month has no return.
    """
    paths, months = len(fund) // len(curve), len(curve)
    for month in range(months):
        later, if_any = min(month + 1, months - 1), 1.0 if month + 1 < months else np.nan
        for first in range(0, paths, LANES):
            now, then, row = month * paths + first, later * paths + first, first // LANES * months + month
            discount, excess = load(relative, now) * curve[month], load(fund, then) / load(fund, now) * if_any
            cash = discount / (load(relative, then) * curve[later]) * if_any
            store(found[0], row, discount)
            store(found[1], row, discount * (excess - 1.0))
            if places[0]:
                store(found[places[0]], row, excess * cash - 1.0)
            if places[1]:
                store(found[places[1]], row, cash - 1.0)
            if places[2]:
                store(found[places[2]], row, load(fund, now) / discount)


@kernel
def _project(
    machine: Machine,
    keys: Floats,
    listing: Integers,
    first_rows: Integers,
    on: Market,
    scratch: _Scratch,
    records: Floats,
    found: Floats,
) -> None:
    machine, scratch = by_reference(machine), by_reference(scratch)
    results = scratch.results
    for policy in range(len(keys)):
        for first in range(0, on.paths, LANES):
            results[:] = 0.0
            last = open_block(machine, keys, scratch.rows[policy : policy + 1])
            origin = first // LANES * on.months
            _step_through(machine, last, listing, first_rows, on, origin, scratch, records[policy])
            for index in range(len(results)):
                for lane in range(min(LANES, on.paths - first)):
                    found[policy, index, first + lane] = results[index, lane]
            if not everywhere(load(results, 0) == load(results, 0)):  # a missing chance outlasts its policy
                scratch.now[:] = 0.0
                scratch.later[:] = 0.0


@inlined
def _step_through(
    machine: Machine,
    last: int,
    listing: Integers,
    first_rows: Integers,
    on: Market,
    origin: int,
    scratch: _Scratch,
    record: Floats,
) -> None:
    """Add up the results of the block of paths whose rows start at `origin`."""
    now, later, results, start = scratch.now, scratch.later, scratch.results, machine.status[START]
    place_lanes(machine, now, 1)
    for t in range(start, last + 1):
        for feed in on.feeds:
            month = start if feed[2] == FIRST_MONTH else t
            if feed[2] == NEXT_ANNIVERSARY:
                month = min(paid_in(machine, ANNIVERSARY, t), on.months - 1)
            store(machine.registers, feed[0], load(on.series, feed[1] * len(on.discount) + origin + month))
        is_empty, time = True, 2 * (t - start) / max(last - start, 1) - 1
        for index in range(open_month(machine, t)):
            band = machine.bands[index]
            state, chance = band[BAND_STATE], band_total(band, now, 1, 0)
            if everywhere(chance == 0.0):
                continue
            is_empty = False
            if t == last:
                add_to(results, 0, chance * 0.0)  # a missing chance counts even if nothing is paid
            elif len(record):
                record[ON_THE_BOOKS, t] += total(chance) / LANES
            for row in listing[first_rows[state] : first_rows[state + 1]]:
                if row[_AT_MATURITY] != (t == last):
                    continue
                amount = weigh(chance, output(machine, row, 0, band[BAND_OFFSET], t))
                month = paid_in(machine, row[_DATE], t)
                if row[_RECORD] < FIRST_ACCOUNT:
                    add_product(results, 0, amount, load(on.discount, origin + month))
                else:
                    gain, weight = amount * load(on.gains, origin + t), 1.0
                    gain = pick(gain == gain, gain, 0.0)  # an account may be missing where nothing reads it
                    for power in range(_POWERS):
                        add_product(
                            results, 1 + _POWERS * (row[_RECORD] - FIRST_ACCOUNT) + power, gain, weight
                        )
                        weight *= time
                if len(record):
                    record[row[_RECORD], month] += total(amount) / LANES
            advance(machine, band, t, now, later)
        if is_empty:
            break
        close_month(machine, t, is_entered(machine, t, later, 1))
        now, later = later, now
