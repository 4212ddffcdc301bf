"""A spreadsheet, given only the formulas, reaches Makeham's figure in every cell."""

import re
from datetime import date

import openpyxl
import pytest

from pipelines.jobs.explain import explain_policy, keyed_tables, workings
from pipelines.jobs.job import Job
from pipelines.reports.document import Document, Section, Status
from pipelines.reports.workbook import workbook_bytes
from pipelines.runtime.workers import Workers
from tests.random_policies import as_book, random_case
from tests.runs import write_run
from tests.viewers import headlines_of, recalculated, sheets_of
from valuation.engine.trace import Trace

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("explained")]  # LibreOffice starts once for them all

# Chosen for the variety of their formulas. Each workbook costs LibreOffice about a third of a second.
SEEDS = {
    "single": [1, 3],
    "annuity": [5, 7],
    "two_lives": [0, 1],
    "two_life_annuity": [7, 9, 10, 14, 24, 27],
    "decrements": [0, 5, 10],
    "bonuses": [1, 2, 4],
    "fund": [1, 2, 7, 22],
}
POLICY = {
    **{"policy_id": "A", "product": "P", "issue_age": 58, "issue_age_2": 55, "duration_months": 7, "term": 3},
    **{"sum_assured": 1000, "annual_premium": 120, "count": 2.5, "sex": "Male", "channel": " high  STREET"},
    **{
        "band": "a*",
        "claim_months": 2,
        "status": "well",
        "fund": 300,
        "extra": "",
        "smoker": "yes",
        "tax2020": 4,
    },
}
TABLES = """
[tables.claim]
keys = ["month"]
match = { month = "step" }
rows = [
  { month = 0, recovery = 0.9, share = 0 }, { month = 3, recovery = 0.5, share = 1 },
  { month = 6, recovery = 0.2, share = 0.8 },
]
[tables.grid]
keys = ["sex", "size", "age"]
match = { size = "linear", age = "linear" }
rows = [
  { sex = "F", size = 0, age = 0, rate = 9 },
  { sex = "M", size = 500, age = 58.5, rate = 0.1 }, { sex = "M", size = 500, age = 59.5, rate = 0.2 },
  { sex = "M", size = 2000, age = 50, rate = 0.3 }, { sex = "M", size = 2000, age = 59, rate = 0.5 },
]
[tables.banded]
keys = ["year", "band", "channel"]
match = { year = "step" }
rows = [
  { year = 1, band = "ab", channel = "High Street", x = 7 }, { year = 1, band = "a*", channel = "High Street", x = 2 },
  { year = 1, band = "a*", channel = 4, x = 5 }, { year = 1, band = "ac", channel = 4, x = 6 },
  { year = 3, band = "ab", channel = "high street", x = 8 }, { year = 3, band = "a*", channel = "High Street" },
]
[tables.impaired]
table = "select.csv"
select_by = "issue_age"
multiplier = 1.5
improvement = { scale = "scale.csv", base_year = 2020 }
then = { from_age = 60, table = { law = "exponential", mu = 0.2 }, multiplier = 0.5 }
"""
SICKNESS = """
states = ["well", "sick", "care"]
opening_state = "status"
opening_months_in_state = "claim_months"
formulas.index = "1.01 ** month"
payments.premiums = { kind = "premium", while = "well", amount = "annual_premium / 12" }
"""
DEFINITIONS = {
    "clock": SICKNESS
    + """
moves = [
  { name = "death", yearly = "mortality" },
  { name = "disability", from = "well", to = "sick", yearly = 0.4 },
  { name = "recovery", from = "sick", to = "well", yearly = "claim.recovery(months_in_state)" },
  { name = "worsens", from = "sick", to = "care", chance = 0.1, keep_clock = true, step = 2 },
  { name = "operation", from = "care", to = "care", chance = "surgery", keep_clock = true, step = 3 },
  { name = "relapse", from = "care", to = "sick", chance = 0.05, step = 3 },
]
formulas.window = 4
formulas.surgery = "0.2 * (months_in_state < window)"
formulas.income = "sum_assured / 12 * claim.share(months_in_state) * index"
payments.income = { kind = "other_benefit", while = ["sick", "care"], at = "end", amount = "income" }
payments.handling = { kind = "expense", while = "sick", amount = "income / 20", inflation = 0.03, due_now = "paid" }
payments.surgery.kind = "other_benefit"
payments.surgery.on = "operation"
payments.surgery.at = "middle"
payments.surgery.amount = "income + 5"
payments.surgery.inflation = "index - 1"
payments.funeral = { kind = "death_benefit", on = "death", at = "anniversary", amount = 50, inflation = 0.1 }
payments.closing = { kind = "survival_benefit", at = "maturity", while = "care", amount = "3 * income" }
""",
    "entry": SICKNESS
    + """
moves = [
  { name = "death", force = "0.1 + 0.01 * months_in_state" },
  { name = "disability", from = "well", to = "sick", force = "grid(sex, sum_assured, age)" },
  { name = "recovery", from = "sick", to = "well", force = "2 * (t > 3)" },
  { name = "worsens", from = "sick", to = "care", yearly = "worsening", step = 2 },
]
formulas.worsening = "impaired(on_entry(age, 58), months_in_state // 12 + 1)"
formulas.grade = "'early' if policy_year < 2 else 'late \\"one\\" [3]'"
payments.income = { kind = "other_benefit", while = "sick", at = "end", amount = "on_entry(index, index / 2) * 100" }
payments.lump = { kind = "other_benefit", on = "worsens", amount = "40 if on_entry(grade, 'early') == 'Early' else 90" }
""",
    "account": """
fund_growth = [0.05, -0.1]
moves = [
  { name = "death", yearly = "1 - (1 - mortality) * (1 - mortality_2)" },
  { name = "illness", yearly = "impaired(issue_age, policy_year)", follows_fractional_ages = true },
  { name = "lapse", yearly = "1 if month == 30 else 0.1" },
]
formulas.c = 0.01
formulas.r1 = "(previous(r1, fund) + annual_premium / 12) * (1 + fund_return - c) + R1"
formulas.R1 = "previous(bonus, 1000 * interest_rate) * interest_rate"
formulas.bonus = "r1 / 100"
formulas.late = "extra if month > 30 else 1"
payments.claims.kind = "death_benefit"
payments.claims.on = ["death", "illness"]
payments.claims.at = "start"
payments.claims.amount = "max(r1, sum_assured) * late"
payments.surrenders = { kind = "surrender", on = "lapse", amount = "r1" }
payments.fee = { kind = "commission", amount = "month" }
""",
    "maturity": """
months = 7
formulas.policy_year = "2"
payments.sum.kind = "survival_benefit"
payments.sum.at = "maturity"
payments.sum.amount = "sum_assured * (mortality + interest_rate + fund_return) * policy_year"
""",
}
# Each with its value in policy month 7, worked out by hand.
PUZZLES = {
    "-month ** 2": -49,
    "2 ** -month * 2 ** 3 ** 2": 4,
    "(-2) ** (month - 4) - -month": -1,
    "t ** t + 0 ** t": 2,
    "-month // 2 + -month % 3 + month % -4": -3,
    "100 / (month - 2) / 4 - (3 - month) - 100 / (month * 2 - 4) * 2": -11,
    "ceil(-month / 2) + floor(-month / 2) + abs(-month) + log(exp(t + 1))": 1,
    "((month > 1) == 1) + ((t < 1) < 2) + max(t > 5, -1) + min(month > 1, 3)": 3,
    "(1 < month <= 7) + (not t) + (t or 3) + (month and 2) + (0 if t > 0 else t == 0)": 5,
    "(sex == 'm') + (channel in ('bank', 'High Street')) + (band not in ('ab', 'a?')) + smoker": 4,
    "blank(extra) + blank(extra * 0) + blank(1 / t) + blank(log(t)) + blank(max(extra, 1)) + blank(sex)": 5,
    "blank(banded(0, band, channel)) + blank(banded(1, 'a?', 4)) + blank(banded(3, band, channel))": 3,
    "banded(2, band, channel) * 10 + banded(1.5, band, tax2020)": 25,
    "grid('M', 1000, 59) * 3 + grid(sex, 1, 1) + grid(sex, 9999, 99) + grid('female', 5, age)": 10.4,
    "calendar_year + (5 if 1 else months_in_state) + 1e-7 * 1e7": 2033,
    f"month in ({', '.join(map(str, range(400)))})": 1,
    "abs(" * 90 + "month" + ")" * 90: 7,
    "+".join(["month*t"] * 140): 0,
}
DEFINITIONS["puzzles"] = "".join(
    f'payments.p{number} = {{ kind = "expense", amount = "({formula}) if t < 3 else 0" }}\n'
    for number, formula in enumerate(PUZZLES)
)
CHANGES = {
    "sum_assured": 1700,
    "status": "sick",
    "claim_months": 4,
    "fund": 10,
    "issue_age_2": 55,
    "count": 1,
}


