"""A curve built from market quotes, with a regulator's adjustments and extrapolation."""

from typing import Literal

from numpy.typing import ArrayLike

from valuation.interest.curves import SpotCurve
from valuation.interest.extrapolation import Extrapolated, FirstSmoothingPoint, SmithWilson
from valuation.interest.model import checked_numbers
from valuation.interest.quotes import SAME_TERM, Quotes

MOST_COUPONS = 13


class MarketCurve(SpotCurve):
    """The curve on which par yields, or annual effective spot rates, hold at their terms in years.

    `credit_adjustment` is taken off the quotes first. Without `extrapolation`, the forward rate is constant between
    quotes, the last one goes on, and `volatility_adjustment` is added to the spot rate at each quote.
    """

    def __init__(
        self,
        terms: ArrayLike,
        rates: ArrayLike,
        *,
        holds: Literal["par", "spot"],
        coupon_frequency: int = 1,
        credit_adjustment: float = 0.0,
        volatility_adjustment: float = 0.0,
        extrapolation: SmithWilson | FirstSmoothingPoint | None = None,
    ) -> None:
        if holds not in ("par", "spot"):
            raise ValueError(f'holds is "par" or "spot", not {holds!r}.')
        if coupon_frequency not in range(1, MOST_COUPONS + 1) or (holds == "spot" and coupon_frequency != 1):
            raise ValueError(
                f"coupon_frequency is for par yields, and is a whole number from 1 to {MOST_COUPONS}."
            )
        credit = checked_numbers(credit_adjustment, "credit_adjustment").item()
        given = SpotCurve(terms, checked_numbers(rates, "rates") - credit)
        for term in given.terms[1:][given.terms[1:] - given.terms[:-1] <= 2 * SAME_TERM][:1]:
            raise ValueError(f"The term {term:g} is given more than once.")
        self.quotes = Quotes(given.terms, given.rates, int(coupon_frequency) if holds == "par" else None)
        self.extrapolation = extrapolation
        self.volatility_adjustment = checked_numbers(volatility_adjustment, "volatility_adjustment").item()
        built = self._build(0.0)
        self.without_volatility_adjustment = built.curve
        if self.volatility_adjustment:
            built = self._build(self.volatility_adjustment)
        self.market_ends = built.market_ends
        """The term at which extrapolation starts."""
        self.alpha = built.alpha
        self.last_liquid_forward_rate = built.last_liquid_forward_rate
        super().__init__(built.curve.terms, built.curve.rates)

    def _build(self, adjustment: float) -> Extrapolated:
        if self.extrapolation:
            return self.extrapolation.extrapolate(self.quotes, adjustment)
        market = self.quotes.bootstrap()
        return Extrapolated(SpotCurve(market.terms, market.rates + adjustment), float(market.terms[-1]))
