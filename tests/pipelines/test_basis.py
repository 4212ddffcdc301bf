"""Run-file settings, through the whole pipeline, against the plain one-policy loop."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from schemas import InputError
from tests.plain_loop import Policy, Wording, by_year, monthly, net_outgo, outcomes
from tests.runs import standard_ultimate_rates, write_run
from valuation.products.built_in import Decrement, Expenses, Fund, Product

ROW = {"issue_age": 60, "duration_months": 29, "term": 6, "sum_assured": 50_000, "annual_premium": 7_000}
SAVER = Product(
    "endowment",
    lapse_rates=[0.1, 0.05],
    surrender_values=[0, 0.1, 0.3],
    expenses=Expenses(
        initial=200, initial_commission=0.3, renewal_commission=0.02, maintenance=50, claim=80, inflation=0.03
    ),
)
SAVER_SECTION = """
[products.P]
type = "endowment"
lapse_rates = [0.1, 0.05]
surrender_values = [0, 0.1, 0.3]
expenses.initial = 200
expenses.initial_commission = 0.3
expenses.renewal_commission = 0.02
expenses.maintenance = 50
expenses.claim = 80
expenses.inflation = 0.03
"""


def flat(rate):
    return lambda times: (1 + rate) ** -times


def looped(product, rates=None, discount=None, **changes):
    fields = {name: value for name, value in (ROW | changes).items() if name != "issue_age"}
    chances, flows = outcomes(Policy(rates or standard_ultimate_rates(60), **fields), product)
    expected = chances @ net_outgo(flows)
    return expected @ (discount or flat(0.05))(np.arange(len(expected)) / 12)


def valued(tmp_path, more, rows=({},), **parts):
    policies = pd.DataFrame([{"policy_id": str(n), "product": "P"} | ROW | row for n, row in enumerate(rows)])
    return value_frame(policies, write_run(tmp_path, more=more, **parts))


def test_shift_multiplier_factor_selection_and_improvement_by_year(tmp_path):
    ages = range(50, 70)
    lines = "".join(f"{age},{age / 4000},{age / 3000},{age / 2000}\n" for age in ages)
    (tmp_path / "table.csv").write_text("age,select_1,select_2,qx\n" + lines)
    scale = "".join(f"{age},0.01,{age / 3000},0.03\n" for age in range(50, 61))
    (tmp_path / "scale.csv").write_text("age,2025,2026,2027\n" + scale)
    entry = '"table.csv"\nage_shift = -2\nmultiplier = 0.8\nimprovement = { scale = "scale.csv", base_year = 2023 }'
    durations = [0, 1, 12, 13, 29]
    rows = [{"duration_months": months, "mortality_factor": 1.5} for months in durations]
    found = valued(tmp_path, SAVER_SECTION, rows, table=entry).policies["reserve"]

    for reserve, months, issue_year in zip(found, durations, [2027, 2026, 2026, 2025, 2024], strict=True):
        rates = []
        for year, rate in enumerate([58 / 4000, 58 / 3000, *(age / 2000 for age in range(60, 64))]):
            for calendar in range(2024, issue_year + year + 1):
                rate *= 1 - (
                    0.01 if calendar <= 2025 else min(58 + year, 60) / 3000 if calendar == 2026 else 0.03
                )
            rates.append(rate * 0.8 * 1.5)
        assert reserve == pytest.approx(looped(SAVER, rates, duration_months=months), rel=1e-11)


@pytest.mark.parametrize(
    ("law", "integral"),
    [
        ('law = "gompertz", b = 3e-5, c = 1.1', lambda x: 3e-5 * 1.1**x / np.log(1.1)),
        ('law = "weibull", k = 1e-9, beta = 4', lambda x: 1e-9 * x**5 / 5),
        ('law = "exponential", mu = 0.02', lambda x: 0.02 * x),
    ],
)
def test_each_law_gives_the_force_of_mortality(tmp_path, law, integral):
    rates = [1 - np.exp(integral(age) - integral(age + 1)) for age in range(60, 66)]
    found = valued(tmp_path, SAVER_SECTION, table=f"{{ {law} }}").summary["totals"]["reserve"]
    assert found == pytest.approx(looped(SAVER, rates), rel=1e-11)


def test_a_decrement_has_its_own_table_and_stops_at_an_age(tmp_path):
    more = (
        SAVER_SECTION
        + 'decrements.illness = { table = { law = "exponential", mu = 0.05 }, benefit = 0.5, until_age = 64 }'
    )
    product = replace(SAVER, decrements=[Decrement("illness", 0.5)])
    expected = looped(product, other_rates=[[1 - np.exp(-0.05)] * 4 + [0, 0]])
    result = valued(tmp_path, more, [{"mortality_factor": 1.0}])
    assert result.summary["totals"]["reserve"] == pytest.approx(expected, rel=1e-11)
    assert result.cashflows["other_benefits"].sum() > 0


def test_each_of_two_lives_is_on_its_own_table_and_last_survivor_is_x_plus_y_less_joint(tmp_path):
    more = "".join(
        f'[products.{lives}]\ntype = "whole_life"\nlives = "{lives}"\nlapse_rates = 0.02\nsurrender_values = 0.1\n'
        for lives in ("single", "first_death", "last_survivor")
    )
    more += '[[mortality.tables]]\nwhere = { smoker = "Y" }\ntable = "soa:3287"\n'
    more += '[[mortality.tables]]\ntable = "soa:3288"'
    both = {"smoker": "Y", "issue_age_2": 55, "smoker_2": "N"}
    singles = [{"product": "single", "smoker": "Y"}, {"product": "single", "smoker": "N", "issue_age": 55}]
    rows = [*singles, both | {"product": "first_death"}, both | {"product": "last_survivor"}]
    rows.append(both | {"product": "last_survivor", "life_status": "dead"})
    x, y, joint, last, widowed = valued(tmp_path, more, rows, table=None).policies["reserve"]
    assert last == pytest.approx(x + y - joint, rel=1e-12)
    assert widowed == pytest.approx(y, rel=1e-12)


@pytest.mark.parametrize("method", ["simple", "compound"])
def test_zero_bonuses_give_the_non_profit_value(tmp_path, method):
    more = SAVER_SECTION + f'with_profits = {{ method = "{method}", bonus_rate = 0 }}'
    assert valued(tmp_path, more, [{"declared_bonus": 0}]).policies["reserve"][0] == pytest.approx(
        looped(SAVER), rel=1e-11
    )


def test_an_accumulating_account_grows_at_both_rates(tmp_path):
    more = '[products.P]\ntype = "endowment"\naccumulating = { guaranteed_rate = 0.01, '
    more += "bonus_rate = 0.02, terminal_bonus = 0.1 }"
    row = {"duration_months": 48, "fund_value": 1000, "annual_premium": 100}
    result = valued(tmp_path, more, [row], table='{ law = "exponential", mu = 0 }')
    growth = 1.01 * 1.02
    assert result.cashflows["survival_benefits"].iloc[24] == pytest.approx(
        (1100 * growth + 100) * growth * 1.1
    )


def test_the_non_unit_reserve_zeroises_future_negative_cash_flows(tmp_path):
    more = """
