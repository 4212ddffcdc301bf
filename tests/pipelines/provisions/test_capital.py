"""The standard formula against published figures, and the technical provisions of a run."""

import math

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from schemas.errors import InputError
from schemas.settings.capital import CapitalSettings
from tests.pipelines.definitions.defined import paying, run_with, valued
from tests.pipelines.provisions.test_every_year import random_book, run_in
from tests.random_definitions import save
from tests.runs import value_directly, write_run
from valuation.capital.parameters import Parameters
from valuation.capital.standard_formula import MEASURES, combine, margin_weights

COVER = {
    "moves": [{"name": "death", "yearly": 0.01}],
    "payments": {"claims": {"kind": "death_benefit", "on": "death", "amount": "sum_assured"}},
}
ILLNESS = {"name": "major", "yearly": 0.02}


def parameters(regime="solvency2"):
    return Parameters.of(CapitalSettings(regime=regime).parameters())


@pytest.mark.parametrize(
    ("regime", "margin"),
    [
        ("solvency2", 720.45279),
        ("solvency2_2027", 415.07354),
        ("solvency_uk", sum(40 * max(0.9**t, 0.25) * 0.95**t / 1.03 ** (t + 1) for t in range(40))),
    ],
)
def test_the_risk_margin_of_a_capital_that_falls_by_a_twentieth_each_year(regime, margin):
    years = np.arange(40)
    weights = margin_weights(1.03 ** -(years + 1.0), parameters(regime))
    assert weights @ (1000 * 0.95**years) == pytest.approx(margin, abs=5e-6)


def test_lifelibs_life_charge_and_margin_from_its_own_charges(shared):
    """lifelib 0.17.2, TradLife_A_EX1, policy 40."""
    theirs = pd.read_csv(shared / "cases/solvency/lifelib_ex1_results.csv").rename(
        columns={"lapse_mass": "mass_lapse"}
    )
    measures = theirs.reindex(columns=list(MEASURES), fill_value=0.0).to_numpy().T
    life = combine(measures, parameters(), operational=False).life
    np.testing.assert_allclose(life, theirs["scr_life"], rtol=1e-12)
    assert life[0] == pytest.approx(13_583.30, abs=0.005)
    assert margin_weights(1.015 ** -(theirs["t"].to_numpy() + 1.0), parameters()) @ life == pytest.approx(
        5_824.90, abs=0.005
    )


@pytest.mark.parametrize(
    ("first", "second", "charge", "amount"),
    [("lapse", "death", "mortality", 5_563.27), ("death", "lapse", "lapse_up", 6_352.31)],
)
def test_lifelibs_best_estimate_and_clean_charges_in_every_year(
    tmp_path, shared, first, second, charge, amount
):
    """Its deaths and lapses are both shares of the year's opening number, so the shocked move goes second."""
    given, theirs = (
        pd.read_csv(shared / f"cases/solvency/lifelib_ex1_{name}.csv") for name in ("inputs", "results")
    )
    costs = [
        "acquisition",
        "initial_commission",
        "renewal_commission",
        "upkeep_level",
        "upkeep_before_inflation",
    ]
    given = given.assign(costs=given[costs].sum(axis=1))[
        ["t", "q", "lapse", "premium", "surrender_end_of_year", "costs"]
    ]

    def yearly(column, month):
        return f"given.{column}(month // 12) if month % 12 == {month} else 0"

    rates = {"death": "given.q(month // 12)", "lapse": "given.lapse(month // 12)"}
    chances = {first: rates[first], second: f"{rates[second]} / (1 - {rates[first]})"}
    product = {
        "moves": [
            {"name": name, "chance": f"{chance} if month % 12 == 11 else 0"}
            for name, chance in chances.items()
        ],
        "payments": {
            "premiums": {"kind": "premium", "amount": yearly("premium", 0)},
            "costs": {"kind": "expense", "amount": yearly("costs", 0)},
            "claims": {"kind": "death_benefit", "on": "death", "at": "anniversary", "amount": "sum_assured"},
            "surrenders": {"kind": "surrender", "on": "lapse", "amount": yearly("surrender_end_of_year", 11)},
        },
    }
    run = run_with(
        product, 0.015, capital={}, tables={"given": {"keys": ["t"], "rows": given.to_dict("records")}}
    )
    found = valued(tmp_path, run, {"term": 15, "sum_assured": 1_000_000})
    assert found.summary["totals"]["reserve"] == pytest.approx(-23_687.01, abs=0.005)
    assert found.summary["capital"]["charges"][charge] == pytest.approx(amount, abs=0.005)
    np.testing.assert_allclose(found.tables["capital.csv"][charge], theirs[charge], rtol=1e-9, atol=1e-6)


