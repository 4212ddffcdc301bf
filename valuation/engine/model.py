"""A definition worked out into nodes: from each state, every route through a month, its chance and what it pays.

Steps, forces, stresses and timing all end here. The kernels see only chances and amounts.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from valuation.engine.variation import ADDITION, STRESS, Variation
from valuation.formulas import nodes
from valuation.formulas.linear import Split, split
from valuation.formulas.nodes import MISSING, ONE, ZERO, Node, apply, as_node, choose, summed, weighed
from valuation.formulas.tables import text_code
from valuation.limits import MAX_YEARS
from valuation.products.columns import AS_TEXT, TERMS_OF_COVER, as_number, is_balance
from valuation.products.definition import Move, Payment
from valuation.products.scope import NOW, OPENING, DefinitionError, Moment, Scope

NOW_DUE, NEXT_MONTH, ANNIVERSARY = DATES = range(3)
"""When a payment that arises in the month from t is made: at t, at t + 1, or at the next policy anniversary."""
ENDED = -1
MOST_ROUTES = 2000
SHARES = {
    "start": {NOW_DUE: 1.0},
    "maturity": {NOW_DUE: 1.0},
    "end": {NEXT_MONTH: 1.0},
    "middle": {NOW_DUE: 0.5, NEXT_MONTH: 0.5},
    "anniversary": {ANNIVERSARY: 1.0},
}


class Due(NamedTuple):
    """A payment, or the half of one, that falls on one date. It is `amount` × `weight`."""

    name: str
    payment: Payment
    date: int
    amount: Node
    weight: Node


Measure = Callable[[Due], Node]
"""What to count for a payment: ZERO to leave it out."""
Output = tuple[Node, Node]
"""A value in an ordinary month, and in the month in which cover ends."""


class Route(NamedTuple):
    """One of the things that can happen in a month."""

    chance: Node
    to: int
    restarts: bool
    moves: tuple[tuple[int, int], ...]
    """The state left and the move's position in the definition, step by step."""
    dues: tuple[Due, ...]
    """Beyond those at the month's start."""


@dataclass
class State:
    name: str
    in_force: bool
    at_start: list[Due]
    at_maturity: list[Due]
    routes: list[Route] = field(default_factory=list)
    """The first makes no move."""
    events: list[tuple[Node, Node, Due]] = field(default_factory=list)
    """The chance of being exposed to a payment, and its chance given that."""
    rates: list[tuple[Node, Node, str]] = field(default_factory=list)
    """The chance of being exposed to a move, its chance given that, and its key."""

    def expected(self, measure: Measure) -> Output:
        later = (
            weighed(exposed, chance * value)
            for exposed, chance, due in self.events
            if (value := measure(due)) is not ZERO
        )
        return summed([*map(measure, self.at_start), *later]), summed(map(measure, self.at_maturity))

    @property
    def dues(self) -> list[Due]:
        return [*self.at_start, *self.at_maturity, *(due for _, _, due in self.events)]

    def by_destination(self, value: Callable[[Route], Node]) -> dict[tuple[int, bool], Node]:
        """The sum of each route's chance times `value`, by the state that it leads to and whether it restarts."""
        sums: dict[tuple[int, bool], Node] = {}
        for route in (route for route in self.routes if route.to != ENDED):
            key = route.to, route.restarts
            sums[key] = sums.get(key, ZERO) + weighed(route.chance, value(route))
        return {key: node for key, node in sums.items() if node is not ZERO}


def outgo(due: Due) -> Node:
    """Premiums are negative. What goes into units is no cash flow of the whole policy."""
    if due.payment.kind == "units":
        return ZERO
    return due.amount * (due.weight * -1 if due.payment.kind == "premium" else due.weight)


def on_date(dues: Iterable[Due], date: int, measure: Measure) -> Node:
    return summed(measure(due) for due in dues if due.date == date)


