"""A surrender value for each state, in all that uses one, against sums done by the year."""

import tomllib
from collections import defaultdict

import pytest

from schemas.errors import InputError
from tests.pipelines.definitions.defined import book_of, run_with, valued
from tests.pipelines.definitions.test_worked_examples import signature
from tests.random_definitions import save
from tests.runs import printed, value_directly

KEPT = "on_entry(reduced, paid_up_sum)"
ENDOWMENT = {
    "states": ["paying", "paid_up"],
    "opening_state": "'paying' if blank(paid_up_sum) else 'paid_up'",
    "surrender_value": {"paying": "280 * policy_year", "paid_up": f"1.1 * {KEPT}"},
    "moves": [
        {"name": "death", "chance": "0.02 * year_ends"},
        {"name": "lapse", "chance": "0.1 * year_ends"},
        {"name": "stops", "cause": "other", "from": "paying", "to": "paid_up", "chance": "0.2 * year_ends"},
    ],
    "formulas": {"year_ends": "month % 12 == 11", "reduced": "sum_assured * policy_year / term"},
    "payments": {
        "premiums": {"kind": "premium", "while": "paying", "amount": "annual_premium * (month % 12 == 0)"},
        "claims": {"kind": "death_benefit", "on": "death", "amount": "sum_assured"},
        "early": {"kind": "surrender", "on": "lapse", "while": "paying", "amount": "280 * policy_year"},
        "late": {"kind": "surrender", "on": "lapse", "while": "paid_up", "amount": f"1.1 * {KEPT}"},
        "full": {"kind": "survival_benefit", "at": "maturity", "while": "paying", "amount": "sum_assured"},
        "reduced": {"kind": "survival_benefit", "at": "maturity", "while": "paid_up", "amount": KEPT},
    },
}
PAYING = {"term": 4, "annual_premium": 200, "paid_up_sum": None}
PAID_UP = PAYING | {"duration_months": 12, "paid_up_sum": 150}


def surrender(year, kept):
    """In the policy year that starts at `year`. `kept` is the paid-up sum, or None while premiums are paid."""
    return 280 * (year + 1) if kept is None else 1.1 * kept


def survivors(year, kept):
    return {kept: 0.882} if kept else {None: 0.882 * 0.8, 250 * (year + 1): 0.882 * 0.2}


def year_of(year, kept, later):
    """The year's net outgo and what `later` holds at its end, valued at its start."""
    held = sum(chance * later(year + 1, each) for each, chance in survivors(year, kept).items())
    return (20 + 0.098 * surrender(year, kept) + held) / 1.05 - 200 * (kept is None)


def reserve(year, kept):
    return (kept or 1000) if year == 4 else year_of(year, kept, reserve)


def floored(year, kept):
    return reserve(year, kept) if year == 4 else max(reserve(year, kept), surrender(year, kept))


def expected(measure):
    """For a new policy, in each of its four years."""
    chances, found = {None: 1.0}, []
    for year in range(4):
        found.append(sum(chance * measure(year, kept) for kept, chance in chances.items()))
        before, chances = chances, defaultdict(float)
        for kept, chance in before.items():
            for each, step in survivors(year, kept).items():
                chances[each] += chance * step
    return found


def test_the_floor_and_a_mass_lapse_take_each_states_own(tmp_path):
    sections = {"reserve": {"floor": "surrender_value"}, "stresses": {"run": {"mass_lapse": 0.4}}}
    found = valued(tmp_path, run_with(ENDOWMENT, 0.05, **sections), PAYING, PAID_UP | {"paid_up_sum": 900})
    assert found.policies["floored_reserve"].tolist() == pytest.approx([280, 990])
    assert found.summary["stresses"]["run"]["change"] == pytest.approx(
        0.4 * (280 + 990 - reserve(0, None) - reserve(1, 900))
    )
    assert found.summary["warnings"] == []


def test_later_capital_follows_policies_that_stop_paying(tmp_path):
    found = valued(tmp_path, run_with(ENDOWMENT, 0.05, capital={}), PAYING).tables["capital.csv"]
    strains = expected(lambda year, kept: 0.4 * (floored(year, kept) - reserve(year, kept)))
    assert found["mass_lapse"][:4].tolist() == pytest.approx(strains)


