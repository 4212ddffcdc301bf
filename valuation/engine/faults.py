"""Why a policy cannot be valued: the first missing value that it needs, traced back to where it arose."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import last_month
from valuation.engine.machine import (
    BAND_FIRST,
    BAND_OFFSET,
    BAND_STATE,
    BAND_STOP,
    CAP,
    FIRST_ENTRY,
    START,
    UNMOVED,
    Machine,
    advance,
    band_total,
    blocks_of,
    close_month,
    is_entered,
    open_block,
    open_month,
    output,
    place_lanes,
)
from valuation.engine.model import KEY_CLOCK, Model
from valuation.engine.program import Program, kept_with_model, series_inputs
from valuation.engine.values import Discount, monthly_discount
from valuation.formulas import nodes
from valuation.formulas.evaluation import Evaluator
from valuation.formulas.nodes import ONE, ZERO, Node
from valuation.lanes import everywhere, new_rows, store, weigh
from valuation.references import by_reference

_NEED, _TIME, _CLOCK, _UNMOVED, _MEMORY = range(5)
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Fault:
    """Some policies that fail for one cause."""

    rows: Integers
    needed_by: str
    """The key of the move or payment."""
    place: str
    """The key of the formula in which the value went missing."""
    cause: Literal["blank", "look_up", "life_table", "range", "not_finite"]
    subject: str
    """The book's column, the table, what the value must be, or the operation."""
    values: dict[str, Floats]
    """The table's keys, or the value that is out of range."""
    times: Integers | None
    """Months from time 0; None for what is worked out once."""


def policy_faults(
    book: Book, basis: Basis, product: int, needs: Sequence[tuple[str, Node]]
) -> Iterator[Fault]:
    """For a book of one product, and some nodes that read only the policy, with their keys."""
    rows = np.arange(len(book))
    for (key, node), values in zip(needs, basis.evaluate([node for _, node in needs], book), strict=True):
        is_missing = np.isnan(values[rows])
        yield from _Search(book, basis, product, None).trace(key, node, rows[is_missing], {})
        rows = rows[~is_missing]


def projection_faults(book: Book, basis: Basis, product: int, discount: Discount) -> Iterator[Fault]:
    """For a book of one product. A policy that needs no missing value has none."""
    return _Search(book, basis, product, discount).first_missing(np.arange(len(book)), None, "")


def surrender_faults(book: Book, basis: Basis, product: int, discount: Discount) -> Iterator[Fault]:
    """Likewise, for the surrender value in every month and state that a policy can reach."""
    search = _Search(book, basis, product, discount)
    return search.first_missing(np.arange(len(book)), tuple(search.model.surrender_values), "")


@kept_with_model
def _program(model: Model, watched: tuple[Node, ...] | None) -> tuple[Program, list[tuple[str, Node]]]:
    """With `watched`, its node for each state is all that is needed."""
    needs: list[tuple[str, Node]] = []
    listing = []
    for index, state in enumerate(model.states):
        found = [(exposed, rate, key, False) for exposed, rate, key in state.rates]
        dues = [(ONE, due) for due in state.at_start + state.at_maturity] + [
            (p, due) for p, _, due in state.events
        ]
        found += [
            (exposed, node, f"payments.{due.name}.{key}", due.payment.timing == "maturity")
            for exposed, due in dues
            for key, node in (("amount", due.amount), ("inflation", due.weight))
        ]
        if watched is not None:
            found = [
                (ONE, watched[index], model.definition.in_state("surrender_value", state.name)[0], False)
            ]
        rows = []
        for exposed, node, key, at_end in found:
            reached = nodes.weighed(exposed, node)
            rows.append(((ZERO, reached) if at_end else (reached, ZERO), len(needs)))
            needs.append((key, node))
        listing.append(rows)
    return Program(model, [listing]), needs


