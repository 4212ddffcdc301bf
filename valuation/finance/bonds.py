"""Fixed-interest securities."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked, one_number
from valuation.finance.annuities import AnnuityCertain
from valuation.finance.cash_flow import CashFlow
from valuation.finance.numbers import Figures, each, figures
from valuation.finance.plan import Frequency, check_whole_periods, times_a_year
from valuation.finance.rates import Interest


@dataclass(frozen=True)
class Bond:
    """Coupons of `coupon × nominal` a year, in arrears, and `redemption × nominal` after `term` years.

    `term` and `coupon` broadcast.
    """

    term: ArrayLike
    coupon: ArrayLike
    frequency: Frequency = 1
    redemption: float = 1.0
    nominal: float = 100.0

    def __post_init__(self) -> None:
        check_whole_periods(checked(self.term, "term", above=0), times_a_year(self.frequency), "term")
        checked(self.coupon, "coupon", least=0)
        one_number(self.redemption, "redemption", least=0)
        one_number(self.nominal, "nominal", above=0)

    def _cash_flow(self, term: float, coupon: float) -> CashFlow:
        coupons = AnnuityCertain(term, frequency=self.frequency, amount=coupon * self.nominal)
        return coupons.cash_flow() + CashFlow(term, self.redemption * self.nominal)

    def cash_flow(self) -> CashFlow:
        """What the holder receives."""
        return self._cash_flow(one_number(self.term, "term"), one_number(self.coupon, "coupon"))

    def price(self, interest: Interest, at: ArrayLike = 0) -> Figures:
        """The value at time `at` of the payments after then, accrued interest included."""

        def price(term: float, coupon: float, now: float) -> float:
            return self._cash_flow(term, coupon).discounted_value(interest, now)

        return figures(each(price, self.term, self.coupon, np.asarray(at)))

    def yield_rate(self, price: ArrayLike) -> Figures:
        """The annual effective yield to redemption of a purchase at time 0."""

        def solve(term: float, coupon: float, paid: float) -> float:
            return (self._cash_flow(term, coupon) - CashFlow(0, paid)).yield_rate()

        return figures(each(solve, self.term, self.coupon, checked(price, "price", above=0)))