def test_a_profit_test_holds_each_states_own(tmp_path):
    found = signature(tmp_path, run_with(ENDOWMENT, 0.05, profit={"floor": "surrender_value"}), PAYING)
    released = expected(lambda year, kept: 1.05 * (floored(year, kept) - year_of(year, kept, floored)))
    assert found[:5] == pytest.approx([-280, *released])


def test_the_sum_at_risk_is_above_each_states_own(tmp_path):
    run = run_with(ENDOWMENT, 0.05, reinsurance={"risk": {"premium_rate": 0, "sum_at_risk": True}})
    recoveries = expected(lambda year, kept: 0.02 * max(1000 - surrender(year, kept), 0) / 1.05 ** (year + 1))
    assert valued(tmp_path, run, PAYING).policies["reinsurance_asset"][0] == pytest.approx(sum(recoveries))


@pytest.mark.parametrize(
    "use",
    [
        {"capital": {}},
        {"profit": {"floor": "surrender_value"}},
        {"reinsurance": {"risk": {"premium_rate": 0, "sum_at_risk": True}}},
    ],
)
def test_one_formula_for_states_that_pay_differently_is_warned_of(tmp_path, use):
    run = run_with(ENDOWMENT | {"surrender_value": "280 * policy_year"}, **use)
    (warning,) = valued(tmp_path, run, PAYING).summary["warnings"]
    assert warning.startswith("products.P: its states pay different surrenders")


@pytest.mark.parametrize(
    ("stated", "floors", "warnings"),
    [
        ({}, [280, 0], 1),
        ({"can_lapse": 1}, [280, 990], 0),
        ({"can_lapse": {"paying": 1, "paid_up": 0}}, [280, 0], 0),
        ({"can_lapse": {"paying": "policy_year > 1", "paid_up": 1}}, [0, 990], 0),
    ],
)
def test_a_state_with_no_lapse_has_its_value_only_if_it_is_said_to(tmp_path, stated, floors, warnings):
    moves = [move | {"from": "paying"} if move["name"] == "lapse" else move for move in ENDOWMENT["moves"]]
    product = (
        ENDOWMENT | {"moves": moves, "payments": {"premiums": {"kind": "premium", "amount": 1}}} | stated
    )
    run = run_with(product, reserve={"floor": "surrender_value"})
    found = valued(tmp_path, run, PAYING, PAID_UP | {"paid_up_sum": 900})
    assert found.policies["floored_reserve"].tolist() == pytest.approx(floors)
    warned = 'products.P: the state "paid_up" has a surrender_value but no move of cause lapse'
    assert [each.startswith(warned) for each in found.summary["warnings"]] == [True] * warnings


def test_a_value_below_zero_is_warned_of(tmp_path):
    product = ENDOWMENT | {"surrender_value": {"paying": "280 * policy_year - 300", "paid_up": KEPT}}
    found = valued(tmp_path, run_with(product, reserve={"floor": "surrender_value"}), PAID_UP, PAYING)
    (warning,) = found.summary["warnings"]
    assert "surrender value below 0" in warning
    assert "B" in warning


def test_a_value_that_is_missing_later_is_traced_to_its_state_and_column(tmp_path):
    product = ENDOWMENT | {"surrender_value": {"paying": 0, "paid_up": "0.9 * paid_up_sum"}}
    fault = "has no surrender value at t = 12: paid_up_sum is blank in products.P.surrender_value.paid_up. "
    with pytest.raises(InputError, match=f"capital: policy B {fault}"):
        valued(tmp_path, run_with(product, capital={}), PAID_UP, PAYING)
    with pytest.raises(InputError, match=f"profit: policy A {fault}"):
        signature(tmp_path, run_with(product, profit={"floor": "surrender_value"}), PAYING)


def test_it_is_printed_as_it_was_given(tmp_path):
    run = save(tmp_path, run_with(ENDOWMENT), book_of(PAID_UP))
    shown = tomllib.loads(printed("products", "show", run, "P"))["products"]["P"]
    assert shown["surrender_value"] == ENDOWMENT["surrender_value"]
    assert f"paid_up = 1.1 * {KEPT}" in printed("explain", run, "A")
    value_directly(run, tmp_path / "out")
    assert f"paid_up = 1.1 * {KEPT}" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
