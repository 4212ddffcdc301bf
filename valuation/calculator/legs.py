"""The parts of one contract, and how far ahead each has to be followed."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from valuation.arrays import Floats
from valuation.calculator.lifetimes import Lifetime
from valuation.finance.plan import Plan
from valuation.interest import InterestModel

Kind = Literal["assurance", "annuity", "pure endowment"]

_NEGLIGIBLE = 1e-15
_MOST_YEARS = 20_000


@dataclass(frozen=True)
class Leg:
    """`scale` times a plan's amounts: on death within its periods, or as its instalments while alive.

    A pure endowment is a plan of one instalment. The first `guarantee` years of an annuity need the life to
    survive only the deferment.
    """

    kind: Kind
    lifetime: Lifetime
    plan: Plan
    guarantee: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        if self.guarantee > self.plan.term:
            raise ValueError(
                f"guarantee is {self.guarantee:g}, and must be at most the term, {self.plan.term:g}."
            )

    def __str__(self) -> str:
        plan, words = self.plan, f"{self.kind} {self.plan}"
        if self.kind == "pure endowment":
            words = f"pure endowment of {plan.amount:,.10g} at {plan.start:g} years"
        elif self.kind == "annuity":
            words += "" if plan.is_continuous else ", in arrears" if plan.arrears else ", in advance"
            words += f", guarantee {self.guarantee:g}" if self.guarantee else ""
        return words if self.scale == 1 else f"{self.scale:,.10g} × ({words})"

    @property
    def is_smooth(self) -> bool:
        """Whether the value changes with the instant of death, and not only with its period."""
        plan = self.plan
        sliding = self.kind == "assurance" and not plan.is_level and math.isinf(plan.change_frequency)
        return plan.is_continuous or sliding

    def edges(self, until: float) -> Floats:
        """The times at which something is paid, starts, steps or stops."""
        plan = self.plan
        if self.kind != "assurance" and not plan.is_continuous:
            return np.append(plan.instalments(until)[0], plan.start)
        return np.concatenate([plan.periods(until), plan.changes(until), [plan.start + self.guarantee]])

    def horizon(self, model: InterestModel, at: float, order: int) -> float:
        """The time after which payments add nothing to a moment of this order, for lives alive at `at`."""
        remaining, plan = self.lifetime.after(at), self.plan
        last = min(plan.end, at + remaining.limit)
        first = max(at, plan.start)
        if math.isinf(remaining.limit) and last > first + 100:
            last = self._fades_by(remaining, model, at, order)
        return max(last, plan.start + self.guarantee if self.guarantee else at)

    def _fades_by(self, remaining: Lifetime, model: InterestModel, at: float, order: int) -> float:
        """A law has no last age, so it is followed until what is left is lost in rounding."""
        first = max(at, self.plan.start)
        unit = abs(float(self.plan.amounts(np.array([first]))[0])) or 1.0

        def weight(time: float) -> float:
            when = np.array([time])
            with np.errstate(over="ignore", invalid="ignore"):
                size = np.maximum(np.abs(self.plan.amounts(when)) / unit, 1)
                paid = [size**power * model.discount_moment(when, power) for power in {1, order}]
                return float((remaining.survival(when - at) * np.max(paid, axis=0))[0])

        least, years = _NEGLIGIBLE * weight(first), 20
        while first + years < self.plan.end and not weight(first + years) <= least:
            years += years // 5
            if years > _MOST_YEARS:
                raise ValueError(
                    f"The value has not settled after {_MOST_YEARS:,} years: interest and mortality do not "
                    "outweigh the payments. Give a term."
                )
        return min(first + years, self.plan.end)
