"""Market values against closed forms, a plain simulation and the plain interpreter."""

import math
import tomllib
from itertools import count, islice
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from tests.pipelines.guarantees.market import (
    HULL_WHITE,
    assert_within_errors,
    black_put,
    force,
    run_of,
    unit_linked,
    valued,
    write_paths,
)
from tests.plain_interpreter import PlainPolicy
from tests.random_definitions import discount_moments, random_run, save
from tests.runs import printed, standard_ultimate_rates

NO_DEATHS = {"mortality_factor": 0}
ONE_PERCENT = -12 * math.expm1(-0.01 / 12)
"""The monthly charge that is a continuous fee of 1%."""


def test_lifelibs_maturity_guarantee(tmp_path):
    """CashValue_ME_EX1's costs by the Black-Scholes formula."""
    costs = {500_000: 27_116.49, 450_000: 340_559.4, 400_000: 2_044_594}
    rows = [NO_DEATHS | {"fund_value": fund, "sum_assured": 500_000, "count": 100} for fund in costs]
    found = valued(tmp_path, run_of(unit_linked(), force(0.02), guarantees={"volatility": 0.03}), *rows)
    for row, (fund, cost) in zip(found.policies.itertuples(), costs.items(), strict=True):
        assert_within_errors(row.market_value - 100 * fund, row.time_value_standard_error, cost)
        intrinsic = 100 * max(500_000 * math.exp(-0.2) - fund, 0)
        assert row.market_value - row.time_value == pytest.approx(100 * fund + intrinsic, rel=1e-12)


@pytest.mark.parametrize(("on_death", "at_maturity", "cost"), [(1, 0, 98.60), (0, 1, 565.85)])
def test_altam_question_55(tmp_path, on_death, at_maturity, cost):
    """The Society of Actuaries' sample question: claims are paid, and the fund goes on growing, to the year's end."""
    (tmp_path / "q.csv").write_text("age,qx\n50,0.05\n51,0.06\n52,0.07\n53,1\n")
    product = unit_linked(
        {"death_timing": "end_of_year"},
        fund_growth=[0.09, -0.02],
        management_charge=0.025,
        charge_frequency=1,
        minimum_death_benefit=on_death,
        minimum_maturity_benefit=at_maturity,
    )
    run = run_of(
        product, force(0.04), guarantees={"volatility": 0.25}, mortality={"tables": [{"table": "q.csv"}]}
    )
    (row,) = valued(tmp_path, run, {"term": 3, "fund_value": 5000, "sum_assured": 5000}).policies.itertuples()
    funds = 5000 * (0.05 * 0.975 + 0.95 * 0.06 * 0.975**2 + 0.95 * 0.94 * 0.975**3)
    assert_within_errors(row.market_value - funds, row.time_value_standard_error + 0.005 / 3, cost)


@pytest.mark.parametrize(("correlation", "cost"), [(-0.5, 11.81786579), (0, 13.58309586), (0.5, 15.19734330)])
def test_quantlibs_put_under_hull_white(tmp_path, correlation, cost):
    guarantees = {"volatility": 0.2, "correlation": correlation}
    run = run_of(unit_linked(management_charge=ONE_PERCENT), HULL_WHITE, guarantees=guarantees)
    found = valued(tmp_path, run, NO_DEATHS).summary
    value = found["totals"]["market_value"] - 100 * math.exp(-0.1)
    assert_within_errors(value, found["guarantees"]["standard_error"], cost)


def test_a_death_guarantee_for_life_is_a_strip_of_puts(tmp_path):
    run = run_of({"type": "whole_life", "unit_linked": {"fund_growth": 0.06}})
    (row,) = valued(tmp_path, run, {"issue_age": 85, "term": None}).policies.itertuples()
    rates = np.array(standard_ultimate_rates(85))
    deaths = np.repeat(np.cumprod([1, *(1 - rates[:-1])]) * rates / 12, 12)
    puts = [black_put(100, 100 * math.exp(-0.03 * t), 0.04 * t) for t in np.arange(1, len(deaths) + 1) / 12]
    assert_within_errors(row.market_value - 100, row.time_value_standard_error, deaths @ puts)


