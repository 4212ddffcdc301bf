import math

import numpy as np
import pytest

from valuation import (
    AnnuityCertain,
    Bond,
    CashFlow,
    Loan,
    MortgageRates,
    NormalForce,
    NoUniqueYieldError,
    Rate,
    SpotCurve,
    VaryingForce,
    YearlyRates,
)


@pytest.mark.parametrize("i", [-0.3, 0.001, 0.05, 2.0])
def test_annuities_certain_match_their_closed_forms(i):
    n, v, d, delta = np.array([0, 1, 7, 30]), 1 / (1 + i), i / (1 + i), math.log(1 + i)
    i12, d12 = 12 * ((1 + i) ** (1 / 12) - 1), 12 * (1 - v ** (1 / 12))
    rate = Rate(i)
    assert [rate.discount(), rate.force, rate.discount_factor] == pytest.approx([d, delta, v])
    assert [rate.nominal(12), rate.discount(12), Rate.from_discount(d12, 12).rate] == pytest.approx(
        [i12, d12, i]
    )
    due, smooth = (1 - v**n) / d, (1 - v**n) / delta
    for options, expected in [
        ({}, (1 - v**n) / i),
        ({"timing": "advance"}, due),
        ({"frequency": 12}, (1 - v**n) / i12),
        ({"frequency": 12, "timing": "advance", "deferment": 2.5}, v**2.5 * (1 - v**n) / d12),
        ({"frequency": "continuous"}, smooth),
        ({"increase": 1}, (due - n * v**n) / i),
        ({"increase": 1, "frequency": 12, "amount": 1}, (due - n * v**n) / i12),
        ({"increase": 1, "frequency": "continuous", "deferment": 0.3}, v**0.3 * (due - n * v**n) / delta),
        ({"amount": lambda t: t, "frequency": "continuous"}, (smooth - n * v**n) / delta),
        ({"amount": n, "increase": -1}, (n - (1 - v**n) / i) / i),
        ({"amount": 250, "growth": 0.02}, 250 * (1 - (1.02 * v) ** n) / (i - 0.02)),
    ]:
        assert AnnuityCertain(n, **options).value(i) == pytest.approx(expected, rel=1e-9), options
    assert AnnuityCertain(n, frequency=12).accumulated_value(i) == pytest.approx(((1 + i) ** n - 1) / i12)


@pytest.mark.parametrize("interest", [0.05, YearlyRates([0.05]), NormalForce(math.log(1.05) + 0.005, 0.1)])
def test_perpetuities(interest):
    i, d, delta = 0.05, 0.05 / 1.05, math.log(1.05)
    sliding = {"frequency": "continuous", "change_frequency": "continuous"}
    for options, expected in [
        ({}, 1 / i),
        ({"timing": "advance", "deferment": 3}, 1.05**-3 / d),
        ({"frequency": 0.2}, 5 / (1.05**5 - 1)),
        ({"frequency": "continuous"}, 1 / delta),
        ({"increase": 1}, 1 / (i * d)),
        ({"amount": 0, "increase": 1, **sliding}, 1 / delta**2),
        ({"amount": 7, "growth": 0.045}, 7 / 0.005),
    ]:
        assert AnnuityCertain(None, **options).value(interest) == pytest.approx(expected, rel=1e-9), options


def test_a_zero_rate_works_where_the_answer_is_finite():
    for frequency in (1, 4, "continuous"):
        assert AnnuityCertain(10, frequency=frequency, increase=1).accumulated_value(0) == pytest.approx(55)
    assert AnnuityCertain(math.inf, growth=-0.5).value(0) == pytest.approx(2)
    assert Bond(10, 0.03, frequency=2, redemption=1.2).price(0) == pytest.approx(150)
    assert Loan.level(1200, 0, 1, frequency=12).schedule().payment == pytest.approx(100)
    assert Loan.level(1200, 0, 3).annual_percentage_rate() == 0
    assert Rate(0).nominal(12) == Rate(0).discount(4) == 0


def test_a_continuous_flow_crosses_a_kink_in_the_curve():
    first, second = math.log(1.02), (5 * math.log(1.06) - 0.37 * math.log(1.02)) / 4.63
    before = -math.expm1(-0.37 * first) / first
    after = math.exp(-0.37 * first) * -math.expm1(-2.63 * second) / second
    flow, curve = CashFlow.continuous(10, 0, 3), SpotCurve([0.37, 5], [0.02, 0.06])
    assert flow.value(curve) == pytest.approx(10 * (before + after), rel=1e-11)
    assert flow.discounted_value(curve, 0.37) == pytest.approx(10 * after * 1.02**0.37, rel=1e-11)


def test_a_varying_force_is_its_integral():
    times = np.array([[7.3, 0], [0.2, 40]])
    force = VaryingForce(lambda t: 0.02 + 0.001 * t)
    assert force.discount_moment(times, 2) == pytest.approx(
        np.exp(-0.04 * times - 0.001 * times**2), rel=1e-12
    )
    assert force.expected_discount(0) == 1


