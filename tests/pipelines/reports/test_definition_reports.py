"""A product written as a definition, in each of the three reports."""

import json

import pytest

from pipelines.jobs.job import Job
from pipelines.jobs.profit import run_profit
from pipelines.reports import rebuild_reports
from pipelines.runtime.workers import Workers
from tests.pipelines.movement.year_ends import analyse
from tests.runs import value_directly, write_run
from tests.viewers import sheets_of

HEADINGS = "policy_id,product,issue_age,duration_months,term,count,status\n"
INCOME = """
[tables.claim]
keys = ["year"]
match = { year = "step" }
rows = [{ year = 1, share = 1 }]
[products."=<b>IP"]
type = "custom"
states = ["well", "sick", "gone"]
not_in_force = ["gone"]
opening_state = "status"
moves = [
  { name = "disability", from = "well", to = "sick", chance = 0.01 },
  { name = "leaves", from = "sick", to = "gone", chance = "0.5 * (month >= 12)", step = 0, keep_clock = true },
]
formulas.benefit = "100 * claim(policy_year)"
payments.premiums = { kind = "premium", while = "well", amount = 10 }
payments.income = { kind = "other_benefit", while = "sick", amount = "benefit" }
"""
CODE = "=<b>IP"


def book(*rows, duration=0):
    return HEADINGS + "".join(
        f"{name},{CODE},40,{duration},2,{count},{state}\n" for name, count, state in rows
    )


@pytest.fixture(scope="module")
def valued(tmp_path_factory):
    folder = tmp_path_factory.mktemp("defined")
    summary = value_directly(write_run(folder, book(("A", 50, "well")), INCOME, table=None), folder / "out")
    return folder / "out", summary


def test_each_payment_has_its_present_value_and_years(valued):
    folder, summary = valued
    premiums, income, total = sheets_of(folder / "report.xlsx")["Payments by product"][3:]
    paid = [-500 * 0.99**t for t in range(24)]
    value = sum(amount * 1.05 ** (-t / 12) for t, amount in enumerate(paid))
    assert premiums[:3] == [CODE, "premiums", "premium"]
    assert premiums[3:] == pytest.approx([value, sum(paid), sum(paid[:12]), sum(paid[12:])])
    assert income[5] == pytest.approx(sum(5000 * (1 - 0.99**t) for t in range(12)))
    assert total[3] == pytest.approx(summary["totals"]["reserve"])


def test_the_states_in_force_have_their_expected_numbers(valued):
    well, sick = sheets_of(valued[0] / "report.xlsx")["Policies by state"][3:]
    assert well[1:4] == ["well", 50, pytest.approx(50 * 0.99**12)]
    assert sick[1:4] == ["sick", 0, pytest.approx(50 * (1 - 0.99**12))]


def test_the_basis_shows_the_definition_and_needs_no_mortality(valued):
    sheets, page = (
        sheets_of(valued[0] / "report.xlsx"),
        (valued[0] / "report.html").read_text(encoding="utf-8"),
    )
    assert "Mortality" not in sheets
    assert (
        "states = [well, sick, gone]; not_in_force = [gone]; opening_state = status"
        in sheets["Products"][3][2]
    )
    assert sheets["Moves"][4][1:] == [
        "2. leaves",
        0,
        "sick",
        "gone",
        "chance = 0.5 * (month >= 12)",
        "keep_clock = true",
    ]
    assert sheets["Payments"][4] == [
        CODE,
        "income",
        "other benefit",
        "while sick, at the month's start",
        "benefit",
    ]
    assert sheets["Formulas"][3] == [CODE, "benefit", "100 * claim(policy_year)"]
    assert sheets["Keyed tables"][3] == ["claim", "year (step)", "1 row in the run file"]
    assert "100 * claim(policy_year)" in page
    assert CODE not in page


def test_life_tables_show_a_change_of_table(tmp_path):
    law = '{ law = "exponential", mu = 0.01 }'
    more = f'[products.T]\ntype = "term"\ndecrements.illness = {{ table = {law}, benefit = 1, until_age = 65 }}\n'
    policies = (
        "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium\nA,T,40,0,1,100,1\n"
    )
    table = f"{law}\nthen = {{ from_age = 60, table = {law}, multiplier = 2 }}"
    value_directly(write_run(tmp_path, policies, more, table=table), tmp_path / "out")
    sheets, spelt = sheets_of(tmp_path / "out/report.xlsx"), "{law = exponential, mu = 0.01}"
    assert sheets["Mortality"][3][2] == f"from age 60, {spelt} (200% of the rates)"
    assert sheets["Other life tables"][3] == [
        "T.decrements.illness",
        "decrement",
        "All",
        spelt,
        "nil from age 65",
    ]
    assert "Policies by state" not in sheets


def test_a_movement_shows_changes_of_state_and_opens_without_them(tmp_path):
    opening = book(("A", 80, "well"), ("B", 20, "well"))
    closing = book(("A", 80, "well"), ("B", 20, "sick"), duration=12)
    summary = analyse(tmp_path, opening, closing, more=INCOME)
    out, expected = tmp_path / "out", 100 * (1 - 0.99**12)
    sheets = sheets_of(out / "report.xlsx")
    row = next(row for row in sheets["Changes of state"][3:] if row[1:3] == ["well", "sick"])
    assert row[3:] == pytest.approx([expected, 20, 20 - expected, 20 / expected])
    (within,) = sheets["Within the steps"][3:]
    assert within[1].startswith("Changes of state")
    assert within[2] == pytest.approx(summary["steps"]["other_exits"])
    assert {"Opening moves", "Closing formulas"} <= set(sheets)

    (out / "state_changes.csv").unlink()
    del summary["of_which"]["other_exits"]["state_changes"]
    (out / "summary.json").write_text(json.dumps(summary), encoding="utf-8")
    rebuild_reports(str(out))
    assert "Changes of state" not in sheets_of(out / "report.xlsx")


def test_a_profit_test_shows_the_definition_and_its_experience(tmp_path):
    more = f'{INCOME}[profit.experience.products."{CODE}"]\nformulas.benefit = "90 * claim(1)"\n'
    run_file = write_run(tmp_path, book(("A", 50, "well")), more, table=None)
    run_profit(run_file, Job(Workers(1)), out=tmp_path / "out")
    sheets = sheets_of(tmp_path / "out/report.xlsx")
    assert sheets["Reserving formulas"][3][2] == "100 * claim(policy_year)"
    assert any("benefit = 90 * claim(1)" in row[0] for row in sheets["Summary"])