def test_a_future_issue_has_no_risk_until_it_starts(tmp_path):
    run = run_of(unit_linked(), policies={"future_issues": "value"})
    policy = NO_DEATHS | {"duration_months": -30, "term": 5, "fund_value": 0}
    (row,) = valued(
        tmp_path, run, policy | {"annual_premium": 100, "premium_frequency": 0}
    ).policies.itertuples()
    cost = math.exp(-0.03 * 2.5) * black_put(100, 100 * math.exp(-0.15), 0.04 * 5)
    assert_within_errors(row.market_value, row.time_value_standard_error, cost)


def test_an_interest_stress_is_projected_again(tmp_path):
    stresses = {
        "shift": {"interest_shift": -0.01},
        "known": {"interest": force(0.05), "mass_lapse": 0.4},
        "spared": {"interest_shift": 0.01, "only_increases": True},
        "deaths": {"mortality": 1.1},
    }
    summary = valued(tmp_path, run_of(unit_linked(), HULL_WHITE, stresses=stresses), NO_DEATHS).summary
    found, decayed = summary["guarantees"]["stresses"], (1 - math.exp(-1)) / 0.1
    variance = 0.4 + 0.01 * (10 - 2 * decayed + (1 - math.exp(-2)) / 0.2)
    costs = {
        "shift": black_put(100, 100 * (math.exp(0.03) - 0.01) ** -10, variance),
        "known": 0.6 * black_put(100, 100 * math.exp(-0.5), 0.4),
        "spared": black_put(100, 100 * math.exp(-0.3), variance),
    }
    assert list(found) == list(costs)
    for name, cost in costs.items():
        assert_within_errors(found[name]["market_value"] - 100, found[name]["standard_error"], cost)
        assert_within_errors(found[name]["time_value"], found[name]["standard_error"], cost)
    assert found["shift"]["change"] == pytest.approx(costs["shift"] - costs["spared"], rel=0.01)
    assert found["spared"]["change"] == pytest.approx(0, abs=1e-12)


def test_lapses_that_depend_on_the_fund(tmp_path):
    product = {
        "type": "custom",
        "formulas": {
            "opening": "previous(closing, fund_value)",
            "closing": "opening * 0.999 * (1 + fund_return)",
        },
        "moves": [{"name": "lapse", "yearly": "min(0.5, 0.1 * (opening / sum_assured) ** 3)"}],
        "payments": {
            "fees": {"kind": "premium", "amount": "0.001 * opening"},
            "top_up": {
                "kind": "survival_benefit",
                "at": "maturity",
                "amount": "max(sum_assured - opening, 0)",
            },
        },
    }
    (row,) = valued(tmp_path, run_of(product), {"term": 3}).policies.itertuples()

    rng, paths = np.random.default_rng(5), 200_000
    fund, in_force, value = np.full((2, paths), 100.0), 1.0, 0.0
    for month in range(36):
        value -= math.exp(-0.03 * month / 12) * in_force * 0.001 * fund
        in_force *= (1 - np.minimum(0.5, 0.1 * (fund / 100) ** 3)) ** (1 / 12)
        shocks = rng.standard_normal(paths) * [[1], [-1]]
        fund *= 0.999 * np.exp((0.03 - 0.02) / 12 + 0.2 / math.sqrt(12) * shocks)
    pairs = (value + math.exp(-0.09) * in_force * np.maximum(100 - fund, 0)).mean(axis=0)
    error = math.hypot(row.time_value_standard_error, pairs.std() / math.sqrt(paths))
    assert_within_errors(row.market_value, error, pairs.mean())


