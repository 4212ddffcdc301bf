import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from schemas import InputError
from tests.runs import frame, value_directly, write_run

GOOD = {
    "policy_id": "good",
    "product": "term",
    "sex": "M",
    "issue_age": 40,
    "duration_months": 30,
    "term": 20,
    "sum_assured": 100_000,
    "annual_premium": 300,
}
BASIS = """
[[mortality.tables]]
where = { sex = ["M", "F"] }
table = "short.csv"
[products.JOINT]
type = "term"
lives = "first_death"
[products.SURVIVOR]
type = "annuity"
survivor_share = 0.5
[products.FALLING]
type = "annuity"
benefit = "decreasing"
[products.PROFITS]
type = "endowment"
with_profits = { method = "simple", bonus_rate = 0.02 }
[products.UNITS]
type = "endowment"
unit_linked = { fund_growth = 0.04 }
[products.ILL]
type = "term"
decrements.illness = { table = "illness.csv", benefit = 1 }
"""


@pytest.fixture
def run_file(tmp_path):
    (tmp_path / "short.csv").write_text(
        "age,qx\n" + "".join(f"{age},{1.1 ** (age - 100)}\n" for age in range(20, 101))
    )
    (tmp_path / "illness.csv").write_text("age,qx\n" + "".join(f"{age},0.01\n" for age in range(20, 65)))
    return write_run(tmp_path, more=BASIS, table=None)


def with_row(changes):
    return pd.DataFrame([GOOD, GOOD | {"policy_id": "other"} | changes], dtype=object)


@pytest.mark.parametrize(
    ("changes", "column", "value", "words"),
    [
        ({"policy_id": None}, "policy_id", "", "blank"),
        ({"product": "T99"}, "product", "T99", "not a product"),
        ({"product": None}, "product", "", "blank"),
        ({"issue_age": 40.5}, "issue_age", "40.5", "not whole"),
        ({"issue_age": "forty"}, "issue_age", "forty", "not a number"),
        ({"issue_age": None}, "issue_age", "", "blank"),
        ({"issue_age": 5}, "issue_age", "5", "ages 20 to 100"),
        ({"issue_age": 99}, "issue_age", "99", "ages 20 to 100"),
        ({"issue_age": 1e12}, "issue_age", "1000000000000", "0 to 150"),
        ({"duration_months": -1}, "duration_months", "-1", "after the valuation date"),
        ({"duration_months": None}, "duration_months", "", "blank"),
        ({"term": 0}, "term", "0", "needs a term"),
        ({"term": None}, "term", "", "needs a term"),
        ({"product": "FALLING", "term": None}, "term", "", "needs a term"),
        ({"sum_assured": -5}, "sum_assured", "-5", "negative"),
        ({"sum_assured": np.inf}, "sum_assured", "inf", "not a number"),
        ({"sum_assured": 1e300}, "sum_assured", "1e+300", "limit"),
        ({"sum_assured": None}, "sum_assured", "", "blank"),
        ({"annual_premium": None}, "annual_premium", "", "still due"),
        ({"annual_premium": None, "duration_months": 228}, "annual_premium", "", "still due"),
        ({"premium_frequency": 3}, "premium_frequency", "3", "1, 2, 4 or 12"),
        ({"count": -1}, "count", "-1", "negative"),
        ({"deferment": 5}, "deferment", "5", "only an annuity"),
        ({"sex": "X"}, "sex", "X", "no entry of mortality.tables"),
        ({"life_status": "dead"}, "life_status", "dead", "has ended"),
        ({"product": "annuity", "guarantee": 5, "life_status": "dead"}, "life_status", "dead", "may remain"),
        ({"life_status": "gone"}, "life_status", "gone", '"alive" or "dead"'),
        ({"product": "JOINT", "sex_2": "F"}, "issue_age_2", "", "two lives"),
        ({"product": "JOINT", "issue_age_2": 38}, "sex_2", "", "second life's table"),
        ({"product": "JOINT", "issue_age_2": 3, "sex_2": "F"}, "issue_age_2", "3", "ages 20 to 100"),
        (
            {"product": "JOINT", "issue_age_2": 38, "life_status_2": "dead"},
            "life_status_2",
            "dead",
            "has ended",
        ),
        ({"product": "PROFITS"}, "declared_bonus", "", "with_profits"),
        ({"declared_bonus": 500}, "declared_bonus", "500", "no with_profits"),
        ({"product": "UNITS"}, "fund_value", "", "unit_linked"),
        ({"product": "ILL", "term": 30}, "issue_age", "40", "until_age"),
    ],
)
def test_a_bad_row_is_rejected_by_name_and_the_rest_are_valued(run_file, changes, column, value, words):
    result = value_frame(with_row(changes), run_file)
    (rejected,) = result.rejected.itertuples()
    assert (rejected.row, rejected.column, rejected.value) == (2, column, value)
    assert words in rejected.reason
    assert result.summary["rows"] == {"read": 2, "valued": 1, "expired": 0, "rejected": 1}
    assert result.summary["status"] == "incomplete"
    assert result.summary["totals"] == value_frame(pd.DataFrame([GOOD]), run_file).summary["totals"]


