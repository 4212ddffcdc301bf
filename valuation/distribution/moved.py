"""What uncertain assumptions do to the lives that are simulated singly.

Those lives have their class's typical rates, and the fitted response then moves their loss by the rest of each draw's
effect. That suits many lives. But rates change only the chances of a few lives' outcomes, and to move the outcomes
would take a book of savers past the loss that it has when all survive. So a move that is too small to bear on the
variance is taken back.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.distribution.known_curve import KnownCurve
from valuation.distribution.paths import Paths
from valuation.distribution.response import Response
from valuation.distribution.work import Work
from valuation.engine import Basis

_SLIGHT = 0.05
"""Of the loss's variance within a class; and for a gap in its mean, of the standard deviation."""
_SDS_TO_TAIL = 2.6


@dataclass(frozen=True)
class Moved:
    """Values are at the expected discount factors."""

    mean: float
    coefficients: Floats  # (term, 2): of the rates' effect and the expenses'
    effects: Floats  # (simulation, 2): likewise

    @classmethod
    def of(
        cls, response: Response, known: KnownCurve, lives: Floats, basis: Basis, paths: Paths, work: Work
    ) -> Self:
        mean, own = response.of_lives(known.sample.rows, lives, basis, paths.model.expected_discount, work)
        is_expense = response.polynomials.sources == "expenses"
        return cls(
            mean, np.column_stack([own * ~is_expense, own * is_expense]), np.zeros((paths.simulations, 2))
        )

    def note(self, simulations: Integers, terms: Floats) -> None:
        self.effects[simulations] = terms @ self.coefficients

    def settle(self, assumed: Floats, others: Floats, classes: np.ndarray, means: dict[int, float]) -> float:
        """Correct `assumed`, the whole book's response, and return the error that this may leave in the tail.

        `others` is the rest of each simulation's loss, and `means` has the lives' expected loss in each class.
        """
        lost = misplaced = 0.0
        for each, mean in means.items():
            own = np.flatnonzero(classes == each)
            by_rates, by_expenses = self.effects[own].T
            move, share = by_rates - by_rates.mean(), len(own) / len(classes)
            # A typical draw does not give quite the class's mean.
            gap = mean - self.mean - by_rates.mean() - by_expenses.mean()
            change = assumed[own].var() - (assumed[own] - move).var()
            variance = (assumed[own] + others[own]).var()
            if abs(change) <= _SLIGHT * variance:
                assumed[own] -= move - gap * (gap**2 <= _SLIGHT**2 * variance)
                lost += share * change
            misplaced += share * gap**2
        sd = float((assumed + others).std()) or math.inf
        return math.hypot(_SDS_TO_TAIL * lost / (2 * sd), math.sqrt(misplaced))
