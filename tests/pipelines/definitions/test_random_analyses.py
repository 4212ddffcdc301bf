"""Pricing, profit and movement of random definitions, against the plain interpreter. Raise the seeds to search."""

from collections import Counter
from random import Random

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from pipelines.jobs.job import Job
from pipelines.jobs.movement import MovementInputs, run_movement
from pipelines.jobs.profit import run_profit
from pipelines.runtime.workers import Workers
from tests.plain_interpreter import PlainPolicy
from tests.random_definitions import plain, random_run, save
from tests.seeds import seeds


def sound_run(seed, *without):
    """Every policy can be valued, and has over a year to go."""
    run, book = random_run(seed, size=4, kinds=2, without=("flaws", *without))
    run = {key: value for key, value in run.items() if key not in ("distribution", "stresses")}
    for payment in run["products"]["P"]["payments"].values():
        payment.pop("due_now", None)
    book = [row | {"term": 4, "duration_months": row["duration_months"] % 22} for row in book]
    return run, run["products"]["P"], book


def later(date, months):
    return (pd.Timestamp(date) + pd.offsets.MonthEnd(months)).date()


def at_issue(run, policy):
    """The run and the row as they were on the day of issue."""
    product = dict(run["products"]["P"])
    if "opening_state" in product or product.get("opening_months_in_state") == "claim_months":
        product = {key: value for key, value in product.items() if not key.startswith("opening_")}
    date = later(run["valuation_date"], -policy["duration_months"])
    return run | {"valuation_date": date, "products": {"P": product}}, policy | {
        "duration_months": 0,
        "fund": 70,
    }


def opens_with_a_fund(product):
    if "fund" in str([product["formulas"], product["payments"], product["moves"]]).replace("fund_return", ""):
        product["at_issue"] = {"fund": 70}


@pytest.mark.parametrize("seed", seeds(2, quick=1))
def test_the_office_premium_leaves_no_reserve_at_issue(tmp_path, seed):
    run, product, book = sound_run(seed, "amounts", *["account"] * (seed % 2))
    product["payments"]["premiums"] = {"kind": "premium", "amount": "1e4 * annual_premium * (month % 3 == 0)"}
    opens_with_a_fund(product)
    run["pricing"] = {"model": "yearly", "rates": [0.01, 0.06]}
    found = value_frame(pd.DataFrame(book), save(tmp_path, run))
    if found.policies["office_premium"].isna().all():
        assert any("depend on annual_premium" in warning for warning in found.summary["warnings"])
        return
    for policy, premium in zip(book, found.policies["office_premium"], strict=True):
        then, new = at_issue(run | {"interest": run["pricing"]}, policy)
        free, priced = (plain(then, new | {"annual_premium": each}).reserve() for each in (0, premium))
        assert priced == pytest.approx(0, abs=1e-9 * abs(free) + 1e-9)