class Model:
    def __init__(self, scope: Scope, constant_force: bool, variation: Variation) -> None:
        self._variation = variation
        self.scope, self.definition, self._constant_force = scope, scope.definition, constant_force
        self.programs: dict[Any, Any] = {}
        """For the kernels to keep what they assemble from this model."""
        self._steps = sorted({move.step for move in self.definition.moves})
        self._routes = 0
        self.months = self._whole("months", self.definition.months, 12 * MAX_YEARS)
        self.opening_state = choose(apply("blank", _GIVEN_STATE), self._opening_state(), _GIVEN_STATE)
        clock = self._whole(
            "opening_months_in_state", self.definition.opening_months_in_state or 0, 12 * MAX_YEARS
        )
        self.opening_clock = choose(apply("blank", _GIVEN_STATE), clock, nodes.column("clock"))
        self.states = [self._state(name) for name in self.definition.states]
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

    def _state(self, name: str) -> State:
        due = [
            (key, each) for key, each in self.definition.payments.items() if each.is_in(name) and not each.on
        ]
        at = {
            when: self._dues(((k, p) for k, p in due if p.timing == when), NOW)
            for when in ("start", "maturity")
        }
        state = State(name, name not in self.definition.not_in_force, list(at["start"]), list(at["maturity"]))
        self._follow(state, Route(ONE, self.definition.states.index(name), False, (), ()), 0)
        return state

    def _follow(self, state: State, route: Route, first_step: int) -> None:
        """Add every way in which `route` can go on, from a step."""
        definition = self.definition
        name = definition.states[route.to]
        steps = definition.steps(name) if route.to != ENDED else {}
        moment = Moment(ZERO, has_moved=True) if route.restarts else NOW
        index = next((i for i in range(first_step, len(self._steps)) if self._steps[i] in steps), None)
        if index is None:
            if route.to != ENDED:
                listed = definition.payments.items()
                at_end = ((k, p) for k, p in listed if not p.on and p.timing == "end" and p.is_in(name))
                dues = self._dues(at_end, moment if route.restarts else Moment(nodes.MONTHS_IN_STATE + 1))
                state.events += [(route.chance, ONE, due) for due in dues if route.chance is not ZERO]
                route = route._replace(dues=route.dues + dues)
            state.routes.append(route)
            self._routes += 1
            if self._routes > MOST_ROUTES:
                raise DefinitionError(
                    f"moves: over {MOST_ROUTES:,} things can happen in a month. Use fewer steps."
                )
            return
        staying, leaving = self._step(state, route.chance, steps[self._steps[index]], moment)
        self._follow(state, route._replace(chance=staying), index + 1)
        for position, (exposed, chance) in leaving.items():
            move = definition.moves[position]
            paid = ((k, p) for k, p in definition.payments.items() if move.name in p.on and p.is_in(name))
            dues = self._dues(paid, moment)
            if chance is ZERO:
                continue
            state.events += [(exposed, chance, due) for due in dues]
            to = ENDED if move.to is None else definition.states.index(move.to)
            restarts, moves = route.restarts or not move.keep_clock, (*route.moves, (route.to, position))
            self._follow(
                state, Route(weighed(exposed, chance), to, restarts, moves, route.dues + dues), index + 1
            )

    def _step(
        self, state: State, staying: Node, positions: list[int], moment: Moment
    ) -> tuple[Node, dict[int, tuple[Node, Node]]]:
        """The chance of staying; and for each move, the chance of being exposed to it, and its own."""
        moves, added, leaving = self.definition.moves, {1: ZERO, 2: ZERO}, {}
        rates = {position: self._rate(position, moment, added) for position in positions}
        if moves[positions[0]].force is not None:
            force = summed(rates.values())
            share = choose(force, apply("expm1", force / -12) / (force * -1), 0)
            state.rates += [(staying, rate, self._key(position)) for position, rate in rates.items()]
            leaving = {
                position: (staying, rate if rate is ZERO else rate * share)
                for position, rate in rates.items()
            }
            return weighed(staying, apply("exp", force / -12)), leaving
        for position, rate in rates.items():
            chance = (
                rate
                if rate is ZERO or moves[position].yearly is None
                else self._monthly(moves[position], rate)
            )
            state.rates.append((staying, chance, self._key(position)))
            leaving[position], staying = (staying, chance), weighed(staying, ONE - chance)
        return staying, leaving

    def _key(self, position: int) -> str:
        return f"moves[{position + 1}].{next(iter(self.definition.moves[position].rates))}"

    def _monthly(self, move: Move, rate: Node) -> Node:
        if self._constant_force or not (move.effective_cause == "death" or move.follows_fractional_ages):
            return apply("monthly", rate)
        return rate / (as_node(12) - rate * apply("remainder", nodes.POLICY_MONTH, 12))

    def _rate(self, position: int, moment: Moment, added: dict[int, Node]) -> Node:
        """Checked and stressed. `added` says for each life whether an earlier move took the addition."""
        move, key = self.definition.moves[position], self._key(position)
        (formula,), is_death = move.rates.values(), move.effective_cause == "death"
        factor = self._variation.factor(move, self.scope)
        given = self.scope.node(
            key, formula, moment._replace(table_factor=factor) if move.stress_tables else moment
        )
        if given is ZERO:
            return ZERO
        most = 1.0 if move.force is None else 1e300
        rate = checked = apply("within", given, most)
        self.scope.checks[checked] = key, given, "from 0 to 1" if move.force is None else "0 or more"
        if factor is not ONE and not move.stress_tables:
            rate = apply("min", rate * factor, most)
        if (fall := self._variation.most_fall(move)) is not None:
            rate = apply("max", rate, self.scope.node(key, formula, moment) - fall)
        if is_death:
            # Added once for each life, to a move that is open to it.
            takes = ONE if move.stress_tables else apply("less", 0, checked)
            takes, added[move.life] = takes * (ONE - added[move.life]), apply("max", takes, added[move.life])
            addition = self._variation.addition(move, self.scope) / (1 if move.chance is None else 12)
            rate = apply("min", apply("max", rate + takes * addition, 0), most)
            rate = choose(apply("equal", checked, most), 1, rate)
        return rate

    def _dues(self, payments: Iterable[tuple[str, Payment]], moment: Moment) -> tuple[Due, ...]:
        dues = []
        for name, payment in payments:
            amount = self.scope.node(f"payments.{name}.amount", payment.amount, moment)
            for date, share in SHARES[payment.timing].items() if amount is not ZERO else ():
                dues.append(
                    Due(name, payment, date, amount, self._weight(name, payment, date, moment) * share)
                )
        return tuple(dues)

    def _weight(self, name: str, payment: Payment, date: int, moment: Moment) -> Node:
        rate = self.scope.node(f"payments.{name}.inflation", payment.inflation or 0, moment)
        rate += STRESS["expense_inflation"] if payment.is_stressed_by("expense_inflation") else ZERO
        lag = as_node(12) - apply("remainder", nodes.POLICY_MONTH, 12) if date == ANNIVERSARY else date
        weight = ONE if rate is ZERO else apply("power", rate + 1, (self.scope.time() + lag) / 12)
        if payment.due_now == "paid":
            weight *= apply("unequal", nodes.POLICY_MONTH, nodes.DURATION)
        return weight * self._variation.weight(payment, self.scope)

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
