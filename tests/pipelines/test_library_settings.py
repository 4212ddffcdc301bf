"""No setting of a library, or of Python, turns a safeguard off."""

import re
from pathlib import Path

import pandas as pd
import pytest
from pandera.config import ValidationDepth, config_context, get_config_context

import pipelines
from pipelines import value_frame
from schemas.errors import InputError
from tests.runs import frame, makeham, summary_of, value_directly, write_run

POLICIES = """policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium,premium_frequency
G1,pure_endowment,30,24,10,5000,0,1
B1,pure_endowment,30,24,10,-5000,0,1
B2,pure_endowment,30.5,24,10,5000,0,1
B3,pure_endowment,30,24,10,5000,0,7
,pure_endowment,30,24,10,5000,0,1
B5,pure_endowment,30,24,10,,0,1
"""
REJECTED = [
    ["B1", "sum_assured", "-5000"],
    ["B2", "issue_age", "30.5"],
    ["B3", "premium_frequency", "7"],
    ["", "policy_id", ""],
    ["B5", "sum_assured", ""],
]
NO_DEATHS = '{ law = "exponential", mu = 1e-12 }'
SETTINGS = {
    "no validation": lambda: config_context(validation_enabled=False),
    "types only": lambda: config_context(validation_depth=ValidationDepth.SCHEMA_ONLY),
    "old strings": lambda: pd.option_context("future.infer_string", False),
    "Python's strings": lambda: pd.option_context("mode.string_storage", "python"),
}


def assert_screened(summary, rejected):
    assert summary["totals"]["reserve"] == pytest.approx(5000 / 1.05**8)
    assert rejected[["policy_id", "column", "value"]].to_numpy().tolist() == REJECTED


def rejected_in(folder):
    return pd.read_csv(folder / "rejected.csv", dtype=str, keep_default_na=False)


@pytest.mark.parametrize("setting", SETTINGS)
def test_bad_rows_are_rejected_whatever_the_caller_has_set(tmp_path, setting):
    run_file = write_run(tmp_path, POLICIES, table=NO_DEATHS)
    with SETTINGS[setting]():
        before = get_config_context()
        result = value_frame(frame(POLICIES), run_file)
        summary = value_directly(run_file, tmp_path / "out", workers=2, partition_rows=1)
        assert get_config_context() == before
    assert_screened(result.summary, result.rejected)
    assert_screened(summary, rejected_in(tmp_path / "out"))


def test_a_bad_table_is_refused_with_validation_off(tmp_path):
    run_file = write_run(tmp_path, table='"table.csv"')
    (tmp_path / "table.csv").write_text("age,qx\n30,0.01\n31,-0.01\n32,1\n")
    with config_context(validation_enabled=False), pytest.raises(InputError, match="not a probability"):
        value_frame(frame(POLICIES), run_file)


@pytest.mark.slow
def test_the_command_ignores_the_environment(tmp_path):
    ended = makeham(
        *("value", write_run(tmp_path, POLICIES, table=NO_DEATHS), "--direct", "--out", tmp_path / "out"),
        PANDERA_VALIDATION_ENABLED=False,
        PANDERA_VALIDATION_DEPTH="SCHEMA_ONLY",
        PANDERA_USE_NARWHALS_BACKEND=True,
        PANDAS_FUTURE="legacy",
        PYTHONWARNINGS="ignore",
    )
    assert ended.returncode == 3, ended.stderr
    assert_screened(summary_of(tmp_path / "out"), rejected_in(tmp_path / "out"))


def test_no_code_takes_the_ways_that_settings_alter():
    """See `schemas.checking.validate` and `schemas.text.TEXT`."""
    root = Path(pipelines.__file__).parents[1]
    ways = re.compile(r'(dtype=|astype\()"str"|schema(\(.*\))?\.validate\(', re.IGNORECASE)
    sources = [path for package in ("pipelines", "schemas") for path in (root / package).rglob("*.py")]
    assert [path.name for path in sources if ways.search(path.read_text("utf-8"))] == ["checking.py"]
