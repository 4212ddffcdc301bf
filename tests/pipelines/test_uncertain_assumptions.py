"""Uncertain assumptions, the risk adjustment, and each group's share of the risk."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pipelines import value_frame
from schemas import InputError
from tests import annual_book as annual
from tests.annual_book import FLAT, SHORT_RATE, UNCERTAIN, brute_force, draw_book, exact_tail, tail_of
from tests.runs import standard_ultimate_rates, value_directly, write_run
from tests.viewers import page_table

MIXED = tuple(annual.TERMS)
WILD = UNCERTAIN | {
    "mortality_level": 0.1,
    "lapse_level": 0.4,
    "catastrophe": {"chance": 0.02, "addition": 0.01},
}
TWO_WALKS = {"mortality_trend": ["0.025", "0.001 * (age - 70)"], "trend_years": 30}
slow = pytest.mark.slow


def settings(assumptions, more=""):
    return f'{annual.PRODUCTS}[distribution]\nmethods = ["portfolio"]\n{more}\n{annual.section(assumptions)}'


def valued(tmp_path, book, assumptions, interest=FLAT, more=""):
    return value_frame(book, write_run(tmp_path, more=settings(assumptions, more), interest=interest))


def shares_of(by_product):
    _, means, variances = sum(by_product.values())
    covariances = [np.cov(own[1], means)[0, 1] + own[2].mean() for own in by_product.values()]
    return np.array(covariances) / (means.var() + variances.mean())


@pytest.mark.parametrize(
    ("book", "interest", "assumptions"),
    [
        ({"size": 9, "mix": MIXED, "counts": (20_000,)}, SHORT_RATE, UNCERTAIN),
        ({"size": 3, "mix": ("SAVER",)}, FLAT, UNCERTAIN),
        pytest.param({"size": 30, "mix": MIXED, "sums": "pareto"}, SHORT_RATE, UNCERTAIN, marks=slow),
        pytest.param({"size": 150}, FLAT, WILD, marks=slow),
        pytest.param(
            {"size": 200_000, "mix": ("TERM", "PENSION"), "sums": "equal"}, FLAT, TWO_WALKS, marks=slow
        ),
        pytest.param(
            {"size": 12, "counts": (20_000,)},
            FLAT,
            {"catastrophe": {"chance": 0.005, "addition": 0.003}},
            marks=slow,
        ),
    ],
    ids=["large", "tiny", "small", "wild", "offsetting", "catastrophe"],
)
def test_the_loss_is_that_of_brute_force(tmp_path, book, interest, assumptions, request):
    book, size = draw_book(**book), 400_000 if request.node.get_closest_marker("slow") else 100_000
    by_product = brute_force(book, size, interest, assumptions)
    losses, means, variances = sum(by_product.values())
    result = valued(tmp_path, book, assumptions, interest)
    found, sd = result.summary["distribution"], np.sqrt(means.var() + variances.mean())
    assert found["mean"] == pytest.approx(means.mean(), abs=0.01 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.01)
    assert found["insurance_variance"] == pytest.approx(variances.mean(), rel=0.01)
    assert found["assumption_variance"] + found["investment_variance"] == pytest.approx(means.var(), rel=0.02)
    tail = np.array([found["methods"]["portfolio"][name]["0.995"] for name in ("quantiles", "tvar")])
    assert tail - found["mean"] == pytest.approx(np.array(tail_of(losses)) - means.mean(), rel=0.04)
    assert result.groups["risk_share"].tolist() == pytest.approx(shares_of(by_product), abs=0.01)
    pooling = result.tables["pooling.csv"].iloc[-1]
    assert pooling["floor_sd"] == pytest.approx(means.std() / book["count"].sum(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "assumptions"),
    [
        ({"sum_assured": 1000.0, "annual_premium": 4.0}, {"expense_level": 0.2}),
        ({}, {"mortality_level": 0.5}),
    ],
)
def test_lives_simulated_singly_follow_the_assumptions(tmp_path, change, assumptions):
    book = draw_book(2, sums="equal", counts=(25,)).assign(**change)
    losses, means, variances = sum(brute_force(book, 400_000, FLAT, assumptions).values())
    found = valued(tmp_path, book, assumptions).summary["distribution"]
    assert found["simulated_lives"] == 50
    assert found["insurance_variance"] == pytest.approx(variances.mean(), rel=0.01)
    tail = np.array([found["methods"]["portfolio"][name]["0.995"] for name in ("quantiles", "tvar")])
    assert tail - found["mean"] == pytest.approx(np.array(tail_of(losses)) - means.mean(), rel=0.025)


@pytest.mark.parametrize(
    ("size", "assumptions"),
    [
        (30, {"mortality_level": 0.2}),
        pytest.param(30, {"catastrophe": {"chance": 0.01, "addition": 0.005}}, marks=slow),
        pytest.param(130, UNCERTAIN, marks=slow),
    ],
)
def test_the_tail_of_a_few_savers_is_the_loss_when_all_survive(tmp_path, size, assumptions):
    book = draw_book(size).assign(product="pure_endowment", issue_age=45, term=15, annual_premium=0)
    found = valued(tmp_path, book, assumptions).summary["distribution"]
    ceiling = book["sum_assured"].sum() * 1.04**-15
    tail = np.array([found["methods"]["portfolio"][name]["0.995"] for name in ("quantiles", "tvar")])
    assert tail - found["mean"] == pytest.approx(ceiling - found["mean"], rel=0.002)


@pytest.mark.parametrize("addition", [0.05, 0.2])
def test_a_catastrophe_too_large_for_the_fit_is_warned_of(tmp_path, addition):
    assumptions = {"catastrophe": {"chance": 0.01, "addition": addition}}
    warnings = valued(tmp_path, draw_book(3), assumptions, more="simulations = 2").summary["warnings"]
    assert any("nearly linear in a catastrophe" in each for each in warnings) == (addition > 0.05)


def test_assurances_and_annuities_offset_each_other_in_a_sampled_book(tmp_path):
    book = draw_book(12_000, mix=("TERM", "PENSION"), counts=(50,))
    book.loc[book["product"] == "TERM", ["sum_assured", "annual_premium"]] *= 14
    assumptions = {key: UNCERTAIN[key] for key in ("mortality_level", "mortality_trend", "trend_years")}
    means = {
        name: each[1]
        for name, each in brute_force(book.assign(count=10**6), 40_000, FLAT, assumptions).items()
    }
    together = sum(means.values()).std() * 50 / 10**6
    assert together < 0.4 * sum(each.std() for each in means.values()) * 50 / 10**6
    found = valued(tmp_path, book, assumptions, more="simulations = 2").summary["distribution"]
    assert found["assumption_variance"] ** 0.5 == pytest.approx(together, rel=0.02)


def test_each_life_has_the_trend_of_its_own_age_and_no_payment_is_moved(tmp_path):
    """Only the second life is old enough for the trend. A fee that reads `mortality` stays as it is."""
    product = """
