"""The engine's own workings for one policy: the chance of each state and clock, and the value of any node.

A *spell* is a row for one month, and for those whose clock last restarted in one given month.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import horizon_months
from valuation.engine.machine import (
    CAP,
    FIRST_ENTRY,
    SETTLED,
    START,
    UNMOVED,
    Machine,
    advance,
    close_month,
    is_entered,
    open_block,
    open_month,
    place_lanes,
)
from valuation.engine.program import Program, series_inputs
from valuation.engine.routes import outgo
from valuation.engine.values import PRESENT_VALUES, Discount, monthly_discount, present_values, value_book
from valuation.formulas import nodes
from valuation.formulas.evaluation import Evaluator
from valuation.formulas.nodes import Node
from valuation.lanes import new_rows
from valuation.mortality.basis import CERTAIN, MortalityBasis
from valuation.mortality.packed import PackedTables
from valuation.references import by_reference

TIMED = nodes.CLOCK | nodes.ENTRY
CLOSING_CLOCK = nodes.given("months_in_state at the month's end", nodes.CLOCK)


class Spells(NamedTuple):
    """In order of month. Each month but the last ends with those who move in it, who are nobody at its start."""

    t: Integers
    slot: Integers  # UNMOVED, SETTLED, or FIRST_ENTRY + the month of the move
    starts: Integers  # (month + 1,): each month's first row

    @property
    def entry(self) -> Integers:
        return self.slot - FIRST_ENTRY


class Trace:
    """For a book of one policy. Month 0 starts at the valuation date, and cover ends at month `last`.

    Where `basis` has treaties' payments, `gross` is the basis without them.
    """

    def __init__(self, policy: Book, basis: Basis, discount: Discount, gross: Basis | None = None) -> None:
        if len(policy) != 1:
            raise ValueError(f"A trace is of one policy, and this book has {len(policy)}.")
        self.policy, self.basis = policy, basis
        self.model = model = basis.model(int(self.column("product")))
        valuation = value_book(policy, basis, discount)
        values = present_values(policy, gross, discount) if gross else valuation.values
        self.values: dict[str, float] = dict(zip(PRESENT_VALUES, values[:, 0].tolist(), strict=True))
        if gross:
            self.values["reinsurance_asset"] = self.values["reserve"] - valuation.reserve.item()
        self.discount = monthly_discount(discount, horizon_months(valuation.cells, basis))
        self.payments = {name: paid[: len(self.discount)] for (_, name), paid in valuation.payments.items()}
        """With count, by month of payment."""

        program = Program(model, [[[(state.expected(outgo),)] for state in model.states]])
        keys = np.ascontiguousarray(basis.evaluate(program.keys, policy).T)
        self.duration, months, self.opening_state, self.opening_clock = map(int, keys[0, :4])
        self.start, self.last = max(-self.duration, 0), months - self.duration
        """A future issue starts after month 0, and until then is in no state."""
        machine = program.machine(basis.lives.flat, basis.stress, self.discount, self.last)
        chances = np.zeros((self.last + 1, machine.first_nodes[-1]))
        now, later = new_rows(2, chances.shape[1])
        _follow(machine, keys, np.zeros(1, dtype=np.int64), now, later, chances)
        self.cap = int(machine.status[CAP])
        """The clock from which nothing changes."""
        self.spells = spells = _spells(self.last, self.cap) if any(model.clocked) else None
        self.chances: list[Floats] = [
            chances[spells.t, first + spells.slot] if spells and is_clocked else chances[:, first]
            for first, is_clocked in zip(machine.first_nodes, model.clocked, strict=False)
        ]
        """For each state, at a month's start: by spell if it has a clock, and otherwise by month."""

        times = np.arange(self.last + 1)
        self._by_month: dict[Node, Any] = {
            node: values[: len(times)] if np.ndim(values) else values
            for node, values in series_inputs(basis.stress, self.discount).items()
        } | {nodes.POLICY_MONTH: self.duration + times, nodes.IS_FIRST_MONTH: 1.0 * (times == self.start)}
        self._by_month[nodes.FIRST_INTEREST_RATE] = self._by_month[nodes.INTEREST_RATE][self.start]
        self._roll_accounts()

    def column(self, name: str) -> float:
        return float(self.policy.column(name).item())

    def _monthly(self, node: Node) -> Any:
        return self.column(node.detail) if node.reads == nodes.POLICY else self._by_month[node]

    def _roll_accounts(self) -> None:
        memory = {held: kept for held, kept in self.model.scope.memory.items() if held.reads == nodes.ACCOUNT}
        accounts = np.full((len(memory), self.last + 1), np.nan)
        self._by_month |= dict(zip(memory, accounts, strict=True))
        evaluator = Evaluator(list(memory.values()), self.basis.lives.flat)
        inputs = {node: np.broadcast_to(self._monthly(node), self.last + 1) for node in evaluator.inputs}
        for t in range(self.start, self.last if memory else 0):
            accounts[:, t + 1] = evaluator({node: each[t] for node, each in inputs.items()}, 1)[:, 0]

    def _by_spell(self, node: Node, spells: Spells) -> Any:
        if not node.reads & TIMED:
            found = self._monthly(node)
            return found[spells.t] if np.ndim(found) else found
        is_unmoved = spells.slot == UNMOVED
        if node is nodes.HAS_NOT_MOVED:
            return 1.0 * is_unmoved
        if node.reads == nodes.ENTRY:
            return self.evaluate(self.model.scope.memory[node], by_month=True)[np.maximum(spells.entry, 0)]
        closing = np.select(
            [is_unmoved, spells.slot == SETTLED],
            [self.opening_clock + spells.t - self.start + 1, self.cap + 1],
            spells.t - spells.entry,
        )
        return closing if node is CLOSING_CLOCK else np.maximum(closing - 1, 0)

    def evaluate(self, node: Node, *, by_month: bool = False, by_spell: bool = False) -> Floats:
        """By spell if it reads the clock or `on_entry`; by month if it changes; and otherwise one value."""
        evaluator = Evaluator([node], self.basis.lives.flat)
        if self.spells and (by_spell or node.reads & TIMED):
            inputs = {each: self._by_spell(each, self.spells) for each in evaluator.inputs}
            return evaluator(inputs, len(self.spells.t))[0]
        size = self.last + 1 if by_month or node.reads & ~nodes.POLICY else 1
        return evaluator({each: self._monthly(each) for each in evaluator.inputs}, size)[0]


