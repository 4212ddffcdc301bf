"""Each year of capital.csv, against the aged book under ordinary stresses, and against the plain interpreter."""

import datetime
from collections import defaultdict
from random import Random

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from tests.plain_interpreter import PlainPolicy, Rejected, number
from tests.random_definitions import LAW, plain, random_run, save
from tests.seeds import seeds
from valuation.capital import recursion

STRESSES = {
    "mortality": {"mortality": 1.15, "only_increases": True},
    "longevity": {"mortality": 0.8, "only_increases": True},
    "catastrophe": {"mortality_addition": 0.0015, "only_increases": True},
    "lapse_up": {"lapse": 1.5, "only_increases": True},
    "lapse_down": {"lapse": 0.5, "lapse_most_fall": 0.2, "only_increases": True},
    "mass_lapse": {"mass_lapse": 0.4, "group_pension_mass_lapse": 0.7, "only_increases": True},
    "disability": {"decrements": 1.25, "decrements_first_year": 1.35, "recovery": 0.8},
    "expense": {"expenses": 1.1, "expense_inflation": 0.01},
    "revision": {"revision": 1.03},
}
FORWARDS = [0.02, 0.05, -0.005, 0.03, 0.04, 0.025]
INCOME = {
    "type": "custom",
    "states": ["well", "sick"],
    "opening_state": "'well' if blank(claim_months) else 'sick'",
    "opening_months_in_state": "0 if blank(claim_months) else claim_months",
    "open_to_revision": True,
    "moves": [
        {"name": "death", "yearly": "mortality"},
        {"name": "lapse", "from": "well", "yearly": 0.08},
        {"name": "disability", "from": "well", "to": "sick", "yearly": "0.02 + age / 1000"},
        {"name": "recovery", "from": "sick", "to": "well", "yearly": "0.7 if months_in_state < 9 else 0.2"},
    ],
    "payments": {
        "premiums": {"kind": "premium", "while": "well", "amount": "annual_premium / 12"},
        "income": {
            "kind": "other_benefit",
            "while": "sick",
            "amount": "sum_assured / 120 * (months_in_state >= 3)",
        },
    },
}


def run_in(year):
    """The run file as it would stand so many years on."""

    def expenses(inflation):
        return {
            "maintenance": 60 * (1 + inflation) ** year,
            "claim": 300 * (1 + inflation) ** year,
            "inflation": inflation,
        }

    products = {
        "TERM": {
            "type": "term",
            "premium_frequency": 12,
            "lapse_rates": [0.7, 0.45, 0.1],
            "expenses": expenses(0.03),
        },
        "ILL": {
            "type": "term",
            "death_timing": "end_of_year",
            "lapse_rates": 0.06,
            "decrements": {"illness": {"table": {"law": "gompertz", "b": 1e-4, "c": 1.09}, "benefit": 0.5}},
            "expenses": expenses(0.0),
        },
        "SAVE": {
            "type": "endowment",
            "lapse_rates": 0.5,
            "lapse_timing": "end_of_year",
            "surrender_values": "0.9 * policy_year / term",
            "group_pension_fund": True,
            "expenses": expenses(0.02) | {"renewal_commission": 0.05},
        },
        "PENSION": {
            "type": "annuity",
            "annuity_frequency": 12,
            "annuity_timing": "arrears",
            "arrears_due_now": "paid",
            "open_to_revision": True,
        },
        "UNITS": {
            "type": "endowment",
            "premium_frequency": 12,
            "lapse_rates": 0.1,
            "unit_linked": {"fund_growth": 0.03, "management_charge": 0.012, "surrender_penalty": 0.02},
            "expenses": expenses(0.025),
        },
        "INCOME": INCOME,
    }
    return {
        "valuation_date": datetime.date(2026 + year, 12, 31),
        "policies": {"future_issues": "value"},
        "mortality": {"tables": [{"table": LAW}]},
        "interest": {"model": "yearly", "rates": FORWARDS[year:]},
        "products": products,
        "reinsurance": {
            "surplus": {
                "retention": 60_000,
                "share": 0.8,
                "premium_rate": "1.2 * mortality",
                "commission": 0.1,
            },
            "quota": {
                "where": {"product": ["SAVE", "PENSION", "INCOME"]},
                "share": 0.3,
                "original_terms": True,
            },
        },
    }


