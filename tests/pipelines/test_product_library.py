"""Each definition of the library, against a recursion written out for that product alone."""

import math
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from tests.runs import printed, standard_ultimate_rates, write_run

V = 1.05 ** (-1 / 12)
AGE = 52
RATES = standard_ultimate_rates(AGE)


def dies(month, loading=1.0, extra=0.0):
    rate = min(RATES[month // 12] * loading + extra, 1)
    return rate / 12 / (1 - rate * (month % 12) / 12)


def monthly(rate):
    return 1 - (1 - rate) ** (1 / 12)


def reserve(policy, month_of, state, months, initial=250, upkeep=48, at_end=lambda state: 0):
    """`month_of(month, state)` gives the outgo now, and in turn each move's chance, payment and next state.

    A next state of None ends the policy. The last move has a chance of 1, and takes all who are left.
    """
    start, value, chances = policy["duration_months"], 0.0, {state: 1.0}
    for t, month in enumerate(range(start, months)):
        following = {}
        for state, chance in chances.items():
            now, moves = month_of(month, state)
            value += V**t * chance * (now + initial * (month == 0) + upkeep / 12 * 1.025 ** (t / 12))
            for rate, paid, reached in moves:
                value += V ** (t + 1) * chance * rate * paid
                if reached is not None and chance * rate:
                    following[reached] = following.get(reached, 0) + chance * rate
                chance *= 1 - rate
        chances = following
    return value + V ** (months - start) * sum(chance * at_end(state) for state, chance in chances.items())


def indexed_term(p):
    def month_of(month, _):
        rises = month // 12 - p["duration_months"] // 12
        lapse = 0.10 if month < 24 else 0.07 if month < 60 else 0.05
        moves = [(dies(month), p["sum_assured"] * 1.03**rises, None), (monthly(lapse), 0, None), (1, 0, 0)]
        return -p["annual_premium"] / 12 * 1.045**rises, moves

    return reserve(p, month_of, 0, 120)


def renewable_term(p):
    def month_of(month, _):
        first = month < 120
        premium = p["annual_premium"] if first else p["sum_assured"] * (14 + 18 * 2 / 10) / 1000  # at 62
        death = dies(month, 1 if first else 1.5), p["sum_assured"], None
        return -premium * (month % 12 == 0), [
            death,
            (monthly(0.06), 0, None),
            (0.6 * (month == 119), 0, None),
            (1, 0, 0),
        ]

    return reserve(p, month_of, 0, 12 * 18)


def return_of_premiums(p):
    def month_of(month, _):
        share = [0, 0, 0.06, 0.18, 0.3, 0.42, 0.54, 0.66, 0.78, 0.9][month // 12]
        lapse = monthly(0.08 if month < 60 else 0.02), share * (month + 1) * p["annual_premium"] / 12, None
        return -p["annual_premium"] / 12, [(dies(month), p["sum_assured"], None), lapse, (1, 0, 0)]

    return reserve(p, month_of, 0, 120, at_end=lambda _: 10 * p["annual_premium"])


def family_income(p):
    def month_of(month, is_dead):
        income = p["sum_assured"] / 12
        if is_dead:
            return 0, [(1, income, True)]
        return -p["annual_premium"] / 12, [
            (dies(month), income, True),
            (monthly(0.06), 0, None),
            (1, 0, False),
        ]

    return reserve(p, month_of, p["in_claim"] == "Y", 120)


def waiver_of_premium(p):
    def month_of(month, ill):
        premium, cover = p["annual_premium"] / 12, p["sum_assured"]
        if ill == "no":
            falls_ill = monthly(0.004 * 1.05 ** (AGE + month // 12 - 40)), 0, 0
            return -premium, [(dies(month), cover, None), (monthly(0.06), 0, None), falls_ill, (1, 0, "no")]
        recovers = monthly(0.5 if ill < 24 else 0.1), 0, "no"
        return -premium * (ill < 6), [(dies(month, extra=0.02), cover, None), recovers, (1, 0, ill + 1)]

    return reserve(p, month_of, p.get("claim_months", "no"), 120)


def paid_up_whole_life(p):
    def month_of(month, reduced):
        if reduced != "no":
            return 0, [(dies(month), reduced, None), (1, 0, reduced)]
        stops = (
            (monthly(0.08), 0, None)
            if month < 24
            else (monthly(0.04), 0, p["sum_assured"] * (month + 1) / 96)
        )
        moves = [(dies(month), p["sum_assured"], None), *[stops] * (month < 96), (1, 0, "no")]
        return -p["annual_premium"] / 12 * (month < 96), moves

    return reserve(p, month_of, p.get("paid_up_sum", "no"), 12 * len(RATES), initial=300)


def income_protection(p):
    def month_of(month, ill):
        if ill == "no":
            rate = 0.009 + 0.021 * (AGE + month // 12 - 45) / 20
            falls_ill = monthly(rate), 400 * 1.025 ** ((month - p["duration_months"] + 1) / 12), 0
            return -p["annual_premium"] / 12, [
                (dies(month), 0, None),
                (monthly(0.07), 0, None),
                falls_ill,
                (1, 0, "no"),
            ]
        recovery, extra = (0.55, 0.03) if ill < 12 else (0.25, 0.02) if ill < 36 else (0.06, 0.01)
        now = p["sum_assured"] * 1.03 ** (ill // 12) if ill >= p["deferred_months"] else -p["annual_premium"]
        return now / 12, [(dies(month, extra=extra), 0, None), (monthly(recovery), 0, "no"), (1, 0, ill + 1)]

    return reserve(p, month_of, p.get("claim_months", "no"), 120, initial=300, upkeep=54)


def long_term_care(p):
    @cache
    def month_of(month, state):
        (place, ill), incidence = state, 0.003 * 1.12 ** (min(AGE + month // 12, 100) - 65)
        later = min(ill + 1, 63) * (place != "active")
        forces = {
            "active": {None: 0.02, ("home", 0): 0.7 * incidence, ("nursing", 0): 0.3 * incidence},
            "home": {("active", 0): 0.1, ("nursing", later): 0.25},
            "nursing": {},
        }[place]
        total, left = sum(forces.values()), 1.0
        moves = [(dies(month, extra=0.15 * (place != "active")), 0, None)]
        for reached, force in forces.items():
            chance = (1 - math.exp(-total / 12)) * force / total
            moves.append((chance / left, 0, reached))
            left -= chance
        paid = p["sum_assured"] * (3 <= ill < 63)
        now = {"active": -p["annual_premium"], "home": paid / 2, "nursing": paid}[place]
        return now / 12, [*moves, (1, 0, (place, later))]

    state = p.get("care", "active"), p.get("claim_months", 0)
    return reserve(p, month_of, state, 12 * len(RATES), initial=400, upkeep=60)


def universal_life(p):
    def month_of(month, account):
        premium = p["annual_premium"] / 12
        account += 0.94 * premium
        benefit = max(p["sum_assured"], 1.05 * account)
        account -= (
            8
            + (benefit - account) * np.interp(AGE + month // 12, [50, 65, 80, 100], [3, 10, 50, 350]) / 12000
        )
        account *= 1.035 ** (1 / 12)
        lapse = monthly(0.04), max(account - p["sum_assured"] * max(120 - month, 0) / 6000, 0), None
        return -0.98 * premium, [(dies(month), benefit, None), (account < 0, 0, None), lapse, (1, 0, account)]

    return reserve(
        p, month_of, p["fund_value"], 12 * 48, initial=500, upkeep=72, at_end=lambda account: account
    )


def refund_annuity(p):
    def month_of(month, _):
        instalment, price = p["sum_assured"] / 12, p["annual_premium"]
        refund = max(price - instalment * (month + 1), 0)
        return instalment - price * (month == 0), [(dies(month), refund, None), (1, 0, 0)]

    return reserve(p, month_of, 0, 12 * len(RATES), initial=500, upkeep=36)


def deferred_pension(p):
    def month_of(month, amount):
        if month >= 96:
            return amount / 12, [(dies(month), 0, None), (1, 0, amount)]
        fund = (amount + 0.97 * p["annual_premium"] / 12) * 1.03 ** (1 / 12)
        goes_on = (1, fund / 4, 0.75 * fund * 0.054) if month == 95 else (1, 0, fund)  # at 60
        return -p["annual_premium"] / 12, [(dies(month), fund, None), (monthly(0.03), fund, None), goes_on]

    return reserve(p, month_of, p.get("fund_value", p.get("sum_assured")), 12 * len(RATES), initial=300)


COVER = {"sum_assured": 50_000, "annual_premium": 600}
TERM = COVER | {"term": 10}
SAVING = {"deferment": 8, "annual_premium": 2400}
# The first of each is about to be issued, and the others have been in force for 41 months unless they say.
CASES = {
    indexed_term: [TERM, TERM],
    renewable_term: [TERM, TERM, TERM | {"duration_months": 130}],
    return_of_premiums: [TERM, TERM],
    family_income: [TERM | {"in_claim": "N"}, TERM | {"in_claim": "Y"}],
    waiver_of_premium: [TERM, TERM | {"claim_months": 4}],
    paid_up_whole_life: [COVER | {"premium_term": 8}, COVER | {"premium_term": 8, "paid_up_sum": 14_000}],
    income_protection: [TERM | {"deferred_months": 3}, TERM | {"deferred_months": 12, "claim_months": 7}],
    long_term_care: [COVER, COVER | {"care": "home", "claim_months": 20}],
    universal_life: [COVER | {"fund_value": 0}, COVER | {"fund_value": 30_000}],
    refund_annuity: [{"sum_assured": 1000, "annual_premium": 18_000}] * 2,
    deferred_pension: [
        SAVING | {"fund_value": 0},
        SAVING | {"fund_value": 9000},
        {"deferment": 8, "sum_assured": 900, "duration_months": 96},
    ],
}


def test_the_library_is_all_tested():
    listed = re.findall(r"^([a-z_]+)  ", printed("products", "list"), re.MULTILINE)
    assert sorted(listed) == sorted(each.__name__ for each in CASES)


@pytest.mark.parametrize("calculation", CASES)
def test_a_definition_has_no_warning_and_gives_the_reserves_of_its_own_recursion(tmp_path, calculation):
    name = calculation.__name__
    policies = [
        {"policy_id": row, "product": name, "issue_age": AGE, "duration_months": 41 * (row > 0)} | policy
        for row, policy in enumerate(CASES[calculation])
    ]
    book, text = pd.DataFrame(policies), printed("products", "show", name)
    stated = text[text.index("# Columns") : text.index("# Every figure is illustrative")]
    assert [column for column in book.columns[4:] if column not in stated] == []

    run_file = write_run(tmp_path, book, text)
    assert "Warning" not in printed("check", run_file)
    expected = [calculation(policy) for policy in policies]
    assert value_frame(book, run_file).policies["reserve"].tolist() == pytest.approx(expected, rel=1e-9)