def test_a_credited_rate_that_follows_interest(tmp_path):
    """An account that earns the short rate is worth its balance on every path; with a floor it is worth more."""

    def account(rate):
        formulas = {"closing": f"previous(closing, fund_value) * (1 + {rate}) ** (1 / 12)"}
        payment = {"kind": "survival_benefit", "at": "maturity", "amount": "previous(closing, fund_value)"}
        return {"type": "custom", "formulas": formulas, "payments": {"balance": payment}}

    run = run_of(account("interest_rate"), HULL_WHITE)
    run["products"]["FLOOR"] = account("max(interest_rate, 0.025)")
    plain, floored = valued(tmp_path, run, {"term": 4}, {"term": 4, "product": "FLOOR"}).policies.itertuples()
    assert (plain.market_value, plain.time_value) == pytest.approx((100, 0), abs=1e-9)

    # The month's forces are jointly normal, so they can be drawn in one go, from the model's covariance.
    times = (np.arange(48 * 8) + 0.5) / 96
    kernel = (
        1e-4 / 0.2 * (np.exp(-0.1 * abs(times - times[:, None])) - np.exp(-0.1 * (times + times[:, None])))
    )
    covariance = kernel.reshape(48, 8, 48, 8).sum(axis=(1, 3)) / 96**2
    means = 0.03 / 12 + np.diff(np.diag(covariance.cumsum(0).cumsum(1)), prepend=0) / 2
    draws = np.random.default_rng(2).multivariate_normal(np.zeros(48), covariance, 100_000)
    pairs = np.mean(
        [100 * np.expm1(np.maximum(math.log(1.025) / 12 - means - s * draws, 0).sum(1)) for s in (1, -1)], 0
    )
    error = math.hypot(floored.time_value_standard_error, pairs.std() / math.sqrt(len(pairs)))
    assert_within_errors(floored.time_value, error, pairs.mean())


@pytest.mark.parametrize("series", ["interest_rate", "fund_return"])
def test_an_account_may_open_on_the_paths_first_month(tmp_path, series):
    """With no volatility, every month's is the same."""
    paid = {"kind": "survival_benefit", "at": "maturity", "amount": "100 * previous(seen, 0)"}
    formulas = {"seen": f"previous(seen, {series})"}
    run = run_of(
        {"type": "custom", "formulas": formulas, "payments": {"paid": paid}}, guarantees={"volatility": 0.0}
    )
    rate = math.expm1(0.03 if series == "interest_rate" else 0.03 / 12)
    assert valued(tmp_path, run).summary["totals"]["market_value"] == pytest.approx(
        100 * rate * math.exp(-0.3)
    )


def test_a_policy_takes_more_paths_until_it_is_precise_and_its_stress_and_treaty_follow(tmp_path):
    """A sum is paid if the fund ends in a narrow band in each of two years, which the controls hardly help with."""
    band = "100 * (abs(log(previous(year, 1)) + 0.15) < width) * previous(first, 0)"
    formulas = {
        "year": "(1 if month % 12 == 0 else previous(year, 1)) * (1 + fund_return)",
        "first": "(abs(log(year) + 0.15) < width) if month == 11 else previous(first, 0)",
    }
    paid = {"kind": "survival_benefit", "at": "maturity", "amount": band}
    run = run_of({"type": "custom", "formulas": formulas, "payments": {"paid": paid}})
    run |= {"stresses": {"same": {"interest": force(0.03)}}}
    run |= {"reinsurance": {"Q": {"share": 0.3, "original_terms": True}}}
    rows = [{"term": 2, "width": 0.1}, {"term": 2, "width": 5}]
    found, alone = valued(tmp_path, run, *rows), valued(tmp_path, run, rows[0])
    summary, (narrow, _) = found.summary["guarantees"], found.policies.itertuples()
    assert (summary["refined_rows"], summary["imprecise_rows"]) == (1, 0)
    year = NormalDist(0.01, 0.2)
    exact = 100 * math.exp(-0.06) * (year.cdf(-0.05) - year.cdf(-0.25)) ** 2
    assert_within_errors(narrow.market_value, narrow.time_value_standard_error, exact)
    assert narrow.market_value == alone.policies["market_value"][0]
    assert narrow.reinsurance_market_value == pytest.approx(0.3 * narrow.market_value)
    assert summary["stresses"]["same"]["change"] == pytest.approx(0, abs=1e-9)

    stated = valued(tmp_path, run | {"guarantees": {"volatility": 0.2, "simulations": 4096}}, *rows)
    summary = stated.summary["guarantees"]
    assert (summary["refined_rows"], summary["imprecise_rows"]) == (0, 1)


def runs_that_read_the_path():
    runs = (random_run(seed, size=3, kinds=3, without=("flaws",)) for seed in count())
    return (each for each in runs if "fund_return" in str(each[0]["products"]))