@pytest.mark.parametrize(
    "changes",
    [
        {"product": " TERM "},
        {"product": "whole_life", "term": "life"},
        {"product": "whole_life", "term": 999},
        {"annual_premium": None, "duration_months": 229},
        {"annual_premium": None, "premium_frequency": 0},
        {"annual_premium": None, "premium_term": 2},
        {"product": "annuity", "annual_premium": None, "duration_months": 0},
        {"duration_months": 240},
        {"issue_age": 10, "duration_months": 130},
        {"count": 0},
        {"sex": "female"},
        {"product": "SURVIVOR", "life_status_2": "dead"},
        {"product": "PROFITS", "duration_months": 0},
        {"product": "ILL"},
    ],
)
def test_an_unusual_row_that_the_rules_allow_is_valued(run_file, changes):
    assert value_frame(with_row(changes), run_file).summary["rows"]["valued"] == 2


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"annual_premium": 200_000}, "annual_premium above the sum_assured"),
        ({"mortality_factor": 150}, "1.5 means +50%"),
        ({"product": "UNITS", "fund_value": 100}, "without their time value"),
        ({"term": 120}, "years, not months"),
        ({"premium_term": 0}, "no premiums are valued"),
        ({"issue_age_2": 30}, "second life on a single-life product"),
        ({"issue_date": "2020-01-15"}, "duration_months that the dates contradict"),
        ({"issue_date": "2024-07-15", "date_of_birth": "1900-01-01"}, "placeholder"),
    ],
)
def test_a_suspect_value_is_valued_with_a_warning(run_file, changes, words):
    summary = value_frame(with_row(changes), run_file).summary
    assert summary["status"] == "complete"
    assert any(words in warning and "other" in warning for warning in summary["warnings"])


def test_a_sex_code_that_falls_through_to_the_last_table_is_warned_of(tmp_path):
    tables = '[[mortality.tables]]\nwhere = { sex = "M" }\ntable = "soa:3287"\n[[mortality.tables]]\ntable = "soa:3288"'
    run_file = write_run(tmp_path, more=tables, table=None)
    assert value_frame(with_row({"sex": "F"}), run_file).summary["warnings"] == []
    assert "not M or F" in value_frame(with_row({"sex": "1"}), run_file).summary["warnings"][0]


def test_every_problem_of_a_row_is_kept_on_its_one_line(run_file):
    (rejected,) = value_frame(with_row({"issue_age": "x", "count": -2}), run_file).rejected.itertuples()
    assert rejected.column == "issue_age"
    assert rejected.other_problems.startswith('count "-2": negative')


@pytest.mark.parametrize(
    ("age_basis", "born", "issued", "age", "duration"),
    [
        ("last", "1980-06-15", "2020-06-14", 39, 79),
        ("last", "1980-06-15", "2020-06-15", 40, 79),
        ("nearest", "1980-06-15", "2020-12-14", 40, 73),
        ("nearest", "1980-06-15", "2020-12-15", 41, 73),
        ("nearest", "1960-02-29", "2026-12-31", 67, 1),
    ],
)
def test_dates_give_the_age_and_duration(tmp_path, age_basis, born, issued, age, duration):
    run_file = write_run(tmp_path, reading=f'[mortality]\nage_basis = "{age_basis}"')
    dated = {name: value for name, value in GOOD.items() if name not in ("issue_age", "duration_months")}
    by_dates = value_frame(pd.DataFrame([dated | {"date_of_birth": born, "issue_date": issued}]), run_file)
    by_years = value_frame(pd.DataFrame([GOOD | {"issue_age": age, "duration_months": duration}]), run_file)
    assert by_dates.policies["reserve"].tolist() == by_years.policies["reserve"].tolist()


def test_dates_out_of_order_are_rejected_by_their_own_columns(tmp_path):
    policies = frame(
        "policy_id,product,date_of_birth,issue_date,term,sum_assured,annual_premium\n"
        "1,term,1980-01-01,2027-01-01,10,1000,5\n2,term,2021-01-01,2020-01-01,10,1000,5\n"
    )
    result = value_frame(policies, write_run(tmp_path))
    found = result.rejected[["column", "value"]].to_numpy().tolist()
    assert found == [["issue_date", "2027-01-01"], ["date_of_birth", "2021-01-01"]]
    assert result.summary["totals"]["reserve"] == 0


def test_a_missing_column_is_unusable_input(run_file):
    with pytest.raises(InputError, match="no column duration_months, nor issue_date"):
        value_frame(pd.DataFrame([GOOD]).drop(columns="duration_months"), run_file)


def test_an_instalment_premium_is_made_yearly(tmp_path):
    monthly = pd.DataFrame([GOOD | {"premium_frequency": 12}])
    yearly = value_frame(monthly, write_run(tmp_path / "a")).summary["totals"]
    run_file = write_run(tmp_path / "b", reading='premium_per = "instalment"')
    assert value_frame(monthly.assign(annual_premium=25), run_file).summary["totals"] == yearly


