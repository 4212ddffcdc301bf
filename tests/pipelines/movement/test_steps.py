import pandas as pd
import pytest

from tests.pipelines.movement.year_ends import analyse, endowment_reserve, listing
from tests.runs import STANDARD_ULTIMATE, standard_ultimate_rates

PRODUCT = """[products.E]
type = "endowment"
death_timing = "end_of_year"
lapse_rates = [0.1]
lapse_timing = "end_of_year"
surrender_values = [0]
"""
POLICY = {
    "policy_id": "A",
    "product": "E",
    "issue_age": 60,
    "term": 10,
    "sum_assured": 10_000,
    "annual_premium": 700,
}
DIES = standard_ultimate_rates(60)[3]
DEATHS, LAPSES, STAYERS = 100 * DIES, 10 * (1 - DIES), 90 * (1 - DIES)
HELD = endowment_reserve(4)


def one_year(folder, deaths=DEATHS, lapses=LAPSES, others=0, new=(), now=None, **changes):
    exits = [("A", "2026-05-14", "death", deaths), ("A", "2026-12-31", "lapse", lapses)]
    exits.append(("A", "2026-03-01", "transfer", others))
    closing = POLICY | {"duration_months": 48, "count": 100 - deaths - lapses - others} | changes
    opening = POLICY | {"duration_months": 36, "count": 100}
    return analyse(folder, [opening], [closing, *new], exits, PRODUCT, now=now)


@pytest.mark.parametrize(
    ("cause", "step", "amount"),
    [
        ({}, "unexplained", 0),
        ({"deaths": DEATHS + 2}, "mortality_experience", -2 * HELD),
        ({"lapses": LAPSES - 3}, "lapse_experience", 3 * HELD),
        ({"others": 4}, "other_exits", -4 * HELD),
        ({"count": STAYERS - 5}, "other_exits", -5 * HELD),
        ({"count": STAYERS + 5}, "data_changes", 5 * HELD),
        ({"sum_assured": 12_000}, "data_changes", STAYERS * (endowment_reserve(4, 12_000) - HELD)),
        (
            {"new": [POLICY | {"policy_id": "B", "duration_months": 12, "count": 7}]},
            "new_business",
            7 * endowment_reserve(1),
        ),
        (
            {"now": {"table": f"{STANDARD_ULTIMATE}\nmultiplier = 1.2"}},
            "demographic_assumptions",
            STAYERS * (endowment_reserve(4, factor=1.2) - HELD),
        ),
        (
            {"now": {"more": PRODUCT + "expenses = { maintenance = 30, maintenance_frequency = 1 }"}},
            "demographic_assumptions",
            STAYERS * (endowment_reserve(4, expense=30) - HELD),
        ),
        (
            {"now": {"interest": 'model = "flat"\nrate = 0.04'}},
            "economic_assumptions",
            STAYERS * (endowment_reserve(4, rate=0.04) - HELD),
        ),
    ],
)
def test_each_step_moves_alone(tmp_path, cause, step, amount):
    one_year(tmp_path, **cause)
    found = pd.read_csv(tmp_path / "out" / "movement.csv")
    expected = {
        "opening": 100 * endowment_reserve(3),
        "expected_cash_flows": 100 * (700 - DIES * 10_000),
        "unwind": 100 * (endowment_reserve(3) + 700) * 0.05,
    }
    expected |= dict.fromkeys(("mortality_experience", "lapse_experience", "other_exits", "data_changes"), 0)
    expected |= dict.fromkeys(
        ("new_business", "demographic_assumptions", "economic_assumptions", "unexplained"), 0
    )
    expected |= {step: amount, "closing": STAYERS * HELD + amount}
    assert list(found) == ["step", "amount"]
    assert list(found["step"]) == list(expected)
    assert list(found["amount"]) == pytest.approx(list(expected.values()), abs=1e-6)


def test_death_strain_of_a_worked_case(tmp_path):
    found = one_year(tmp_path, deaths=2)["experience"]
    at_risk = 10_000 - HELD
    assert found["expected_death_strain"] == pytest.approx(DEATHS * at_risk)
    assert found["actual_death_strain"] == pytest.approx(2 * at_risk)
    assert found["mortality_profit"] == pytest.approx((DEATHS - 2) * at_risk)


