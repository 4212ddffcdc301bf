"""Curves from quotes. The published figures are EIOPA's; those of 2027 are from a port of its demonstration."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

from valuation.interest import (
    FirstSmoothingPoint,
    FlatRate,
    HullWhite,
    MarketCurve,
    SmithWilson,
    SpotCurve,
    shocked_curve,
)

# Euro swaps at 31 December 2025.
TERMS = [*range(1, 14), 15, 20, 25, 30, 40, 50]
SWAPS = [
    *(0.02176, 0.022621, 0.023795, 0.0248, 0.02569, 0.02651, 0.02732, 0.028, 0.028631, 0.02927),
    *(0.02979, 0.03027, 0.030779, 0.03143, 0.03233, 0.0325, 0.032431, 0.03206, 0.03131),
]
WILSON = SmithWilson(0.033, last_liquid_point=20)
SMOOTHED = FirstSmoothingPoint(0.033, 20, weights={20: 0.33, 25: 0.12, 30: 0.48, 40: 0.04, 50: 0.03})
FIVE_DECIMALS = 0.5001e-5


def euro(extrapolation, holds="par", **options):
    return MarketCurve(
        TERMS, SWAPS, holds=holds, credit_adjustment=0.001, extrapolation=extrapolation, **options
    )


def spot(curve, terms):
    terms = np.asarray(terms, dtype=float)
    return curve.expected_discount(terms) ** (-1 / terms) - 1


def force(curve, start, end):
    earlier, later = curve.expected_discount([start, end])
    return math.log(earlier / later) / (end - start)


@pytest.mark.parametrize(
    ("adjustment", "alpha", "column", "first"),
    [(0, 0.073632, "spot", 0.02076), (0.0014, 0.0873, "spot_va", 0.02216)],
)
class TestEiopaAtTheEndOf2025:
    def test_alpha(self, adjustment, alpha, column, first):
        curve = euro(WILSON, volatility_adjustment=adjustment)
        assert (curve.alpha, curve.market_ends) == (alpha, 20)
        assert spot(curve, [1]) == pytest.approx([first], abs=FIVE_DECIMALS)

    def test_every_rate(self, shared, adjustment, alpha, column, first):
        published = pd.read_csv(shared / "cases/curves/eiopa_eur_20251231.csv")
        curve = euro(WILSON, volatility_adjustment=adjustment)
        assert spot(curve, published.term) == pytest.approx(published[column], abs=FIVE_DECIMALS)
        basic = curve.without_volatility_adjustment
        assert spot(basic, published.term) == pytest.approx(published.spot, abs=FIVE_DECIMALS)


def test_smith_wilson_at_each_month_against_the_formula():
    alpha, ultimate, terms, rates = 0.2, math.log(1.04), np.array([2.0, 5]), np.array([0.01, 0.03])

    def kernel(t, u):
        return alpha * min(t, u) - math.exp(-alpha * max(t, u)) * math.sinh(alpha * min(t, u))

    weights = np.linalg.solve(
        [[kernel(t, u) for u in terms] for t in terms], (1 + rates) ** -terms * np.exp(ultimate * terms) - 1
    )
    months = np.arange(1, 1441) / 12
    expected = [math.exp(-ultimate * t) * (1 + weights @ [kernel(t, u) for u in terms]) for t in months]
    curve = MarketCurve(
        [2, 5, 9], [*rates, 0.5], holds="spot", extrapolation=SmithWilson(0.04, 5, alpha=alpha)
    )
    assert curve.expected_discount(months) == pytest.approx(expected, rel=1e-11)


def test_alpha_is_not_below_five_percent():
    assert MarketCurve([1, 20], [0.033, 0.033], holds="spot", extrapolation=WILSON).alpha == 0.05


@pytest.mark.parametrize("extrapolation", [None, SmithWilson(0.033, 30), FirstSmoothingPoint(0.033, 30)])
@pytest.mark.parametrize("coupons", [1, 2, 4, 13])
@pytest.mark.parametrize("level", [-0.008, 0.03, 0.12])
def test_each_quote_is_priced_at_par(extrapolation, coupons, level):
    terms, rates = [1, 2, 5, 10, 30], level + np.array([0, 0.002, 0.001, 0.004, 0.003])
    curve = MarketCurve(terms, rates, holds="par", coupon_frequency=coupons, extrapolation=extrapolation)
    for term, rate in zip(terms, rates, strict=True):
        factors = curve.expected_discount(np.arange(1, term * coupons + 1) / coupons)
        # Smith-Wilson is kept at each month, and coupons every four weeks fall between.
        tolerance = 1e-5 if coupons == 13 and isinstance(extrapolation, SmithWilson) else 1e-9
        assert rate / coupons * factors.sum() + factors[-1] == pytest.approx(1, abs=tolerance)


def test_a_bootstrap_by_hand():
    curve = MarketCurve([1, 3], [0.031, 0.041], holds="par", credit_adjustment=0.001)
    # With f the yearly factor after the first year: 0.04 + 0.04·f + 1.04·f² = 1.03.
    factor = (-0.04 + math.sqrt(0.04**2 + 4 * 1.04 * 0.99)) / 2.08
    assert curve.expected_discount([1, 2, 3, 10]) == pytest.approx(factor ** np.array([0, 1, 2, 9]) / 1.03)


def test_a_bill_earns_simple_interest():
    curve = MarketCurve([0.25, 1], [0.05, 0.04], holds="par", coupon_frequency=2)
    assert curve.expected_discount([0.25]) == pytest.approx([1 / 1.0125])


def test_the_last_liquid_forward_rate():
    assert euro(SMOOTHED).last_liquid_forward_rate == pytest.approx(0.0322488712783, abs=1e-12)


def test_every_rate_of_the_method_of_2027(shared):
    expected = pd.read_csv(shared / "cases/curves/eur_2027_method_expected.csv")
    assert spot(euro(SMOOTHED), expected.term) == pytest.approx(expected.basic_rfr, abs=FIVE_DECIMALS)
    market = expected.dropna()
    assert np.log1p(spot(euro(None), market.term)) == pytest.approx(market.bootstrapped_zero_cc, abs=1e-10)


def test_the_adjustment_of_2027_is_on_forward_rates_up_to_the_first_smoothing_point():
    basic, adjusted, spread = euro(SMOOTHED), euro(SMOOTHED, volatility_adjustment=0.0014), math.log(1.0014)
    for start in (0, 7, 19):
        assert force(adjusted, start, start + 1) - force(basic, start, start + 1) == pytest.approx(spread)
    last, ultimate = 0.0322488712783 + 0.33 * spread, math.log(1.033)
    assert force(adjusted, 20, 50) == pytest.approx(ultimate + (last - ultimate) * -math.expm1(-3.3) / 3.3)


@pytest.mark.parametrize("shock", ["up", "down"])
def test_eiopas_shocked_curves(shared, shock):
    published = pd.read_csv(shared / "cases/curves/eiopa_eur_20171231.csv")
    curve = shocked_curve(SpotCurve(published.term, published.spot), shock)
    assert spot(curve, published.term) == pytest.approx(published[shock], abs=FIVE_DECIMALS)


@pytest.mark.parametrize(
    ("rate", "shock", "expected"),
    [
        (0.04, "up", [0.068, 0.068, 0.0568, 0.05]),
        (0.04, "down", [0.01, 0.01, 0.0276, 0.032]),
        (-0.005, "up", [0.005] * 4),
        (-0.005, "down", [-0.005] * 4),
    ],
)
def test_todays_shocks_by_hand(rate, shock, expected):
    assert spot(shocked_curve(FlatRate(rate), shock), [0.5, 1, 10, 100]) == pytest.approx(expected)


def test_the_volatility_adjustment_is_not_shocked():
    curve = MarketCurve([1, 30], [0.04, 0.04], holds="spot", volatility_adjustment=0.003)
    assert spot(shocked_curve(HullWhite(curve, 0.1, 0.01), "down"), [1, 10]) == pytest.approx([0.013, 0.0306])


@pytest.mark.parametrize("shock", ["up", "down"])
def test_the_shocks_of_2027(shared, shock):
    expected = pd.read_csv(shared / "cases/curves/eur_2027_shocks_expected.csv")
    curve = shocked_curve(euro(SMOOTHED, "spot"), f"{shock}_2027")
    assert spot(curve, expected.term) == pytest.approx(expected[shock], abs=FIVE_DECIMALS)


@pytest.mark.parametrize(("shock", "sign"), [("up", 1), ("down", -1)])
def test_the_shocks_of_2027_at_every_liquid_term(shared, shock, sign):
    table = pd.read_csv(shared / "cases/solvency/interest_shocks_2027.csv").query("term <= 50")
    curve = MarketCurve([50], [0.03], holds="spot", extrapolation=FirstSmoothingPoint(0.033, 50))
    expected = 0.03 + sign * (0.03 * table[f"{shock}_relative"] + table[f"{shock}_additive"])
    assert spot(shocked_curve(curve, f"{shock}_2027"), table.term) == pytest.approx(expected)


def test_the_floor_of_2027():
    curve = MarketCurve([20], [-0.02], holds="spot", extrapolation=FirstSmoothingPoint(0.033, 20))
    assert spot(shocked_curve(curve, "down_2027"), [1, 7, 20]) == pytest.approx([-0.0125, -0.0125, -0.00893])


def test_a_curve_reaches_a_worker_whole():
    curve = pickle.loads(pickle.dumps(euro(WILSON, volatility_adjustment=0.0014)))
    assert spot(curve.without_volatility_adjustment, [1]) == pytest.approx([0.02076])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MarketCurve([10, 30], [0.01, 0.2], holds="par"), "20.0000% at term 30 admits no curve"),
        (
            lambda: MarketCurve([10, 20], [0.01, 0.2], holds="par", extrapolation=WILSON),
            "admit no Smith-Wilson curve",
        ),
        (lambda: euro(SmithWilson(0.06, 20, convergence_point=21)), "alpha never converges"),
        (lambda: SmithWilson(0.033, 20, convergence_point=20), "must lie past"),
        (lambda: euro(SmithWilson(0.033, 0.5)), "before the first quote"),
        (lambda: euro(FirstSmoothingPoint(0.033, 18)), "no quote at first_smoothing_point, 18"),
        (lambda: euro(FirstSmoothingPoint(0.033, 20, weights={15: 1})), "Term 15 has a weight"),
        (lambda: euro(FirstSmoothingPoint(0.033, 20, weights={20: 0})), "all 0"),
        (lambda: euro(FirstSmoothingPoint(0.033, 20, weights={})), "all 0"),
        (lambda: euro(None, "spot", coupon_frequency=2), "is for par yields"),
        (lambda: shocked_curve(euro(WILSON), "up_2027"), "first_smoothing_point"),
        (lambda: shocked_curve(euro(WILSON), "sideways"), "is not one of"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
