"""From a file's quotes to the valuation's curve, with what there is to say about it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pipelines.readers.curves import CurveReading
from schemas.settings.interest import MarketOptions
from valuation.interest import FirstSmoothingPoint, InterestModel, MarketCurve, SmithWilson, SpotCurve
from valuation.limits import MAX_YEARS

_USUAL_ADJUSTMENT = 0.02
_USUAL_SWING = 0.1
"""Of a forward rate from the middle quote."""
_LEAST_YEARS_SHOWN = 60


def build_curve(found: CurveReading, options: MarketOptions, name: str) -> SpotCurve:
    """The notes and warnings are added to those of `found`."""
    is_par, extrapolation = options.holds == "par", options.extrapolation
    if not (is_par or extrapolation or options.credit_adjustment or options.volatility_adjustment):
        return SpotCurve(found.terms, found.rates)
    curve = MarketCurve(
        found.terms,
        found.rates,
        holds="par" if is_par else "spot",
        coupon_frequency=options.coupon_frequency or found.coupon_frequency or 1,
        credit_adjustment=options.credit_adjustment or 0,
        volatility_adjustment=options.volatility_adjustment or 0,
        extrapolation=extrapolation.build(found.weights) if extrapolation else None,
    )
    if coupons := curve.quotes.coupon_frequency:
        found.notes.append(f"par yields, with {coupons} coupon{'s' * (coupons > 1)} a year")
    if extrapolation:
        found.notes.append(
            f"extrapolated from {curve.market_ends:g} years by {extrapolation.method}, with alpha = {curve.alpha:g}"
        )
    found.warnings += [f"{name}: {doubt}" for doubt in _doubts(found, options, curve)]
    return curve


def _doubts(found: CurveReading, options: MarketOptions, curve: MarketCurve) -> Iterator[str]:
    for key in ("credit_adjustment", "volatility_adjustment"):
        if abs(value := getattr(options, key) or 0) > _USUAL_ADJUSTMENT:
            yield f"{key} is {value * 10_000:g} basis points. It is a decimal: did you mean {value / 100:g}?"
    if options.volatility_adjustment and found.has_volatility_adjustment:
        yield "it says that its rates include a volatility adjustment, and volatility_adjustment adds another."
    if found.coupon_frequency not in (None, curve.quotes.coupon_frequency):
        yield (
            f"its yields have {found.coupon_frequency} coupons a year, and were read with coupon_frequency = "
            f"{options.coupon_frequency}."
        )
    method = curve.extrapolation
    if isinstance(method, SmithWilson) and not np.isclose(method.last_liquid_point, curve.market_ends):
        yield (
            f"there is no quote at last_liquid_point, {method.last_liquid_point:g}, so the market ends at "
            f"{curve.market_ends:g} years."
        )
    if isinstance(method, FirstSmoothingPoint):
        if found.weights is None and found.terms[-1] > method.first_smoothing_point:
            yield "there is no column llfr_weight, so the quotes past first_smoothing_point were left out."
        if found.weights and not np.isclose(total := sum(found.weights.values()), [1, 100], rtol=1e-3).any():
            yield f"the llfr_weight adds up to {total:g}, and was scaled to 1. Check that no quote is missing."
    # A slip in one quote barely shows in the spot rates, but throws the forward rates beside it far out.
    swings = np.abs(np.expm1(curve.forward_force(curve.terms[:-1])) - np.median(found.rates))
    if swings.max(initial=0) > max(_USUAL_SWING, abs(np.median(found.rates))):
        at = curve.terms[swings.argmax()]
        forward = np.expm1(curve.forward_force(np.array([at])))[0]
        yield f"the quotes imply a forward rate of {forward:.1%} just after term {at:.3g}. Check those near it."


def describe_curve(curve: InterestModel) -> dict[str, Any] | None:
    """The spot rates are annual effective, at each whole year from 1."""
    if not isinstance(curve, SpotCurve):
        return None
    last = min(max(math.ceil(curve.terms[-1]), _LEAST_YEARS_SHOWN), MAX_YEARS)
    years = np.arange(1.0, last + 1)

    def spot_rates(of: SpotCurve) -> list[float]:
        return np.expm1(of.accumulated_force(years) / years).tolist()

    described: dict[str, Any] = {"market_ends": float(curve.terms[-1])}
    if isinstance(curve, MarketCurve):
        keys = ("market_ends", "alpha", "last_liquid_forward_rate")
        described = {key: value for key in keys if (value := getattr(curve, key)) is not None}
        if curve.volatility_adjustment:
            described["basic_spot_rates"] = spot_rates(curve.without_volatility_adjustment)
    return described | {"spot_rates": spot_rates(curve)}
