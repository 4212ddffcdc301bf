"""M. Winkel, Actuarial Science I (University of Oxford, 2017), lectures 1 to 6, to the printed precision."""

import math

import numpy as np
import pytest

from valuation import AnnuityCertain, Bond, CashFlow, Loan, MortgageRates, Rate, VaryingForce, YearlyRates


def pence(amount):
    return pytest.approx(amount, abs=0.005)


def test_example_3_a_bank_statement():
    days, amounts = [1, 4, 15, 16, 28, 30], [-21.37, -100, -14.72, -396.12, -150, 1022.54]
    assert CashFlow(np.divide(days, 365), amounts).value(0) == pence(1022.54 - 682.21)


def test_example_19_simple_and_compound_interest():
    assert Rate(0.06).simple_interest(1000, 2) == pence(120)
    assert Rate(0.06).compound_interest(1000, 2) == pence(123.60)


def test_example_23_a_nominal_rate():
    assert Rate.from_nominal(0.08, 4).rate == pytest.approx(0.0824, abs=5e-5)


def test_example_24_three_savings_accounts():
    rates = Rate(0.0325), Rate.from_nominal(0.032, 12), Rate.from_force(0.032)
    assert [CashFlow(0, 10_000).value(rate, at=1) for rate in rates] == pence([10325.00, 10324.74, 10325.18])
    assert [rate.rate for rate in rates[1:]] == pytest.approx([0.032474, 0.032518], abs=5e-7)


def test_example_27_a_rate_for_each_year():
    assert CashFlow(0, 1000).value(YearlyRates([0.02, 0.05]), at=[1, 2]) == pence([1020, 1071])


def test_example_28_a_force_that_is_constant_in_pieces():
    force = VaryingForce(lambda t: 0.03 if t < 0.7 else 0.06 if t < 2.001 else -0.01)
    expected = math.exp(0.03 * 0.7 + 0.06 * 1.301 - 0.01 * 0.999)
    assert CashFlow(0, 1).value(force, at=3) == pytest.approx(expected, rel=1e-11)


def test_section_3_6_withdrawing_the_interest_leaves_the_capital():
    def force(t):
        return 0.04 + 0.02 * np.sin(t)

    account = CashFlow(0, 1) - CashFlow.continuous(force, 0, 10)
    assert account.accumulated_value(VaryingForce(force), [0, 2.6, 10]) == pytest.approx(1, rel=1e-12)


def test_examples_38_and_39_yields():
    assert CashFlow([0, 1, 2], [-1000, 400, 770]).yield_rate() == pytest.approx(0.1, abs=1e-14)
    assert Bond(10, 0.05, nominal=10_000).yield_rate(10_000) == pytest.approx(0.05, abs=1e-14)


def test_example_44_the_yield_of_a_mortgage():
    flow = CashFlow(range(21), [84_975, -5715, -6339] + [-7271] * 18)
    assert [flow.value(i) for i in (0.05, 0.06)] == pence([-3310.48, 3874.60])
    assert [flow.value(i) for i in (0.055, 0.054, 0.0545)] == pytest.approx([396, -326, 36], abs=0.5)
    assert flow.yield_rate() == pytest.approx(0.0544503, abs=1e-7)


def test_example_45_a_bond_below_par():
    assert Bond(2, 0.03).yield_rate(97) == pytest.approx(0.04604, abs=5e-6)


def test_example_47_a_last_payment():
    loan = Loan(1000, YearlyRates([0.08, 0.09]), CashFlow([1, 1.5], 400), settled_at=2)
    assert loan.schedule().payment == pence([400, 400, 323.59])


def test_example_48_a_schedule():
    assert AnnuityCertain(3).value(0.07) == pytest.approx(2.624316, abs=5e-7)
    schedule = Loan.level(1000, 0.07, 3).schedule()
    assert schedule.payment == pence(381.05)
    # The notes carry rounded figures from row to row.
    assert schedule.interest == pytest.approx([70, 48.22, 24.93], abs=0.01)
    assert schedule.capital == pytest.approx([311.05, 332.83, 356.12], abs=0.01)
    assert schedule.balance == pence([688.95, 356.12, 0])


@pytest.mark.parametrize(
    ("frequency", "payments", "flat_rate", "yield_rate"),
    [
        (1, [5714.77, 6339.11, 7270.96], pytest.approx(0.0341, abs=5e-5), 0.05445),
        (12, [469.83, 518.38, 589.99], pytest.approx(0.03196, abs=5e-6), 0.05434),
    ],
)
def test_example_55_a_discount_mortgage(frequency, payments, flat_rate, yield_rate):
    rates = MortgageRates(0.0595).discounted([0.0296, 0.0176])
    loan = Loan.level(85_000, rates, 20, frequency=frequency, added_fee=100, deducted_fee=25)
    assert AnnuityCertain(20).value(0.0299) == pytest.approx(14.89124, abs=5e-6)
    expected = np.repeat(payments, np.multiply([1, 1, 18], frequency))
    assert loan.schedule().payment == pence(expected)
    for method in ("prospective", "retrospective"):
        assert loan.balance([0, 1, 2], method) == pence([85_100, 81_929.72, 79_023.47])
    assert loan.flat_rate() == flat_rate
    assert loan.yield_rate() == pytest.approx(yield_rate, abs=5e-6)
    assert loan.annual_percentage_rate() == 0.054