def plain_signature(run, policy, experience, earned, floor):
    """Each year's expected profit, from year 0."""
    actual = plain(run | {"interest": earned}, policy, experience)

    def held(start, places):
        class Revalued(PlainPolicy):
            """Its accounts, and its amounts fixed on entry, are as experience left them."""

            def value(self, formula, t, *place):
                return actual.value(formula, t, *place) if t < start else super().value(formula, t, *place)

        reserving = plain(run, policy, kind=Revalued)
        return sum(chance * max(reserving.reserve(start, place), floor) for place, chance in places.items())

    places, last = actual.places(), actual.months_left
    reserves = [held(t, places[t]) for t in range(0, last, 12)] + [0]
    outgo = np.zeros(len(reserves))
    for t, chances in enumerate(places):
        for place, chance in chances.items():
            paid = sum(way.chance * actual.worth(way) for way in actual.ways(t, place))
            outgo[min(t, last - 1) // 12 + 1] += chance * paid
    discount, reserves = actual.discount[::12][: len(reserves)], np.array(reserves)
    profits = (reserves[:-1] * discount[:-1] - outgo[1:]) / discount[1:] - reserves[1:]
    return np.pad([-reserves[0] * (policy["duration_months"] == 0), *profits], (0, 6 - len(reserves)))


@pytest.mark.parametrize("seed", seeds(3, quick=1))
def test_profits_emerge_as_experience_departs_from_the_reserving_basis(tmp_path, seed):
    run, product, book = sound_run(seed)
    book, start = book[:2], "issue" if seed % 3 == 0 else "valuation"
    opens_with_a_fund(product)
    experience = {"mortality": 0.8, "lapse": 0.9, "decrements": 0.7, "recovery": 0.6, "expenses": 1.1}
    earned = {"model": "yearly", "rates": [0.09, 0.03]}
    run["profit"] = {"start": start, "earned_interest": earned, "experience": experience}
    run["profit"] |= {"floor": "zero"} if seed % 2 else {}
    run_profit(save(tmp_path, run, book), Job(Workers(1)), out=tmp_path / "out", overwrite=True)

    tested = [at_issue(run, policy) if start == "issue" else (run, policy) for policy in book]
    floor = 0 if seed % 2 else -np.inf
    expected = sum(
        row["count"] * plain_signature(then, row, experience, earned, floor) for then, row in tested
    )
    found = pd.read_csv(tmp_path / "out" / "profit.csv")["signature"]
    np.testing.assert_allclose(np.pad(found, (0, 6 - len(found))), expected, rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("seed", seeds(6, quick=1))
def test_alike_policies_share_a_profit_test_and_keep_their_own_floors(tmp_path, seed):
    run, product, book = sound_run(seed, "account", "entry")
    random, experience = Random(seed), {"mortality": 0.8, "lapse": 0.9, "recovery": 0.6, "expenses": 1.1}
    earned = {"model": "yearly", "rates": [0.09, 0.03]}
    run["profit"] = {
        "start": "valuation",
        "earned_interest": earned,
        "experience": experience,
        "floor": "zero",
    }
    move = product["moves"][0]["name"]
    product["payments"] = {
        "premiums": {"kind": "premium", "amount": "annual_premium / 12 * 1.02 ** policy_year"},
        "income": {"kind": "other_benefit", "while": product["states"][-1], "amount": "sum_assured / 90 + 3"},
        "cover": {
            "kind": "death_benefit",
            "on": move,
            "amount": "sum_assured",
            "at": "anniversary",
        },
        "maturity": {"kind": "survival_benefit", "at": "maturity", "amount": "sum_assured / 4"},
    }
    amounts = [
        {"sum_assured": random.uniform(1, 9e3), "annual_premium": random.uniform(0, 3e3)} for _ in range(4)
    ]
    kinds = [row | each for row in book[:2] for each in amounts]
    book = [row | {"policy_id": f"P{number}"} for number, row in enumerate(kinds * 3)]
    run_profit(save(tmp_path, run, book), Job(Workers(1)), out=tmp_path / "out", overwrite=True)

    expected = 3 * sum(row["count"] * plain_signature(run, row, experience, earned, 0) for row in kinds)
    found = pd.read_csv(tmp_path / "out" / "profit.csv")["signature"]
    np.testing.assert_allclose(np.pad(found, (0, 6 - len(found))), expected, rtol=1e-9, atol=1e-6)


def live(policy, months, random):
    """Where one policy is after that many months, or else the month and cause of its exit."""
    place = policy.opening
    for t in range(months):
        ways = policy.ways(t, place)
        (way,) = random.choices(ways, [way.chance**0.7 for way in ways])
        if (place := way.place) is None:
            return None, t, way.causes[-1]
    return place, None, None


@pytest.mark.parametrize("seed", seeds(3, quick=1))
def test_a_year_that_the_basis_allows_is_all_experience(tmp_path, seed):
    run, product, book = sound_run(seed, "t", "entry", "account")
    product |= {"opening_state": "standing", "opening_months_in_state": "claim_months"}
    product.pop("not_in_force", None)
    random, months = Random(seed), (12, 2, 7)[seed % 3]
    book = [row | {"standing": random.choice(product["states"])} for row in book]
    closing_book, exits, expected = [], [], Counter()
    for row in book:
        policy, count = plain(run, row), row["count"]
        expected["opening"] += count * policy.reserve()
        for place, chance in policy.places()[months].items():
            expected["held"] += count * chance * policy.reserve(months, place)
            expected[row["standing"], place.state] += count * chance
        place, t, cause = live(policy, months, random)
        if place:
            expected["kept"] += count * policy.reserve(months, place)
            clock = policy.value("months_in_state", months, place.entered)
            now = {
                "standing": place.state,
                "claim_months": clock,
                "duration_months": policy.duration + months,
            }
            closing_book.append(row | now)
        elif count:
            exits.append((row["policy_id"], later(run["valuation_date"], t + 1), cause))
    closing = run | {"valuation_date": later(run["valuation_date"], months)}
    closing_book.append(book[0] | {"policy_id": "NEW", "count": 0})
    pd.DataFrame(exits, columns=["policy_id", "date", "cause"]).to_csv(tmp_path / "exits.csv", index=False)
    inputs = MovementInputs(
        save(tmp_path / "was", run, book),
        save(tmp_path / "now", closing, closing_book),
        tmp_path / "exits.csv",
    )
    steps = run_movement(inputs, Job(Workers(1)), out=tmp_path / "out", overwrite=True).summary["steps"]

    found = {
        "opening": steps["opening"],
        "held": steps["opening"] + steps["expected_cash_flows"] + steps["unwind"],
    }
    found["kept"] = (
        found["held"] + steps["mortality_experience"] + steps["lapse_experience"] + steps["other_exits"]
    )
    if len(product["states"]) > 1:
        changes = pd.read_csv(tmp_path / "out" / "state_changes.csv")
        found |= {(row.opening_state, row.closing_state): row.expected for row in changes.itertuples()}
    assert found == pytest.approx({name: expected[name] for name in found}, rel=1e-9, abs=1e-6)
    assert [steps["data_changes"], steps["unexplained"]] == pytest.approx([0, 0], abs=1e-6)
    assert pd.read_csv(tmp_path / "out" / "changed.csv").empty
    reserves = [row["count"] * plain(closing, row).reserve() for row in closing_book]
    assert steps["closing"] == pytest.approx(sum(reserves), rel=1e-9, abs=1e-6)