class _Search:
    def __init__(self, book: Book, basis: Basis, product: int, discount: Any) -> None:
        self.book, self.basis, self.model, self.discount = book, basis, basis.model(product), discount

    def first_missing(
        self, rows: Integers, watched: tuple[Node, ...] | None, needed_by: str
    ) -> Iterator[Fault]:
        (program, needs), basis = _program(self.model, watched), self.basis
        keys = np.ascontiguousarray(basis.evaluate(program.keys, self.book.take(rows)).T)
        factors = monthly_discount(self.discount, last_month(self.model, keys))
        machine = program.machine(basis.lives.flat, basis.stress, factors, len(factors))
        found = np.full((len(rows), _MEMORY + len(program.remembered)), -1.0)
        _search(
            machine,
            keys,
            *blocks_of(keys),
            *program.listings[0],
            new_rows(machine.first_nodes[-1]),
            new_rows(machine.first_nodes[-1]),
            new_rows(1),
            found,
        )
        series = series_inputs(basis.stress, factors)
        for need in np.unique(found[found[:, _NEED] >= 0, _NEED]).astype(int).tolist():
            where = np.flatnonzero(found[:, _NEED] == need)
            times, duration = found[where, _TIME].astype(np.int64), keys[where, 0].astype(np.int64)
            at = times + duration * basis.calendar.from_issue
            inputs = {node: values[at] if np.ndim(values) else values for node, values in series.items()}
            start = np.maximum(-duration, 0)
            inputs |= {
                nodes.POLICY_MONTH: duration + times,
                nodes.IS_FIRST_MONTH: times == start,
                nodes.FIRST_INTEREST_RATE: series[nodes.FIRST_INTEREST_RATE][at - times + start],
                nodes.MONTHS_IN_STATE: found[where, _CLOCK],
                nodes.HAS_NOT_MOVED: found[where, _UNMOVED],
            }
            inputs |= dict(zip(program.remembered, found[where, _MEMORY:].T, strict=True))
            yield from self.trace(needed_by or needs[need][0], needs[need][1], rows[where], inputs)

    def trace(self, needed_by: str, root: Node, rows: Integers, inputs: dict[Node, Any]) -> Iterator[Fault]:
        """`root` is missing for these rows, given `inputs` and the book's columns."""
        scope = self.model.scope
        listed = nodes.in_order([root])
        listed += [
            key for node in listed if node in scope.look_ups for key in scope.look_ups[node].keys.values()
        ]
        evaluator = Evaluator(listed, self.basis.lives.flat)
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            book, given = (
                self.book.take(rows[part]),
                {n: v[part] if np.ndim(v) else v for n, v in inputs.items()},
            )
            given |= {node: book[node.detail] for node in evaluator.inputs if node.reads == nodes.POLICY}
            values = dict(zip(listed, evaluator(given, len(book)), strict=True))
            times = (
                given[nodes.POLICY_MONTH] - book.column("duration_months").astype(np.int64)
                if inputs
                else None
            )
            waiting = [(root, needed_by, np.arange(len(book)))]
            while waiting:
                node, place, at = waiting.pop()
                place = scope.checks[node][0] if node in scope.checks else scope.places.get(node, place)
                if node in scope.memory:
                    watched = (scope.memory[node],) * len(self.model.states)
                    yield from self.first_missing(rows[part][at], watched, needed_by)
                    continue
                for arg, is_read in self._sources(node, values):
                    is_cause = (np.isnan(values[arg]) & is_read)[at]
                    waiting += [(arg, place, at[is_cause])] * bool(is_cause.any())
                    at = at[~is_cause]
                if len(at):
                    cause, subject, shown = self._cause(node)
                    found = {name: values[each][at] for name, each in shown.items()}
                    yield Fault(
                        rows[part][at],
                        needed_by,
                        place,
                        cause,
                        subject,
                        found,
                        None if times is None else times[at],
                    )

    def _sources(self, node: Node, values: dict[Node, Floats]) -> list[tuple[Node, Any]]:
        """What may have made `node` missing, and for which rows it counts."""
        scope = self.model.scope
        if node in scope.checks:
            return [(scope.checks[node][1], True)]
        if node in scope.look_ups:
            return [(key, True) for key in scope.look_ups[node].keys.values()]
        if node.op == "choose":
            test, chosen, otherwise = node.args
            return [(test, True), (chosen, values[test] != 0), (otherwise, values[test] == 0)]
        return [(arg, True) for arg in node.args]

    def _cause(self, node: Node) -> tuple[Any, str, dict[str, Node]]:
        scope = self.model.scope
        if node in scope.checks:
            return "range", scope.checks[node][2], {"value": scope.checks[node][1]}
        if look_up := scope.look_ups.get(node):
            return "life_table" if look_up.is_life_table else "look_up", look_up.table, look_up.keys
        return (
            ("blank", node.detail, {})
            if node.op == "input" and node.reads == nodes.POLICY
            else ("not_finite", node.op, {})
        )


@kernel
def _search(
    machine: Machine,
    keys: Floats,
    order: Integers,
    starts: Integers,
    needs: Integers,
    first_needs: Integers,
    now: Floats,
    later: Floats,
    seen: Floats,
    found: Floats,
) -> None:
    machine = by_reference(machine)
    accounts, entries = len(machine.accounts), len(machine.entries)
    for block in range(len(starts) - 1):
        rows = order[starts[block] : starts[block + 1]]
        last = open_block(machine, keys, rows)
        place_lanes(machine, now, 1)
        for t in range(machine.status[START], last + 1):
            bands = open_month(machine, t)
            for band in machine.bands[:bands]:
                state, chance = band[BAND_STATE], band_total(band, now, 1, 0)
                for need in needs[first_needs[state] : first_needs[state + 1]]:
                    value = weigh(chance, output(machine, need, 0, band[BAND_OFFSET], t))
                    store(seen, 0, value)
                    for lane in range(0 if everywhere(value == value) else len(rows)):
                        record, node = found[rows[lane]], band[BAND_FIRST]
                        if not np.isnan(seen[0, lane]) or record[_NEED] >= 0:
                            continue
                        while now[node, lane] == 0 and node + 1 < band[BAND_STOP]:
                            node += 1
                        slot = node - machine.first_nodes[state]
                        record[_NEED], record[_TIME], record[_UNMOVED] = need[2], t, slot == UNMOVED
                        record[_CLOCK] = (
                            machine.status[CAP] if slot < FIRST_ENTRY else t - 1 - slot + FIRST_ENTRY
                        )
                        if slot == UNMOVED:
                            record[_CLOCK] = keys[rows[lane], KEY_CLOCK] + t - machine.status[START]
                        for index in range(accounts):
                            record[_MEMORY + index] = machine.registers[machine.accounts[index, 0], lane]
                        for index in range(entries):
                            record[_MEMORY + accounts + index] = machine.entered[slot * entries + index, lane]
                advance(machine, band, t, now, later)
            close_month(machine, t, is_entered(machine, t, later, 1))
            now, later = later, now
        for node in range(len(now)):
            store(now, node, 0.0)
