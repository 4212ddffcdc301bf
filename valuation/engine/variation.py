"""How a projection's rates and payments depart from the best estimate."""

from dataclasses import dataclass

from valuation.formulas import nodes
from valuation.formulas.nodes import ONE, Node, apply, as_node, choose
from valuation.products.definition import Move, Payment
from valuation.products.scope import Scope

ADDITION_MONTHS = 12
STRESS_DEFAULTS = {
    **dict.fromkeys(("mortality", "lapse", "decrements", "recovery", "expenses"), 1.0),
    **dict.fromkeys(("mortality_addition", "expense_inflation"), 0.0),
}
STRESS = {name: nodes.given(name, nodes.SETTING) for name in STRESS_DEFAULTS}
_IS_FIRST_YEAR = apply("less", nodes.PROJECTION_MONTH, ADDITION_MONTHS)
ADDITION = STRESS["mortality_addition"] * _IS_FIRST_YEAR
STRESS_OF_CAUSE = {"death": "mortality", "lapse": "lapse", "disability": "decrements", "recovery": "recovery"}


@dataclass(frozen=True)
class Variation:
    """By a stress's settings, which are the same for the whole of a projection. Equal variations share a model."""

    def factor(self, move: Move, scope: Scope) -> Node:
        """On a move's rate, or with `stress_tables` on its tables'. The result is capped, and certain death stays."""
        return STRESS.get(STRESS_OF_CAUSE.get(move.effective_cause, ""), ONE)

    def most_fall(self, move: Move) -> float | None:
        """How far the factor may lower a move's rate."""
        return None

    def addition(self, move: Move, scope: Scope) -> Node:
        """To the yearly rate of a death, after the factor."""
        return ADDITION

    def weight(self, payment: Payment, scope: Scope) -> Node:
        """On a payment."""
        return STRESS["expenses"] if payment.is_stressed_by("expenses") else ONE


@dataclass(frozen=True)
class Shocked(Variation):
    """What the standard formula needs beyond a stress's settings."""

    factors: tuple[tuple[str, float], ...] = ()
    """By cause, in place of the settings, so that one projection can hold several shocks."""
    lasting_addition: float | None = None
    """Likewise, in every month."""
    decrements_first_year: float | None = None
    lapse_most_fall: float | None = None
    revision: float = 1.0

    def factor(self, move: Move, scope: Scope) -> Node:
        cause, fixed = move.effective_cause, dict(self.factors)
        factor = as_node(fixed[cause]) if cause in fixed else super().factor(move, scope)
        if cause == "disability" and self.decrements_first_year is not None:
            return choose(_IS_FIRST_YEAR, self.decrements_first_year, factor)
        return factor

    def most_fall(self, move: Move) -> float | None:
        return self.lapse_most_fall if move.effective_cause == "lapse" else None

    def addition(self, move: Move, scope: Scope) -> Node:
        return ADDITION if self.lasting_addition is None else as_node(self.lasting_addition)

    def weight(self, payment: Payment, scope: Scope) -> Node:
        return super().weight(payment, scope) * (self.revision if scope.definition.can_revise(payment) else 1)
