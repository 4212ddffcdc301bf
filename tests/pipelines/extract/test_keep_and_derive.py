"""An extract valued as it stands, against the same policies prepared by hand."""

import calendar
import itertools
import tomllib
from datetime import date

import pandas as pd
import pytest

from pipelines import value_frame
from pipelines.command.starting.draft import draft_run_file
from pipelines.jobs.check import check_run
from pipelines.jobs.job import Job
from pipelines.jobs.profit.stages import run_profit
from pipelines.readers.policies import batch_from_frame
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from schemas.settings.policies import PolicySettings
from tests.pipelines.movement.year_ends import analyse, listing
from tests.pipelines.readers.policies.reading import plain
from tests.runs import frame, printed, value_directly, write_run

EXTRACT = """Policy No;Product;Status;Entry Age;ENTRY_YEAR;ENTRY_MONTH;Maturity Date;SA (000);Annual Premium
A;term;LP;old;2001;13;never;7,5;-1
A;term;IF;40;2020;3;15.03.2040;100,5;300
B;whole_life; pu ;50;2010;12;;20;0
C;nonsense;DTH;45;2015;6;01.06.2035;50;10
D;endowment;IF;30;2024;1;31.01.2034;10;900
E;term;IF;30;2000;1;01.01.2010;10;9
"""
PREPARED = """policy_id,product,issue_age,issue_date,term,sum_assured,annual_premium
A,term,40,2020-03-01,20,100500,300
B,whole_life,50,2010-12-01,,20000,0
D,endowment,30,2024-01-01,10,10000,900
"""
READING = """keep = "status in ('IF', 'PU')"
[policies.derive]
term_months = "months_between(issue_date, maturity_date)"
issue_date = "date(entry_year, entry_month, 1)"
sum_assured = "sa_000 * scale"
scale = 1000
"""
ROW = {"policy_id": "A", "product": "term", "issue_age": 40, "duration_months": 5, "term": 10}
ROW |= {"sum_assured": 1000, "annual_premium": 5}


def valued(folder, reading, *changes, more=""):
    rows = pd.DataFrame([ROW | {"policy_id": f"P{n}"} | each for n, each in enumerate(changes)])
    return value_frame(rows, write_run(folder, more=more, reading=reading))


def derived(formula, name="x", **columns):
    """As text, unless `name` is one of our columns."""
    settings = PolicySettings(derive={name: formula}, defaults={"policy_id": "{row}"})
    return plain(batch_from_frame(pd.DataFrame(columns), settings, [name]).frame[name])


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "folder"])
def test_every_row_is_accounted_for_and_valued_as_if_prepared(tmp_path, form):
    expected = value_frame(frame(PREPARED), write_run(tmp_path / "prepared")).policies
    run_file = write_run(tmp_path, EXTRACT, reading=f'path = "policies.{form}"\n{READING}')
    table = pd.read_csv(tmp_path / "policies.csv", sep=";", decimal=",")
    table.to_parquet(tmp_path / "policies.parquet")
    table.to_excel(tmp_path / "policies.xlsx", index=False)
    (tmp_path / "policies.folder").mkdir()
    table[:1].to_parquet(tmp_path / "policies.folder" / "1.parquet")
    table[1:].to_csv(tmp_path / "policies.folder" / "2.csv", index=False)

    summary = value_directly(run_file, tmp_path / "out", partition_rows=None if form == "folder" else 1)
    assert summary["rows"] == {"read": 6, "valued": 3, "expired": 1, "rejected": 0, "excluded": 2}
    assert (summary["excluded"], summary["warnings"]) == ({"count": 2, "sum_assured": 57_500}, [])
    found = pd.read_parquet(tmp_path / "out" / "policies.parquet")
    assert found["reserve"].tolist() == pytest.approx(expected["reserve"].tolist(), rel=1e-12)
    excluded = pd.read_csv(tmp_path / "out" / "excluded.csv")
    assert excluded[["policy_id", "product", "sum_assured", "values"]].to_numpy().tolist() == [
        ["A", "term", 7500, "status = LP"],
        ["C", "nonsense", 50_000, "status = DTH"],
    ]
    assert value_frame(table, run_file).summary["rows"] == summary["rows"]


