"""The installed command, as a user runs it."""

import shutil

import pandas as pd
import pytest

from pipelines import value_frame
from pipelines.command.starting.example import example_folder
from pipelines.command.starting.sample import write_sample
from schemas import InputError
from tests.runs import makeham, printed, summary_of, write_run

pytestmark = pytest.mark.xdist_group("command")
HEADINGS = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium\n"


@pytest.mark.slow
def test_the_example_is_written_checked_and_valued(tmp_path):
    assert makeham("init", "demo", cwd=tmp_path).returncode == 0
    again = makeham("init", "demo", cwd=tmp_path)
    assert (again.returncode, "already exists" in again.stderr) == (2, True)

    policies = pd.read_csv(tmp_path / "demo" / "policies.csv")
    checked = makeham("check", "demo/valuation.toml", cwd=tmp_path)
    assert checked.returncode == 0
    assert f"{policies['sum_assured'].sum():,.2f}" in checked.stdout
    assert not (tmp_path / "demo" / "results").exists()

    valued = makeham("value", "demo/valuation.toml", "--direct", cwd=tmp_path)
    summary = summary_of(tmp_path / "demo" / "results" / "2026-12-31")
    assert (valued.returncode, summary["rows"]["valued"]) == (0, len(policies))
    distribution = summary["distribution"]
    for figure in (distribution["mean"], distribution["sd"]):
        assert f"{figure:,.2f}" in valued.stdout
    point = distribution["headline"]
    digits = len(str(round(point["standard_error"])))
    assert f" {round(point['quantile'], 2 - digits):,.0f}\n" in valued.stdout


@pytest.mark.parametrize("name", ["book.csv", pytest.param("book.parquet", marks=pytest.mark.slow)])
def test_a_sample_fits_the_example(tmp_path, name):
    printed("sample", "--policies", 700, "--seed", 3, "--with-income", "--out", tmp_path / name)
    policies = (pd.read_csv if name.endswith("csv") else pd.read_parquet)(tmp_path / name)
    result = value_frame(policies, example_folder())
    assert result.summary["rows"] == {"read": 700, "valued": 700, "expired": 0, "rejected": 0}
    assert len(result.groups) == 12


def test_a_plain_sample_fits_an_older_example_with_no_definition(tmp_path):
    printed("sample", "--policies", 700, "--out", tmp_path / "policies.csv")
    text = (example_folder() / "valuation.toml").read_text()
    shutil.copy(example_folder() / "swaps.csv", tmp_path)
    (tmp_path / "valuation.toml").write_text(text[: text.index("[products.INCOME]")])
    assert "700 read = 700 valued" in printed("check", tmp_path)


def test_a_bad_run_file_is_one_message_and_status_2(tmp_path):
    run_file = write_run(tmp_path, HEADINGS, interest='model = "flat"\nrate = 4')
    failed = makeham("value", run_file, "--out", tmp_path / "out")
    assert failed.returncode == 2
    assert "did you mean 0.04?" in failed.stderr
    assert "Traceback" not in failed.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("command", [["check"], ["value", "--direct"]])
def test_a_bad_row_is_status_3_and_its_text_stays_text(tmp_path, command):
    run_file = write_run(tmp_path, HEADINGS + "1,term,40,1,10,1000,5\n2,[red]\x1b[2J,40,1,10,7000,5\n")
    finished = makeham(*command, run_file)
    assert finished.returncode == 3
    assert '"[red]\\x1b[2J"' in finished.stdout
    assert "INCOMPLETE" in finished.stdout
    assert "7,000.00" in finished.stdout


def test_a_draft_for_an_extract_can_be_checked(tmp_path):
    extract = tmp_path / "extract.csv"
    extract.write_text(
        "POL_NUMBER;product;sex;AGE_AT_ENTRY;DURATIONIF_M;POL_TERM_Y;SUM_ASSURED;ANNUAL_PREM\n"
    )
    with extract.open("a") as file:
        file.write("001;term;M;40;12;10;1000,50;5\n002;term;F;41;13;10;2000,25;6\n")
    printed("init", tmp_path / "run", "--from", extract)
    assert "3,000.75" in printed("check", tmp_path / "run")


def test_tables_are_found_and_shown():
    assert "soa:2360" in printed("tables", "search", "AM92")
    assert "0.000788" in printed("tables", "show", "soa:2360")


def test_a_fitted_section_is_a_run_files_section(tmp_path):
    (tmp_path / "history.csv").write_text(
        "year,rate\n" + "".join(f"{2000 + n},{0.03 + n % 5 / 200}\n" for n in range(20))
    )
    section = printed("fit", tmp_path / "history.csv", "--model", "normal")
    run_file = write_run(
        tmp_path, HEADINGS + "1,term,40,1,10,1000,5\n", interest=section.replace("[interest]", "")
    )
    assert 'model = "normal"' in section
    assert "1 read = 1 valued" in printed("check", run_file)


@pytest.mark.parametrize("name", ["book.csv", "book.parquet"])
def test_a_sample_replaces_only_a_sample(tmp_path, name):
    write_sample(tmp_path / name, 5, seed=1)
    write_sample(tmp_path / name, 7, seed=1)
    assert len((pd.read_csv if name.endswith("csv") else pd.read_parquet)(tmp_path / name)) == 7
    released = pd.read_csv(example_folder() / "policies.csv").drop(columns="claim_months")
    (released.to_csv if name.endswith("csv") else released.to_parquet)(tmp_path / name, index=False)
    write_sample(tmp_path / name, 5, seed=1)
    (tmp_path / name).write_text(HEADINGS + "1,term,40,1,10,1000,5\n")
    with pytest.raises(InputError, match="is not a sample"):
        write_sample(tmp_path / name, 5, seed=1)
    assert (tmp_path / name).read_text().startswith(HEADINGS)