[products.P]
type = "custom"
moves = [{ name = "death", yearly = "mortality_2", life = 2 }]
payments.claim = { kind = "death_benefit", on = "death", amount = "sum_assured" }
payments.fee = { kind = "premium", amount = "sum_assured * mortality_2 if month == 0 else 0" }
[distribution]
simulations = 2
assumptions.mortality_trend = "0.3 if age > 60 else 0"
"""
    terms = {
        "product": "P",
        "issue_age": 30,
        "issue_age_2": 70,
        "duration_months": 0,
        "term": 1,
        "sum_assured": 1,
    }
    run_file = write_run(tmp_path, more=product, interest='model = "flat"\nrate = 0')
    found = value_frame(pd.DataFrame({"policy_id": ["A"]} | terms), run_file).summary["distribution"]
    rate = standard_ultimate_rates(70)[0]
    assert found["assumption_variance"] == pytest.approx(rate**2 * np.expm1(0.09), rel=0.005)
    assert found["mean"] == pytest.approx(0, abs=0.001 * rate)


def test_the_risk_adjustment_leaves_out_interest_and_is_shared_by_covariance(tmp_path):
    book = draw_book(60, mix=MIXED, counts=(1, 30))
    mean, quantile, _ = exact_tail(book, 0.75)
    result = valued(tmp_path, book, {}, SHORT_RATE, "risk_adjustment_level = 0.75\nsimulations = 2")
    assert result.summary["totals"]["risk_adjustment"] == pytest.approx(quantile - mean, rel=0.003)
    variances = np.array([own[2, 0] for own in brute_force(book, 2).values()])
    expected = result.summary["totals"]["risk_adjustment"] * variances / variances.sum()
    assert result.groups["risk_adjustment"].tolist() == pytest.approx(expected, rel=1e-9)


def test_the_risk_adjustment_covers_the_assumptions(tmp_path):
    """A large book's loss is then as the expense factor is: lognormal."""
    book = draw_book(1, counts=(10**9,)).assign(sum_assured=1.0, annual_premium=0.0)
    result = valued(tmp_path, book, {"expense_level": 0.3}, SHORT_RATE, "risk_adjustment_level = 0.9")
    totals, factor = result.summary["totals"], stats.lognorm(0.3, scale=np.exp(-0.045)).ppf(0.9)
    assert totals["risk_adjustment"] == pytest.approx(totals["pv_expenses"] * (factor - 1), rel=0.015)


