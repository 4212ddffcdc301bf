"""A model's nodes sorted by how often they change, and assembled for the machine.

What reads only the policy is a key. What reads only the policy month, the time or the clock is a series, worked
out once. The rest runs once a block, or when a slow series changes, or when the month passes one of the
policy's own, or every month; and then again for each clock.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.engine.machine import (
    BLOCK,
    FAST,
    FAST_CLOCK,
    FIRST_ENTRY,
    LEVELS,
    SERIES_MONTHS,
    SLOTS,
    SLOW,
    SLOW_CLOCK,
    STATUS,
    SWITCHED,
    Machine,
)
from valuation.engine.model import Model
from valuation.engine.routes import Output
from valuation.engine.variation import STRESS_DEFAULTS
from valuation.formulas import nodes
from valuation.formulas.evaluation import Assembly, Evaluator
from valuation.formulas.instructions import interpreter, with_flags
from valuation.formulas.market import is_of_path
from valuation.formulas.nodes import CLOCK, INTEREST, MONTH, ONE, SETTING, TIME, ZERO, Node
from valuation.lanes import new_rows

Built = TypeVar("Built")
Row = Sequence[int | Output]
Listing = tuple[Integers, Integers]
"""Rows of whole numbers for every state in turn, and where each state's rows start."""

_AXES = {MONTH: "by_month", TIME: "by_time", TIME | INTEREST: "by_time", CLOCK: "by_clock"}
_COMPARISONS = ("less", "at_most", "equal", "unequal")
_MOST_SLOW_CHANGES = 3
"""In any twelve months."""


def _axis(node: Node) -> str | None:
    return _AXES.get(node.reads & ~SETTING)


def _switch(node: Node) -> Node | None:
    """What `node` compares the policy month with, or divides it by."""
    if node.op in (*_COMPARISONS, "remainder") and node.args[0] is nodes.POLICY_MONTH:
        return node.args[1]
    return node.args[0] if node.op in _COMPARISONS and node.args[1] is nodes.POLICY_MONTH else None


def kept_with_model(build: Callable[..., Built]) -> Callable[..., Built]:
    """Keep what `build(model, ...)` returns for as long as the model lasts."""

    def kept(model: Model, *options: Hashable) -> Built:
        if (build, options) not in model.programs:
            model.programs[build, options] = build(model, *options)
        return model.programs[build, options]

    return kept


def series_inputs(stress: Mapping[str, float], discount: Floats) -> dict[Node, Any]:
    """All that a series can read, for each of `SERIES_MONTHS`."""
    steps = np.arange(SERIES_MONTHS)
    inputs: dict[Node, Any] = dict.fromkeys(
        (nodes.POLICY_MONTH, nodes.PROJECTION_MONTH, nodes.MONTHS_IN_STATE), steps
    )
    with np.errstate(all="ignore"):
        yearly = (discount[:-1] / discount[1:]) ** 12 - 1 if len(discount) > 1 else np.zeros(1)
    for node, values in (
        (nodes.DISCOUNT, discount),
        (nodes.INTEREST_RATE, yearly),
        (nodes.FIRST_INTEREST_RATE, yearly),
    ):
        inputs[node] = values.take(steps, mode="clip")
    return inputs | {
        nodes.given(name, SETTING): value for name, value in (STRESS_DEFAULTS | dict(stress)).items()
    }


