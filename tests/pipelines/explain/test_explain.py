import re

import openpyxl
import pandas as pd
import pytest

from pipelines.command.starting.example import write_example
from pipelines.jobs.explain import explain_policy
from pipelines.jobs.job import Job
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.runs import makeham, standard_ultimate_rates, value_directly, write_run
from tests.viewers import headlines_of, recalculated, sheets_of

BOOK = """policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium,count
007,YEARLY,50,0,10,100000,300,2.5
TWICE,term,40,0,10,1000,5,1
OLD,term,40,121,10,1000,5,1
BAD,term,forty,0,10,-1,5,1
=1+1 [red]\x1b[2J,term,40,0,1,1000,5,1
TWICE,term,41,0,10,1000,5,1
"""
YEARLY = '[products.YEARLY]\ntype = "term"\ndeath_timing = "end_of_year"'


def explained(run_file, policy_id, **options):
    return explain_policy(
        run_file, policy_id, Job(Workers(1), partition_rows=options.pop("rows", 2)), **options
    )


def text_of(*arguments, **options):
    return "\n".join(explained(*arguments, **options).lines())


def yearly_term_reserve(sum_assured, interest, factor=1.0):
    alive, reserve = 1.0, 0.0
    for year, rate in enumerate(standard_ultimate_rates(50, factor)[:10]):
        reserve += alive * (rate * sum_assured / (1 + interest) - 300) / (1 + interest) ** year
        alive *= 1 - rate
    return 2.5 * reserve


@pytest.fixture
def run_file(tmp_path):
    return write_run(tmp_path, BOOK, YEARLY)


@pytest.mark.slow
def test_each_of_the_examples_products_ends_in_its_reserve_and_recalculates_to_it(tmp_path):
    write_example(tmp_path / "run")
    run_file, extract = tmp_path / "run/valuation.toml", tmp_path / "run/policies.csv"
    policies = pd.read_csv(extract, dtype=str).sort_values(
        ["guarantee", "duration_months"], ascending=[False, True]
    )
    policies.drop_duplicates("product").to_csv(extract, index=False)
    settings = run_file.read_text(encoding="utf-8").replace("simulations = 10000", "methods = []")
    illness = 'table = { law = "gompertz", b = 0.00008, c = 1.085 }\nbenefit = 0.5\n'
    for code in ("WITH_PROFITS", "UNIT_LINKED"):
        settings += f"[products.{code}.decrements.illness]\n{illness}"
    run_file.write_text(settings, encoding="utf-8")
    value_directly(run_file, tmp_path / "results")
    valued = pd.read_parquet(tmp_path / "results/policies.parquet")
    assert len(valued) == 12

    paths = [tmp_path / f"{policy_id}.xlsx" for policy_id in valued["policy_id"]]
    for path, reserve in zip(paths, valued["reserve"], strict=True):
        explanation = explained(run_file, path.stem, rows=None)
        lines = list(explanation.lines())
        assert lines[-1].split() == ["Reserve", f"{reserve:,.2f}"]
        *_, last_month = (line for line in lines if re.match(r" *\d+  \d{4}-", line))
        running_total = last_month.split()[-2 if lines[-2].startswith("Reinsurance") else -1]
        assert running_total == f"{reserve:,.2f}"
        explanation.save(path)
    for sheets, policy in zip(recalculated(paths, tmp_path / "office"), valued.itertuples(), strict=True):
        found = headlines_of(sheets)
        assert found["Reserve"] == pytest.approx(policy.reserve, abs=1e-6), policy.product
        assert found["Present value of benefits"] == pytest.approx(policy.pv_benefits, abs=1e-6)
        assert found["Difference"] == 0


def test_the_formulas_follow_changed_inputs(run_file, tmp_path):
    explained(run_file, "007").save(tmp_path / "trace.xlsx")
    book = openpyxl.load_workbook(tmp_path / "trace.xlsx")
    changes = {"sum_assured": 250_000, "interest_rate": 0.02, "multiplier_1": 1.5}
    for name, _, value in book["Inputs"].iter_rows(min_row=4):
        value.value = changes.get(name.value, value.value)
    book.save(tmp_path / "changed.xlsx")
    (sheets,) = recalculated([tmp_path / "changed.xlsx"], tmp_path / "office")
    found, before = headlines_of(sheets), yearly_term_reserve(100_000, 0.05)
    assert found["Reserve"] == pytest.approx(yearly_term_reserve(250_000, 0.02, 1.5), abs=1e-6)
    assert found["Reserve as valued"] == pytest.approx(before, abs=1e-6)
    assert found["Difference"] == pytest.approx(found["Reserve"] - before, abs=0.006)


def test_the_command_prints_the_record_the_table_and_the_reserve(run_file, tmp_path):
    done = makeham("explain", run_file, "007", "--out", tmp_path / "new/trace.xlsx")
    assert done.returncode == 0, done.stderr
    lines = [line.split() for line in done.stdout.splitlines()]
    assert ["sum_assured", "100000"] in lines
    assert "Chosen by mortality.tables[1]" in done.stdout
    assert f"{standard_ultimate_rates(50)[3]:.8f}" in done.stdout
    assert lines[-1] == ["Reserve", f"{yearly_term_reserve(100_000, 0.05):,.2f}"]
    assert "Months" in sheets_of(tmp_path / "new/trace.xlsx")


def test_an_unknown_id_is_exit_2_and_writes_nothing(run_file, tmp_path):
    done = makeham("explain", run_file, "7", "--out", tmp_path / "trace.xlsx")
    assert done.returncode == 2
    assert 'None of the 6 rows has the policy_id "7"' in done.stderr
    assert not (tmp_path / "trace.xlsx").exists()
    assert makeham("explain", run_file, "007", "--out", tmp_path / "trace.csv").returncode == 2


