"""Market quotes as instruments, and the curve of constant forward rates that prices them."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from valuation.arrays import Floats
from valuation.interest.curves import SpotCurve

SAME_TERM = 1e-6
"""Years within which two terms are one."""
_FORCES = (-1.0, 3.0)
"""The forward forces among which a bootstrap searches."""


@dataclass(frozen=True)
class Quotes:
    """Rates at increasing terms in years: par yields with so many coupons a year, or else annual spot rates."""

    terms: Floats
    rates: Floats
    coupon_frequency: int | None = None

    def up_to(self, term: float) -> Self:
        kept = self.terms <= term + SAME_TERM
        return replace(self, terms=self.terms[kept], rates=self.rates[kept])

    def payments(self, index: int) -> tuple[Floats, Floats]:
        """The times and amounts that 1 buys. Coupons count back from maturity; a short first one is pro rata."""
        term, rate = self.terms[index], self.rates[index]
        if self.coupon_frequency is None:
            return np.array([term]), np.array([(1 + rate) ** term])
        count = max(math.ceil((term - SAME_TERM) * self.coupon_frequency), 1)
        times = term - np.arange(count)[::-1] / self.coupon_frequency
        amounts = rate * np.diff(times, prepend=0)
        amounts[-1] += 1
        return times, amounts

    def bootstrap(self) -> SpotCurve:
        if self.coupon_frequency is None:
            return SpotCurve(self.terms, self.rates)
        terms, accumulated = np.append(0, self.terms), np.zeros(1)
        for index in range(len(self.terms)):
            accumulated = np.append(accumulated, self._next_force(index, terms[: index + 2], accumulated))
        return SpotCurve(self.terms, np.expm1(accumulated[1:] / self.terms))

    def _next_force(self, index: int, terms: Floats, accumulated: Floats) -> float:
        """−ln v at the last of `terms`, given its values at the others."""
        from scipy.optimize import brentq

        times, amounts = self.payments(index)

        def excess(last: float) -> float:
            return float(amounts @ np.exp(-np.interp(times, terms, [*accumulated, last]))) - 1

        low, high = (accumulated[-1] + force * (terms[-1] - terms[-2]) for force in _FORCES)
        if not excess(low) > 0 > excess(high):
            earlier = times <= terms[-2] + SAME_TERM
            paid = amounts[earlier] @ np.exp(-np.interp(times[earlier], terms[:-1], accumulated))
            reason = (
                f"its coupons up to term {terms[-2]:g} are already worth {paid:.1%} of par"
                if paid >= 1
                else f"no credible forward rate from term {terms[-2]:g} prices it at par"
            )
            raise ValueError(
                f"The par yield of {self.rates[index]:.4%} at term {terms[-1]:g} admits no curve: {reason}. "
                "Check it, the quotes before it, and their unit."
            )
        return float(brentq(excess, low, high, xtol=1e-15))
