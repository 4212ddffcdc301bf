"""How a projection's rates and payments depart from the best estimate."""

from dataclasses import dataclass

from valuation.formulas import nodes
from valuation.formulas.nodes import ONE, Node, apply
from valuation.products.definition import Move, Payment
from valuation.products.scope import Scope

ADDITION_MONTHS = 12
STRESS_DEFAULTS = {
    **dict.fromkeys(("mortality", "lapse", "decrements", "recovery", "expenses"), 1.0),
    **dict.fromkeys(("mortality_addition", "expense_inflation"), 0.0),
}
STRESS = {name: nodes.given(name, nodes.SETTING) for name in STRESS_DEFAULTS}
ADDITION = STRESS["mortality_addition"] * apply("less", nodes.PROJECTION_MONTH, ADDITION_MONTHS)
STRESS_OF_CAUSE = {"death": "mortality", "lapse": "lapse", "disability": "decrements", "recovery": "recovery"}


@dataclass(frozen=True)
class Variation:
    """By a stress's settings, which are the same for the whole of a projection. Equal variations share a model."""

    def factor(self, move: Move, scope: Scope) -> Node:
        """On a move's rate, or with `stress_tables` on its tables'. The result is capped, and certain death stays."""
        return STRESS.get(STRESS_OF_CAUSE.get(move.effective_cause, ""), ONE)

    def addition(self, move: Move, scope: Scope) -> Node:
        """To the yearly rate of a death, after the factor."""
        return ADDITION

    def weight(self, payment: Payment, scope: Scope) -> Node:
        """On a payment."""
        return STRESS["expenses"] if payment.is_stressed_by("expenses") else ONE