class Program:
    """Each listing has some rows for each state. An `Output` in a row becomes two registers.

    `keys` are what the machine is given for each lane; by default, all that the rows read of a policy.
    A kernel fills the registers of `also_given` itself, and each month those of `of_path`.
    """

    def __init__(
        self,
        model: Model,
        listings: Sequence[Sequence[Sequence[Row]]],
        keys: Sequence[Node] = (),
        also_given: Sequence[Node] = (),
    ) -> None:
        self.model = model
        transfers = [
            [
                (to, restarts, (chance, ZERO))
                for (to, restarts), chance in state.by_destination(lambda _: ONE).items()
            ]
            for state in model.states
        ]
        listings = [transfers, *listings]
        rows = (row for listing in listings for of_state in listing for row in of_state)
        outputs = list(
            dict.fromkeys(node for row in rows for cell in row if isinstance(cell, tuple) for node in cell)
        )
        self.keys = list(keys) or model.keys_of(outputs)
        self._given = [*self.keys, *also_given]
        given = set(self._given)
        used = nodes.in_order(
            model.with_memory(outputs),
            lambda node: node in given or _axis(node) is not None or is_of_path(node),
        )
        self.of_path = [node for node in used if is_of_path(node)]
        self.remembered = sorted(
            (node for node in used if node in model.scope.memory), key=lambda node: -node.reads
        )
        """The accounts, and then the amounts fixed on entry."""
        self._series = [node for node in used if _axis(node)]
        self._settings = [node for node in used if node.op == "input" and node.reads == SETTING]
        self._evaluator = Evaluator(self._series)
        self._switches: tuple[list[Node], list[Node]] = [], []
        """The machine's thresholds and periods."""
        self._levels = self._sort(used, given)
        self._assemble(used, given, outputs)
        self.transfers, *self.listings = (self._listed(listing) for listing in listings)

    def _tabulate(self, stress: Mapping[str, float], discount: Floats) -> Floats:
        """Shaped (series, month)."""
        return self._evaluator(series_inputs(stress, discount), SERIES_MONTHS)

    def _sort(self, used: list[Node], given: set[Node]) -> dict[Node, int]:
        """A wrong guess that a series is slow costs only time, since every change in one is acted on."""
        changes = _changes(self._tabulate({}, np.exp(-1e-7 * np.arange(SERIES_MONTHS) ** 2.0)))
        is_slow = (
            changes[:, : 12 * (SERIES_MONTHS // 12)]
            .reshape(-1, SERIES_MONTHS // 12, 12)
            .sum(axis=2)
            .max(axis=1)
            <= _MOST_SLOW_CHANGES
        )
        slow = {node for node, flag in zip(self._series, is_slow, strict=True) if flag}
        levels: dict[Node, int] = {}
        for node in used:
            if node in given:
                levels[node] = BLOCK
            elif is_of_path(node):
                levels[node] = FAST
            elif node.reads & ~SETTING == CLOCK or (node.op == "input" and node.reads == nodes.ENTRY):
                levels[node] = SLOW_CLOCK
            elif _axis(node) and nodes.FIRST_INTEREST_RATE in nodes.in_order([node]):
                levels[node] = BLOCK
            elif _axis(node):
                levels[node] = SLOW if node in slow else FAST
            elif node.op == "input":
                levels[node] = FAST if node.reads == nodes.ACCOUNT else BLOCK
            elif (switch := _switch(node)) and levels[switch] == BLOCK:
                levels[node] = SWITCHED
                self._switches[node.op == "remainder"].append(switch)
            else:
                found = {levels[arg] for arg in node.args}
                is_both = SLOW_CLOCK in found and not found.isdisjoint((SWITCHED, FAST))
                levels[node] = FAST_CLOCK if is_both else max(found, default=BLOCK)
        return levels

    def _assemble(self, used: list[Node], given: set[Node], outputs: list[Node]) -> None:
        assembly = self._assembly = Assembly()
        self._tables = np.zeros((len(self._series), SERIES_MONTHS))
        assembly.reserve(self._tables)
        places = {node: index * SERIES_MONTHS for index, node in enumerate(self._series)}
        for node in (nodes.IS_FIRST_MONTH, nodes.HAS_NOT_MOVED, _CLOCK_REGISTER, *self._given):
            assembly.register(node)
        self._sections = [0]
        filling = [self.model.scope.memory[held] for held in self.remembered]
        monthly = {
            *outputs,
            *filling,
            *(arg for node in used if self._levels[node] > SWITCHED and not _axis(node) for arg in node.args),
        }
        for level in LEVELS:
            listed = [node for node in used if self._levels[node] == level and node not in given]
            if level == SWITCHED and listed:
                listed.insert(0, nodes.POLICY_MONTH)
            for node in (node for node in listed if level != FAST or node in monthly):
                if axis := _axis(node):
                    assembly.emit(
                        axis, node, [_CLOCK_REGISTER] * (axis == "by_clock"), places[node], SERIES_MONTHS
                    )
                elif node.op == "input" or is_of_path(node):
                    assembly.register(node)
                else:
                    assembly.compute(node)
            self._sections.append(len(assembly.rows))
        self._code = with_flags(
            assembly.code(), self._sections, self.registers([*outputs, *filling]).tolist()
        )
        # Each clock has a row of its own for these: the slow ones first.
        wanted = [*outputs, *(arg for node in used if self._levels[node] == FAST_CLOCK for arg in node.args)]
        self._kept = [
            [n for n in dict.fromkeys(wanted) if self._levels[n] == level]
            for level in (SLOW_CLOCK, FAST_CLOCK)
        ]
        self._first_kept = len(assembly.registers) + 1
        self._readers: dict[Node, list[Any]] = {node: [] for node in self._series if node.reads & CLOCK}
        for node in (node for node in used if not _axis(node)):
            for arg in (arg for arg in node.args if arg in self._readers):
                is_limit = node.op in _COMPARISONS and all(
                    each is arg or self._levels[each] == BLOCK for each in node.args
                )
                self._readers[arg].append(node.args[node.args[0] is arg] if is_limit else None)
        for node in (node for node in outputs if node in self._readers):
            self._readers[node].append(None)

    def _listed(self, listing: Sequence[Sequence[Row]]) -> Listing:
        kept = {node: self._first_kept + index for index, node in enumerate(self._kept[0] + self._kept[1])}
        registers = self._assembly.registers | kept

        def numbers(cell: int | Output) -> list[int]:
            return [registers[node] for node in cell] if isinstance(cell, tuple) else [cell]

        rows = [
            [number for cell in row for number in numbers(cell)] for of_state in listing for row in of_state
        ]
        table = np.array(rows, dtype=np.int64) if rows else np.zeros((0, 1), dtype=np.int64)
        return table, np.cumsum([0, *map(len, listing)])

    def registers(self, listed: Iterable[Node]) -> Integers:
        return np.array([self._assembly.registers[node] for node in listed], dtype=np.int64)

    def machine(self, lives: Floats, stress: Mapping[str, float], discount: Floats, months: int) -> Machine:
        """Ready to project as many as `months` from time 0. `discount` is by month of the interest model."""
        model, memory = self.model, self.model.scope.memory
        series, data = self._tabulate(stress, discount), self._assembly.data(lives)
        data[: series.size] = series.ravel()
        changes, axes = _changes(series), np.array([_axis(node) for node in self._series], dtype=str)
        is_slow = np.array([self._levels[node] == SLOW for node in self._series], dtype=bool)
        renews = np.array([changes[is_slow & (axes == axis)].any(axis=0) for axis in ("by_month", "by_time")])

        cap, limits = 0, []
        for index in np.flatnonzero(axes == "by_clock").tolist():
            readers = self._readers[self._series[index]]
            # A rising series that is only compared with the policy stops mattering once it has passed it.
            if None not in readers and (np.diff(series[index]) >= 0).all():
                limits += [(register, index * SERIES_MONTHS) for register in self.registers(readers)]
            else:
                cap = max(cap, int(np.flatnonzero(changes[index]).max(initial=0)))
        accounts, entries = (
            self.registers(
                each for held in self.remembered if held.reads == kind for each in (held, memory[held])
            ).reshape(-1, 2)
            for kind in (nodes.ACCOUNT, nodes.ENTRY)
        )
        slots, kept = min(months + 1 + FIRST_ENTRY, SLOTS), self.registers(self._kept[0] + self._kept[1])
        row_of_clock = FIRST_ENTRY + np.cumsum(changes[axes == "by_clock"].any(axis=0))
        rows = slots if len(entries) else int(row_of_clock[-1]) + 1
        registers = new_rows(self._first_kept + rows * len(kept))
        for node in self._settings:
            registers[self._assembly.registers[node]] = stress.get(node.detail, STRESS_DEFAULTS[node.detail])
        sizes = np.where(model.clocked, slots, 1)
        return Machine(
            interpreter(),
            self._code,
            np.array(self._sections),
            data,
            registers,
            self.registers(self.keys),
            renews,
            self.registers(self._switches[0]),
            self.registers(self._switches[1]),
            np.zeros(SERIES_MONTHS, dtype=np.int64),
            model.scope.calendar.from_issue,
            np.array(model.clocked),
            np.cumsum([0, *sizes]),
            SERIES_MONTHS - 1 if len(entries) else cap,
            np.array(limits, dtype=np.int64).reshape(-1, 2),
            row_of_clock,
            kept,
            len(self._kept[0]),
            self._first_kept,
            accounts,
            entries,
            new_rows(slots * len(entries)),
            *self.transfers,
            np.zeros(slots, dtype=bool),
            np.zeros(rows, dtype=np.int64),
            np.zeros((int(sizes.sum()), 4), dtype=np.int64),
            np.zeros(STATUS, dtype=np.int64),
        )


_CLOCK_REGISTER = nodes.given("the clock of each lane", 0)


def _changes(series: Floats) -> np.ndarray:
    """Whether each entry differs from the one before."""
    changed = np.zeros(series.shape, dtype=bool)
    changed[:, 1:] = (series[:, 1:] != series[:, :-1]) & ~(np.isnan(series[:, 1:]) & np.isnan(series[:, :-1]))
    return changed
