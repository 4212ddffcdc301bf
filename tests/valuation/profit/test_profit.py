from dataclasses import replace

import numpy as np
import pytest

from tests.plain_loop import net_outgo, outcomes
from tests.random_policies import KINDS, as_book, as_policy, random_case
from tests.runs import standard_ultimate_rates
from valuation.finance import CashFlow
from valuation.interest import FlatRate, YearlyRates
from valuation.mortality import Makeham, MortalityTable
from valuation.products.built_in import Bonuses, Expenses, Fund, Product
from valuation.products.expansion import expand
from valuation.profit import ProfitTest, profit_test
from valuation.profit.book import ProfitBasis, book_profits
from valuation.profit.measures import IN_FORCE, ITEMS, PROFIT, RESERVE, sole_yield

LAW = Makeham(0.00022, 2.7e-6, 1.124)
LEVEL = MortalityTable([0.05] * 6 + [1], 60)
CURVE = YearlyRates([0.02, 0.07, 0.04]).expected_discount


def linked(**changes):
    fund = Fund(
        growth=[0, 0, 0.05],
        management_charge=[0.02, 0.01],
        charge_frequency=1,
        surrender_penalty=[0.15, 0],
        death_benefit=1.1,
        minimum_death_benefit=0,
        minimum_maturity_benefit=1,
    )
    return Product(
        "endowment",
        death_timing="end_of_year",
        lapse_rates=[0.1, 0.1, 0],
        lapse_timing="end_of_year",
        expenses=Expenses(initial=200, fund=0.006, maintenance_frequency=1, maintenance_from_year=2),
        fund=replace(fund, **changes),
    )


BOND = {"issue_age": 60, "term": 3, "sum_assured": 10_000, "annual_premium": 10_000, "premium_frequency": 0}


def test_published_unit_linked_profit_test():
    """Society of Actuaries, exam ALTAM, Fall 2023, question 3."""
    tested = profit_test(linked(), LEVEL, 0.03, **BOND, reserves=[300, 200, 100], risk_discount_rate=0.1)
    assert tested.vector == pytest.approx([-500, 434.7, 112.4, 92.5], abs=0.051)
    assert tested.npv == pytest.approx(25.36, abs=0.005)
    assert tested.signature == pytest.approx(tested.vector * [1, 1, 0.855, 0.855**2])
    assert (tested.margin, tested.payback_year) == (pytest.approx(tested.npv / 10_000), 3)
    assert tested.signature @ (1 + tested.irr) ** -np.arange(4.0) == pytest.approx(0, abs=1e-9)


def test_zeroised_reserves_remove_the_later_losses():
    product = linked(growth=[0, 0, 0])
    bare = profit_test(product, LEVEL, 0.03, **BOND, reserves=[0, 0, 0]).vector
    second = -bare[3] / 1.03
    first = (0.855 * second - bare[2]) / 1.03
    opening = max(0.855 * first - bare[1], 0) / 1.03
    assert min(first, second) > 0
    expected = [-200 - opening, bare[1] + 1.03 * opening - 0.855 * first, 0, 0]
    assert profit_test(product, LEVEL, 0.03, **BOND).vector == pytest.approx(expected, abs=1e-8)


def test_a_fund_that_beats_the_reserving_basis_is_revalued_each_year():
    fund = [10_000 * 0.98 * 1.004, 10_000 * 0.98 * 1.004 * 0.99 * 1.004]

    def cost_of_last_year(units):
        left = units * 0.99
        return (0.05 * 0.1 * left + 0.95 * (10_000 - left)) / 1.03 - 0.004 * units

    first = (0.05 * 0.099 * fund[0] + 0.855 * cost_of_last_year(0.99 * fund[0])) / 1.03 - 0.004 * fund[0]
    tested = profit_test(linked(growth=[0]), LEVEL, 0.03, **BOND, experience=linked(growth=[0.004]))
    assert tested.years[RESERVE, 1:3] == pytest.approx([0.855 * first, 0.855**2 * cost_of_last_year(fund[1])])


def test_bonuses_above_those_reserved_for_cost_their_value_as_they_are_declared():
    product = Product("pure_endowment", bonuses=Bonuses("simple", 0.0))
    generous = replace(product, bonuses=Bonuses("simple", 0.02))
    tested = profit_test(product, LEVEL, 0.03, **BOND, experience=generous)
    assert tested.vector[1:] == pytest.approx([-200 * 0.95**n / 1.03 ** (n - 1) for n in (3, 2, 1)])


