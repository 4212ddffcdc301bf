"""Solvency II's up and down curves, today's and those from 30 January 2027."""

from dataclasses import replace
from typing import Literal

import numpy as np

from valuation.arrays import Floats
from valuation.interest.curves import SpotCurve
from valuation.interest.extrapolation import Extrapolated, FirstSmoothingPoint, every_month, with_terms
from valuation.interest.market import MarketCurve
from valuation.interest.model import InterestModel
from valuation.interest.quotes import SAME_TERM
from valuation.interest.short_rate import HullWhite

Shock = Literal["up", "down", "up_2027", "down_2027"]

# fmt: off
# Regulation (EU) 2015/35, articles 166 and 167. Percent of the rate, linear between these terms.
_TERMS = (*range(1, 21), 90)
_PERCENT = {
    "up": (
        70, 70, 64, 59, 55, 52, 49, 47, 44, 42, 39, 37, 35, 34, 33, 31, 30, 29, 27, 26, 20,
    ),
    "down": (
        75, 65, 56, 50, 46, 42, 39, 36, 33, 31, 30, 29, 28, 28, 27, 28, 28, 28, 29, 29, 20,
    ),
}
_LEAST_RISE = 0.01

# The same articles as Regulation (EU) 2026/269 amends them. These figures are second hand: they are those of
# EIOPA's demonstration of May 2026, by way of open-source-modelling's port of it.
_TERMS_2027 = tuple(range(1, 51))
_PERCENT_2027 = {
    "up_2027": (
        61, 53, 49, 46, 45, 41, 37, 34, 32, 30, 30, 30, 30, 29, 28, 28, 27, 26, 26, 25, 25, 24, 24, 23,
        22, 22, 21, 21, 20, 20, 20, 20, 20, 20, 20, 20, 21, 21, 21, 21, 21, 21, 21, 21, 21, 21, 21, 21,
        21, 21,
    ),
    "down_2027": (
        58, 51, 44, 40, 40, 38, 37, 38, 39, 40, 41, 42, 43, 44, 45, 47, 48, 49, 49, 50, 49, 50, 51, 51,
        52, 52, 53, 53, 53, 53, 53, 53, 54, 54, 54, 54, 55, 55, 56, 57, 57, 58, 59, 61, 62, 62, 63, 64,
        64, 65,
    ),
}
_BASIS_POINTS_2027 = {
    "up_2027": (
        214, 186, 172, 161, 158, 144, 130, 119, 112, 105, 105, 105, 105, 102, 98, 98, 95, 91, 91, 88,
        87, 85, 82, 80, 78, 76, 74, 72, 70, 69, 70, 71, 71, 71, 71, 72, 72, 72, 73, 73, 74, 74, 75, 75,
        75, 75, 75, 74, 74, 73,
    ),
    "down_2027": (
        116, 99, 83, 74, 71, 67, 63, 62, 61, 61, 60, 60, 59, 58, 57, 56, 55, 54, 52, 50, 49, 49, 48, 48,
        47, 46, 45, 44, 42, 41, 40, 39, 37, 36, 35, 34, 33, 32, 31, 30, 29, 28, 27, 26, 25, 23, 22, 21,
        19, 18,
    ),
}
_ULTIMATE_SHIFT = 0.0015
_FLOOR_TERMS, _FLOORS = (7, 20), (-0.0125, -0.00893)
# fmt: on


def curve_of(model: InterestModel) -> InterestModel:
    """The curve to which Hull-White is fitted; any other model as it is."""
    return model.curve if isinstance(model, HullWhite) else model


def without_volatility_adjustment(model: InterestModel) -> InterestModel:
    """The same kind of model on the basic curve. A model that has no adjustment is returned as it is."""
    curve = curve_of(model)
    if not (isinstance(curve, MarketCurve) and curve.volatility_adjustment):
        return model
    basic = curve.without_volatility_adjustment
    return HullWhite(basic, model.mean_reversion, model.sigma) if isinstance(model, HullWhite) else basic


def shocked_curve(model: InterestModel, shock: Shock) -> SpotCurve:
    """The model's expected discount curve after the shock, which leaves a volatility adjustment as it is.

    The shocks of 2027 extrapolate again, so they need a `MarketCurve` with a `FirstSmoothingPoint`.
    """
    if shock in _PERCENT_2027:
        curve = extrapolated_after(curve_of(model), shock).curve
        floors = np.interp(curve.terms, _FLOOR_TERMS, _FLOORS) if shock == "down_2027" else -1
        return SpotCurve(curve.terms, np.maximum(curve.rates, floors))
    if shock not in _PERCENT:
        raise ValueError(f"The shock {shock!r} is not one of: {', '.join([*_PERCENT, *_PERCENT_2027])}.")
    terms = every_month(np.zeros(0))
    basic = spot_rates(without_volatility_adjustment(model), terms)
    shares = np.interp(terms, _TERMS, _PERCENT[shock]) / 100
    change = (
        np.maximum(shares * np.abs(basic), _LEAST_RISE) if shock == "up" else -shares * np.maximum(basic, 0)
    )
    return SpotCurve(terms, spot_rates(model, terms) + change)


def extrapolated_after(curve: InterestModel, shock: Shock) -> Extrapolated:
    """From the liquid rates of each year after a shock of 2027, and before its floor."""
    if not (
        isinstance(curve, MarketCurve) and isinstance(method := curve.extrapolation, FirstSmoothingPoint)
    ):
        raise ValueError(
            f"The shock {shock} moves the liquid rates and extrapolates them again, so the curve needs an "
            'extrapolation with method = "first_smoothing_point".'
        )
    quotes = curve.quotes.up_to(method.weighted_terms(curve.quotes.terms)[0].max())
    if quotes.terms[-1] > _TERMS_2027[-1] + SAME_TERM:
        raise ValueError(
            f"The shock {shock} is known up to {_TERMS_2027[-1]} years, "
            f"and the curve uses a quote at {quotes.terms[-1]:g}."
        )
    terms = with_terms(np.arange(1, quotes.terms[-1] + SAME_TERM), quotes.terms)
    sign = 1 if shock == "up_2027" else -1
    rates = spot_rates(quotes.bootstrap(), terms)
    shares = np.interp(terms, _TERMS_2027, _PERCENT_2027[shock]) / 100
    rates += sign * (shares * rates + np.interp(terms, _TERMS_2027, _BASIS_POINTS_2027[shock]) / 10_000)
    moved = replace(method, ultimate_forward_rate=method.ultimate_forward_rate + sign * _ULTIMATE_SHIFT)
    return moved.extend(SpotCurve(terms, rates), quotes.terms, curve.volatility_adjustment)


def spot_rates(model: InterestModel, terms: Floats) -> Floats:
    """Annual effective, from the expected discount factors at terms above 0."""
    return np.expm1(-np.log(model.expected_discount(terms)) / terms)
