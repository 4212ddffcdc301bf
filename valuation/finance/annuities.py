"""Annuities-certain and perpetuities."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked
from valuation.finance.cash_flow import CashFlow
from valuation.finance.numbers import Figures, each, figures
from valuation.finance.plan import Amount, Frequency, Plan, Timing, plans
from valuation.finance.rates import Interest
from valuation.interest import FlatRate, InterestModel
from valuation.interest.curves import as_interest

_SETTLED_YEARS = 200
"""By when a perpetuity's interest must have a constant forward rate."""


class AnnuityCertain:
    """`amount` a year for `term` years after `deferment`, in `frequency` instalments or continuously.

    A `term` of None is a perpetuity. The yearly amount rises by `increase` and compounds at `growth` each
    year, in `change_frequency` steps a year (default 1). `amount` may instead be a function of the years since
    the deferment, which is read at the start of each period. The numbers broadcast.
    """

    def __init__(
        self,
        term: ArrayLike | None,
        *,
        frequency: Frequency = 1,
        timing: Timing = "arrears",
        deferment: ArrayLike = 0,
        amount: Amount = 1,
        increase: ArrayLike = 0,
        growth: ArrayLike = 0,
        change_frequency: Frequency | None = None,
    ) -> None:
        self._plans = plans(term, frequency, timing, deferment, amount, increase, growth, change_frequency)
        self._timing = timing

    def __repr__(self) -> str:
        if self._plans.ndim:
            return f"<AnnuityCertain of shape {self._plans.shape}>"
        plan = self._plans.item()
        return f"<AnnuityCertain {plan}{'' if plan.is_continuous else f', in {self._timing}'}>"

    def value(self, interest: Interest, at: ArrayLike = 0) -> Figures:
        """The value at time `at` of every payment."""
        model = as_interest(interest)
        present = each(lambda plan: _present_value(plan, model), self._plans).astype(float)
        return figures(present / model.expected_discount(checked(at, "at", least=0)))

    def accumulated_value(self, interest: Interest) -> Figures:
        """The value at the end of the term."""
        return self.value(interest, each(_end, self._plans).astype(float))

    def cash_flow(self) -> CashFlow:
        if self._plans.size != 1:
            raise ValueError(f"A cash flow is of one annuity, and these are {self._plans.size}.")
        return _cash_flow(self._plans.item())


def _end(plan: Plan) -> float:
    if math.isinf(plan.term):
        raise ValueError("A perpetuity has no end, so only value() applies to it.")
    return plan.end


def _cash_flow(plan: Plan) -> CashFlow:
    if plan.is_continuous:
        return CashFlow.continuous(plan.amounts, plan.start, _end(plan))
    return CashFlow(*plan.instalments(_end(plan)))


def _present_value(plan: Plan, model: InterestModel) -> float:
    return _cash_flow(plan).value(model) if math.isfinite(plan.term) else _perpetuity(plan, model)


def _perpetuity(plan: Plan, model: InterestModel) -> float:
    """The early years one by one, and then a geometric series of cycles that are alike."""
    frequencies = np.array([each for each in (plan.frequency, plan.change_frequency) if math.isfinite(each)])
    cycles = (n for n in range(1, 1000) if np.allclose(n * frequencies, np.round(n * frequencies), 0, 1e-9))
    cycle = next(cycles, None)
    if callable(plan.amount) or cycle is None:
        raise ValueError(
            "A perpetuity needs a pattern that repeats. Use increase and growth, or give a term."
        )
    early = 0 if isinstance(model, FlatRate) else cycle * math.ceil(_SETTLED_YEARS / cycle)
    checked_years = cycle * np.arange(2) if early == 0 else np.arange(early, 2 * early)
    forces = -np.diff(np.log(model.expected_discount(plan.start + checked_years))) / np.diff(checked_years)
    if not np.ptp(forces) < 1e-9:
        raise ValueError(
            f"A perpetuity needs interest whose forward rate is constant after {_SETTLED_YEARS} years. "
            "Give a long term instead."
        )
    net_force = forces.mean() - math.log1p(plan.growth)
    if net_force < 1e-14:
        raise ValueError(
            f"The perpetuity has no finite value: the long-term rate is {math.expm1(forces.mean()) + 0:.6g}, "
            f"and must be above its growth of {plan.growth:g}."
        )

    def value(first: float, increase: float, skipped: int, years: int) -> float:
        grown = (1 + plan.growth) ** skipped
        amount, start = (first + increase * skipped) * grown, plan.start + skipped
        part = replace(plan, start=start, term=years, amount=amount, increase=increase * grown)
        return _cash_flow(part).value(model)

    remaining = -math.expm1(-net_force * cycle)
    next_cycle = value(plan.amount, plan.increase, early, cycle)
    added = value(plan.increase * cycle, 0, early, cycle) * (1 - remaining) / remaining
    return value(plan.amount, plan.increase, 0, early) + (next_cycle + added) / remaining