@pytest.mark.parametrize("floor", [None, "zero", "surrender_value"])
def test_an_endowment_against_the_textbook_recursion(floor):
    expenses = Expenses(initial=900, renewal_commission=0.03, initial_commission=0.03)
    product = Product("endowment", death_timing="end_of_year", expenses=expenses, surrender_values=[0, 0.3])
    policy = {"issue_age": 50, "term": 5, "sum_assured": 10_000, "annual_premium": 2_100}
    lighter = MortalityTable(standard_ultimate_rates(50, 0.8), 50)
    tested = profit_test(
        product, LAW, 0.04, **policy, earned_interest=0.06, experience_mortality=lighter, floor=floor
    )
    rates, reserves = standard_ultimate_rates(50), [10_000]
    for rate in rates[4::-1]:
        reserves.insert(0, (rate * 10_000 + (1 - rate) * reserves[0]) / 1.04 - 0.97 * 2_100)
    least = {None: [-np.inf] * 6, "zero": [0] * 6, "surrender_value": [0] + [3_000] * 5}[floor]
    assert reserves[0] < 0 < reserves[1] < 3_000
    held = np.maximum(reserves, least)
    vector = [
        (held[t] + 0.97 * 2_100) * 1.06 - 0.8 * rates[t] * 10_000 - (1 - 0.8 * rates[t]) * held[t + 1]
        for t in range(5)
    ]
    assert tested.vector == pytest.approx([-900 - held[0], *vector])


@pytest.mark.parametrize("kind", KINDS)
def test_reserves_on_the_experience_basis_leave_no_later_profit(kind):
    for seed in range(15):
        product, basis, rows = random_case(kind, seed)
        if product.fund:
            basis = replace(
                basis, products=[expand(replace(product, fund=replace(product.fund, unit_linked=False)))]
            )
        book = as_book(rows)
        years = book_profits(book, book, ProfitBasis(basis, CURVE, basis, CURVE, CURVE)).years[0]
        assert not years[PROFIT, 1:].any(), seed


@pytest.mark.parametrize("kind", KINDS)
def test_at_the_earned_rate_the_value_is_that_of_the_listed_outcomes_whatever_the_reserves(kind):
    product, basis, rows = random_case(kind, 5, size=2)
    product = product
    earned = YearlyRates(product.fund.growth).expected_discount if product.fund else CURVE
    rows = [row | {"duration_months": 0, "fund_value": 0.0, "alive": 3} for row in rows]
    book, prudent = as_book(rows), FlatRate(0.0).expected_discount
    found = book_profits(book, book, ProfitBasis(basis, prudent, basis, earned, earned, "surrender_value"))
    for row, npv in zip(rows, found.measures["npv"], strict=True):
        chances, flows = outcomes(as_policy(row, product), product, basis.fractional_ages)
        outgo = row["count"] * chances @ net_outgo(flows)
        assert npv == pytest.approx(-outgo @ earned(np.arange(len(outgo)) / 12))


def of_signature(*signature):
    years = np.zeros((len(ITEMS), len(signature)))
    years[IN_FORCE], years[PROFIT] = 1, signature
    return ProfitTest(years, 1.15 ** -np.arange(len(signature), dtype=float), 0.0)


def test_no_rate_of_return_is_given_where_there_is_none_or_several():
    several = of_signature(-100, 230, -132)
    assert (several.irr, several.yields) == (None, pytest.approx((0.1, 0.2)))
    assert (of_signature(5, 3).irr, of_signature(0, 0).yields, several.margin) == (None, (), None)
    assert (several.payback_year, of_signature(-100, 230, -140).payback_year) == (1, None)
    assert np.isnan(sole_yield(several.signature)[0])


def test_each_policys_yield_agrees_with_the_general_search():
    rng = np.random.default_rng(1)
    for _ in range(200):
        size = rng.integers(2, 100)
        signs = np.where(np.arange(size) < rng.integers(1, size), -1, 1) * rng.choice([-1, 1])
        signature = signs * rng.lognormal(0, 2, size)
        expected = CashFlow(np.arange(size), signature).yield_rate()
        assert sole_yield(signature) == (pytest.approx(expected, abs=1e-10), 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reserves": [1, 2]}, "needs 3 reserves"),
        ({"issue_age": 30}, "lacks a rate"),
        ({"term": 0}, "needs a term"),
        ({"term": 2.5}, "must be whole"),
        ({"trem": 3}, "not a policy column"),
        ({"duration_months": 40}, "expired"),
        ({"experience": Product("term")}, "same product"),
    ],
)
def test_a_policy_that_cannot_be_tested(changes, message):
    with pytest.raises(ValueError, match=message):
        profit_test(linked(), LEVEL, 0.03, **BOND | changes)