[products.P]
type = "endowment"
lapse_rates = 0.1
expenses = { maintenance = 300, claim = 50 }
unit_linked = { fund_growth = 0.03, allocation = 0.97, management_charge = 0.01, surrender_penalty = 0.02 }
"""
    fund = Fund([0.03], allocation=[0.97], management_charge=[0.01], surrender_penalty=[0.02])
    product = Product("endowment", lapse_rates=[0.1], expenses=Expenses(maintenance=300, claim=50), fund=fund)
    rates = standard_ultimate_rates(60)
    wording = Wording(Policy(rates, 50_000, 7_000, 29, 6, fund_value=15_000), product)
    reserve, lapse = 50.0, 1 - 0.9 ** (1 / 12)
    for month in range(71, 28, -1):
        units, dies = wording.opening[month + 1], monthly(by_year(rates, month // 12), month, "udd")
        income = wording.premium(month) + wording.opening[month] - wording.charged[month] - 25
        at_end = dies * (max(50_000 - units, 0) + 50) + (1 - dies) * (
            lapse * -0.02 * units + (1 - lapse) * reserve
        )
        reserve = max(at_end / 1.05 ** (1 / 12) - income, 0)

    found = valued(tmp_path, more, [{"fund_value": 15_000, "count": 2}]).policies.iloc[0]
    assert reserve > 0
    assert (found.unit_reserve, found.non_unit_reserve) == pytest.approx((30_000, 2 * reserve), rel=1e-11)
    assert found.reserve == pytest.approx(2 * looped(product, fund_value=15_000), rel=1e-11)


@pytest.mark.parametrize("timing", ["end_of_year", "immediate"])
@pytest.mark.parametrize("frequency", [0, 1, 12])
def test_premiums_and_the_net_reserve(tmp_path, timing, frequency):
    def pricing(times):
        return np.exp(-0.04 * times + 0.1**2 * times / 2) * np.exp(-0.02 * np.maximum(times - 1, 0))

    more = (
        SAVER_SECTION + f'death_timing = "{timing}"\npremium_frequency = {frequency}\nprofit_loading = 0.05\n'
    )
    more += 'benefit = "increasing"\nsum_assured_at = "valuation"\n'
    more += '[pricing]\nmodel = "normal"\nmu = [0.04, 0.06]\nsigma = 0.1'
    result = valued(tmp_path, more, [{"count": 3, "sum_assured": 150_000}])
    found = result.policies.iloc[0]

    gross = replace(SAVER, death_timing=timing, benefit="increasing")
    net = Product("endowment", death_timing=timing, benefit="increasing")
    new = {"discount": pricing, "duration_months": 0, "premium_frequency": frequency}
    assert looped(net, annual_premium=found.net_premium, **new) == pytest.approx(0, abs=1e-6)
    premiums = -looped(
        replace(gross, expenses=Expenses()), sum_assured=0, annual_premium=found.office_premium, **new
    )
    assert looped(gross, annual_premium=found.office_premium, **new) == pytest.approx(
        -0.05 * premiums, rel=1e-9
    )
    later = {
        "discount": lambda times: pricing(times + 29 / 12) / pricing(29 / 12),
        "premium_frequency": frequency,
    }
    assert found.net_reserve == pytest.approx(
        3 * looped(net, annual_premium=found.net_premium, **later), rel=1e-10
    )
    assert result.summary["totals"]["office_premium"] == pytest.approx(3 * found.office_premium)


def test_an_office_premium_with_no_solution_is_refused(tmp_path):
    more = '[products.P]\ntype = "term"\nexpenses = { initial_commission = 1.2 }\n[pricing]\nmodel = "flat"\nrate = 0.0'
    with pytest.raises(InputError, match=r"products.P, policy 1: .*120.0%.*less than 100%"):
        valued(tmp_path, more, [{}, {"term": 1, "duration_months": 3}])


def test_each_stress_equals_the_changed_basis(tmp_path):
    rates, costs = standard_ultimate_rates(60), SAVER.expenses
    dearer = replace(costs, initial=220, maintenance=55, claim=88, inflation=0.04)
    base = looped(SAVER, duration_months=24)
    expected = {
        "mortality = 1.15": {"rates": standard_ultimate_rates(60, 1.15)},
        "mortality_addition = 0.01": {
            "rates": [rate + 0.01 * (year == 2) for year, rate in enumerate(rates)]
        },
        "lapse = 1.5": {"product": replace(SAVER, lapse_rates=[0.15, 0.075])},
        "expenses = 1.1\nexpense_inflation = 0.01": {"product": replace(SAVER, expenses=dearer)},
        "interest_shift = -0.01": {"discount": flat(0.04)},
        'interest = { model = "flat", rate = 0.02 }\ninterest_shift = 0.01': {"discount": flat(0.03)},
        "interest_shift = 0.01\nlapse = 0": {
            "discount": flat(0.06),
            "product": replace(SAVER, lapse_rates=[0]),
        },
    }
    expected = {
        keys: looped(**{"product": SAVER} | changes, duration_months=24) for keys, changes in expected.items()
    }
    expected["mass_lapse = 0.4"] = 0.6 * base + 0.4 * 0.3 * 50_000
    more = SAVER_SECTION + "".join(f"[stresses.s{n}]\n{keys}\n" for n, keys in enumerate(expected))
    found = valued(tmp_path, more, [{"duration_months": 24}]).summary["stresses"]
    for stress, reserve in zip(found.values(), expected.values(), strict=True):
        assert stress == pytest.approx({"reserve": reserve, "change": reserve - base}, rel=1e-9)


MIXED = [
    {"product": "term", "annual_premium": 2000, "area": "north", "surrender_value": 10},
    {"product": "term", "annual_premium": 0, "area": "north", "count": 2},
    {"product": "annuity", "term": 0, "sum_assured": 1000, "area": "south", "surrender_value": None},
]


def test_a_stress_can_apply_only_where_it_raises_the_reserve_and_is_kept_by_group(tmp_path):
    more = "[stresses.up]\nmortality = 2\nonly_increases = true\n"
    more += '[stresses.run]\nmass_lapse = 1\n[report]\ngroup_by = "area"'
    result = valued(tmp_path, more, MIXED)
    base = result.policies["reserve"]
    heavier = valued(tmp_path, "", [row | {"mortality_factor": 2} for row in MIXED]).policies["reserve"]
    stresses = result.tables["stresses.csv"].set_index(["stress", "area"])["reserve"]
    assert heavier[2] < base[2]
    assert stresses["up"].tolist() == pytest.approx([heavier[0] + heavier[1], base[2]])
    assert stresses["run"].tolist() == pytest.approx([10, base[2]])


@pytest.mark.parametrize(("floor", "least"), [("zero", 0), ("surrender_value", 10)])
def test_the_floor_by_policy_and_by_group(tmp_path, floor, least):
    more = f'[report]\ngroup_by = ["area"]\n[reserve]\nfloor = "{floor}"\n'
    by_policy = valued(tmp_path, more, MIXED)
    first, second, third = by_policy.policies["reserve"]
    assert first + second < 0 < second
    assert by_policy.policies["floored_reserve"].tolist() == [least, second, third]
    totals = valued(tmp_path, more + 'floor_by = "group"', MIXED).summary["totals"]
    assert (totals["reserve"], totals["floored_reserve"]) == pytest.approx(
        (first + second + third, least + third)
    )


def test_duration_and_convexity_are_the_slope_and_curve_of_the_reserve(tmp_path):
    low, base, high = (looped(SAVER, discount=flat(0.05 + shift)) for shift in (-1e-4, 0, 1e-4))
    found = valued(tmp_path, SAVER_SECTION).summary["interest_sensitivity"]
    assert found["duration"] == pytest.approx((low - high) / 2e-4 / base, rel=1e-6)
    assert found["convexity"] == pytest.approx((low - 2 * base + high) / 1e-8 / base, rel=1e-5)


def test_groups_on_any_columns_add_up_with_their_yearly_cash_flows(tmp_path):
    result = valued(tmp_path, '[report]\ngroup_by = ["area", "term", "count"]', MIXED)
    assert result.groups[["area", "term", "by_count"]].to_numpy().tolist() == [
        ["north", "6", "2"],
        ["north", "6", ""],
        ["south", "0", ""],
    ]
    assert result.groups["reserve"].tolist() == result.policies["reserve"][[1, 0, 2]].tolist()
    yearly = result.tables["group_cashflows.csv"].groupby("year")["net_outgo"].sum()
    assert yearly.tolist() == pytest.approx(
        result.cashflows.groupby(result.cashflows["month"] // 12)["net_outgo"].sum().tolist()
    )
    assert result.cashflows["date"].astype(str).tolist()[:3] == ["2026-12-31", "2027-01-31", "2027-02-28"]


@pytest.mark.parametrize("timing", ["end_of_month", "end_of_year"])
def test_an_interest_stress_reaches_the_tables_last_age(tmp_path, timing):
    more = f'[products.P]\ntype = "whole_life"\ndeath_timing = "{timing}"\n[stresses.down]\ninterest_shift = -0.01'
    found = valued(tmp_path, more, [{"issue_age": 120}]).summary["stresses"]["down"]["reserve"]
    product = Product("whole_life", death_timing=timing)
    assert found == pytest.approx(looped(product, standard_ultimate_rates(120), flat(0.04)), rel=1e-10)


def test_a_stress_that_overflows_is_refused(tmp_path):
    more = '[stresses.wild]\ninterest = { model = "flat", rate = -0.5 }\ninterest_shift = -0.4999999'
    with pytest.raises(InputError, match=r"stresses\.wild"):
        valued(tmp_path, more, [{"product": "whole_life"}])