TREATIES = """
[reinsurance.risk]
retention = 400
premium_rate = "1.1 * mortality"
premium_frequency = 4
sum_at_risk = "10"
[reinsurance.quota]
share = 0.5
original_terms = true
commission = 0.2
"""


def explain(folder, name, more="", **changes):
    policy = POLICY | changes
    run_file = write_run(
        folder,
        ",".join(policy) + "\n" + ",".join(map(str, policy.values())) + "\n",
        f'{TABLES}[products.P]\ntype = "custom"\n{DEFINITIONS[name]}{more}',
        interest='model = "yearly"\nrates = [0.02, 0.07, -0.01]',
        reading='future_issues = "value"',
    )
    rows = "".join(f"{age},{(age - 50) / 200},{(age - 50) / 100}\n" for age in range(55, 70))
    (folder / "select.csv").write_text(f"age,1,ultimate\n{rows}", encoding="utf-8")
    (folder / "scale.csv").write_text("age,improvement\n57,0.01\n58,0.02\n59,0.03\n", encoding="utf-8")
    return explain_policy(run_file, "A", Job(Workers(1)))


def save_built_in(path, kind, seed):
    _, basis, rows = random_case(kind, seed, size=1)
    trace = Trace(as_book(rows), basis, lambda times: 1.05**-times)
    found = workings.Workings(trace, date(2026, 12, 31), 0.05, ["alive", "dead"])
    sections = [Section("Workings", found.sheets())]
    path.write_bytes(
        workbook_bytes(Document("Policy", "", Status("complete", "", ""), found.headlines(), [], sections))
    )


