"""A title, a currency, amounts in thousands, simulated figures' digits, excluded rows, and last year."""

import json
import re
import shutil
from pathlib import Path

import openpyxl
import pytest

from pipelines.command.terminal import money
from pipelines.reports import rebuild_reports
from schemas.errors import InputError
from tests.runs import summary_of, value_directly, write_run
from tests.viewers import headlines_of, page_table, saved_as, sheet_table, sheets_of

STORED = Path(__file__).parents[2] / "stored" / "format-1"
# Each matures now, so its reserve is its sum assured.
MATURING = """policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium
A,endowment,40,120,10,12345678,0
B,pure_endowment,40,120,10,400,0
"""


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored") / "results"


def page_of(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("amount", "error", "expected"),
    [
        (123_456_789.12, 150_000, "123,460,000"),
        (150_432.1, 150_432.1, "150,000"),
        (-36_803.365, 178.3, "-36,800"),
        (35_312.71, 18.9, "35,313"),
        (12.3456, 2.5, "12.3"),
        (12.3456, 0.0001, "12.35"),
        (1_234_567, 99_960, "1,230,000"),
        (-40, 150_000, "0"),
        (1_234.567, 0, "1,234.57"),
        (1_234.567, None, "1,234.57"),
    ],
)
def test_a_figure_stops_at_its_errors_second_digit(amount, error, expected):
    assert money(amount, error) == expected


def test_both_reports_round_simulated_figures_and_no_others(stored):
    rebuild_reports(str(stored))  # the 99.5% point is 228,227.63, with an error of 43,136.23
    quantiles = page_table(stored, "Quantiles").set_index("Method")["99.5%"]
    assert quantiles[:5].tolist() == ["228,000", "43,000", "36,800", "180", "36,837.45"]
    assert "228,227" not in page_of(stored)
    sheets = sheets_of(stored / "report.xlsx")
    assert headlines_of(sheets)["99.5% point of the loss"] == 228_000
    assert sheet_table(sheets, "Quantiles")["99.5%"][:2].tolist() == [228_000, 43_000]
    cells = openpyxl.load_workbook(stored / "report.xlsx")["Quantiles"]
    assert (cells["B4"].number_format, cells["B8"].number_format) == ("#,##0", "#,##0.00")


@pytest.mark.parametrize(
    ("unit", "groups", "said"),
    [
        ("thousands", ["12,346", "0", "12,346"], "€ 12,346 thousand"),
        ("millions", ["12.35", "0.00", "12.35"], "€ 12.35 million"),
    ],
)
def test_both_reports_are_scaled_and_cells_hold_amounts_in_full(tmp_path, unit, groups, said):
    more = f'[report]\ntitle = "=<b>Board</b>"\ncurrency = "€"\namounts_in = "{unit}"'
    value_directly(write_run(tmp_path, MATURING, more), out := tmp_path / "out")
    page, sheets = page_of(out), sheets_of(out / "report.xlsx")
    assert "<h1>=&lt;b&gt;Board&lt;/b&gt;</h1>" in page
    assert f"Sum assured {said}." in page
    assert f'Reserve, € {unit}</dt><dd class="figure">{groups[-1]}<' in page
    assert page_table(out, "Totals by group")["Reserve"].tolist() == groups
    assert page_table(out, "Totals by group")["Policies"].tolist() == ["1", "1", "2"]
    assert page_table(out, "Largest policies")["Reserve"].tolist() == ["12,345,678.00", "400.00"]
    units = dict(map(reversed, re.findall(r'unit">(.*)</p>.*\n<table aria-label="(.*?)"', page)))
    assert units["Totals by group"] == f"Amounts in € {unit}"
    assert units["Largest policies"] == "Amounts in full"
    assert sheets["Summary"][0][0] == "=<b>Board</b>"
    assert re.fullmatch(
        r"Valuation at 31 December 2026\..* Amounts are in €, and .*", sheets["Summary"][1][0]
    )
    assert headlines_of(sheets)[f"Reserve, € {unit}"] == summary_of(out)["totals"]["reserve"] == 12_346_078
    assert sheets["Totals by group"][1][0].startswith(f"Amounts in € {unit};")
    (saved,) = saved_as("html", [out / "report.xlsx"], tmp_path)
    displayed = re.findall(r'sdval="12346078"[^>]*>(?:<[^>]*>)*([^<]*)', saved.read_text(encoding="utf-8"))
    assert set(displayed) == {groups[-1], "12,346,078.00"}  # the latter is the total of single policies


def test_an_unknown_unit_is_refused(tmp_path):
    with pytest.raises(InputError, match=r'report\.amounts_in.*Did you mean "thousands"'):
        value_directly(write_run(tmp_path, MATURING, '[report]\namounts_in = "thousand"'), tmp_path / "out")


def test_excluded_rows_are_reconciled_with_their_sums_assured(stored):
    summary = summary_of(stored)
    summary["rows"] |= {"read": 9, "excluded": 3}
    summary["excluded"] = {"count": 5.0, "sum_assured": 7000.0}
    (stored / "summary.json").write_text(json.dumps(summary))
    rebuild_reports(str(stored))
    assert page_table(stored, "Row reconciliation").drop(columns="Meaning").to_numpy().tolist() == [
        ["Valued", "4", "14", "2,146,000.00"],
        ["Expired", "1", "", ""],
        ["Rejected", "1", "1", "50,000.00"],
        ["Excluded", "3", "5", "7,000.00"],
        ["Read", "9", "", ""],
    ]


def test_last_year_is_beside_this_year_even_once_its_folder_is_gone(tmp_path):
    last_year = MATURING.replace("12345678", "10000000").replace("B,pure_endowment", "B,endowment")
    value_directly(write_run(tmp_path, last_year, date="2025-12-31"), tmp_path / "2025")
    run = write_run(tmp_path, MATURING, '[report]\ncompare_with = "{previous_year}"')
    value_directly(run, out := tmp_path / "out")
    shutil.rmtree(tmp_path / "2025")
    rebuild_reports(str(out))
    assert "Earlier, at 31 December 2025: 10,000,400.00." in page_of(out)
    figures = page_table(out, "Against the earlier valuation").set_index("Figure")
    assert figures.loc["Reserve"].tolist() == ["12,346,078.00", "10,000,400.00", "2,345,678.00", "23.46%"]
    groups = sheet_table(sheets_of(out / "report.xlsx"), "Groups in both valuations")
    assert groups["Reserve, 31 December 2025"].tolist() == [10_000_400, 0, 10_000_400]
    assert groups["Change in reserve"].tolist() == [2_345_278, 400, 2_345_678]
    with pytest.raises(InputError, match=r"report\.compare_with.*is not a results folder"):
        value_directly(run, tmp_path / "again")


def test_results_from_the_first_release_can_be_last_year(tmp_path, stored):
    more = '[report]\ncompare_with = "stored/results"\namounts_in = "thousands"\n[distribution]'
    value_directly(write_run(tmp_path, MATURING, more), out := tmp_path / "out")
    figures = page_table(out, "Against the earlier valuation").set_index("Figure")
    assert figures.loc["Sum assured"].tolist()[:3] == ["12,346", "2,146", "10,200"]


def test_two_currencies_are_not_compared(tmp_path):
    value_directly(write_run(tmp_path, MATURING, '[report]\ncurrency = "DEM"'), tmp_path / "old")
    run = write_run(tmp_path, MATURING, '[report]\ncurrency = "EUR"\ncompare_with = "old"')
    with pytest.raises(InputError, match='is in "DEM", and this run in "EUR"'):
        value_directly(run, tmp_path / "out")