@pytest.mark.parametrize("seed", range(20))
def test_every_yield_is_found(seed):
    rng = np.random.default_rng(seed)
    yields = np.sort(rng.choice(np.arange(-0.9, 3, 0.03), rng.integers(1, 6), replace=False))
    amounts = np.poly([*(1 + yields), -2, 1 + 1j, 1 - 1j]).real
    assert CashFlow(range(len(amounts)), amounts).yields() == pytest.approx(yields, abs=1e-7)


def test_yields_that_are_missing_or_many_are_named():
    with pytest.raises(NoUniqueYieldError, match=r"more than one yield.* 10%, 20%") as caught:
        CashFlow([0, 1, 2], [-100, 230, -132]).yield_rate()
    assert caught.value.yields == pytest.approx((0.1, 0.2))
    for amounts in ([1, 2, 3], [-100, 230, -140]):
        with pytest.raises(NoUniqueYieldError, match="no yield"):
            CashFlow([0, 1, 2], amounts).yield_rate()
    with pytest.raises(NoUniqueYieldError, match="every rate"):
        (CashFlow(0.3, 5) - CashFlow(0.1 + 0.2, 5)).yield_rate()
    assert CashFlow([0, 1, 2], [-100, 220, -121]).yield_rate() == pytest.approx(0.1)  # a double root
    price = -math.expm1(-0.8) / 0.08
    assert (CashFlow.continuous(1, 0, 10) - CashFlow(0, price)).yield_rate() == pytest.approx(
        math.expm1(0.08)
    )


def test_a_bond_with_half_yearly_coupons_redeemed_above_par():
    bond, terms = Bond([5, 12.5], 0.06, frequency=2, redemption=1.2), np.array([5, 12.5])
    prices = 6 * (1 - 1.07**-terms) / (2 * (1.07**0.5 - 1)) + 120 * 1.07**-terms
    assert bond.price(0.07) == pytest.approx(prices)
    assert bond.yield_rate(prices) == pytest.approx(0.07)
    assert Bond(5, 0.06).price(0.07, at=[4, 4.5, 5]) == pytest.approx([106 / 1.07, 106 / 1.07**0.5, 0])


def test_opening_deals_on_a_mortgage():
    standard = MortgageRates([0.06, 0.07, 0.05, 0.055, 0.08])
    assert standard.fixed(0.04, 2).by_year(6) == pytest.approx([0.04, 0.04, 0.05, 0.055, 0.08, 0.08])
    assert standard.capped(0.05, 4).by_year(6) == pytest.approx([0.05, 0.05, 0.04, 0.045, 0.08, 0.08])
    assert standard.discounted([0.01] * 5).by_year(6) == pytest.approx([0.05, 0.06, 0.04, 0.045, 0.07, 0.08])


def test_interest_only_and_part_year_loans():
    loan = Loan.level(1000, [0.05, 0.08], 3, interest_only=True)
    assert loan.schedule().payment == pytest.approx([50, 80, 1080])
    assert Loan.level(
        1000, Rate.from_nominal(0.12, 12), 1.5, frequency=12
    ).schedule().payment == pytest.approx(10 / (1 - 1.01**-18))
    assert Loan.level(1000, 0.07, 25).annual_percentage_rate() == 0.07


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Rate(-1), "above -100%, and -1 is not"),
        (lambda: AnnuityCertain(5).value(-1.5), r"above -100%, and -1\.5"),
        (lambda: Rate.from_nominal(-4, 4), "rate is -4, and must be above -4"),
        (lambda: Rate.from_discount(1), "discount is 1, and must be below 1"),
        (lambda: AnnuityCertain(None).value(0), "no finite value"),
        (lambda: AnnuityCertain(None, growth=0.05).value(0.05), "no finite value"),
        (lambda: AnnuityCertain(None).value(VaryingForce(lambda t: 0.05 + t / 1e4)), "forward rate"),
        (lambda: AnnuityCertain(None).accumulated_value(0.05), "no end"),
        (lambda: AnnuityCertain(2.5), r"term is 2\.5 years"),
        (lambda: AnnuityCertain(-1), "term is -1, and must be at least 0"),
        (lambda: AnnuityCertain(5, timing="due"), "'advance', 'arrears'"),
        (lambda: AnnuityCertain(5, frequency="monthly"), "a number a year"),
        (lambda: CashFlow([0, 1], [1]), "one amount for each time"),
        (lambda: CashFlow(1, math.nan), "finite"),
        (lambda: Bond(5, 0.03).yield_rate(0), "price is 0"),
        (lambda: Loan(1000, 0.05, CashFlow(1, 1000)), "settled_at"),
        (lambda: Loan(1000, 0.05, CashFlow(3, 100), settled_at=2), "settled_at is 2, and must be at least 3"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