def save_changed(source, path, changes):
    book = openpyxl.load_workbook(source)
    for name, _, value in book["Inputs"].iter_rows(min_row=4):
        value.value = changes.get(name.value, value.value)
    book.save(path)


@pytest.fixture(scope="module")
def books(tmp_path_factory):
    """By name: the path, and the sheets as LibreOffice works them out."""
    folder = tmp_path_factory.mktemp("workbooks")
    for kind, seeds in SEEDS.items():
        for seed in seeds:
            save_built_in(folder / f"{kind} {seed}.xlsx", kind, seed)
    for name in DEFINITIONS:
        explain(folder / name, name).save(folder / f"{name}.xlsx")
    for name in ("clock", "entry", "account"):
        explain(folder / name, name, **CHANGES).save(folder / f"{name} other.xlsx")
        save_changed(folder / f"{name}.xlsx", folder / f"changed {name}.xlsx", CHANGES)
        explain(folder / name, name, duration_months=-14).save(folder / f"{name} in future.xlsx")
    explain(folder / "clock", "clock", TREATIES).save(folder / "reinsured.xlsx")
    save_changed(folder / "clock.xlsx", folder / "changed term.xlsx", {"term": 4})
    save_changed(folder / "clock.xlsx", folder / "changed window.xlsx", {"window": 12})
    save_changed(folder / "account.xlsx", folder / "changed fund.xlsx", {"fund": "=NA()"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workings, "MOST_SPELL_CELLS", 1000)
        patch.setattr(keyed_tables, "MOST_TABLE_ROWS", 4)
        explain(folder / "entry", "entry").save(folder / "too large.xlsx")
    paths = sorted(folder.glob("*.xlsx"))
    return {
        path.stem: (path, sheets)
        for path, sheets in zip(paths, recalculated(paths, folder / "office"), strict=True)
    }


def test_every_cell_recalculates_to_makehams(books):
    for label, (path, sheets) in books.items():
        if label.startswith("changed"):
            continue
        for name, stored in sheets_of(path).items():
            for number, (ours, theirs) in enumerate(zip(stored, sheets[name], strict=True), 1):
                if theirs != ours:
                    close = [
                        pytest.approx(x, rel=1e-10, abs=1e-9) if isinstance(x, float) else x for x in ours
                    ]
                    assert theirs == close, f"{label}, {name}, row {number}"
        assert ("(constant)" in str(sheets["Months"][2])) == (label == "too large")
        found = headlines_of(sheets)
        assert found["Reserve"] == pytest.approx(found["Reserve as valued"], abs=1e-8), label


def test_a_reinsured_policys_reserve_is_gross(books):
    reinsured, bare = (headlines_of(books[label][1]) for label in ("reinsured", "clock"))
    assert reinsured["Reserve"] == pytest.approx(bare["Reserve"])
    assert abs(reinsured["Reinsurance asset"]) > 1


def test_formulas_keep_their_meaning_in_a_spreadsheet(books):
    months = books["puzzles"][1]["Months"]
    first = dict(zip(months[2], months[3], strict=True))
    for number, (formula, value) in enumerate(PUZZLES.items()):
        assert first[f"p{number}"] == pytest.approx(2.5 * value), formula


def test_no_formula_is_too_long_or_too_deep_for_excel(books):
    for sheet in openpyxl.load_workbook(books["puzzles"][0]):
        for formula in (
            cell.value for row in sheet.iter_rows(max_row=5) for cell in row if cell.data_type == "f"
        ):
            assert len(formula) <= 8192
            brackets = re.sub("[^()]", "", formula)
            assert max(2 * brackets[:n].count("(") - n for n in range(len(brackets) + 1)) <= 64


@pytest.mark.parametrize("name", ["clock", "entry", "account"])
def test_changed_inputs_give_the_reserve_of_such_a_policy(books, name):
    changed, other = (headlines_of(books[label][1]) for label in (f"changed {name}", f"{name} other"))
    assert changed["Reserve"] == pytest.approx(other["Reserve as valued"], abs=1e-8)
    assert abs(changed["Difference"]) > 1


@pytest.mark.parametrize("name", ["changed term", "changed window", "changed fund"])
def test_an_input_that_is_missing_or_needs_other_rows_leaves_no_reserve(books, name):
    found = headlines_of(books[name][1])
    assert "Reserve" not in found
    assert "Reserve as valued" in found


def test_the_spells_stop_where_the_clock_stops_mattering(books):
    last = [row[1:3] for row in books["clock"][1]["Spells"][3:] if row[0] == 20]
    assert last == [
        ["no move", 22],
        ["earlier", 6],
        *([entry, max(19 - entry, 0)] for entry in range(14, 21)),
    ]


def test_a_workbook_that_would_be_too_large_says_what_it_holds_as_constants(books):
    sheets = books["too large"][1]
    said = " ".join(row[0] for row in sheets["Summary"])
    assert "So there is no sheet Spells" in said
    assert "The table grid has 5 rows" in said
    assert "Spells" not in sheets
    assert "Chance: sick (constant)" in sheets["Months"][2]


def test_a_life_table_shows_its_rates_as_published_improved_and_used(tmp_path):
    lines = list(explain(tmp_path, "account").lines())
    first = lines.index("Yearly rates of impaired")
    rows = [line.split() for line in lines[first : first + 9] if line.split()[:1] == ["58"]]
    assert rows[0][-4:] == ["select", "0.04000000", f"{0.98**6:.8f}", f"{0.04 * 1.5 * 0.98**6:.8f}"]
    assert rows[2][-4:] == ["ultimate", "0.18126925", "1.00000000", "0.09063462"]  # 1 - exp(-0.2), halved
    assert any("from age 60, {law = exponential, mu = 0.2} (50% of the rates)" in line for line in lines)