@pytest.mark.parametrize(("run", "book"), list(islice(runs_that_read_the_path(), 8)))
def test_any_definition_on_a_files_paths(tmp_path, run, book):
    """Each scenario is, to the plain interpreter, a curve and a fund_growth."""
    months, rng = np.arange(200), np.random.default_rng(3)
    growths = [f"0.3 * ((t * {step} + 1) % 5 - 2)" for step in (1, 2, 3)]
    returns = [(1 + 0.3 * ((months[:60] * step + 1) % 5 - 2)) ** (1 / 12) - 1 for step in (1, 2, 3)]
    factors = np.exp(-np.cumsum(rng.normal(0.003, 0.004, (3, 200)) * (months > 0), axis=1))
    run = {key: each for key, each in run.items() if key not in ("distribution", "stresses")}
    run |= {"interest": {"model": "yearly", "rates": [0.02, 0.07]}, "policies": {"future_issues": "value"}}
    book = [*book, book[0] | {"policy_id": "LATER", "duration_months": -7, "count": 2}]
    run["guarantees"] = write_paths(tmp_path, returns, factors[:, 1:61])
    found = value_frame(pd.DataFrame(book), save(tmp_path, run)).policies.set_index("policy_id")

    def value(policy, growth, discount):
        on_path = run | {"products": {"P": run["products"]["P"] | {"fund_growth": growth}}}
        mortality = standard_ultimate_rates(policy["issue_age"], policy["mortality_factor"])
        outgo = PlainPolicy(on_path, policy, discount, mortality, None).project().outgo
        return policy["count"] * outgo @ discount[: len(outgo)]

    assert len(found)
    for policy in (each for each in book if each["policy_id"] in found.index):
        values = [value(policy, *path) for path in zip(growths, factors, strict=True)]
        forward = value(policy, "interest_rate", discount_moments(run["interest"])[0])
        expected = np.mean(values), np.mean(values) - forward, np.std(values, ddof=1) / math.sqrt(3)
        row = found.loc[policy["policy_id"], ["market_value", "time_value", "time_value_standard_error"]]
        assert row.tolist() == pytest.approx(expected, rel=1e-8, abs=1e-7)


LATE = {"death_timing": "end_of_year", "lapse_rates": [0.05]}
BUILT_IN = {
    "UNITS": unit_linked(LATE, fund_growth=[0.07, 0.01], policy_fee=2),
    "DECLARED": {"type": "endowment", "accumulating": {"guaranteed_rate": 0.01, "bonus_rate": 0.04}} | LATE,
    "FOLLOWING": {"type": "endowment", "accumulating": {"bonus_rate": "max(interest_rate - 0.01, 0)"}} | LATE,
}


def test_built_in_accounts_and_their_printed_definitions(tmp_path):
    run = run_of({}, HULL_WHITE, products=BUILT_IN, guarantees={"volatility": 0.2, "simulations": 512})
    rows = [{"product": code, "duration_months": 29, "annual_premium": 10} for code in BUILT_IN]
    built_in = valued(tmp_path, run, *rows).policies.set_index("product")
    assert built_in.loc["DECLARED", ["market_value", "time_value"]].tolist() == [
        built_in["reserve"]["DECLARED"],
        0,
    ]
    assert (built_in["time_value"] > 5 * built_in["time_value_standard_error"])[["UNITS", "FOLLOWING"]].all()

    shown = {
        code: tomllib.loads(printed("products", "show", tmp_path, code))["products"][code]
        for code in BUILT_IN
    }
    pasted = valued(tmp_path, run | {"products": shown}, *rows).policies.set_index("product")
    columns = ["reserve", "market_value", "time_value"]
    pd.testing.assert_frame_equal(pasted[columns], built_in[columns], rtol=1e-9)


def test_with_no_volatility_the_funds_earn_the_forward_rates(tmp_path):
    run = run_of(unit_linked(LATE), guarantees={"volatility": 0.0})
    rows = [{"duration_months": months, "annual_premium": 10} for months in (7, 119, 120)]
    found = valued(tmp_path, run, *rows)
    expected = valued(tmp_path, run_of(unit_linked(LATE, fund_growth=math.expm1(0.03))), *rows).policies[
        "reserve"
    ]
    assert found.policies["market_value"].tolist() == pytest.approx(expected.tolist(), rel=1e-12)
    assert found.policies["time_value"].abs().max() < 1e-10
    assert found.summary["warnings"] == []
    assert valued(tmp_path, run_of(unit_linked(), HULL_WHITE), rows[-1]).policies[
        "market_value"
    ].tolist() == [100]
