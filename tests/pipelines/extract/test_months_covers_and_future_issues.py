"""Terms in months, several covers on a policy, and policies that are yet to start."""

from html import unescape

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from pipelines.jobs.job import Job
from pipelines.jobs.profit.stages import run_profit
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.pipelines.movement.year_ends import analyse, listing
from tests.runs import printed, standard_ultimate_rates, value_directly, write_run
from tests.viewers import page_table

ROW = {"policy_id": "A", "product": "term", "issue_age": 60, "duration_months": 5, "term": 10}
ROW |= {"sum_assured": 1000, "annual_premium": 12}
PRODUCTS = """
[products.SAVE]
type = "endowment"
premium_frequency = 4
death_timing = "end_of_month"
[products.DUE]
type = "annuity"
annuity_frequency = 4
[products.LATE]
type = "annuity"
annuity_frequency = 1
annuity_timing = "arrears"
benefit = "compound"
benefit_growth = 0.1
"""
VALUE = 'future_issues = "value"'


def alive(month):
    """The chance of reaching a policy month, from 60, with deaths spread evenly over each year."""
    rates = standard_ultimate_rates(60)
    return np.prod([1 - rate for rate in rates[: month // 12]]) * (1 - rates[month // 12] * (month % 12) / 12)


def present_value(duration, payments):
    """Of (policy month, amount, chance from issue), at 5%."""
    due = [
        amount * chance * 1.05 ** ((duration - month) / 12)
        for month, amount, chance in payments
        if month >= duration
    ]
    return sum(due) / alive(max(duration, 0))


def endowment(duration, months, paying):
    claims = [(m + 1, 1000, alive(m) - alive(m + 1)) for m in range(max(duration, 0), months)]
    premiums = [(m, -3, alive(m)) for m in range(0, paying, 3)]
    return present_value(duration, [*claims, *premiums, (months, 1000, alive(months))])


def valued(folder, *changes, reading="", more=""):
    rows = pd.DataFrame([ROW | {"policy_id": f"P{n}"} | each for n, each in enumerate(changes)])
    return value_frame(rows, write_run(folder, more=PRODUCTS + more, reading=reading))


def test_terms_in_months_serve_where_the_years_are_blank(tmp_path):
    saving = {"product": "SAVE", "term": None}
    found = valued(
        tmp_path,
        *(saving | {"term_months": months, "premium_term_months": 14} for months in (5, 7, 31, 119)),
        saving | {"term": 2, "term_months": 6},
        saving | {"term_months": 4},
        saving | {"term_months": 6.5},
        saving | {"term_months": 7, "annual_premium": None},
    )
    expected = [*(endowment(5, months, min(months, 14)) for months in (5, 7, 31, 119)), endowment(5, 24, 24)]
    assert found.policies["reserve"].tolist() == pytest.approx(expected, rel=1e-10)
    assert found.expired["term_months"].tolist() == ["4"]
    assert found.rejected["column"].tolist() == ["term_months", "annual_premium"]
    assert (
        "Policy P4 has a term that term_months contradicts, and which is used." in found.summary["warnings"]
    )


@pytest.mark.parametrize(
    ("deferment", "guarantee", "term"), [(7, 20, 38), (14, 13, 49), (25, 1, 46), (0, 30, 31)]
)
def test_an_annuitys_dates_follow_a_deferment_in_months(tmp_path, deferment, guarantee, term):
    months = {"deferment_months": deferment, "guarantee_months": guarantee, "term_months": term, "term": None}
    found = valued(tmp_path, *(months | {"product": code, "annual_premium": 0} for code in ("DUE", "LATE")))

    def chance(month, is_guaranteed):
        return alive(max(deferment, 5) if is_guaranteed else month)

    due = [(deferment + m, 250, chance(deferment + m, m < guarantee)) for m in range(0, term, 3)]
    late = [
        (deferment + m, 1000 * 1.1 ** (m // 12 - 1), chance(deferment + m, m <= guarantee))
        for m in range(12, term + 1, 12)
    ]
    assert found.policies["reserve"].tolist() == pytest.approx(
        [present_value(5, due), present_value(5, late)]
    )


def covers(*names, **changes):
    return [ROW | {"cover_id": name} | changes for name in names]


def test_the_pair_of_ids_is_unique_and_in_the_results(tmp_path):
    rows = pd.DataFrame([*covers("", "01", "1", "X", "X"), *covers("1", policy_id="B", product="SAVE")])
    run_file = write_run(tmp_path, rows, PRODUCTS)
    value_directly(run_file, tmp_path / "out", partition_rows=2)
    for found in (
        pd.read_parquet(tmp_path / "out" / "policies.parquet"),
        value_frame(rows, run_file).policies,
    ):
        assert found[["policy_id", "cover_id"]].fillna("").sum(axis=1).tolist() == ["A", "A01", "A1", "B1"]
    assert pd.read_csv(tmp_path / "out" / "rejected.csv")["cover_id"].tolist() == ["X", "X"]


def test_each_cover_is_simulated_on_its_own_and_the_run_says_so(tmp_path):
    rows = pd.DataFrame(covers(*range(8), issue_age=80, annual_premium=0))
    found = value_frame(rows, write_run(tmp_path, more="[distribution]\nsimulations = 4000"))
    summary, losses = found.summary, found.tables["simulations.parquet"]["portfolio"]
    # On one stream it would be 8**0.5 times as much.
    assert losses.std() == pytest.approx(summary["distribution"]["sd"], rel=0.1)
    assert summary["distribution"]["simulated_lives"] == 8
    assert found.tables["riskiest_policies.csv"]["cover_id"].nunique() == 8
    assert any("covers of one policy as independent" in warning for warning in summary["warnings"])


def test_explain_and_profit_take_every_cover_of_a_policy(tmp_path):
    rows = pd.DataFrame([*covers("base", product="SAVE"), *covers("rider", product="SAVE", term=2)])
    run_file = write_run(tmp_path, rows, PRODUCTS + "[profit]\nrisk_discount_rate = 0.1")
    base, rider = endowment(5, 120, 120), endowment(5, 24, 24)
    said = printed("explain", run_file, "A", "--out", tmp_path / "A.xlsx")
    assert "Policy A, cover base" in said
    assert said.split()[-2:] == ["Reserve", f"{base + rider:,.2f}"]
    assert printed("explain", run_file, "A", "--cover", "rider").split()[-1] == f"{rider:,.2f}"
    run_profit(run_file, Job(Workers(1)), out=tmp_path / "out", policy="A")
    assert pd.read_parquet(tmp_path / "out" / "policies.parquet")["cover_id"].tolist() == ["base", "rider"]


def test_the_movement_follows_each_cover(tmp_path):
    opening = [*covers("1", "2"), *covers("1", "2", policy_id="B"), *covers("1", "2", policy_id="C")]
    opening += [*covers("1", policy_id="D"), *covers("2", policy_id="D", duration_months=118)]
    closing = [
        *covers("2", policy_id="B"),
        *covers("3", policy_id="C"),
        *covers("1", policy_id="C", sum_assured=5),
    ]
    exits = [("A", "2026-03-01", "death"), ("B", "2026-04-01", "lapse"), ("D", "2026-09-01", "death")]
    summary = analyse(tmp_path, opening, [row | {"duration_months": 17} for row in closing], exits)
    counts = {item: n for item, n in summary["reconciliation"]["count"].items() if n}
    moves = {"deaths": -3, "lapses": -1, "maturities": -1, "vanished": -1, "new_business": 1}
    assert counts == {"opening": 8, **moves, "closing": 3}
    assert listing(tmp_path, "vanished")[["policy_id", "cover_id"]].to_numpy().tolist() == [["C", "2"]]
    assert listing(tmp_path, "changed")[["cover_id", "column"]].to_numpy().tolist() == [["1", "sum_assured"]]


def test_covers_that_only_one_book_has_are_matched_by_policy_or_refused(tmp_path):
    summary = analyse(tmp_path, [ROW], covers("1", duration_months=17))
    assert summary["reconciliation"]["count"]["new_business"] == 0
    with pytest.raises(InputError, match="Only the closing book has a cover_id"):
        analyse(tmp_path, [ROW], covers("1", "2", duration_months=17))


FUTURE = [
    {"duration_months": -7},
    {"duration_months": None, "issue_date": "2027-01-15"},
    {"duration_months": None, "issue_date": "2028-03-31"},
    {"duration_months": 0},
]


@pytest.mark.parametrize(("setting", "listed"), [("reject", "rejected"), ("exclude", "excluded")])
def test_future_issues_are_left_out_but_a_stated_0_is_valued(tmp_path, setting, listed):
    found = valued(tmp_path, *FUTURE, reading=f'future_issues = "{setting}"')
    assert (found.summary["rows"][listed], found.policies["policy_id"].tolist()) == (3, ["P3"])


def test_a_future_issue_starts_certainly_alive(tmp_path):
    found = valued(
        tmp_path, *(row | {"product": "SAVE"} for row in [*FUTURE, {"duration_months": -1700}]), reading=VALUE
    )
    expected = [endowment(duration, 120, 120) for duration in (-7, 0, -14, 0)]
    assert found.policies["reserve"].tolist() == pytest.approx(expected, rel=1e-10)
    assert "over 150 years from now" in found.rejected["reason"].item()


@pytest.mark.parametrize("floor_by", ["policy", "group"])
def test_a_policy_that_has_yet_to_start_cannot_be_surrendered(tmp_path, floor_by):
    more = f'[reserve]\nfloor = "surrender_value"\nfloor_by = "{floor_by}"\n[stresses.mass]\nmass_lapse = 0.4'
    rows = ({"product": "SAVE", "duration_months": n, "surrender_value": 5000} for n in (-7, 5))
    summary = valued(tmp_path, *rows, reading=VALUE, more=more).summary
    later, now = endowment(-7, 120, 120), endowment(5, 120, 120)
    assert summary["totals"]["floored_reserve"] == pytest.approx(5000 + later * (floor_by == "policy"))
    assert summary["stresses"]["mass"]["change"] == pytest.approx(0.4 * (5000 - now))


def test_a_fund_before_the_start_of_cover_is_warned_of(tmp_path):
    cases = ((-7, 0), (-7, 500), (5, 500))
    rows = ({"product": "UNITS", "duration_months": n, "fund_value": fund} for n, fund in cases)
    warnings = valued(tmp_path, *rows, reading=VALUE, more=CLOCKED).summary["warnings"]
    assert any(each.startswith("Policy P1 has a fund_value before the start") for each in warnings)


def test_every_report_accounts_for_the_extracts_sums_assured_and_future_issues(tmp_path):
    cases = [(5, 1, "IF"), (-20, 2, "IF"), (200, 4, "IF"), (5, 8, "LP")]
    rows = [ROW | {"policy_id": n, "duration_months": d, "count": n, "status": s} for d, n, s in cases]
    reading = f'{VALUE}\nkeep = "status == \'IF\'"\nderive.sum_assured = "10 * sum_assured"'
    run_file = write_run(tmp_path / "one", pd.DataFrame(rows), '[profit]\nstart = "issue"', reading=reading)
    summary = value_directly(run_file, tmp_path / "value", partition_rows=1)
    assert summary["future_issues"] == {"count": 2, "sum_assured": 20_000}
    run_profit(run_file, Job(Workers(1)), out=tmp_path / "profit")
    analyse(tmp_path, rows, rows, was={"reading": reading}, now={"reading": reading})
    for job, title in (("value", "Row"), ("profit", "Row"), ("out", "Opening row"), ("out", "Closing row")):
        table = page_table(tmp_path / job, f"{title} reconciliation")
        assert table["Sum assured"].tolist() == ["30,000.00", "40,000.00", "0.00", "80,000.00", "150,000.00"]
    page = (tmp_path / "value" / "report.html").read_text(encoding="utf-8")
    assert "future issues: 2 policies, with a sum assured of 20,000.00." in page
    assert "future new business beyond" in page
    used = page_table(tmp_path / "value", "Use of the extract")
    assert used["Setting"].map(unescape).tolist() == ["status == 'IF'", "10 * sum_assured", "value"]


def test_a_future_issue_is_explained_and_is_profit_tested_only_from_its_issue(tmp_path):
    rows = pd.DataFrame(
        [ROW | {"product": "SAVE", "policy_id": str(n), "duration_months": n} for n in (-7, 0)]
    )
    profit = PRODUCTS + "[profit]\nrisk_discount_rate = 0.1\n"
    run_file = write_run(tmp_path, rows, profit, reading=VALUE)
    assert printed("explain", run_file, "--", "-7").split()[-1] == f"{endowment(-7, 120, 120):,.2f}"
    (refusal,) = run_profit(run_file, Job(Workers(1)), out=tmp_path / "now").summary["rejections"]
    assert 'set profit.start = "issue"' in refusal["reason"]
    run_profit(
        write_run(tmp_path, rows, profit + 'start = "issue"', reading=VALUE),
        Job(Workers(1)),
        out=tmp_path / "new",
    )
    later, new = pd.read_parquet(tmp_path / "new" / "policies.parquet")["npv"]
    assert later == new != 0


CLOCKED = """
[products.CLOCK]
type = "custom"
opening_months_in_state = "max(duration_months, 0)"
moves = [{ name = "death", yearly = "mortality" }, { name = "again", to = "active", chance = 0.1, step = 2 }]
payments.fee = { kind = "expense", amount = "min(months_in_state, 30)" }
[products.UNITS]
type = "endowment"
unit_linked = { fund_growth = 0.04 }
"""


@pytest.mark.parametrize("product", ["SAVE", "CLOCK", "UNITS"])
def test_the_movement_carries_future_issues_with_no_change_of_data(tmp_path, product):
    opening = [ROW | {"product": product, "policy_id": n, "duration_months": -n} for n in (30, 13, 12, 11, 5)]
    opening = opening[:3] if product == "UNITS" else opening
    closing = [row | {"duration_months": row["duration_months"] + 12} for row in opening]
    options = {"reading": VALUE}
    steps = analyse(tmp_path, opening, closing, more=PRODUCTS + CLOCKED, was=options, now=options)["steps"]
    assert (steps["data_changes"], steps["new_business"]) == pytest.approx((0, 0), abs=1e-8)
    assert listing(tmp_path, "changed").empty
    if product == "SAVE":
        for step, rows in (("opening", opening), ("closing", closing)):
            assert steps[step] == pytest.approx(
                sum(endowment(row["duration_months"], 120, 120) for row in rows)
            )


def test_a_death_before_the_start_of_cover_costs_nothing(tmp_path):
    opening = [
        ROW | {"policy_id": name, "duration_months": n} for name, n in (("A", -20), ("B", -6), ("C", -6))
    ]
    exits = [("A", "2026-03-01", "death"), ("B", "2026-03-01", "death"), ("C", "2026-10-01", "death")]
    options = {"reading": VALUE}
    summary = analyse(tmp_path, opening, [ROW | {"policy_id": "Z"}], exits, was=options, now=options)
    assert summary["experience"]["actual_deaths"] == 3
    released = valued(
        tmp_path, {"duration_months": -8}, *[{"duration_months": 6}] * 2, reading=VALUE
    ).policies
    paid = summary["experience"]["actual_death_strain"] + released["reserve"].sum()
    assert 1000 < paid < 1000 * 1.05 ** (3 / 12)


def test_lifelibs_model_points_are_valued_as_they_stand(either_way, shared, tmp_path):
    case = shared / "cases" / "basicterm"
    points = shared / "files" / "policies" / "lifelib_BasicTerm_ME_model_point_table.xlsx"
    reading = f'path = "{points.as_posix()}"\n{VALUE}\ndefaults.product = "BASIC"\n'
    reading += 'derive.annual_premium = "sum_assured * 0.0002 * 1.05 ** age_at_entry"\n'
    text = (case / "valuation.toml").read_text().replace('path = "policies.csv"\n', reading)
    for name in ("mortality.csv", "curve.csv"):
        text = text.replace(name, (case / name).as_posix())
    (tmp_path / "valuation.toml").write_text(text)
    summary = value_directly(tmp_path / "valuation.toml", tmp_path / "out")
    assert summary["rows"] == {"read": 10_000, "valued": 10_000, "expired": 0, "rejected": 0}

    found = pd.read_parquet(tmp_path / "out" / "policies.parquet").set_index("policy_id")["pv_benefits"]
    in_force = pd.read_csv(case / "expected_policies.csv", dtype={"policy_id": str}, index_col=0)[
        "pv_benefits"
    ]
    np.testing.assert_allclose(found[in_force.index], in_force, rtol=1e-9, atol=1e-6)
    future = pd.read_excel(points, engine="calamine").query("duration_mth < 0")
    rates = pd.read_csv(case / "mortality.csv", index_col=0)
    discount = pd.read_csv(tmp_path / "out" / "cashflows.csv")["discount_factor"].to_numpy()
    assert len(future) == 1730
    for point in future[::40].itertuples():
        years = np.arange(12 * point.policy_term) // 12
        select, ultimate = rates.loc[point.age_at_entry][:5], rates["qx"].loc[point.age_at_entry + 5 :]
        living = (1 - np.concatenate([select, ultimate])[years]) ** (1 / 12)
        staying = living * (1 - np.maximum(0.1 - 0.02 * years, 0.02)) ** (1 / 12)
        claims = np.cumprod([1, *staying[:-1]]) * (1 - living) * point.sum_assured * point.policy_count
        assert found[str(point.policy_id)] == pytest.approx(
            claims @ discount[-point.duration_mth :][: len(claims)]
        )
