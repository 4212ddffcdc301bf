"""Policies, which the engine values, against contracts and against the recursions."""

from dataclasses import replace

import numpy as np
import pytest

from tests.seeds import seeds
from valuation import (
    Bonuses,
    Expenses,
    ImprovementScale,
    JointLife,
    LastSurvivor,
    Life,
    Makeham,
    MortalityBasis,
    MortalityTable,
    NormalForce,
    Policy,
    Product,
    YearlyRates,
)

LAW = Makeham(0.00022, 2.7e-6, 1.124)
METHODS = ("prospective", "retrospective", "recursive")
TYPES = ("term", "whole_life", "endowment", "pure_endowment", "annuity")
SEEDS = seeds(30, quick=10)


def random_case(seed):
    """A policy, and the contracts for its benefits and its premiums."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    fractional_ages = pick("udd", "constant_force")

    def new_life():
        table = MortalityTable(rng.uniform(0, 0.3, 14), 60, select=rng.uniform(0, 0.1, (4, 2)))
        basis = MortalityBasis(table, improvement=pick(None, ImprovementScale([0.02])), base_year=2020)
        options = {"multiplier": pick(1, 1.4), "age_shift": pick(0, -1), "fractional_ages": fractional_ages}
        return Life(basis, pick(61, 62, 65), issue_year=2026, **options)

    x, y = new_life(), new_life()
    status, kind, term = [x, JointLife(x, y), LastSurvivor(x, y)][seed % 3], TYPES[seed % 5], pick(4, 7, 20)
    shapes = {"level": {}, "increasing": {"increase": 900}, "compound": {"growth": 0.03}}
    shapes |= {} if kind == "whole_life" else {"decreasing": {"increase": -900 / term}}
    shape, deaths, instalments, timing = (
        pick(*shapes),
        pick(1, 12),
        pick(1, 4, 12),
        pick("advance", "arrears"),
    )
    product = Product(
        kind,
        shape,
        benefit_growth=0.03,
        death_timing="end_of_year" if deaths == 1 else "end_of_month",
        annuity_frequency=instalments,
        annuity_timing=timing,
        arrears_due_now=pick("paid", "unpaid"),
    )
    amounts, terms = {"amount": 900, **shapes[shape]}, {}
    term = None if kind == "whole_life" else term
    if kind == "annuity":
        terms = {"deferment": 3, "guarantee": pick(0, 2)}
        benefits = status.annuity(term, frequency=instalments, timing=timing, **terms, **amounts)
    else:
        benefits = status.assurance(term, frequency=deaths, **amounts)
        if "endowment" in kind:
            benefits = status.endowment(term, frequency=deaths, **amounts) - benefits * (kind != "endowment")
    paying, frequency = pick(1, 3), pick(0, 1, 2, 12)
    premiums = status.annuity(paying, frequency=frequency) if frequency else status.pure_endowment(0)
    terms |= {"term": term, "sum_assured": 900, "premium_term": paying, "premium_frequency": frequency}
    return (
        product,
        status,
        terms,
        benefits,
        premiums,
        pick(0, 0.05, YearlyRates([0.08, -0.01, 0.03]), NormalForce(0.04, 0.1)),
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_the_engine_and_contracts_agree(seed):
    product, status, terms, benefits, premiums, interest = random_case(seed)
    policy, at = Policy(product, status, **terms), np.array([0, 1, 17, 36, 39, 48]) / 12
    assert policy.net_premium(interest) == pytest.approx(benefits.net_premium(interest, premiums), rel=1e-11)
    expected = benefits.policy_value(interest, premiums, at, arrears_due_now=product.arrears_due_now)
    for method in METHODS:
        assert policy.net_policy_value(interest, at, method=method) == pytest.approx(expected, abs=1e-8), (
            method
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_the_three_methods_agree_with_lapses_and_expenses(seed):
    product, status, terms, _, _, interest = random_case(seed)
    expenses = Expenses(50, 0.3, 0.02, maintenance=6, claim=10, inflation=0.03)
    product = replace(product, expenses=expenses, lapse_rates=(0.1, 0.05), surrender_values=(0, 0.2))
    policy, at = Policy(product, status, **terms), np.arange(49) / 12
    for alive in ("all", "first", "second") if isinstance(status, LastSurvivor) else ("all",):
        values = [policy.policy_value(interest, at[alive != "all" :], method=m, alive=alive) for m in METHODS]
        assert values[1] == pytest.approx(values[0], abs=1e-6)
        assert values[2] == pytest.approx(values[0], abs=1e-8)
    assert policy.policy_value(interest, 0) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_the_yearly_recursion_and_death_strain_to_the_last_age(seed):
    rng = np.random.default_rng(seed)
    q, i = np.append(rng.uniform(0.01, 0.5, 9), 1), rng.uniform(-0.02, 0.1)
    life = Life(MortalityTable(q, 90), 90, fractional_ages=["udd", "constant_force"][seed % 2])
    policy = Policy(Product("whole_life", death_timing="end_of_year"), life, sum_assured=100)
    values = np.append(policy.net_policy_value(i, range(10)), 0)
    assert (values[:-1] + policy.net_premium(i)) * (1 + i) == pytest.approx(100 * q + (1 - q) * values[1:])
    strain, at_risk = policy.death_strain(i, range(1, 11), policies=50, deaths=3), 100 - values[1:]
    assert np.array(strain) == pytest.approx(
        at_risk * np.array([np.ones(10), 50 * q, np.full(10, 3), 50 * q - 3])
    )


def test_an_annuitants_death_releases_the_reserve_and_the_instalment():
    policy = Policy(Product("annuity", annuity_timing="arrears"), Life(LAW, 70), sum_assured=100)
    assert policy.net_premium(0.05) == pytest.approx(
        Life(LAW, 70).annuity(timing="arrears", amount=100).value(0.05)
    )
    assert policy.death_strain(0.05, 5).at_risk == pytest.approx(
        -Life(LAW, 75).annuity(amount=100).value(0.05)
    )


def test_an_office_premium_with_a_profit_loading():
    ages, terms = np.array([30, 55]), np.array([[10], [25]])
    life, expenses = Life(LAW.table(), ages), Expenses(200, 0.4, 0.03, maintenance=24, claim=50)
    policy = Policy(Product("endowment", expenses=expenses, profit_loading=0.1), life, terms, sum_assured=1e4)
    outgo = life.endowment(terms, frequency=12, amount=10_050) + life.annuity(terms, frequency=12, amount=24)
    kept = 0.87 * life.annuity(terms) - life.pure_endowment(0, amount=0.37)
    premium = (outgo + life.pure_endowment(0, amount=200)).net_premium(0.04, kept)
    assert policy.office_premium(0.04) == pytest.approx(premium, rel=1e-11)
    assert policy.policy_value(0.04, 0) == pytest.approx(-0.1 * premium * life.annuity(terms).value(0.04))
    assert policy.policy_value(0.04, 0, method="retrospective") == pytest.approx(0)
    assert policy.policy_value(0.04, 3, premium=0, method="recursive") == pytest.approx(
        outgo.value(0.04, at=3)
    )


def test_a_survivors_share_is_a_reversionary_annuity():
    x, y = Life(LAW.table(), 70), Life(LAW.table(), 64)
    policy = Policy(Product("annuity", lives="last_survivor", survivor_share=0.5), LastSurvivor(x, y))
    assert policy.net_premium(0.04) == pytest.approx(
        (x.annuity() + 0.5 * y.reversionary_annuity(x)).value(0.04)
    )
    for method in METHODS:
        value = policy.net_policy_value(0.04, 6, alive="second", method=method)
        assert value == pytest.approx(0.5 * y.annuity().value(0.04, at=6))


def test_bonuses_since_issue_count_in_a_later_value():
    life = Life(LAW, 50)
    product = Product("whole_life", death_timing="end_of_year", bonuses=Bonuses("compound", 0.02))
    expected = life.assurance(amount=1000, growth=0.02).policy_value(0.05, life.annuity(), 12)
    assert Policy(product, life, sum_assured=1000).net_policy_value(0.05, 12) == pytest.approx(expected)


LIFE = Life(LAW, 40)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Policy("term", LIFE), "needs a term"),
        (lambda: Policy("whole life", LIFE), "type is 'whole life'"),
        (lambda: Policy("whole_life", LIFE, 20), "no term"),
        (lambda: Policy("term", Life(LAW, 40.5), 10), r"age is 40\.5"),
        (lambda: Policy("term", Life(LAW, 140), 10), "aged 140 .* 0 to 130"),
        (lambda: Policy("term", Life(LAW, 40, duration=1), 10), "Leave out duration"),
        (lambda: Policy("term", LIFE, 10, premium_term=11), "premium_term is 11, and must be at most 10"),
        (lambda: Policy("term", LIFE, 10, premium_frequency=3), "premium_frequency is 3"),
        (lambda: Policy("term", LIFE, 10, deferment=5), "for annuities"),
        (lambda: Policy(Product("term", lives="first_death"), LIFE, 10), "needs a JointLife"),
        (lambda: Policy("term", LIFE, 10).policy_value(0.04, 11), "time 11 is after the policy's end, at 10"),
        (lambda: Policy("term", LIFE, 10).policy_value(0.04, 0.1), r"at is 0\.1"),
        (lambda: Policy("term", LIFE, 10).policy_value(0.04, 1, alive="second"), "alive is 'second'"),
        (lambda: Policy("whole_life", LIFE).policy_value(0.04, 91), "aged 131"),
        (
            lambda: Policy("whole_life", LIFE).policy_value(0.04, 85, method="retrospective"),
            "prospective one",
        ),
        (lambda: Policy("term", LIFE, 10).death_strain(0.04, 11), "after the policy's end"),
        (
            lambda: Policy(Product("term", profit_loading=1.2), LIFE, 10).office_premium(0.04),
            r"120\.0%.* 100%",
        ),
        (lambda: Policy(Product("term", lapse_rates=[5]), LIFE, 10), "lapse rate is 5"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