def test_check_profit_and_explain_read_it_the_same_way(tmp_path):
    run_file = write_run(tmp_path, EXTRACT, "[profit]\nrisk_discount_rate = 0.1", reading=READING)
    assert "6 read = 3 valued + 1 expired + 0 rejected + 2 excluded" in printed("check", run_file)
    assert run_profit(run_file, Job(Workers(1)), out=tmp_path / "out").summary["totals"]["count"] == 3
    assert len(pd.read_csv(tmp_path / "out" / "excluded.csv")) == 2

    said = " ".join(printed("explain", run_file, "A", "--out", tmp_path / "A.xlsx").split())
    assert "Valued." in said
    assert "issue_date = 2020-03-01, maturity_date = 15.03.2040 240" in said
    assert "sa_000 * scale sa_000 = 100,5, scale = 1000 100500" in said
    assert "row 2 is excluded: policies.keep, status in ('IF', 'PU'), is false. Here status = LP" in said
    assert "Excluded." in printed("explain", run_file, "C")


def test_without_a_filter_the_results_say_nothing_of_excluded_rows(tmp_path):
    summary = value_directly(write_run(tmp_path, PREPARED), tmp_path / "out")
    assert "excluded" not in {*summary, *summary["rows"]}
    assert not (tmp_path / "out" / "excluded.csv").exists()


def test_an_id_that_is_kept_twice_is_still_rejected(tmp_path):
    rows = pd.DataFrame(
        [ROW | {"live": flag} for flag in ("Y", "N", "Y")] + [ROW | {"policy_id": "B", "live": "Y"}]
    )
    run_file = write_run(tmp_path, rows, reading='keep = "live"')
    counts = {"read": 4, "valued": 1, "expired": 0, "rejected": 2, "excluded": 1}
    assert value_directly(run_file, tmp_path / "out", partition_rows=1)["rows"] == counts
    assert value_frame(rows, run_file).summary["rows"] == counts


def test_a_row_whose_fields_are_astray_is_rejected_whatever_keep_says(tmp_path):
    text = pd.DataFrame([ROW | {"status": "IF"}]).to_csv(index=False) + "B,term,40,5,10,1,000,5,IF\n"
    summary = check_run(write_run(tmp_path, text, reading="keep = \"status == 'IF'\""), Job(Workers(1)))
    assert (summary["rows"]["rejected"], summary["rows"]["excluded"]) == (1, 0)


@pytest.mark.parametrize("died", [None, "2026-05-01"])
def test_a_date_of_death_is_warned_of_only_in_a_row_that_is_kept(tmp_path, died):
    rows = [
        {"policy_id": "A", "live": 0, "date_of_death": "2026-02-01"},
        {"policy_id": "B", "live": 1, "date_of_death": died},
    ]
    rows = pd.DataFrame([ROW | row for row in rows])
    run_file = write_run(tmp_path, rows, reading='keep = "live"')
    for summary in (check_run(run_file, Job(Workers(1), 1)), value_frame(rows, run_file).summary):
        assert [f'It holds "{died}".' in warning for warning in summary["warnings"]] == [True] * bool(died)


def test_a_policy_with_a_derived_age_is_not_taken_for_a_total(tmp_path):
    text = "plan,age_months,duration_months,term,sum_assured,annual_premium\nTotal care,480,5,10,9,1\nTotal,,,,9,1\n"
    reading = 'defaults = { policy_id = "{row}", product = "term" }\nkeep = "not blank(plan)"\n'
    run_file = write_run(tmp_path, text, reading=reading + 'derive.issue_age = "age_months // 12"')
    rows = check_run(run_file, Job(Workers(1)))["rows"]
    assert (rows["read"], rows["valued"]) == (1, 1)