def random_book(seed):
    """With an even seed, policies come in threes that differ only in their amounts."""
    random, book = Random(seed), []
    for index, product in enumerate(list(run_in(0)["products"]) * 6):
        terms = Random(f"{seed} {product} {index // 18}") if seed % 2 == 0 else random
        term, assured = terms.randint(3, 6), random.randrange(70_000, 200_000)
        premium = {"SAVE": 1 / term, "UNITS": 0.1, "PENSION": 0}.get(product, 0.008) * random.uniform(
            0.3, 1.7
        )
        book.append(
            {
                "policy_id": str(index),
                "product": product,
                "issue_age": terms.randint(40, 70),
                "duration_months": terms.choice([0, 12, -15, *terms.choices(range(30), k=4)]),
                "term": term,
                "sum_assured": assured,
                "annual_premium": assured * premium,
                "fund_value": 0.0 if product == "UNITS" else None,
                "claim_months": terms.choice([None, 2, 20]) if product == "INCOME" else None,
                "count": random.choice([1, 2.5]),
            }
        )
        if product == "UNITS" and book[-1]["duration_months"] > 0:
            book[-1]["fund_value"] = assured * random.uniform(0.1, 1.2)
    return book


def aged(policy, year, in_force):
    """A row for each state and clock that the policy may then be in."""
    t, later = 12 * year, policy | {"duration_months": policy["duration_months"] + 12 * year}
    if later["duration_months"] > 12 * policy["term"]:
        return []
    if later["duration_months"] <= 0:
        return [later]
    start = max(-policy["duration_months"], 0)
    if policy["product"] == "INCOME":
        rows = defaultdict(float)
        for place, chance in plain(run_in(0), policy).places()[t].items():
            clock = (
                (policy["claim_months"] or 0) + t - start if place.entered is None else t - 1 - place.entered
            )
            rows[clock if place.state == "sick" else None] += chance * policy["count"]
        return [later | {"claim_months": clock, "count": count} for clock, count in rows.items()]
    for _ in range(start, t) if policy["product"] == "UNITS" else ():
        later["fund_value"] = (later["fund_value"] + policy["annual_premium"] / 12) * 0.999 * 1.03 ** (1 / 12)
    return [later | {"count": in_force[policy["policy_id"], year + 1]}]


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_each_year_is_a_fresh_valuation_of_the_aged_book(tmp_path, seed):
    book = random_book(seed)
    found, by_policy = (
        value_frame(pd.DataFrame(book), save(tmp_path, run_in(0) | sections))
        for sections in ({"capital": {}}, {"report": {"group_by": "policy_id"}})
    )
    in_force = by_policy.tables["group_cashflows.csv"].set_index(["policy_id", "year"])["in_force"]
    gross, net = found.tables["gross_capital.csv"], found.tables["capital.csv"]
    assert (gross.loc[:2, list(STRESSES)] > 0).all(axis=None)
    for year in range(5):
        rows = pd.DataFrame([row for policy in book for row in aged(policy, year, in_force)])
        rows["policy_id"] = rows.index.astype(str)
        fresh = value_frame(rows, save(tmp_path, run_in(year) | {"stresses": STRESSES}))
        assert fresh.summary["rows"]["valued"] == len(rows)
        for name, stress in fresh.summary["stresses"].items():
            for table, change in ((gross, stress["change"]), (net, stress["net"]["change"])):
                assert table.loc[year, name] == pytest.approx(max(change, 0), rel=1e-8, abs=1e-6), (
                    year,
                    name,
                )
        flows = fresh.tables["group_cashflows.csv"].query("year == 1").set_index("product")
        others = fresh.groups.query("product != 'UNITS'")
        volumes = (
            others["reserve"].sum(),
            flows["premiums"].drop("UNITS", errors="ignore").sum(),
            flows["expenses"].get("UNITS", 0),
        )
        np.testing.assert_allclose(net.filter(like="operational_").loc[year], volumes, rtol=1e-9)
        basic = max(0.04 * volumes[1], 0.0045 * volumes[0])
        assert net.loc[year, "operational"] == pytest.approx(
            min(0.3 * net.loc[year, "life"], basic) + volumes[2] / 4
        )


