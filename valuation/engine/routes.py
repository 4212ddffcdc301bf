"""From each state of a definition: every route through a month, its chance and what it pays, as nodes.

Steps, forces, stresses and timing all end here. The kernels see only chances and amounts.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from valuation.engine.variation import STRESS, Variation
from valuation.formulas import nodes
from valuation.formulas.nodes import ONE, ZERO, Node, apply, as_node, choose, summed, weighed
from valuation.products.definition import Move, Payment
from valuation.products.scope import NOW, DefinitionError, Moment, Scope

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


def states_of(scope: Scope, constant_force: bool, variation: Variation) -> list[State]:
    """In the definition's order."""
    router = _Router(scope, constant_force, variation)
    return [router.state(name) for name in scope.definition.states]


class _Router:
    def __init__(self, scope: Scope, constant_force: bool, variation: Variation) -> None:
        self.scope, self.definition = scope, scope.definition
        self._constant_force, self._variation = constant_force, variation
        self._steps = sorted({move.step for move in self.definition.moves})
        self._routes = 0

    def state(self, name: str) -> State:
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