def _spells(last: int, cap: int) -> Spells:
    slots = [
        [UNMOVED, *[SETTLED] * (t > cap), *range(FIRST_ENTRY + max(t - cap, 0), FIRST_ENTRY + t + (t < last))]
        for t in range(last + 1)
    ]
    sizes = [len(each) for each in slots]
    return Spells(np.repeat(np.arange(last + 1), sizes), np.concatenate(slots), np.cumsum([0, *sizes]))


@kernel
def _follow(
    machine: Machine, keys: Floats, rows: Integers, now: Floats, later: Floats, chances: Floats
) -> None:
    """Fill `chances`, shaped (month, node)."""
    machine = by_reference(machine)
    last = open_block(machine, keys, rows)
    place_lanes(machine, now, 1)
    for t in range(machine.status[START], last + 1):
        for node in range(len(now)):
            chances[t, node] = now[node, 0]
        bands = open_month(machine, t)
        for index in range(bands):
            advance(machine, machine.bands[index], t, now, later)
        close_month(machine, t, is_entered(machine, t, later, 1))
        now, later = later, now


class Published(NamedTuple):
    """Where a life table's rate comes from."""

    link: int
    """How many changes of table lie before it."""
    table_age: int
    is_select: bool
    rate: float
    improvement: float


def links_of(table: MortalityBasis) -> list[tuple[int, MortalityBasis]]:
    """A table and those that it changes to, each with the age from which it applies."""
    found = [(0, table)]
    while then := found[-1][1].then:
        found.append(then)
    return found


def as_published(table: MortalityBasis, rows: Integers) -> list[Published]:
    """For `rows` of issue age, policy year from 0, and the calendar year in which that starts."""

    def unscaled(basis: MortalityBasis) -> MortalityBasis:
        return replace(basis, multiplier=1.0, then=basis.then and (basis.then[0], unscaled(basis.then[1])))

    ages, years, calendar = rows.T
    rates, links = PackedTables([unscaled(table)]).rates[0, ages, years], links_of(table)
    factors, found = table.improvement_factors(ages + years, calendar), []
    for age, year, rate, factor in zip(ages.tolist(), years.tolist(), rates, factors, strict=True):
        link = sum(start <= age + year for start, _ in links) - 1
        start, own = links[link]
        select, row = own.table.select, age + own.age_shift - own.table.first_select_age
        has_cell = own.select and start <= age and 0 <= row < len(select) and year < select.shape[1]
        is_select = bool(has_cell and not np.isnan(select[row, year]))
        found.append(
            Published(link, age + year + own.age_shift, is_select, 1.0 if rate == CERTAIN else rate, factor)
        )
    return found