@pytest.mark.parametrize(
    ("reading", "bad", "column", "words"),
    [
        (
            'derive.count = "a / b"',
            {"b": 0},
            "count",
            "division by 0, a log of 0, or a date that does not exist. Here a = 6, b = 0",
        ),
        ('derive.count = "a / b"', {"b": "two"}, "count", "b = two"),
        ('derive.count = "1 if blank(b) else b"', {"b": "#N/A"}, "count", "not a number"),
        (
            'derive.sum_assured = "a * b"',
            {"b": None},
            "sum_assured",
            "give the benefit. Here a = 6, b = blank",
        ),
        ('derive.term = "a / b"', {"b": 4}, "term", "not whole years from 0 to 150. Here a = 6, b = 4"),
        ('derive.issue_date = "date(2026, a, b)"', {"b": 31}, "issue_date", "does not exist"),
        ('keep = "b > 1"', {"b": None}, "policies.keep", "reads a blank"),
        ("keep = \"b in ('2', 'x')\"", {"b": "NULL"}, "policies.keep", "b = NULL"),
        ('keep = "not blank(b + 1)"', {"b": "x"}, "policies.keep", "not a number"),
    ],
)
def test_a_formula_that_fails_rejects_its_row_with_the_values(tmp_path, reading, bad, column, words):
    found = valued(tmp_path, reading, {"a": 6, "b": 2}, {"a": 6} | bad)
    (rejected,) = found.rejected.itertuples()
    assert (rejected.policy_id, rejected.column, len(found.policies)) == ("P1", column, 1)
    assert words in rejected.reason


def test_a_branch_that_is_not_taken_cannot_fail_and_a_blank_count_is_warned_of(tmp_path):
    found = valued(
        tmp_path, 'derive.count = "a / b if b else 4"', *({"a": a, "b": b} for a, b in [("x", 0), (None, 1)])
    )
    assert found.summary["totals"]["count"] == 4 + 1
    assert found.summary["warnings"] == ["Policy P1 has a derived count that is blank, and so is taken as 1."]


@pytest.mark.parametrize(
    ("reading", "words"),
    [
        ("keep = \"1 and statis == 'IF'\"", ["policies.keep", 'Did you mean "Status"', "\n          ^"]),
        ("keep = \"Status = 'IF'\"", ["policies.keep", "write == to compare"]),
        ("keep = \"Status == 'LP'\"", ["all 1 rows are excluded", "Status == 'LP'"]),
        ('derive.count = "month_between(a, b)"', ["policies.derive.count", 'Did you mean "months_between"']),
        ('derive.count = "date(2020, 1, 1)"', ["this is a date, and a number is needed"]),
        ('derive.issue_date = "term + 1"', ["Make one with date(year, month, day)"]),
        ("derive.count = \"'two'\"", ["this is text, and a number is needed"]),
        ('derive = { count = "x", x = "y + 1", y = "count" }', ["circle: count -> x -> y -> count"]),
        ('derive.sum_asured = "2"', ['Did you mean "sum_assured"']),
        ('derive = { count = "1", COUNT = "2" }', ["spellings of one name"]),
        ('derive.policy_id = "Status"', ["ids are kept as the file has them"]),
        ('derive.entry_age = "50"', ["could each be issue_age"]),
        ('derive.sex = "Status"\nvalues.sex = { IF = "M" }', ["under the name that its formula reads"]),
    ],
)
def test_check_points_at_a_mistake(tmp_path, reading, words):
    with pytest.raises(InputError) as caught:
        check_run(
            write_run(tmp_path, pd.DataFrame([ROW | {"Status": "IF"}]), reading=reading), Job(Workers(1))
        )
    for each in words:
        assert each in str(caught.value)