def test_a_two_year_cover_by_hand(tmp_path):
    found = valued(tmp_path, run_with(COVER, capital={"cost_of_capital": 0.05}))
    mortality = 1000 * np.array([0.99**2 - 0.9885**2, 0.99 * 0.0015, 0])
    catastrophe = 1000 * np.array([0.0015 * 0.99, 0.99 * 0.0015, 0])
    life = np.sqrt(mortality**2 + catastrophe**2 + 2 * 0.25 * mortality * catastrophe)
    operational = 0.0045 * 1000 * np.array([1 - 0.99**2, 0.99 * 0.01, 0])
    years, capital = found.tables["capital.csv"], found.summary["capital"]
    np.testing.assert_allclose(
        years[["mortality", "catastrophe", "life", "operational"]].T,
        [mortality, catastrophe, life, operational],
    )
    assert capital["risk_margin"] == pytest.approx(0.05 * (life + operational).sum())
    assert capital["technical_provisions"] == pytest.approx(1000 * (1 - 0.99**2) + capital["risk_margin"])
    assert capital["parameters"]["cost_of_capital"] == {"value": 0.05, "source": "The run file"}
    without = valued(tmp_path, run_with(COVER, capital={"operational": False})).summary["capital"]
    assert (without["operational"], without["risk_margin"]) == pytest.approx((0, 0.06 * life.sum()))


def test_a_policys_own_surrender_value_serves_the_first_mass_lapse_alone(tmp_path):
    product = {"moves": [{"name": "lapse", "yearly": 0}], "surrender_value": 1100}
    product["payments"] = {
        "maturity": {"kind": "survival_benefit", "at": "maturity", "amount": "sum_assured"}
    }
    years = valued(tmp_path, run_with(product, capital={}), {"surrender_value": 1500}, {}).tables[
        "capital.csv"
    ]
    assert years["mass_lapse"].tolist() == pytest.approx([0.4 * 600, 0.4 * 200, 0])


@pytest.mark.parametrize(("stated", "warns"), [({}, True), ({"surrender_value": 0}, False)])
def test_a_product_that_pays_on_surrender_and_states_no_value_is_warned_of(tmp_path, stated, warns):
    product = {
        "moves": [{"name": "lapse", "yearly": 0.1}],
        "payments": {"cash": {"kind": "surrender", "on": "lapse", "amount": 500}},
    }
    warnings = valued(tmp_path, run_with(product | stated, capital={})).summary["warnings"]
    assert (
        any("products.P: it pays on a surrender but has no surrender_value" in each for each in warnings)
        == warns
    )


@pytest.mark.parametrize(
    ("product", "row", "capital", "warning"),
    [
        ({"can_lapse": "1"}, {"surrender_value": 400}, {}, "a surrender_value over twice the product's own"),
        ({"can_lapse": "1", "surrender_value": 300}, {"surrender_value": 400}, {}, None),
        ({"surrender_value": 300}, {}, {}, "products.P: it has a surrender_value but no move of cause lapse"),
        ({"surrender_value": 300, "can_lapse": "0"}, {}, {}, None),
        ({"moves": [*COVER["moves"], ILLNESS]}, {}, {}, 'no stress or capital charge moves "major"'),
        ({"moves": [*COVER["moves"], ILLNESS | {"cause": "other"}]}, {}, {}, None),
        ({}, {}, {"longevity": 0.2}, "longevity = 0.2 is a cut of 80%. It is a factor: write 0.8"),
    ],
)
def test_what_would_misstate_a_charge_is_warned_of(tmp_path, product, row, capital, warning):
    warnings = valued(tmp_path, run_with(COVER | product, capital=capital), row).summary["warnings"]
    assert [warning in each for each in warnings] == [True] * bool(warning)


@pytest.mark.parametrize(("stress", "warnings"), [({"decrements": 1.25}, 1), ({"expenses": 1.1}, 0)])
def test_a_stress_of_rates_warns_of_a_move_with_no_cause(tmp_path, stress, warnings):
    run = run_with(COVER | {"moves": [*COVER["moves"], ILLNESS]}, stresses={"up": stress})
    assert sum('moves "major"' in each for each in valued(tmp_path, run).summary["warnings"]) == warnings


