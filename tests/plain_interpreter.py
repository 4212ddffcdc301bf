"""A product definition for one policy, worked out the slow and obvious way. It shares no code with the engine.

A policy stands at a `Place`: its state, and the month of the move that last restarted its clock. Each month
lists every way on from every place, with its chance and what it pays. A missing value is `None`.
"""

import ast
import math
import operator
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.And: lambda *values: all(values),
    ast.Or: lambda *values: any(values),
}
COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda value, choices: value in choices,
    ast.NotIn: lambda value, choices: value not in choices,
}
FUNCTIONS = {
    "min": min,
    "max": max,
    "abs": abs,
    "exp": math.exp,
    "log": math.log,
    "floor": math.floor,
    "ceil": math.ceil,
}
TRUTHS = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}
STRESS_OF_CAUSE = {"death": "mortality", "lapse": "lapse", "disability": "decrements", "recovery": "recovery"}


class Rejected(Exception):
    """The policy can't be valued; the message says where and when."""


class Place(NamedTuple):
    state: str
    entered: int | None


class Way(NamedTuple):
    """One way through a month. `paid` holds (payment, t, amount), and `place` is None once the policy has ended."""

    chance: float
    place: Place | None
    paid: tuple = ()
    causes: tuple = ()


@dataclass
class Projection:
    """For one policy. The arrays are by t; `products[s, t]` is E[net outgo at s × net outgo at t]."""

    payments: dict
    states: dict
    outgo: np.ndarray
    products: np.ndarray

    @property
    def covariance(self):
        return self.products - np.outer(self.outgo, self.outgo)


@cache
def parsed(formula):
    return ast.parse(str(formula), mode="eval").body


def listed(names):
    return [names] if isinstance(names, str) else list(names)


def cell(value):
    """A policy's or a table's cell, as a formula sees it."""
    if isinstance(value, str):
        return value.strip().casefold() or None
    return None if value is None or math.isnan(value) else float(value)


def number(value):
    return TRUTHS[value] if isinstance(value, str) else value


def calculate(function, *values):
    if None in values:
        return None
    try:
        result = function(*map(number, values))
    except (ArithmeticError, ValueError):
        return None
    return float(result) if not isinstance(result, complex) and math.isfinite(result) else None


def look_up(table, column, keys):
    def narrowed(rows, level):
        if level == len(keys):
            (row,) = rows
            return cell(row.get(column))
        name, key = table["keys"][level], keys[level]
        match = table.get("match", {}).get(name, "exact")
        found = {cell(row[name]) for row in rows}

        def at(value):
            return narrowed([row for row in rows if cell(row[name]) == value], level + 1)

        if key in found:
            return at(key)
        if match == "exact":
            return None
        below = max((value for value in found if value < key), default=None)
        above = min((value for value in found if value > key), default=None)
        if match == "step":
            return None if below is None else at(below)
        if below is None or above is None:
            return at(above if below is None else below)
        share = (key - below) / (above - below)
        return calculate(lambda low, high: low + share * (high - low), at(below), at(above))

    return None if None in keys else narrowed(table["rows"], 0)