def test_dates_follow_the_calendar():
    parts = list(
        itertools.product([1900, 1969, 2000, 2023, 2024], range(14), [0, 1, 1.5, 28, 29, 30, 31, 32])
    )
    real = [0 < m < 13 and d in range(1, calendar.monthrange(y, m)[1] + 1) for y, m, d in parts]
    columns = dict(zip("ymd", zip(*parts, strict=True), strict=True))
    days = [date(*each) if is_real else None for each, is_real in zip(parts, real, strict=True)]
    assert derived("date(y, m, d)", "issue_date", **columns) == [day and day.isoformat() for day in days]
    assert derived("10000 * year(a) + 100 * month(a) + day(a)", "count", a=days) == [
        day and int(day.strftime("%Y%m%d")) for day in days
    ]
    assert derived("months_between(a, b)", "count", a=["2020-01-31"] * 2, b=["2020-02-01", "2019-01-01"]) == [
        1,
        -12,
    ]


@pytest.mark.parametrize(
    ("formula", "columns", "expected"),
    [
        (
            "'big' if a > 1 else b",
            {"a": [2, 1, 1, None], "b": ["x", "007", "7", "y"]},
            ["big", "007", "7", None],
        ),
        ("a // 10 * 10", {"a": [49, 50]}, ["40", "50"]),
        ("a == 'high street'", {"a": [" HIGH  Street", "NA", ""]}, ["1", "0", None]),
        ("a == b", {"a": ["1.0", "x", "male"], "b": ["1", "y", "M"]}, ["1", "0", "1"]),
        ("blank(a)", {"a": ["NA", "2020-01-01", None]}, ["1", "0", "1"]),
        ("end_date > start", {"end_date": ["25/01/2021"], "start": ["26/01/2020"]}, ["1"]),
        ("max(a, '2020-06-30')", {"a": ["2020-01-01", "2021-01-01"]}, ["2020-06-30", "2021-01-01"]),
        ("x * 2", {"X": [4]}, ["8"]),
    ],
)
def test_text_numbers_and_dates_are_told_apart_by_their_use(formula, columns, expected):
    assert derived(formula, **columns) == expected


@pytest.mark.parametrize(
    "reading",
    [
        'columns.sum_assured = "SA"\nderive.sum_assured = "sum_assured * 1000"',
        'columns.sum_assured = "SA"\nderive.SA = "SA * 1000"',
        'columns.kind = "class"\nvalues.kind = { x = 1000 }\nderive.sum_assured = "sa * kind"',
        'defaults.scale = 1000\nderive."Sum Assured" = "sa * scale"',
        'derive.sum_assured = "sa * 1000 * (year(valuation_date) == 2026)"',
    ],
)
def test_formulas_work_with_the_other_settings(tmp_path, reading):
    found = valued(tmp_path, reading, {"SA": 7, "class": "x"})
    assert found.summary["totals"]["sum_assured"] == 7000


def test_a_derived_column_serves_groups_and_products(tmp_path):
    more = """[report]
group_by = ["band"]
[products.P]
type = "custom"
moves = [{ name = "death", yearly = 0 }]
payments.now = { kind = "expense", amount = "fee * (t == 0) * (band == 'old')" }
"""
    reading = (
        """derive = { band = "'old' if issue_age > 50 else 'young'", fee = "sum_assured / 8", spare = "1" }"""
    )
    found = valued(tmp_path, reading, {"product": "P"}, {"product": "P", "issue_age": 60}, more=more)
    assert found.groups[["band", "reserve"]].to_numpy().tolist() == [["old", 125], ["young", 0]]
    assert any('"spare" is not one of our columns' in warning for warning in found.summary["warnings"])


def test_a_policy_that_is_excluded_at_the_closing_date_has_left(tmp_path):
    opening = [ROW | {"policy_id": name, "status": "IF"} for name in "AB"]
    closing = [
        row | {"duration_months": 17, "status": s} for row, s in zip(opening, ("IF", "LP"), strict=True)
    ]
    keep = {"reading": "keep = \"status == 'IF'\""}
    summary = analyse(tmp_path, opening, closing, [("B", "2026-06-30", "lapse")], was=keep, now=keep)
    assert {item: n for item, n in summary["reconciliation"]["count"].items() if n} == {
        "opening": 2,
        "lapses": -1,
        "closing": 1,
    }
    assert listing(tmp_path, "excluded_closing")["policy_id"].tolist() == ["B"]