def test_an_awkward_id_stays_text(run_file, tmp_path):
    done = makeham("explain", run_file, "=1+1 [red]\x1b[2J", "--out", tmp_path / "trace.xlsx")
    assert done.stdout.startswith("Policy =1+1 [red]\\x1b[2J\n")
    assert "\x1b" not in done.stdout
    record = openpyxl.load_workbook(tmp_path / "trace.xlsx")["Record as read"]
    assert (record["B6"].value, record["B6"].data_type) == ("=1+1 [red]\\x1b[2J", "s")


def test_a_rejected_policy_gives_every_reason(run_file, tmp_path):
    text = text_of(run_file, "BAD")
    assert "Rejected." in text
    assert 'policies.csv, row 5: issue_age "forty": not a number' in text
    assert 'sum_assured "-1"' in text
    explained(run_file, "BAD").save(tmp_path / "trace.xlsx")
    assert "Reserve" not in headlines_of(sheets_of(tmp_path / "trace.xlsx"))


def test_a_repeated_id_lists_its_rows_from_every_partition(run_file):
    text = text_of(run_file, "TWICE")
    for row in (3, 7):
        assert f'row {row}: policy_id "TWICE": the id is on more than one row' in text


def test_an_id_on_very_many_rows_lists_the_first(tmp_path):
    heading, _, row, *_ = BOOK.splitlines(keepends=True)
    assert "the first 20 of 45 rows" in text_of(write_run(tmp_path, heading + row * 45), "TWICE", rows=15)


def test_an_expired_policy_says_so(run_file):
    assert "Expired. It was issued 121 months ago" in text_of(run_file, "OLD")


def test_the_valuation_date_sets_the_duration_and_the_second_life_has_its_own_table(tmp_path):
    policies = """policy_id,product,sex,sex_2,date_of_birth,issue_age_2,issue_date,term,sum_assured,annual_premium
A,JOINT,M,F,1980-01-01,38,2020-03-15,10,1000,5
"""
    law = '[[mortality.tables]]\nwhere = {{ sex = "{}" }}\ntable = {{ law = "exponential", mu = 0.01 }}\n'
    more = '[products.JOINT]\ntype = "term"\nlives = "first_death"\n' + law.format("F") + law.format("M")
    run_file = write_run(tmp_path, policies, more, table=None)
    lines = text_of(run_file, "A", valuation_date="2027-06-30").splitlines()
    assert "Issue age 40, duration 88 months" in lines[2]
    first, second = (
        next(line for line in lines if line.startswith(f"  {life}: "))
        for life in ("First life", "Second life")
    )
    assert "mortality.tables[2], the first entry that matches, since sex is M" in first
    assert "from issue age 38. Chosen by mortality.tables[1]" in second


def test_the_workbook_never_replaces_an_input(tmp_path):
    run_file = write_run(tmp_path, reading='path = "book.xlsx"', more=YEARLY)
    row = {"policy_id": "A", "product": "term", "issue_age": 40, "duration_months": 0, "term": 1}
    pd.DataFrame([row | {"sum_assured": 1000, "annual_premium": 5}]).to_excel(
        tmp_path / "book.xlsx", index=False
    )
    before = (tmp_path / "book.xlsx").read_bytes()
    with pytest.raises(InputError, match="one of the run's inputs"):
        explained(run_file, "A").save(tmp_path / "book.xlsx")
    assert (tmp_path / "book.xlsx").read_bytes() == before


def test_a_defined_product_shows_its_formulas_states_and_payments(tmp_path):
    more = """[products.P]
type = "custom"
states = ["well", "sick"]
moves = [{ name = "falls_ill", from = "well", to = "sick", chance = 0.1 }]
formulas.index = "1.5 ** (policy_year - 1)"
formulas.waited = "months_in_state >= 2"
payments.income = { kind = "other_benefit", while = "sick", amount = "100 * index * waited" }
"""
    policies = "policy_id,product,issue_age,duration_months,term,count\nA,P,40,10,2,2\n"
    text = text_of(write_run(tmp_path, policies, more, table=None), "A")
    lines = [line.split() for line in text.splitlines()]
    incomes = [2 * 150 * (1 - 0.9 ** (t - 2)) * (t > 2) for t in range(14)]
    assert ["2", "2", "1.5"] in lines  # from month 2, the policy year and the index
    assert ["3", "1"] in lines  # from month 3, whoever fell ill in month 0 has waited
    month = next(line for line in lines if line[:2] == ["4", "2027-04-30"])
    assert month[2:6] == ["0.65610000", "0.34390000", "0.06561000", f"{incomes[4]:.2f}"]
    assert lines[-1] == ["Reserve", f"{sum(x * 1.05 ** (-t / 12) for t, x in enumerate(incomes)):,.2f}"]


def test_every_warning_is_shown_but_those_of_other_products(tmp_path):
    (tmp_path / "short.csv").write_text("age,qx\n" + "".join(f"{age},0.01\n" for age in range(40, 70)))
    spare = '[products.{}]\ntype = "custom"\nformulas.idle = 1\n'
    spare += 'payments.fee = {{ kind = "expense", amount = "mortality" }}\n'
    policies = "policy_id,product,issue_age,duration_months,term\nA,P,40,0,1\n"
    text = text_of(
        write_run(tmp_path, policies, spare.format("P") + spare.format("Q"), table='"short.csv"'), "A"
    )
    assert "Warning: short.csv ends at age 69 with a rate below 1" in text
    assert "Warning: products.P" in text
    assert "products.Q" not in text