class ShockedFrom(PlainPolicy):
    """Under the standard formula's shock of one name, from the month `since`."""

    shock, since = None, 0

    def rate(self, move, t, place):
        rate, cause = super().rate(move, t, place), move.get("cause", move["name"])
        inception = 1.35 if t < self.since + 12 else 1.25
        shocked = {
            ("mortality", "death"): rate * 1.15,
            ("longevity", "death"): rate * 0.8,
            ("lapse_up", "lapse"): rate * 1.5,
            ("lapse_down", "lapse"): max(rate * 0.5, rate - 0.2),
            ("disability", "disability"): rate * inception,
            ("disability", "recovery"): rate * 0.8,
        }.get((self.shock, cause), rate)
        return shocked if "force" in move else 1.0 if cause == "death" and rate == 1 else min(shocked, 1.0)

    def pay(self, t, place, **when):
        paid = []
        for name, time, amount in super().pay(t, place, **when):
            payment = self.payments[name]
            keys = payment.get("stressed_by", ["expenses", "expense_inflation"]) * (
                payment["kind"] == "expense"
            )
            if self.shock == "expense":
                growth = 1 + 0.01 * ("expense_inflation" in keys) / (1 + number(payment.get("inflation", 0)))
                amount *= (1.1 if "expenses" in keys else 1) * growth ** ((time - self.since) / 12)
            if time > self.since or payment.get("due_now") != "paid":
                paid.append((name, time, amount))
        return tuple(paid)


def plain_costs(run, policy):
    costs, places = defaultdict(float), plain(run, policy).places()
    for t in range(0, len(places), 12):
        reserves = {}
        for shock in (None, "mortality", "longevity", "lapse_up", "lapse_down", "disability", "expense"):
            shocked = plain(run, policy, kind=ShockedFrom)
            shocked.shock, shocked.since = shock, t
            reserves[shock] = np.array([shocked.reserve(t, place) for place in places[t]])
            rises = reserves[shock] - reserves[None]
            rises = rises if shock in ("disability", "expense") else np.maximum(rises, 0)
            costs[shock, t // 12] = policy["count"] * rises @ list(places[t].values())
    return costs


@pytest.mark.parametrize("seed", seeds(12, quick=3))
def test_random_definitions_agree_with_the_plain_interpreter(tmp_path, monkeypatch, seed):
    if seed % 2:  # so short a record that most months are projected again
        monkeypatch.setattr(recursion, "_MOST_ROWS", 1)
    run, book = random_run(seed, size=3, without=["flaws"])
    if seed % 3 == 0:  # so that they share cells
        book += [
            row | {"policy_id": f"{row['policy_id']}{n}", "annual_premium": n}
            for row in book
            for n in (1, 5000)
        ]
    run = {key: value for key, value in run.items() if key not in ("distribution", "stresses")} | {
        "capital": {}
    }
    expected, kept = defaultdict(float), []
    for policy in book:
        try:
            costs = plain_costs(run, policy) if plain(run, policy).months_left >= 0 else {}
        except Rejected:
            continue
        kept.append(policy)
        for key, cost in costs.items():
            expected[key] += cost
    found = value_frame(pd.DataFrame(kept), save(tmp_path, run)).tables["capital.csv"]
    assert expected
    for (shock, year), cost in expected.items():
        if shock:
            assert found.loc[year, shock] == pytest.approx(max(cost, 0), rel=1e-8, abs=1e-6), (shock, year)
