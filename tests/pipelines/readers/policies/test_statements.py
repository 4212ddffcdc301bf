"""What an extract says about itself, and what was guessed in reading it."""

from datetime import date

import openpyxl
import pytest

from pipelines.readers.policies import RunFacts, survey_policies
from schemas.settings.policies import PolicySettings
from tests.pipelines.readers.policies.reading import write

TABLE = "policy_id,product,issue_age,term,sum_assured\nK1,term,40,10,5000\nK2,term,50,15,7000\n"
ROWS = [line.split(",") for line in TABLE.split()]


def warnings(path, **settings):
    facts = RunFacts(date(2026, 12, 31), "nearest")
    return survey_policies(str(path), PolicySettings(**settings), facts=facts).warnings


def workbook(folder, **sheets):
    made = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = made.create_sheet(name)
        for row in rows:
            sheet.append(row)
    made.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize(
    ("above", "below", "said"),
    [
        ("Extract as at 30 November 2026", "", "of 2026-11-30, not of 2026-12-31"),
        ("Valuation date,15/06/2026", "", "of 2026-06-15"),
        ("In-force extract 2025-12-31", "", "of 2025-12-31"),
        ("Term book - September 2026", "", "of 2026-09-30"),
        ("", "Position as of 30.06.2026", "of 2026-06-30"),
        *(
            (title, "", "of 2025-12-31")
            for title in (
                "As at 31-Dec-25",
                "As at 31/12/25",
                "A 31 de diciembre de 2025",
                "2025年12月31日",
                "YE2025",
            )
        ),
        *((title, "", "of 2026-09-30") for title in ("Q3 2026 book", "Book 2026Q3")),
        ("Amounts in £000", "", "read as they stand"),
        ("", "Lapsed policies\nK3,term,40,10,5000", "valued as in force"),
        ("", "(5 rows)", "it has 5 rows, but 2 were found"),
        ("K0,term,33,20,9000", "", "a row above the headings looks like a policy"),
    ],
)
def test_titles_and_footers_that_go_against_the_run(tmp_path, above, below, said):
    (warning,) = warnings(write(tmp_path, f"{above}\n{TABLE}{below}\n"))
    assert said in warning


@pytest.mark.parametrize(
    "title",
    [
        "In force as at 31/12/2026 (printed 8 February 2027)",
        "As of 1 January 2027",
        "Extracted on 29 January 2027",
        "Policies issued since 31 March 2015",
        "Report 2026 version 3",
        "1,2,3,4,5",
        "Q4 2026",
        "Printed 31/01/27",
        "As at 31/12/26",
    ],
)
def test_titles_that_do_not(tmp_path, title):
    assert warnings(write(tmp_path, f"{title}\n{TABLE}(2 rows)\n")) == []


def test_a_dated_name_counts_only_for_a_lone_file(tmp_path):
    assert "of 2025-12-31" in warnings(write(tmp_path, TABLE, "extract_20251231.csv"))[0]
    assert warnings(write(tmp_path, TABLE.replace("K", "L"), "extract_2026-12-31.csv")) == []
    assert warnings(tmp_path) == []


def test_a_workbooks_title_and_its_other_sheets(tmp_path):
    (warning,) = warnings(
        workbook(tmp_path, Data=[["As at", date(2026, 3, 31)], *ROWS], Notes=[["Read me", 1]])
    )
    assert "of 2026-03-31" in warning
    overflowing = workbook(tmp_path, Data=ROWS, More=[["K3", "term", 45, 10, 800]])
    assert 'the sheet "More" may hold policies too' in warnings(overflowing)[0]
    assert warnings(overflowing, sheet="Data") == []


@pytest.mark.parametrize(
    ("ours", "heading", "said"),
    [
        ("term", "TERM_M", "in months"),
        ("duration_months", "DurationYears", "in years"),
        ("sum_assured", "SA (000s)", "in thousands"),
        ("issue_age", "attained_age", "today's age"),
        ("issue_age", "Entry age ALB", 'the last birthday, but mortality.age_basis is "nearest"'),
        ("annual_premium", "monthly_premium", "premium_per"),
        ("issue_age", "age_nearest", None),
        ("duration_months", "DURATIONIF_M", None),
    ],
)
def test_a_heading_that_gives_another_unit(tmp_path, ours, heading, said):
    found = warnings(write(tmp_path, f"policy_id,{heading}\n1,24\n"), columns={ours: heading})
    assert [said in warning for warning in found] == ([True] if said else [])


@pytest.mark.parametrize(
    ("text", "said", "confirmed"),
    [
        ("policy_id,issue_date\n1,21915\n", "Excel's day numbers", {"date_format": "excel"}),
        ('policy_id,sum_assured\n1,"12,500"\n', "mark thousands", {"decimal": "."}),
        ("policy_id,prem_mth\n1,20\n", "one instalment", {"premium_per": "instalment"}),
    ],
)
def test_a_guess_is_warned_of_until_a_setting_confirms_it(tmp_path, text, said, confirmed):
    columns = {"annual_premium": "prem_mth"} if "prem_mth" in text else {}
    (warning,) = warnings(write(tmp_path, text), columns=columns)
    assert said in warning
    assert warnings(write(tmp_path, text), columns=columns, **confirmed) == []


def test_a_sheets_name_is_held_against_the_run(tmp_path):
    assert "of 2025-12-31" in warnings(workbook(tmp_path, **{"In force 31 Dec 2025": ROWS}))[0]
    assert "valued as in force" in warnings(workbook(tmp_path, Lapsed=ROWS))[0]
    assert warnings(workbook(tmp_path, **{"Dec 2026": ROWS})) == []
