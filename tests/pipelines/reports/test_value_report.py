import json
import re
import shutil
import zipfile
from datetime import date

import fsspec
import openpyxl
import pandas as pd
import pytest

from pipelines.command.starting.example import write_example
from pipelines.reports import rebuild_reports
from pipelines.runtime.publishing.files import read_csv
from schemas.errors import InputError
from tests.runs import makeham, summary_of, value_directly, write_run
from tests.viewers import chromium, headlines_of, open_page, page_table, sheet_table, sheets_of

pytestmark = pytest.mark.xdist_group("reports")  # one browser, and one valuation of the example
HEADINGS = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium"
ONE = f"{HEADINGS}\nA,term,40,12,10,100000,900\n"
TOTALS = {
    "Sum assured": "sum_assured",
    "Annual premium": "annual_premium",
    "PV of benefits": "pv_benefits",
    "PV of expenses": "pv_expenses",
    "PV of premiums": "pv_premiums",
    "Reserve": "reserve",
}
AWKWARD = [
    *("=1+1", "@SUM(A1)", "+A1", "'quoted", "[red]", "{=A1}", "<script>alert(1)</script>", "<b>bold</b>"),
    *(
        '<img src="x" onerror="alert(1)">',
        "<r><t>rich</t></r>",
        "{{ 7 * 7 }}",
        "mailto:a",
        "007",
        "a &amp; b",
    ),
]


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example") / "run"
    write_example(folder)
    run_file = folder / "valuation.toml"
    settings = run_file.read_text(encoding="utf-8").replace("simulations = 10000", "simulations = 1000")
    run_file.write_text(settings + "policies_csv = true\n", encoding="utf-8")
    value_directly(run_file, folder / "results", partition_rows=1000)
    return folder / "results"


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Every id, group and stress is awkward text, and each id is on a rejected row too, as its age."""
    folder = tmp_path_factory.mktemp("awkward")
    terms = {"product": "term", "duration_months": 0, "term": 10, "sum_assured": 1e5, "annual_premium": 1}
    good = pd.DataFrame({"policy_id": AWKWARD, "=label": AWKWARD, "issue_age": "40"} | terms)
    bad = pd.DataFrame({"policy_id": ["=2+2", "x2"], "issue_age": ["=3+3", "<i>\nold"]} | terms)
    more = '[report]\ngroup_by = ["=label"]\npolicies_csv = true\n[stresses."<u>=up</u>"]\nmortality = 1.1'
    value_directly(write_run(folder, pd.concat([good, bad]), more), folder / "results")
    return folder / "results"


def results_of(tmp_path, policies=ONE, more="", **options):
    value_directly(write_run(tmp_path, policies, more, **options), tmp_path / "results")
    return tmp_path / "results"


def sections_of(page):
    return [re.sub(r"^\d+", "", title) for title in page.locator("h2").all_text_contents()]


def test_the_page_draws_its_charts_with_no_error_and_no_request(browser, example):
    page, faults = open_page(browser, example / "report.html")
    charts = page.locator(".chart").all()
    assert len(charts) == 11
    for chart in charts:
        assert chart.locator(".trace path").count() > 0
        assert chart.bounding_box()["height"] > 150
    assert page.locator(".shape-label-text").all_text_contents() == [
        "99.5%",
        "95%",
        "50%",
        "This book",
        "Market ends",
    ]
    summary, opening = summary_of(example), page.locator("header").inner_text()
    assert f"{summary['totals']['reserve']:,.2f}" in opening
    point = summary["distribution"]["headline"]
    digits = len(str(round(point["standard_error"])))
    assert f"\n{round(point['quantile'], 2 - digits):,.0f}\n" in opening
    assert "run-off figure, not one-year capital" in opening
    assert "Complete." in opening
    assert faults == []
    assert (example / "report.html").stat().st_size < 6e6


def test_totals_agree_in_every_file(example):
    totals, sheets = summary_of(example)["totals"], sheets_of(example / "report.xlsx")
    groups, policies = pd.read_csv(example / "groups.csv"), pd.read_parquet(example / "policies.parquet")
    on_page, in_book = page_table(example, "Totals by group"), sheet_table(sheets, "Totals by group")
    for heading, name in TOTALS.items():
        total = pytest.approx(totals[name], rel=1e-12)
        assert groups[name].sum() == total
        assert in_book[heading].tolist() == pytest.approx([*groups[name], totals[name]], rel=1e-12)
        assert on_page[heading].tolist() == [f"{amount:,.2f}" for amount in (*groups[name], totals[name])]
        if name in policies:
            assert policies[name].sum() == total
            assert pd.read_csv(example / "policies.csv")[name].sum() == total
            assert sheet_table(sheets, "Policies")[heading][:-1].sum() == total
    assert headlines_of(sheets)["Reserve"] == pytest.approx(totals["reserve"], rel=1e-12)
    assert sheet_table(sheets, "Policies")["Policy"][:-1].tolist() == policies["policy_id"].tolist()


def test_yearly_and_group_cash_flows_add_up_to_the_monthly(example):
    months, sheets = pd.read_csv(example / "cashflows.csv"), sheets_of(example / "report.xlsx")
    yearly = [months["net_outgo"][start : start + 12].sum() for start in range(0, len(months), 12)]
    assert sheet_table(sheets, "Cash flows by year")["Net outgo"][:-1].tolist() == pytest.approx(yearly)
    by_group = sheet_table(sheets, "Cash flows by group")[:-1]
    assert by_group.groupby("Year")["Net outgo"].sum().tolist() == pytest.approx(yearly)
    on_page = page_table(example, "Cash flows by year").set_index("Year")["Net outgo"]
    assert on_page[["20", "21–30", "Total"]].tolist() == [
        f"{amount:,.0f}" for amount in (yearly[19], sum(yearly[20:30]), sum(yearly))
    ]


def test_the_workbook_has_real_numbers_dates_frozen_headings_and_charts(example):
    book = openpyxl.load_workbook(example / "report.xlsx")
    months = book["Cash flows by month"]
    assert months["B5"].value.date() == date(2027, 1, 31)
    assert (months["D4"].data_type, months["D4"].number_format) == ("n", "#,##0.00")
    assert all(sheet.freeze_panes in ("A4", "B4") for sheet in book.worksheets[2:])
    assert len(book["Charts"]._charts) == 11


def test_the_command_rebuilds_the_same_reports_from_the_folder_alone(example, tmp_path):
    copy = shutil.copytree(example, tmp_path / "moved", ignore=shutil.ignore_patterns("report.*"))
    assert makeham("report", copy).returncode == 0
    assert (copy / "report.html").read_bytes() == (example / "report.html").read_bytes()
    assert (copy / "report.xlsx").read_bytes() == (example / "report.xlsx").read_bytes()


def test_reports_are_rebuilt_at_a_url(awkward):
    memory = fsspec.filesystem("memory")
    memory.put(str(awkward), "/rebuilt", recursive=True)
    memory.rm("/rebuilt/report.html")
    rebuild_reports("memory://rebuilt")
    assert memory.cat("/rebuilt/report.html") == (awkward / "report.html").read_bytes()
    memory.rm("/rebuilt", recursive=True)


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("manifest.json", None, "is not a results folder"),
        ("manifest.json", '{"name": "an app"}', "is not a results folder"),
        ("manifest.json", "{", "manifest.json is damaged"),
        ("manifest.json", '{"format": 99, "kind": "value"}', "format 99.*Upgrade"),
        ("manifest.json", '{"format": 1, "kind": "other"}', "no report for"),
        ("summary.json", "{}", "damaged"),
        ("groups.csv", None, "has no groups.csv"),
        ("cashflows.csv", "", "cashflows.csv is damaged"),
        ("cashflows.csv", "a,b\n1,2\n", "damaged"),
    ],
)
def test_unusable_folders_are_refused_and_keep_their_reports(awkward, tmp_path, name, contents, message):
    copy = shutil.copytree(awkward, tmp_path / "copy")
    (copy / name).unlink()
    if contents is not None:
        (copy / name).write_text(contents)
    with pytest.raises(InputError, match=message):
        rebuild_reports(str(copy))
    assert (copy / "report.xlsx").read_bytes() == (awkward / "report.xlsx").read_bytes()


def test_the_command_refuses_a_folder_that_is_not_results(tmp_path):
    done = makeham("report", tmp_path / "missing")
    assert (done.returncode, "not a results folder" in done.stderr) == (2, True)
    assert not (tmp_path / "missing").exists()


@pytest.mark.slow
def test_users_text_stays_text_on_the_page(browser, awkward):
    page, faults = open_page(browser, awkward / "report.html")
    for title in ("Totals by group", "Largest policies"):
        cells = page.locator(f'table[aria-label="{title}"] tbody td:first-child').all_text_contents()
        assert sorted(cells) == sorted(AWKWARD)
    assert {*AWKWARD, "<u>=up</u>"} <= set(page.locator(".ytick text").all_text_contents())
    assert page.locator("main img, main b, main u, main i, main a").count() == 0
    assert faults == []


def test_users_text_stays_text_in_the_workbook(awkward):
    sheets = sheets_of(awkward / "report.xlsx")
    assert sheet_table(sheets, "Policies")["Policy"][:-1].tolist() == AWKWARD
    assert sorted(sheet_table(sheets, "Totals by group")["=label"][:-1]) == sorted(AWKWARD)
    assert sheet_table(sheets, "Rejected rows")["Value"].tolist() == ["=3+3", "<i>\nold"]
    with zipfile.ZipFile(awkward / "report.xlsx") as book:
        assert not any(re.search(b"<f[ >]", book.read(n)) for n in book.namelist() if "worksheets/sheet" in n)
        assert not any(b'TargetMode="External"' in book.read(name) for name in book.namelist())


def test_users_text_stays_text_in_the_csv_files(awkward):
    for file in awkward.glob("*.csv"):
        cells = pd.read_csv(file, header=None, dtype=str, keep_default_na=False).to_numpy().ravel()
        assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))], file.name
    assert read_csv((awkward / "policies.csv").read_bytes(), ["policy_id"])["policy_id"].tolist() == AWKWARD


@pytest.mark.slow
def test_an_incomplete_run_says_so_first_with_what_is_left_out(browser, awkward):
    page, _ = open_page(browser, awkward / "report.html")
    for said in (
        page.get_by_role("status").inner_text(),
        sheets_of(awkward / "report.xlsx")["Summary"][3][0],
    ):
        assert said.startswith("INCOMPLETE. 2 of 16 rows rejected")
        assert "2 policies, with a sum assured of 200,000.00" in said


def test_rejections_within_the_limit_are_still_shown(tmp_path):
    results = results_of(tmp_path, ONE + "B,term,x,0,5,700,1\n", reading="max_rejected = 1")
    said = sheets_of(results / "report.xlsx")["Summary"][3][0]
    assert said.startswith("Complete, with rows left out.")
    assert "1 policy, with a sum assured of 700.00" in said


ALWAYS = ["Row reconciliation", "Basis and its limits", "Inputs", "Sign-off"]
VALUED = ["Reserve", "Totals by group", "Run-off", "Payments by product"]
RISKS = ["Loss distribution", "What drives the tail"]
SIMULATED = "[distribution]\nsimulations = 200\n"


@pytest.mark.parametrize(
    ("policies", "more", "sections"),
    [
        (ONE, "", [*VALUED, "Largest policies"]),
        (ONE, SIMULATED + "retentions = [0]", [*VALUED, *RISKS, "Largest policies"]),
        (ONE, SIMULATED + 'levels = []\nmethods = ["limiting"]', [*VALUED, *RISKS, "Largest policies"]),
        (ONE, '[reserve]\nfloor = "zero"\n[report]\ngroup_by = []', [*VALUED, "Largest policies"]),
        (f"{HEADINGS}\nA,endowment,40,120,10,500,9\n", SIMULATED, [*VALUED, RISKS[0], "Largest policies"]),
        (
            f"{HEADINGS},count\nA,term,40,1,10,500,9,0\n",
            SIMULATED,
            [*VALUED[:3], RISKS[0], "Largest policies"],
        ),
        (f"{HEADINGS}\nA,term,40,200,10,500,9\n", SIMULATED, []),
    ],
    ids=["plain", "fixed interest", "one method", "floored", "maturing now", "count of 0", "all expired"],
)
@pytest.mark.slow
def test_sections_that_do_not_apply_are_left_out(browser, tmp_path, policies, more, sections):
    page, faults = open_page(browser, results_of(tmp_path, policies, more) / "report.html")
    assert sections_of(page) == sections + ALWAYS
    assert not re.search(r"\b(nan|None|inf|NaN)\b", page.locator("body").inner_text())
    assert faults == []


def test_a_negative_reserve_is_called_one(tmp_path):
    (reserve,) = [
        row for row in sheets_of(results_of(tmp_path) / "report.xlsx")["Summary"][:6] if row[1] != ""
    ]
    assert reserve[1] < 0
    assert reserve[2].startswith("Negative")


def test_long_lists_are_bounded_and_say_where_the_rest_is(tmp_path):
    rows = [f"P{n},term,40,0,5,{1000 * n},0,{'' if n == 5100 else n}" for n in range(1, 5101)]
    rows += [f'R{n},term,"a\n{n}",0,5,1,0,1' for n in range(1200)]
    policies = "\n".join([f"{HEADINGS},branch", *rows])
    results = results_of(tmp_path, policies, '[report]\ngroup_by = ["branch", "sum_assured"]')
    sheets, groups = sheets_of(results / "report.xlsx"), pd.read_csv(results / "groups.csv")
    assert len(groups) == 5100
    by_size = groups["reserve"].sort_values(ascending=False)

    on_page, in_book = page_table(results, "Totals by group"), sheet_table(sheets, "Totals by group")
    assert on_page["branch"].tolist() == [
        "(blank)",
        *map(str, range(5099, 5050, -1)),
        "5,050 other groups",
        "Total",
    ]
    assert on_page["Reserve"].iloc[-2] == f"{by_size[50:].sum():,.2f}"
    assert in_book["branch"].iloc[-2] == "4,100 other groups"
    assert in_book["Reserve"][:-1].tolist() == pytest.approx([*by_size[:1000], by_size[1000:].sum()])
    assert "groups.csv has them all" in sheets["Totals by group"][1][0]

    assert not {"Policies", "Cash flows by group"} & set(sheets)
    said = json.dumps(sheets["Summary"])
    assert "are in policies.parquet" in said
    assert "are in group_cashflows.csv" in said
    assert sheet_table(sheets, "Rejected rows")["Policy id"].tolist() == [f"R{n}" for n in range(1000)]
    assert "first 1,000 of 1,200; rejected.csv" in sheets["Rejected rows"][1][0]
