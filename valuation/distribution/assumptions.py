"""Uncertain assumptions, and how the engine projects a policy on one draw of them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from valuation.arrays import Floats
from valuation.engine.variation import Variation
from valuation.formulas import nodes
from valuation.formulas.evaluation import Evaluator
from valuation.formulas.nodes import Node, Operand, apply, choose, column, columns_read
from valuation.formulas.syntax import Formula, parse
from valuation.limits import YEARS
from valuation.products.definition import Definition, Move, Payment
from valuation.products.scope import Calendar, Scope

DRAW = "draw"
"""The book's column that says which draw each row is projected on."""
OLDEST_AGE = 130
"""An older life has this age's trend."""
PROBE_SIZE = 0.001


@dataclass(frozen=True)
class Assumptions:
    """Each level is the standard deviation of the logarithm of a lasting factor with mean 1."""

    mortality_level: float = 0.0
    mortality_trend: tuple[Formula, ...] = ()
    """For each independent walk: the change in ln q from one standard step, as a formula of age."""
    drift_variance: float = 0.0
    """Of each walk's mean step."""
    catastrophe_chance: float = 0.0
    catastrophe_addition: float = 0.0
    lapse_level: float = 0.0
    expense_level: float = 0.0

    @property
    def loadings(self) -> Floats:
        """(walk, age)."""
        return np.array([trend_by_age(each) for each in self.mortality_trend]).reshape(-1, OLDEST_AGE + 1)

    @property
    def log_variances(self) -> Floats:
        """Of ln q, shaped (age, year)."""
        steps = np.arange(1, YEARS + 1)
        return self.mortality_level**2 + np.outer(
            (self.loadings**2).sum(axis=0), steps + steps**2 * self.drift_variance
        )


@lru_cache(maxsize=64)
def trend_by_age(formula: Formula) -> Floats:
    """For each age from 0 to `OLDEST_AGE`."""
    node = Scope(Definition(), Calendar()).node("the formula", formula)
    for term in parse(formula).walk():
        if (term.kind == "name" and term.value != "age") or term.value in ("previous", "on_entry"):
            raise ValueError(f'a trend is a formula of age alone, so it cannot read "{term.value}".')
    ages = np.arange(OLDEST_AGE + 1)
    values = Evaluator([node])({column("issue_age"): ages, nodes.POLICY_MONTH: 0}, len(ages))[0]
    for age in ages[np.isnan(values)][:1]:
        raise ValueError(
            f"the formula has no value at age {age}. Give it one at every age from 0 to {OLDEST_AGE}."
        )
    return values


@dataclass(frozen=True, eq=False)
class Draws:
    """Some outcomes of the assumptions. A year is one of the projection's `YEARS`."""

    level: Floats  # (draw,): added to ln q
    walks: Floats  # (draw, walk, year): with the drift
    centring: Floats  # (draw,): the share taken off of half the variance of ln q: 1 for a random draw
    addition: Floats  # (draw, year)
    lapse: Floats  # (draw,): a factor
    expense: Floats  # likewise

    @classmethod
    def best_estimate(cls, count: int, assumptions: Assumptions) -> "Draws":
        walks, addition = np.zeros((count, len(assumptions.mortality_trend), YEARS)), np.zeros((count, YEARS))
        return cls(np.zeros(count), walks, np.zeros(count), addition, np.ones(count), np.ones(count))

    def __len__(self) -> int:
        return len(self.level)

    def __add__(self, other: "Draws") -> "Draws":
        return Draws(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class _Table:
    def __init__(self, values: Floats) -> None:
        self.packed = np.ascontiguousarray(values.reshape(len(values), -1), dtype=float)

    def __call__(self, row: Operand, place: Operand = 0) -> Node:
        """No index is checked."""
        return apply("fetch", row, place, detail=self)


_ROW = column(DRAW)
_YEAR = apply("min", apply("quotient", nodes.PROJECTION_MONTH, 12), YEARS - 1)


@dataclass(frozen=True)
class Drawn(Variation):
    """It moves the rates of moves, and never a table that a payment reads."""

    assumptions: Assumptions
    draws: Draws

    @cached_property
    def _tables(self) -> dict[str, _Table]:
        given = self.assumptions
        tables = vars(self.draws) | {"loadings": given.loadings.T, "half_variance": given.log_variances / 2}
        return {name: _Table(values) for name, values in tables.items() if values.size}

    def factor(self, move: Move, scope: Scope) -> Node:
        given, tables, factor = self.assumptions, self._tables, super().factor(move, scope)
        if move.effective_cause == "lapse" and given.lapse_level:
            return factor * tables["lapse"](_ROW)
        if move.effective_cause != "death" or not (given.mortality_level or given.mortality_trend):
            return factor
        age, year = (_age(move, scope), _YEAR) if given.mortality_trend else (nodes.ZERO, nodes.ZERO)
        exponent = tables["level"](_ROW) - tables["centring"](_ROW) * tables["half_variance"](age, year)
        for walk in range(len(given.mortality_trend)):
            exponent += tables["loadings"](age, walk) * tables["walks"](_ROW, year + walk * YEARS)
        return factor * apply("exp", exponent)

    def addition(self, move: Move, scope: Scope) -> Node:
        addition = super().addition(move, scope)
        return (
            addition + self._tables["addition"](_ROW, _YEAR)
            if self.assumptions.catastrophe_chance
            else addition
        )

    def weight(self, payment: Payment, scope: Scope) -> Node:
        is_moved = self.assumptions.expense_level and payment.is_stressed_by("expenses")
        return super().weight(payment, scope) * (self._tables["expense"](_ROW) if is_moved else 1)


@dataclass(frozen=True)
class Probing(Variation):
    """Changes that read no time, so that a cohort's durations still share one projection.

    Draw 2j moves q by `PROBE_SIZE` of a step of walk j, and draw 2j + 1 by that for each year since issue.
    The draw after those adds `PROBE_SIZE` of the catastrophe's addition, for good.
    """

    assumptions: Assumptions

    @cached_property
    def _loadings(self) -> _Table:
        return _Table(np.pad(PROBE_SIZE * self.assumptions.loadings.T, [(0, 0), (0, 1)]))

    def factor(self, move: Move, scope: Scope) -> Node:
        if move.effective_cause != "death":
            return super().factor(move, scope)
        steps = choose(apply("remainder", _ROW, 2), apply("quotient", nodes.POLICY_MONTH, 12), 1)
        return super().factor(move, scope) * (
            self._loadings(_age(move, scope), apply("quotient", _ROW, 2)) * steps + 1
        )

    def addition(self, move: Move, scope: Scope) -> Node:
        is_added = apply("equal", _ROW, 2 * len(self.assumptions.mortality_trend))
        return super().addition(move, scope) + is_added * (PROBE_SIZE * self.assumptions.catastrophe_addition)


def _age(move: Move, scope: Scope) -> Node:
    """Of the life that dies: the second, if the move says so or its rate reads only that life's age."""
    ((key, formula),) = move.rates.items()
    place = next(number for number, each in enumerate(scope.definition.moves, 1) if each is move)
    read = columns_read([scope.node(f"moves[{place}].{key}", formula)])
    first, second = column("issue_age"), column("issue_age_2")
    if move.life == 2 or ("issue_age_2" in read and "issue_age" not in read):
        # A book has 0 for a second age that no formula reads.
        given = second if "issue_age_2" in read else choose(second, second, first)
        first = choose(apply("blank", second), first, given)
    return apply("min", apply("max", first + apply("quotient", nodes.POLICY_MONTH, 12), 0), OLDEST_AGE)