@pytest.mark.parametrize(("heading", "is_basic"), [("rate", True), ("spot_va", False)])
def test_the_report_says_which_curve_the_capital_is_on(tmp_path, heading, is_basic):
    (tmp_path / "curve.csv").write_text(f"term,{heading}\n1,0.03\n50,0.03\n")
    policy = (
        "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium\nA,term,40,0,5,1000,2\n"
    )
    run_file = write_run(tmp_path, policy, "[capital]", interest='model = "curve"\npath = "curve.csv"')
    assert value_directly(run_file, tmp_path / "out")["capital"]["on_basic_curve"] == is_basic
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert ("on the curve without a volatility adjustment" in page) == is_basic


def test_the_capital_leaves_out_the_volatility_adjustment_and_the_best_estimate_keeps_it(tmp_path):
    (tmp_path / "swaps.csv").write_text("term,rate\n1,0.02\n5,0.025\n10,0.03\n20,0.032\n")
    curve = {"model": "curve", "path": "swaps.csv", "holds": "par"}
    curve["extrapolation"] = {
        "method": "smith_wilson",
        "ultimate_forward_rate": 0.033,
        "last_liquid_point": 20,
    }
    basic, adjusted = (
        valued(tmp_path, run_with(COVER, capital={}) | {"interest": curve | more}, {"term": 30}).summary
        for more in ({}, {"volatility_adjustment": 0.004})
    )
    assert adjusted["capital"]["risk_margin"] == pytest.approx(basic["capital"]["risk_margin"], rel=1e-12)
    assert (
        adjusted["capital"]["best_estimate"]
        == adjusted["totals"]["reserve"]
        < 0.97 * basic["totals"]["reserve"]
    )


def test_a_groups_share_of_the_margin_is_what_a_little_more_of_it_would_cost(tmp_path):
    book, run_file = pd.DataFrame(random_book(1)), save(tmp_path, run_in(0) | {"capital": {}})
    found = value_frame(book, run_file)
    margin, shares = found.summary["capital"]["risk_margin"], found.groups.set_index("product")["risk_margin"]
    assert shares.sum() == pytest.approx(margin)
    for product in ("TERM", "PENSION", "UNITS"):
        larger = book.assign(count=book["count"] * np.where(book["product"] == product, 1 + 1e-6, 1))
        rise = value_frame(larger, run_file).summary["capital"]["risk_margin"] - margin
        assert shares[product] == pytest.approx(rise / 1e-6, rel=1e-4)


def test_partitions_change_nothing_and_the_reports_open_with_the_provisions(tmp_path):
    sections = {"capital": {"regime": "solvency_uk"}, "stresses": {"up": {"mortality": 1.1}}}
    run = run_in(0) | sections | {"distribution": {"methods": ["normal_approximation"]}}
    run["reinsurance"]["<b>=1+1"] = run["reinsurance"].pop("quota")
    run_file = save(
        tmp_path, run | {"policies": {"path": "policies.csv", "future_issues": "value"}}, random_book(2)
    )
    whole, parts = (value_directly(run_file, tmp_path / str(rows), partition_rows=rows) for rows in (100, 7))
    for name in ("capital.csv", "gross_capital.csv", "groups.csv", "ceded_cashflows.csv", "stresses.csv"):
        pd.testing.assert_frame_equal(
            *(pd.read_csv(tmp_path / folder / name) for folder in ("100", "7")), atol=1e-7
        )
    capital, net = whole["capital"], whole["capital"]["net"]
    assert parts["capital"]["risk_margin"] == pytest.approx(capital["risk_margin"])
    assert net["life"] < capital["life"]
    assert capital["technical_provisions"] - net["technical_provisions"] == pytest.approx(
        whole["totals"]["reinsurance_asset"]
    )
    page = (tmp_path / "7" / "report.html").read_text(encoding="utf-8")
    assert page.index(f"{capital['technical_provisions']:,.2f}") < page.index(
        f"{whole['totals']['reserve']:,.2f}"
    )
    for said in ("Solvency UK", "Diversification", "counterparty default", "SI 2023/1346", "&lt;b&gt;=1+1"):
        assert said in page
    sheets = pd.read_excel(tmp_path / "7" / "report.xlsx", sheet_name=None, engine="openpyxl")
    assert {"Technical provisions", "Capital", "Capital by year", "Treaties", "Ceded cash flows"} <= set(
        sheets
    )


@pytest.mark.parametrize(("growth", "warns"), [(0.032, False), (0.06, True), ("0.01 * policy_year", True)])
def test_a_fund_growth_far_from_the_forward_rates_is_warned_of(tmp_path, growth, warns):
    product = {"fund_growth": growth, "payments": {"fee": {"kind": "premium", "amount": "fund_return"}}}
    warnings = valued(tmp_path, run_with(product, 0.03, capital={})).summary["warnings"]
    assert any("capital: the fund_growth of products.P" in each for each in warnings) == warns