@pytest.mark.parametrize("partition_rows", [1, 3, None])
@pytest.mark.parametrize(("most", "status"), [(2, "incomplete"), (3, "complete")])
def test_every_row_is_accounted_for_across_partitions(tmp_path, partition_rows, most, status):
    policies = pd.DataFrame([GOOD] * 7).assign(
        policy_id=["007", "2", "=1+1", "4", "5", "6", "007"],
        duration_months=[1, 241, 1, 1, 1, 1, 1],
        term=[20, 20, -1, 20, 20, 20, 20],
    )
    run_file = write_run(tmp_path, policies, reading=f"max_rejected = {most}")
    summary = value_directly(run_file, tmp_path / "out", partition_rows=partition_rows)
    assert summary["rows"] == {"read": 7, "valued": 3, "expired": 1, "rejected": 3}
    assert (summary["status"], summary["left_out"]) == (status, {"count": 3, "sum_assured": 300_000})
    rejected = pd.read_csv(tmp_path / "out" / "rejected.csv", dtype=str)
    assert rejected[["file", "row", "policy_id"]].to_numpy().tolist() == [
        ["policies.csv", "2", "007"],
        ["policies.csv", "4", "'=1+1"],
        ["policies.csv", "8", "007"],
    ]
    assert pd.read_csv(tmp_path / "out" / "expired.csv")["policy_id"].tolist() == [2]
    assert pd.read_parquet(tmp_path / "out" / "policies.parquet")["policy_id"].tolist() == ["4", "5", "6"]


def test_an_instalment_with_no_stated_frequency_is_rejected(tmp_path):
    run_file = write_run(tmp_path, reading='premium_per = "instalment"')
    rejected = value_frame(with_row({"premium_frequency": 12}), run_file).rejected
    assert rejected[["policy_id", "column"]].to_numpy().tolist() == [["good", "premium_frequency"]]


def test_a_column_that_only_some_rows_need_is_named_as_absent(run_file):
    rejected = value_frame(pd.DataFrame([GOOD]).drop(columns="annual_premium"), run_file).rejected
    assert "no such column: give the file's heading for it in policies.columns" in rejected["reason"][0]


def test_a_heading_with_spaces_can_choose_tables_and_groups(tmp_path):
    more = '[[mortality.tables]]\nwhere = { "Smoker Status" = "S" }\ntable = "soa:3287"\n'
    run_file = write_run(tmp_path, more=more + '[report]\ngroup_by = "Smoker Status"', table=None)
    groups = value_frame(pd.DataFrame([GOOD | {"Smoker Status": "S"}]), run_file).groups
    assert groups[["Smoker Status", "rows"]].to_numpy().tolist() == [["S", 1]]


@pytest.mark.parametrize(
    "changes",
    [
        {"product": "annuity", "term": None, "issue_age": 65, "duration_months": 444},
        {"product": "JOINT", "issue_age_2": 99, "sex_2": "F"},
        {"issue_age": 10, "duration_months": 130},
    ],
)
def test_pricing_needs_rates_both_now_and_from_issue(run_file, changes):
    run_file.write_text(run_file.read_text() + '[pricing]\nmodel = "flat"\nrate = 0.04')
    (reason,) = value_frame(with_row(changes), run_file).rejected["reason"]
    assert "ages 20 to 100" in reason


def test_a_later_issue_date_is_rejected_whatever_the_duration(run_file):
    rejected = value_frame(with_row({"issue_date": "2027-03-01"}), run_file).rejected
    assert rejected[["policy_id", "column"]].to_numpy().tolist() == [["other", "issue_date"]]


@pytest.mark.parametrize(
    ("wanted", "code", "matches"),
    [
        ("1", "1.0", True),
        ("1", "01", True),
        ("1.5", "1.50", True),
        ("true", "Y", True),
        ("true", "1", True),
        ("true", "N", False),
        ('"01"', "1", False),
        ('"Y"', "S", False),
    ],
)
def test_where_compares_numbers_as_numbers_and_warns_if_it_takes_nobody(tmp_path, wanted, code, matches):
    certain = '{ law = "exponential", mu = 0 }'
    more = f"[[mortality.tables]]\nwhere = {{ band = {wanted} }}\ntable = {certain}\n"
    run_file = write_run(tmp_path, more=more + '[[mortality.tables]]\ntable = "soa:3287"', table=None)
    summary = value_frame(pd.DataFrame([GOOD | {"band": code}]), run_file).summary
    assert (summary["totals"]["pv_benefits"] == 0) == matches
    assert any("applies to no policy" in warning for warning in summary["warnings"]) != matches


def test_an_unused_status_column_is_warned_of(tmp_path):
    run_file = write_run(tmp_path)
    (warning,) = value_frame(pd.DataFrame([GOOD | {"Policy Status": "LAPSED"}]), run_file).summary["warnings"]
    assert "every row is valued as in force" in warning