@pytest.mark.parametrize(
    ("amounts", "reading", "is_mixed"),
    [
        (["€100", "100 EUR", "100"], "", False),
        (["$100", "US$100", "USD 100"], "", False),
        (["€100", "100", "£100"], "", True),
        (["$100", "CAD 100", "USD 100"], "", True),
        (["€100", "100", "£100"], 'derive.sum_assured = "sum_assured * 2"', True),
        (["€100", "100", "£100"], "keep = \"policy_id != '2'\"", False),
    ],
)
def test_mixed_currencies_are_warned_of_across_partitions(tmp_path, amounts, reading, is_mixed):
    rows = pd.DataFrame([ROW | {"policy_id": n, "sum_assured": each} for n, each in enumerate(amounts)])
    found = check_run(write_run(tmp_path, rows, reading=reading), Job(Workers(1), partition_rows=1))
    assert any("sum_assured holds amounts in" in warning for warning in found["warnings"]) == is_mixed


@pytest.mark.parametrize(
    ("reading", "more", "warning"),
    [
        ("keep = \"ccy != 'GBP'\"", "", "ccy holds amounts in EUR and USD,"),
        ("", '[report]\ngroup_by = ["ccy"]', "ccy holds amounts in EUR and GBP and USD,"),
        ("keep = \"ccy == 'USD'\"", '[report]\ncurrency = "$"', None),
        ("keep = \"ccy == 'USD'\"", '[report]\ncurrency = "dollars"', None),
        (
            "keep = \"ccy == 'USD'\"",
            '[report]\ncurrency = "EUR"',
            'report.currency is "EUR", but ccy has USD',
        ),
        (
            "keep = \"ccy != 'GBP'\"\nderive.sum_assured = \"sum_assured * (2 if ccy == 'EUR' else 1)\"",
            "",
            None,
        ),
    ],
)
def test_a_column_of_currencies_is_not_silenced_by_filtering_or_grouping(tmp_path, reading, more, warning):
    rows = pd.DataFrame([ROW | {"policy_id": each, "ccy": each} for each in ("USD", "EUR", "GBP")])
    found = check_run(write_run(tmp_path, rows, more, reading=reading), Job(Workers(1), partition_rows=1))
    assert [each.startswith(warning or "") for each in found["warnings"]] == [True] * bool(warning)


def test_defaults_and_values_may_be_true_or_false(tmp_path):
    rows = pd.DataFrame(
        [ROW | {"policy_id": n, "sum_assured": 100, "live": each} for n, each in enumerate("JNJ")]
    )
    reading = """keep = "live"
values.live = { J = true, N = false }
defaults = { doubled = true, tripled = false }
derive.sum_assured = "sum_assured * (2 if doubled else 1) * (1 + 2 * tripled)"
"""
    summary = value_frame(rows, write_run(tmp_path, reading=reading)).summary
    assert (summary["totals"]["sum_assured"], summary["rows"]["excluded"]) == (400, 1)


@pytest.mark.parametrize(("ended", "is_plain"), [("Lapsed", True), ("X9", False)])
def test_a_draft_proposes_a_filter_and_derived_columns(tmp_path, ended, is_plain):
    (tmp_path / "book.csv").write_text(EXTRACT.replace("LP", ended).replace("DTH", ended), encoding="utf-8")
    text = draft_run_file(tmp_path / "book.csv", tmp_path, date(2026, 12, 31))
    policies = tomllib.loads(text)["policies"]
    assert policies["derive"] == {
        "issue_date": "date(entry_year, entry_month, 1)",
        "term_months": "months_between(issue_date, maturity_date)",
    }
    assert "keep = \"status in ('IF', 'pu')\"" in text
    assert ("keep" in policies) == is_plain
    assert "No column was found for term" not in text
