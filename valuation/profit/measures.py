"""What a profit signature is worth."""

from dataclasses import dataclass

import numpy as np

from valuation.arrays import Floats
from valuation.compiled import kernel
from valuation.finance import CashFlow

ITEMS = (
    "in_force",
    "premiums",
    "expenses",
    "benefits",
    "interest",
    "increase_in_reserves",
    "profit",
    "reserve",
)
IN_FORCE, PREMIUMS, EXPENSES, BENEFITS, INTEREST, INCREASE, PROFIT, RESERVE = range(len(ITEMS))

ROUNDING = 1e-10
"""A profit below this share of the amounts that make it up is rounding error, and counts as none."""


@dataclass(frozen=True)
class ProfitTest:
    """Of a policy, or of many together. Entry 0 is time 0, and entry `t` is year `t`, valued at its end."""

    years: Floats
    """Expected amounts, shaped (ITEMS, year). `in_force` is at the year's start, and `reserve` at its end."""
    discount: Floats
    """At the risk discount rate, for each year."""
    pv_premiums: float

    @property
    def signature(self) -> Floats:
        """Each year's expected profit, as seen from time 0."""
        return self.years[PROFIT]

    @property
    def vector(self) -> Floats:
        """Each year's expected profit for one policy that is in force at its start."""
        in_force = self.years[IN_FORCE]
        return np.divide(self.signature, in_force, out=np.zeros(len(in_force)), where=in_force > 0)

    @property
    def npv(self) -> float:
        return float(self.signature @ self.discount)

    @property
    def margin(self) -> float | None:
        """The net present value as a share of that of the premiums, if any are due."""
        return self.npv / self.pv_premiums if self.pv_premiums else None

    @property
    def payback_year(self) -> int | None:
        """The first year from which the discounted profits to date stay at 0 or above; None if there is none."""
        year = discounted_payback(self.signature, self.discount)
        return None if year < 0 else year

    @property
    def yields(self) -> tuple[float, ...]:
        """Every rate above −100% at which the signature has no value, lowest first."""
        if not self.signature.any():
            return ()
        return CashFlow(np.arange(len(self.signature)), self.signature).yields()

    @property
    def irr(self) -> float | None:
        """The internal rate of return, where there is exactly one. See `yields` otherwise."""
        return found[0] if len(found := self.yields) == 1 else None


@kernel
def discounted_payback(signature: Floats, discount: Floats) -> int:
    """−1 where the losses are never recovered."""
    total, size, payback = 0.0, 0.0, 0
    for year in range(len(signature)):
        total += signature[year] * discount[year]
        size += abs(signature[year]) * discount[year]
        if total < -ROUNDING * size:
            payback = year + 1
    return payback if payback < len(signature) else -1


@kernel
def sole_yield(signature: Floats) -> tuple[float, int]:
    """The yield, and how often the signature changes sign. Only one change makes sure of one yield: else NaN."""
    changes, first, latest, pivot = 0, 0.0, 0.0, 0.0
    for year in range(len(signature)):
        if signature[year] * latest < 0:
            changes, pivot = changes + 1, year - 0.5
        if signature[year] != 0:
            latest = np.sign(signature[year])
            first = first or latest
    if changes != 1:
        return np.nan, changes
    # Newton's method on the log of the later flows' value over the earlier's, which is almost linear in the force.
    force, low, high = 0.0, -np.inf, np.inf
    for _ in range(100):
        before = after = before_time = after_time = 0.0
        factor, step = np.exp(force * pivot), np.exp(-force)
        for year in range(len(signature)):
            value = abs(signature[year]) * factor if signature[year] else 0.0
            if year < pivot:
                before, before_time = before + value, before_time + year * value
            else:
                after, after_time = after + value, after_time + year * value
            factor *= step
        change = np.log(after / before) / (after_time / after - before_time / before)
        if abs(change) < 1e-13:
            return np.expm1(force + change), changes
        low, high = (force, high) if after > before else (low, force)
        change = min(max(change, -1.0), 1.0)
        force = force + change if low < force + change < high else (low + high) / 2
    return np.nan, changes
