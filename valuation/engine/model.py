"""A definition worked out into nodes: where a policy starts, its states, and what a projection reads of it."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from valuation.engine.routes import ENDED, Due, Output, State, outgo, states_of
from valuation.engine.variation import ADDITION, Variation
from valuation.formulas import nodes
from valuation.formulas.linear import Split, split
from valuation.formulas.nodes import MISSING, ONE, ZERO, Node, apply, choose, summed
from valuation.formulas.tables import text_code
from valuation.limits import MAX_YEARS
from valuation.products.columns import AS_TEXT, TERMS_OF_COVER, as_number, is_balance
from valuation.products.scope import NOW, OPENING, Moment, Scope


class Model:
    def __init__(self, scope: Scope, constant_force: bool, variation: Variation) -> None:
        self.scope, self.definition, self._constant_force = scope, scope.definition, constant_force
        self.programs: dict[Any, Any] = {}
        """For the kernels to keep what they assemble from this model."""
        self.months = self._whole("months", self.definition.months, 12 * MAX_YEARS)
        self.opening_state = choose(apply("blank", _GIVEN_STATE), self._opening_state(), _GIVEN_STATE)
        clock = self._whole(
            "opening_months_in_state", self.definition.opening_months_in_state or 0, 12 * MAX_YEARS
        )
        self.opening_clock = choose(apply("blank", _GIVEN_STATE), clock, nodes.column("clock"))
        self.states = states_of(scope, constant_force, variation)
        self.lapses = [self.can_lapse(state, NOW) for state in self.states]
        self.surrender_values = [self._surrender_value(state, NOW) for state in self.states]
        self.carried = {
            as_number(name): scope.node(f"carried.{name}", formula)
            for name, formula in self.definition.carried.items()
        }
        """What columns should show at a later valuation, by their names in a book."""
        scope.remember()
        for found, (function, opening) in scope.openings.items():
            is_column = opening.op == "input" and opening.reads == nodes.POLICY
            if function == "previous" and is_column and is_balance(opening.detail):
                self.carried.setdefault(opening.detail, found)

    def varied(self, variation: Variation) -> "Model":
        """Its nodes are this model's own, wherever the variation changes nothing."""
        return Model(self.scope, self._constant_force, variation)

    def _whole(self, key: str, formula: Any, most: int) -> Node:
        found = self.scope.node(key, formula, OPENING)
        nearest = apply("floor", found + 0.5)
        gap = found - nearest
        whole = choose(apply("less", gap * gap, 1e-16), apply("within", nearest, most), MISSING)
        self.scope.checks[whole] = key, found, f"a whole number from 0 to {most}"
        return whole

    def _opening_state(self) -> Node:
        if self.definition.opening_state is None:
            return ZERO
        named, found = (
            self.scope.node("opening_state", self.definition.opening_state, OPENING, AS_TEXT),
            MISSING,
        )
        for index, state in reversed(list(enumerate(self.definition.states))):
            found = choose(apply("equal", named, text_code(state)), index, found)
        self.scope.checks[found] = "opening_state", named, f"one of {', '.join(self.definition.states)}"
        return found

    def can_lapse(self, state: State, moment: Moment) -> Node:
        is_stated = self.definition.can_lapse is not None
        if not (self.definition.lapses_from(state.name) or (is_stated and state.in_force)):
            return ZERO
        month = nodes.DURATION if moment.is_opening else nodes.POLICY_MONTH
        lasts = apply("and", apply("at_most", 0, month), apply("less", month, self.months))
        if not is_stated:
            return lasts
        allowed = self.scope.node(*self.definition.in_state("can_lapse", state.name), moment)
        return choose(lasts, apply("unequal", allowed, 0), 0)

    def _surrender_value(self, state: State, moment: Moment) -> Node:
        if self.definition.surrender_value is None:
            return ZERO
        value = self.scope.node(*self.definition.in_state("surrender_value", state.name), moment)
        return choose(self.can_lapse(state, moment), value, 0)

    @cached_property
    def today(self) -> dict[str, Node]:
        """`can_lapse`, `surrender_value`, `surrender_kept` and `unit_fund` in the opening state, at time 0."""
        found = {
            key: self.scope.node(key, getattr(self.definition, key) or 0, OPENING)
            for key in ("unit_fund", "surrender_kept")
        }
        for name, value in (("can_lapse", self.can_lapse), ("surrender_value", self._surrender_value)):
            chosen = (
                choose(apply("equal", self.opening_state, i), value(s, OPENING), 0)
                for i, s in enumerate(self.states)
            )
            found[name] = summed(chosen)
        return found

    def ingredients(self, *, amounts: bool = True) -> Iterator[Node]:
        """All the chances, and what is paid."""
        for state in self.states:
            yield from (chance for _, chance, _ in state.rates)
            yield from (node for due in state.dues for node in (due.amount, due.weight)[not amounts :])

    def with_memory(self, roots: Iterable[Node]) -> list[Node]:
        """The roots, and whatever fills the remembered inputs that they read."""
        found = dict.fromkeys(roots)
        while more := [
            kept
            for node in nodes.in_order(found)
            if (kept := self.scope.memory.get(node)) and kept not in found
        ]:
            found |= dict.fromkeys(more)
        return list(found)

    @cached_property
    def reads(self) -> int:
        """All that the chances and payments depend on."""
        return summed(self.with_memory(self.ingredients())).reads

    @cached_property
    def settled(self) -> list[Output]:
        """For each state: what falls due at a month's start, and a valuation at that date would count as paid."""

        def measure(due: Due) -> Node:
            return outgo(due) if due.payment.due_now == "paid" else ZERO

        return [state.expected(measure) if state.in_force else (ZERO, ZERO) for state in self.states]

    @cached_property
    def roots(self) -> list[Node]:
        """All that a valuation works out."""
        standing = [self.months, self.opening_state, self.opening_clock, *self.today.values()]
        return self.with_memory(
            [*standing, *self.ingredients(), *self.surrender_values, *self.carried.values()]
        )

    @cached_property
    def columns(self) -> list[str]:
        """Those of a book that a valuation reads."""
        return nodes.columns_read(self.roots)

    @cached_property
    def clocked(self) -> list[bool]:
        """For each state, whether the time since the last move matters to it, or to one that keeps its clock."""
        timed = nodes.CLOCK | nodes.ENTRY
        clocked = [
            any(node.reads & timed for node in (*lapse, *(rate for _, rate, _ in state.rates)))
            or any((due.amount.reads | due.weight.reads) & timed for due in state.dues)
            for state, *lapse in zip(self.states, self.lapses, self.surrender_values, strict=True)
        ]
        for _ in self.states:
            for index, state in enumerate(self.states):
                clocked[index] |= any(
                    not route.restarts and route.to != ENDED and clocked[route.to] for route in state.routes
                )
        return clocked

    @cached_property
    def splits(self) -> dict[Node, Split]:
        amounts = dict.fromkeys(
            due.amount for state in self.states for due in state.dues if due.payment.kind != "units"
        )
        return {amount: split(amount, TERMS_OF_COVER) for amount in amounts}

    @cached_property
    def scales(self) -> list[Node]:
        """The policy's own amounts, in which every payment is linear. The last is 1."""
        found = dict.fromkeys(scale for terms in self.splits.values() for scale in terms)
        return [*(scale for scale in found if scale is not ONE), ONE]

    @cached_property
    def is_ageless(self) -> bool:
        """Whether a policy at a later duration is just a survivor of an earlier one.

        That is apart from the payments' weights, and from any addition to mortality.
        """
        units = (unit for terms in self.splits.values() for unit in terms.values())
        rates = (chance for _, chance, _ in self.states[0].rates)
        read = nodes.in_order([*rates, *units], lambda node: node is ADDITION or node.reads == nodes.POLICY)
        timed = nodes.TIME | nodes.CLOCK | nodes.ENTRY | nodes.ACCOUNT
        is_timed = any(node is nodes.DURATION or (node.op == "input" and node.reads & timed) for node in read)
        return len(self.states) == 1 and not is_timed and not self.clocked[0]

    @cached_property
    def cell_keys(self) -> list[Node]:
        """All else that the projection reads of a policy."""
        units = [unit for terms in self.splits.values() for unit in terms.values()]
        return self.keys_of([*self.ingredients(amounts=False), *units])

    def keys_of(self, roots: Iterable[Node]) -> list[Node]:
        """Where the policy stands, and then the largest parts of `roots` that read only the policy."""
        read = nodes.in_order(self.with_memory(roots), lambda node: node.reads == nodes.POLICY)
        standing = [nodes.DURATION, self.months, self.opening_state, self.opening_clock]
        return standing + [node for node in read if node.reads == nodes.POLICY and node not in standing]


_GIVEN_STATE = nodes.column("state")
KEY_DURATION, KEY_MONTHS, KEY_STATE, KEY_CLOCK = range(4)