def test_published_mortality_gain_on_two_lives(tmp_path):
    """Society of Actuaries, exam ALTAM, Fall 2023, question 1, which rounds the rates of death."""
    product = """[products.J]\ntype = "endowment"\nlives = "first_death"\ndeath_timing = "end_of_year"
    expenses = { initial = 500, initial_commission = 0.2, renewal_commission = 0.05 }"""
    policy = POLICY | {"product": "J", "issue_age": 65, "issue_age_2": 65, "term": 20, "sum_assured": 100_000}
    opening = policy | {"annual_premium": 4753.04, "duration_months": 120, "count": 100}
    closing = opening | {"duration_months": 132, "count": 96}
    exits = [("A", "2026-02-10", "death", 3, 1), ("A", "2026-11-10", "death", 1, 2)]
    found = analyse(tmp_path, [opening], [closing], exits, product)
    assert found["steps"]["opening"] / 100 == pytest.approx(38_247.28, abs=0.1)
    assert found["steps"]["closing"] / 96 == pytest.approx(42_811.92, abs=0.1)
    assert found["experience"]["mortality_profit"] == pytest.approx(-19_864.11, abs=100 * 1e-6 * 57_188)


def annuity_due(*ages):
    """Of 1 a year at 5%, while any of the lives is alive."""
    rates, alive, value = [standard_ultimate_rates(age) + [1] * 70 for age in ages], [1.0] * len(ages), 0.0
    for year in range(70):
        value += (1 - (1 - alive[0]) * (1 - alive[-1] * (len(ages) > 1))) / 1.05**year
        alive = [chance * (1 - each[year]) for chance, each in zip(alive, rates, strict=True)]
    return value


COUPLE = {"policy_id": "A", "product": "J", "issue_age": 70, "issue_age_2": 65, "sum_assured": 1000}
JOINT = '[products.J]\ntype = "annuity"\nlives = "last_survivor"'


@pytest.mark.parametrize(
    "exits", [[("A", "2026-06-01", "death", None, 1)], [("A", "2026-06-01", "death")], []]
)
def test_the_death_of_one_of_two_lives_is_mortality_and_no_exit(tmp_path, exits):
    opening = COUPLE | {"duration_months": 12}
    found = analyse(
        tmp_path, [opening], [opening | {"duration_months": 24, "life_status": "dead"}], exits, JOINT
    )
    release = 1000 * ((annuity_due(71, 66) - 1) * 1.05 - annuity_due(67))
    assert found["steps"]["mortality_experience"] == pytest.approx(-release)
    assert found["experience"]["mortality_profit"] == pytest.approx(release)
    assert not any(found["listed"].values())
    assert any("only the closing book records" in each for each in found["warnings"]) == (not exits)


def test_both_lives_die(tmp_path):
    exits = [("A", "2026-06-01", "death", None, 2), ("A", "2026-09-01", "death", None, 1)]
    other = COUPLE | {"policy_id": "B", "duration_months": 0, "annual_premium": 0}
    found = analyse(tmp_path, [COUPLE | {"duration_months": 12}], [other], exits, JOINT)
    assert found["steps"]["mortality_experience"] == pytest.approx(-1000 * (annuity_due(71, 66) - 1) * 1.05)
    assert (found["reconciliation"]["count"]["deaths"], any(found["listed"].values())) == (-1, False)


def test_what_is_still_owed_for_deaths(tmp_path):
    """A claim due at an anniversary three months on, and the last two of five guaranteed instalments."""
    opening = [
        POLICY | {"duration_months": 45},
        {"policy_id": "B", "product": "annuity", "issue_age": 70, "duration_months": 24, "sum_assured": 500}
        | {"guarantee": 5},
    ]
    exits = [("A", "2026-10-05", "death"), ("B", "2026-10-05", "death")]
    found = analyse(tmp_path, opening, [POLICY | {"policy_id": "C", "duration_months": 1}], exits, PRODUCT)
    owed = 10_000 / 1.05**0.25 + 500 + 500 / 1.05
    assert found["experience"]["actual_claims_outstanding"] == pytest.approx(owed)
    assert any(f"{owed:,.2f}" in each for each in found["warnings"])