class PlainPolicy:
    """`run` is a run file as a dict, with tables given by `rows`, and `policy` is a row.

    `discount` holds the expected discount factors by t, and `mortality` the life's rates by policy year.
    """

    def __init__(self, run, policy, discount=(), mortality=(), stress=None):
        self.run, self.policy, self.discount, self.mortality = run, policy, discount, mortality
        self.product = run["products"][policy["product"]]
        self.tables = run.get("tables", {}) | self.product.get("tables", {})
        self.states = self.product.get("states", ["active"])
        self.payments = self.product.get("payments", {})
        self.stress = stress or {}
        self.duration = int(policy["duration_months"])
        self.start = max(-self.duration, 0)
        self.value, self.ways, self.reserve = cache(self.value), cache(self.ways), cache(self.reserve)
        self.opening_clock = self.needed(
            self.product.get("opening_months_in_state", 0), "opening clock", self.start
        )
        self.months_left = (
            int(self.needed(self.product.get("months", "12 * term"), "months", self.start)) - self.duration
        )
        # Room for a claim that waits for an anniversary after cover has ended.
        self.length = max(self.months_left, 0) + 13

    # Formulas

    def value(self, formula, t, entered=None, ended=False):
        """In the month from t. `ended` moves the clock on to next month's."""

        def of(node):
            match node:
                case ast.Constant(value):
                    return cell(value)
                case ast.Tuple(items):
                    choices = [of(item) for item in items]
                    return None if None in choices else choices
                case ast.Name(name):
                    return self.named(name, t, entered, ended)
                case ast.BinOp(left, sign, right):
                    return calculate(OPERATORS[type(sign)], of(left), of(right))
                case ast.UnaryOp(sign, operand):
                    return calculate(OPERATORS[type(sign)], of(operand))
                case ast.BoolOp(sign, operands):
                    return calculate(OPERATORS[type(sign)], *map(of, operands))
                case ast.Compare(left, signs, rights):
                    sides = [of(side) for side in (left, *rights)]
                    if None in sides:
                        return None
                    pairs = zip(signs, sides, sides[1:], strict=False)
                    return float(all(COMPARISONS[type(sign)](a, b) for sign, a, b in pairs))
                case ast.IfExp(test, chosen, otherwise):
                    truth = of(test)
                    return None if truth is None else of(chosen if number(truth) else otherwise)
                case ast.Call(ast.Name("blank"), [operand]):
                    return float(of(operand) is None)
                case ast.Call(ast.Name("previous"), [ast.Name(name), opening]):
                    return self.value(name, t - 1) if t > self.start else of(opening)
                case ast.Call(ast.Name("on_entry"), [ast.Name(name), opening]):
                    return (
                        self.value(ast.unparse(opening), self.start)
                        if entered is None
                        else self.value(name, entered)
                    )
                case ast.Call(ast.Name(name), operands) if name in FUNCTIONS:
                    return calculate(FUNCTIONS[name], *map(of, operands))
                case ast.Call(ast.Name(name), keys):
                    table = self.tables[name]
                    (column,) = {heading for row in table["rows"] for heading in row} - set(table["keys"])
                    return look_up(table, column, [of(key) for key in keys])
                case ast.Call(ast.Attribute(ast.Name(name), column), keys):
                    return look_up(self.tables[name], column, [of(key) for key in keys])
            raise SyntaxError(ast.unparse(node))

        return of(parsed(formula))

    def named(self, name, t, entered, ended):
        if name in self.product.get("formulas", {}):
            return self.value(self.product["formulas"][name], t, entered, ended)
        month = self.duration + t
        match name:
            case "t":
                return float(t)
            case "month":
                return float(month)
            case "policy_year":
                return float(month // 12 + 1)
            case "age":
                return float(self.policy["issue_age"] + month // 12)
            case "calendar_year":
                date = self.run["valuation_date"]
                return float(date.year + (date.month + t) // 12)
            case "months_in_state":
                now = t + ended
                return (
                    self.opening_clock + now - self.start
                    if entered is None
                    else float(max(now - entered - 1, 0))
                )
            case "mortality":
                return self.mortality[month // 12]
            case "interest_rate":
                return float(self.discount[t] / self.discount[t + 1]) ** 12 - 1
            case "fund_return":
                growth = self.product.get("fund_growth", "interest_rate")
                yearly = (
                    growth[min(t // 12, len(growth) - 1)]
                    if isinstance(growth, list)
                    else self.value(growth, t)
                )
                return calculate(lambda rate: (1 + rate) ** (1 / 12) - 1, yearly)
            case "true" | "false":
                return TRUTHS[name]
        return cell(self.policy[name])

    def needed(self, formula, where, t, entered=None, ended=False):
        found = self.value(formula, t, entered, ended)
        if found is None:
            raise Rejected(f"{where} is missing at t = {t}")
        return found

    # One month

    @property
    def opening(self):
        formula = self.product.get("opening_state")
        state = self.needed(formula, "opening_state", self.start) if formula else cell(self.states[0])
        return Place({cell(name): name for name in self.states}[state], None)

    def rate(self, move, t, place):
        """The move's yearly rate, chance or force, after any stress."""
        (form,) = {"yearly", "chance", "force"} & set(move)
        rate = number(self.needed(move[form], f"move {move['name']}", t, place.entered))
        if rate < 0 or (rate > 1 and form != "force"):
            raise Rejected(f"move {move['name']} is out of range at t = {t}")
        cause = move.get("cause", move["name"])
        factor = self.stress.get(STRESS_OF_CAUSE.get(cause), 1)
        if form == "force":
            return rate * factor
        return 1.0 if cause == "death" and rate == 1 else min(rate * factor, 1.0)

    def chances(self, moves, t, place):
        """Each move of one step with its chance, and then None with the chance of staying."""
        if moves and "force" in moves[0]:
            forces = [self.rate(move, t, place) for move in moves]
            total = sum(forces)
            for move, force in zip(moves, forces, strict=True):
                yield move, -math.expm1(-total / 12) * force / total if force else 0.0
            yield None, math.exp(-total / 12)
            return
        left = 1.0
        for move in moves:
            if left == 0:
                break
            chance = rate = self.rate(move, t, place)
            if "yearly" in move:
                follows = move.get("cause", move["name"]) == "death" or move.get("follows_fractional_ages")
                if follows and self.run.get("mortality", {}).get("fractional_ages", "udd") == "udd":
                    chance = rate / (12 - rate * ((self.duration + t) % 12))
                else:
                    chance = 1 - (1 - rate) ** (1 / 12)
            yield move, left * chance
            left *= 1 - chance
        yield None, left

    def pay(self, t, place, *, at=None, move=None):
        """What is paid at that point of the month, or on that move, as (payment, time, amount)."""
        paid = []
        for name, payment in self.payments.items():
            timing = payment.get("at", "end" if "on" in payment else "start")
            due = move in listed(payment["on"]) if "on" in payment else timing == at
            if not due or place.state not in listed(payment.get("while", self.states)):
                continue
            amount = number(self.needed(payment["amount"], f"payment {name}", t, place.entered, at == "end"))
            anniversary = t + 12 - (self.duration + t) % 12
            times = {"end": [t + 1], "middle": [t, t + 1], "anniversary": [anniversary]}.get(timing, [t])
            inflation = payment.get("inflation", 0)
            if payment["kind"] == "expense":
                stressed_by = payment.get("stressed_by", ["expenses", "expense_inflation"])
                amount *= self.stress.get("expenses", 1) if "expenses" in stressed_by else 1
                inflation += (
                    self.stress.get("expense_inflation", 0) if "expense_inflation" in stressed_by else 0
                )
            for time in times:
                if time or payment.get("due_now") != "paid":
                    paid.append((name, time, amount / len(times) * (1 + inflation) ** (time / 12)))
        return tuple(paid)

    def ways(self, t, place):
        """Every way that has a chance through the month from t."""
        if t == self.months_left:
            return [Way(1.0, None, self.pay(t, place, at="maturity"))]
        moves = self.product.get("moves", [])
        ways = [Way(1.0, place, self.pay(t, place, at="start"))]
        for step in sorted({move.get("step", 1) for move in moves}):
            of_step = [move for move in moves if move.get("step", 1) == step]
            ways = [onward for way in ways for onward in self.step(t, way, of_step)]
        return [
            way._replace(paid=way.paid + self.pay(t, way.place, at="end")) if way.place else way
            for way in ways
        ]

    def step(self, t, way, moves):
        if way.place is None:
            yield way
            return
        moves = [move for move in moves if way.place.state in listed(move.get("from", self.states))]
        for move, chance in self.chances(moves, t, way.place):
            # Whoever is exposed to a move needs its payments' amounts, even where its chance is nil.
            paid = self.pay(t, way.place, move=move["name"]) if move else ()
            if chance > 0 and move is None:
                yield way._replace(chance=way.chance * chance)
            elif chance > 0:
                entered = way.place.entered if move.get("keep_clock") else t
                yield Way(
                    way.chance * chance,
                    Place(move["to"], entered) if "to" in move else None,
                    way.paid + paid,
                    (*way.causes, move.get("cause", move["name"])),
                )

    # The whole run-off

    def net_outgo(self, paid):
        outgo = np.zeros(self.length)
        for name, time, amount in paid:
            outgo[time] += {"premium": -amount, "units": 0}.get(self.payments[name]["kind"], amount)
        return outgo

    def places(self):
        """The chance of each place, as a list of dicts by t."""
        chances = [*[{}] * self.start, {self.opening: 1.0}]
        for t in range(self.start, self.months_left):
            chances.append(defaultdict(float))
            for here, chance in chances[-2].items():
                for way in self.ways(t, here):
                    if way.place:
                        chances[-1][way.place] += chance * way.chance
        return chances

    def project(self):
        payments = {name: np.zeros(self.length) for name in self.payments}
        states = {state: np.zeros(self.length) for state in self.states}
        outgo, products = np.zeros(self.length), np.zeros((self.length, self.length))
        # E[the outgo that earlier months gave rise to, where the policy is now at this place].
        earlier = defaultdict(lambda: np.zeros(self.length))
        for t, chances in enumerate(self.places()):
            later = defaultdict(lambda: np.zeros(self.length))
            for here, chance in chances.items():
                states[here.state][t] += chance
                ways = self.ways(t, here)
                weights = np.array([way.chance for way in ways])
                new = np.array([self.net_outgo(way.paid) for way in ways])
                outgo += chance * weights @ new
                across = np.outer(earlier[here], weights @ new)
                products += across + across.T + chance * (new.T * weights) @ new
                for way, flows in zip(ways, new, strict=True):
                    later[way.place] += way.chance * (earlier[here] + chance * flows)
                    for name, time, amount in way.paid:
                        payments[name][time] += chance * way.chance * amount
            earlier = later
        return Projection(payments, states, outgo, products)

    def worth(self, way):
        """Of what it pays, at t = 0."""
        return self.net_outgo(way.paid) @ self.discount[: self.length]

    def reserve(self, t=0, place=None):
        """At t, before what is due then, for a policy at that place."""
        total = 0.0
        for way in self.ways(t, place or self.opening):
            later = self.reserve(t + 1, way.place) * self.discount[t + 1] if way.place else 0
            total += way.chance * (self.worth(way) + later)
        return total / self.discount[t]

    def simulate(self, lives, random):
        """The net outgo of each of that many lives by t, drawn month by month."""
        outgo = np.zeros((lives, self.length))
        at = {self.opening: list(range(lives))}
        for t in range(self.months_left + 1):
            later = defaultdict(list)
            for place, here in at.items():
                ways = self.ways(t, place)
                drawn = random.choice(len(ways), len(here), p=[way.chance for way in ways])
                for index in np.unique(drawn):
                    those = np.array(here)[drawn == index]
                    outgo[those] += self.net_outgo(ways[index].paid)
                    if ways[index].place:
                        later[ways[index].place].extend(those)
            at = later
        return outgo