def test_a_negative_risk_adjustment_is_given_with_a_warning(tmp_path):
    book = draw_book(1).assign(annual_premium=0, sum_assured=1e6)
    summary = valued(tmp_path, book, {}, more="risk_adjustment_level = 0.75\nsimulations = 2").summary
    assert summary["totals"]["risk_adjustment"] < 0
    assert any("risk adjustment is negative" in warning for warning in summary["warnings"])


def test_partitions_and_workers_change_nothing_and_the_report_says_what_drives_the_tail(tmp_path):
    book = draw_book(5000, mix=MIXED, jumbo=3e8).replace({"policy_id": {"P0": "=<b>0"}})
    more = settings(UNCERTAIN, "simulations = 3000\nrisk_adjustment_level = 0.75")
    run_file = write_run(
        tmp_path, book, more.replace('["portfolio"]', '["portfolio", "limiting"]'), interest=SHORT_RATE
    )
    whole = value_directly(run_file, out := tmp_path / "whole")["distribution"]
    parts = value_directly(run_file, tmp_path / "parts", partition_rows=1700, workers=2)["distribution"]
    parts, whole = (pd.json_normalize(found).select_dtypes("number").iloc[0] for found in (parts, whole))
    assert whole["simulated_lives"] > 0
    assert parts.to_dict() == pytest.approx(whole.to_dict(), rel=1e-7)
    pd.testing.assert_frame_equal(*(pd.read_csv(each / "groups.csv") for each in (out, tmp_path / "parts")))

    assert page_table(out, "Riskiest policies")["Policy"][0] == "=&lt;b&gt;0"
    assert page_table(out, "Sources of risk")["Source"].tolist()[2:] == ["Assumptions", "Together"]
    assert set(page_table(out, "Risk by group")["Product"]) == {*MIXED, "Total"}
    left_out = page_table(out, "Methods")["Risks that it leaves out"].tolist()
    assert left_out[0] == "None that this run models"
    assert "deaths" in left_out[1]
    assert "assumptions" in left_out[1]


@pytest.mark.parametrize(
    "change", [{"term": 0}, {"count": 0}, {"duration_months": 120}, {"duration_months": 121}]
)
def test_a_book_with_nothing_at_risk_has_no_risk_adjustment(tmp_path, change):
    more = "risk_adjustment_level = 0.75\nsimulations = 100"
    summary = valued(tmp_path, draw_book(3).assign(**change), UNCERTAIN, SHORT_RATE, more).summary
    assert (summary["distribution"]["sd"], summary["totals"]["risk_adjustment"]) == (0, 0)


def test_a_month_that_only_fewer_lapses_reach_must_have_its_rates(tmp_path):
    product = """
[products.P]
type = "custom"
moves = [{ name = "lapse", chance = "1 if month == 5 else 0" }]
payments.fee = { kind = "premium", amount = "log(6 - month)" }
[distribution.assumptions]
lapse_level = 0.2
"""
    book = pd.DataFrame(
        {"policy_id": ["A7"], "product": "P", "issue_age": 30, "duration_months": 0, "term": 1}
    )
    with pytest.raises(InputError, match=r"distribution\.assumptions: .* policy A7 .* missing"):
        value_frame(book, write_run(tmp_path, more=product))