def test_a_value_that_only_a_shock_needs_stops_the_run_and_names_the_policy(tmp_path):
    product = {"moves": [{"name": "lapse", "chance": "month == 5"}]}
    product["payments"] = {"fee": {"kind": "premium", "amount": "1 if month < 6 else later"}}
    with pytest.raises(InputError, match="capital: policy B overflows or needs a value that is missing"):
        valued(tmp_path, run_with(product, capital={}), {"later": 1}, {"later": None})


def tied(*pairs):
    matrix = np.eye(7)
    for row, column, value in pairs:
        matrix[row, column] = value
    return matrix.tolist()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"regime": "solvency_2"}, 'capital.regime: "solvency_2" is not'),
        ({"mortality": 0.15}, "capital.mortality: 0.15 would be a fall. It is a factor: write 1.15"),
        ({"longevity": 20}, "capital.longevity: 20 is not a factor from 0 to 1"),
        ({"cost_of_capital": 6}, "capital.cost_of_capital: 6 would be 600%"),
        ({"correlations": [[1.0]]}, "capital.correlations: give 7 rows of 7 numbers, in the order mortality"),
        ({"correlations": tied((0, 1, 0.5))}, "mortality with longevity, 0.5, differs from its mirror image"),
        ({"correlations": tied((2, 2, 0.5))}, "disability with disability, 0.5, is not 1"),
        ({"correlations": tied((0, 1, 25), (1, 0, 25))}, "mortality with longevity, 25, is outside -1 to 1"),
        (
            {"correlations": tied(*((a, b, -0.9) for a in range(3) for b in range(3) if a != b))},
            "no risks can have all these correlations at once: the matrix has an eigenvalue of -0.8",
        ),
    ],
)
def test_a_bad_parameter_is_refused_by_name(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        valued(tmp_path, run_with(COVER, capital=settings))


def test_correlations_of_ones_own_are_used(tmp_path):
    capital = valued(tmp_path, run_with(COVER, capital={"correlations": np.ones((7, 7)).tolist()})).summary[
        "capital"
    ]
    assert capital["life"] == pytest.approx(
        capital["charges"]["mortality"] + capital["charges"]["catastrophe"]
    )


def test_a_book_with_no_valued_policy_has_no_capital(tmp_path):
    run = run_with(COVER, capital={}, reinsurance={"all": {"original_terms": True}})
    summary = valued(tmp_path, run, {"duration_months": 99}).summary
    assert (summary["capital"]["technical_provisions"], summary["totals"]["reinsurance_asset"]) == (0, 0)


def test_with_guarantees_the_provisions_and_the_asset_are_at_market_value(tmp_path):
    """A put at the money for four years, at no interest, is worth 2N(0.2) − 1 of the fund."""
    formulas = {"opening": "previous(closing, sum_assured)", "closing": "opening * (1 + fund_return)"}
    product = paying("max(sum_assured - opening, 0)", formulas=formulas, fund_growth=0.05)
    sections = {"capital": {}, "guarantees": {"volatility": 0.2}}
    run = run_with(product, reinsurance={"quota": {"share": 0.25, "original_terms": True}}, **sections)
    summary = valued(tmp_path, run, {"term": 4}).summary
    put, capital = 1000 * math.erf(0.2 / math.sqrt(2)), summary["capital"]
    assert (summary["totals"]["reserve"], summary["totals"]["reinsurance_asset"], summary["warnings"]) == (
        0,
        0,
        [],
    )
    assert capital["technical_provisions"] == pytest.approx(put, rel=0.005)
    assert summary["totals"]["reinsurance_market_value"] == pytest.approx(put / 4, rel=0.005)
    assert capital["net"]["technical_provisions"] == pytest.approx(0.75 * put, rel=0.005)


def test_with_guarantees_the_capitals_funds_earn_the_forward_rates_whatever_their_growth(tmp_path):
    def margin(growth, **sections):
        run = run_with({}, 0.03, capital={}, mortality=run_in(0)["mortality"], **sections)
        run["products"]["P"] = {
            "type": "endowment",
            "lapse_rates": 0.1,
            "unit_linked": {"fund_growth": growth, "management_charge": 0.02},
        }
        return valued(tmp_path, run, {"term": 10, "duration_months": 12, "fund_value": 5000}).summary[
            "capital"
        ]["risk_margin"]

    assert margin(0.08, guarantees={"volatility": 0.1, "simulations": 512}) == pytest.approx(margin(0.03))
    assert margin(0.08) != pytest.approx(margin(0.03), rel=0.05)
