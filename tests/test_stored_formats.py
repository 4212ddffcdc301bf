"""Regression snapshots: what an earlier release read and wrote must still work. See stored/README.md."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from schemas.settings.run import FORMAT
from tests.runs import printed, summary_of, value_directly
from tests.viewers import headlines_of, sheets_of

# A new release of numpy may draw other random numbers from the same seed.
SIMULATED = ("distribution.methods.portfolio", "distribution.methods.limiting", "distribution.headline")
TABLES = ("policies.parquet", "cashflows.csv", "groups.csv", "rejected.csv", "expired.csv")
SHEETS = {
    *("Summary", "Charts", "Totals by group", "Cash flows by year", "Cash flows by month", "Quantiles"),
    *("Cash flows by group", "Sources of risk", "Stresses", "Largest policies", "Policies"),
    *("Row reconciliation", "Rejected rows", "Mortality", "Products", "Settings", "Inputs"),
}


@pytest.fixture(params=range(1, FORMAT + 1))
def stored(request, tmp_path):
    return shutil.copytree(Path(__file__).parent / "stored" / f"format-{request.param}", tmp_path / "stored")


def flattened(summary):
    return pd.json_normalize(summary).iloc[0].to_dict()


def test_a_stored_run_file_gives_the_same_figures(stored, tmp_path):
    found = flattened(value_directly(stored / "valuation.toml", tmp_path / "out"))
    then = flattened(summary_of(stored / "results"))
    assert found.keys() >= then.keys()
    assert found["status"] == then["status"]
    exact = {
        name: value
        for name, value in then.items()
        if isinstance(value, int | float) and name != "format" and not name.startswith(SIMULATED)
    }
    assert {name: found[name] for name in exact} == pytest.approx(exact, rel=1e-9)
    for name in TABLES:
        read = pd.read_parquet if name.endswith(".parquet") else pd.read_csv
        old = read(stored / "results" / name).drop(columns="reason", errors="ignore")
        pd.testing.assert_frame_equal(read(tmp_path / "out" / name)[old.columns], old, rtol=1e-9)


def test_a_stored_results_folder_is_reported_whole(stored, tmp_path):
    results = stored / "results"
    printed("report", results)
    listed = json.loads((results / "manifest.json").read_text(encoding="utf-8"))["files"]
    assert [name for name in listed if not (results / name).is_file()] == []

    sheets, reserve = sheets_of(results / "report.xlsx"), summary_of(results)["totals"]["reserve"]
    assert set(sheets) >= SHEETS
    assert headlines_of(sheets)["Reserve"] == pytest.approx(reserve)
    assert f"{reserve:,.2f}" in (results / "report.html").read_text(encoding="utf-8")