@pytest.mark.parametrize(("closing_rates", "moves"), [([0.05, 0.03], False), ([0.02, 0.05, 0.03], True)])
def test_a_curve_is_expected_to_roll_forward(tmp_path, closing_rates, moves):
    was, now = (
        {"interest": f'model = "yearly"\nrates = {rates}'} for rates in ([0.02, 0.05, 0.03], closing_rates)
    )
    books = [[POLICY | {"duration_months": months}] for months in (36, 48)]
    steps = analyse(tmp_path, *books, more=PRODUCT, was=was, now=now)["steps"]
    assert (abs(steps["economic_assumptions"]) > 1e-6) == moves
    assert steps["unwind"] == pytest.approx(0.02 * (steps["opening"] + 700))


def test_improvement_and_indexed_amounts_change_no_assumption_or_data(tmp_path):
    product = """[products.P]\ntype = "annuity"\nbenefit = "compound"\nbenefit_growth = 0.03
    sum_assured_at = "valuation"\nexpenses = { maintenance = %r, inflation = 0.04 }"""
    table = '"soa:2585"\nimprovement = { scale = "soa:2583", base_year = 2012 }'
    opening = {"policy_id": "A", "product": "P", "issue_age": 65, "duration_months": 20, "sum_assured": 1000}
    closing = opening | {"duration_months": 25, "sum_assured": 1030}
    was = {"table": table, "more": product % 50}
    now = {"table": table, "more": product % (50 * 1.04 ** (5 / 12)), "date": "2026-05-31"}
    found = analyse(tmp_path, [opening], [closing], was=was, now=now)
    for step in ("data_changes", "demographic_assumptions", "economic_assumptions"):
        assert found["steps"][step] == pytest.approx(0, abs=1e-8)
    assert found["reconciliation"]["sum_assured"]["scheduled_changes"] == pytest.approx(30)


@pytest.mark.parametrize(
    ("section", "column", "expected"),
    [
        ("unit_linked = {{ fund_growth = {} }}", "fund_value", (5000 + 700) * 1.03),
        (
            'with_profits = {{ method = "compound", bonus_rate = {} }}',
            "declared_bonus",
            15_000 * 1.03 - 10_000,
        ),
    ],
)
def test_funds_and_bonuses(tmp_path, section, column, expected):
    def moved(found, rate):
        products = [f'[products.E]\ntype = "endowment"\n{section.format(each)}' for each in (0.03, rate)]
        books = [[POLICY | {"duration_months": m, column: held}] for m, held in ((36, 5000), (48, found))]
        summary = analyse(tmp_path, *books, more=products[0], now={"more": products[1]})
        assert summary["of_which"]["data_changes"]["funds_and_bonuses"] == pytest.approx(
            summary["steps"]["data_changes"], abs=1e-8
        )
        return [step for step, amount in list(summary["steps"].items())[4:-1] if abs(amount) > 1e-8]

    assert moved(expected, 0.03) == []
    assert moved(expected, 0.04) == ["economic_assumptions"]
    assert moved(expected + 100, 0.03) == ["data_changes"]
    assert list(listing(tmp_path, "funds_and_bonuses")["column"]) == [column]


@pytest.mark.parametrize("duration", [83, 84])
def test_a_death_just_before_cover_ends_is_a_claim(tmp_path, duration):
    """The projection counts cover from the start of a month, so it ends before the policy really does."""
    stays = POLICY | {"product": "term", "duration_months": 12}
    dies = stays | {"policy_id": "B", "term": 7, "sum_assured": 80_000, "duration_months": duration}
    death = ("B", "2026-01-08" if duration == 84 else "2026-02-08", "death")
    found = analyse(tmp_path, [stays, dies], [stays | {"duration_months": 24}], [death])
    # Paid at the end of January, and carried to the year's end.
    assert found["experience"]["actual_death_strain"] == pytest.approx(80_000 * 1.05 ** (11 / 12))
