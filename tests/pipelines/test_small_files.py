"""An extract that comes as many small files, which share partitions and so have the same row numbers."""

import json

import pandas as pd
import pytest

from pipelines.readers.exits import read_exits, survey_exits
from pipelines.readers.policies import partition
from schemas.errors import InputError
from tests.pipelines.readers.policies.reading import read, write
from tests.runs import frame, printed, summary_of, value_directly, write_run

HEAD = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium\n"
NO_DEATHS = '{ law = "exponential", mu = 1e-12 }'


def row(policy_id, sum_assured=1000, duration=12, premium=0):
    return f"{policy_id},pure_endowment,40,{duration},11,{sum_assured},{premium}\n"


def book(folder, **options):
    """Five good policies, of 1,000 in ten years, in files that differ in format and in columns."""
    files = folder / "book"
    write(files, HEAD + row("A1") + row("A2", -1), "a.csv")
    write(files, HEAD + row("B1", duration=200) + row("B2") + row("X9") + "B4,short,1,2\n", "b.csv")
    write(
        files,
        (HEAD + row("C1", "1000,0") + row("C2", "lots")).replace(",", ";").replace("0;0;", "0,0;"),
        "c.csv",
    )
    frame(HEAD + row("X9") + row("D2")).assign(count=1).to_parquet(files / "d.parquet")
    write(files, HEAD + row("E1", premium=""), "e.csv")
    write(files, HEAD + row("F1"), "f.csv")
    return write_run(folder, table=NO_DEATHS, reading='path = "book"\nmax_rejected = 9', **options)


REJECTED = [
    ["a.csv", 3, "A2"],
    ["b.csv", 4, "X9"],
    ["b.csv", 5, "B4"],
    ["c.csv", 3, "C2"],
    ["d.parquet", 1, "X9"],
    ["e.csv", 2, "E1"],
]


def places(path):
    return pd.read_csv(path)[["file", "row", "policy_id"]].to_numpy().tolist()


@pytest.mark.parametrize(("partition_rows", "partitions"), [(None, 1), (6, 2), (3, 6)])
def test_files_share_a_partition_and_each_row_keeps_its_place(tmp_path, partition_rows, partitions):
    out = tmp_path / "out"
    summary = value_directly(book(tmp_path), out, partition_rows=partition_rows)
    assert json.loads((out / "manifest.json").read_text())["partitions"] == partitions
    assert summary["totals"]["reserve"] == pytest.approx(5000 / 1.05**10)
    assert pd.read_parquet(out / "policies.parquet")["policy_id"].tolist() == ["A1", "B2", "C1", "D2", "F1"]
    assert places(out / "rejected.csv") == REJECTED
    assert places(out / "expired.csv") == [["b.csv", 2, "B1"]]
    assert summary["warnings"] == ["a.csv (and 4 more) lacks count, which other files have: read as blank."]


def test_the_other_jobs_tell_apart_rows_with_one_number(tmp_path):
    run_file = book(tmp_path, more="[profit]\nrisk_discount_rate = 0.1\n")
    printed("profit", run_file, "--direct", "--out", tmp_path / "profit")
    assert places(tmp_path / "profit" / "rejected.csv") == REJECTED
    printed("movement", run_file, run_file, "--direct", "--out", tmp_path / "movement")
    steps = pd.read_csv(tmp_path / "movement" / "movement.csv", index_col="step")["amount"]
    assert steps[["opening", "closing"]].tolist() == pytest.approx([5000 / 1.05**10] * 2)
    assert summary_of(tmp_path / "movement")["status"] == "complete"
    assert "d.parquet" in printed("explain", run_file, "D2")


@pytest.mark.slow
def test_tasks_are_far_fewer_than_files(tmp_path, monkeypatch):
    monkeypatch.setattr(partition, "MOST_FILES", 100)
    for number in range(250):
        write(tmp_path, f"term\n{number}\n", f"T{number}.csv")
    tasks = []

    def counting(function, items):
        tasks.extend(items)
        return map(function, items)

    found = read(tmp_path, map_tasks=counting, defaults={"policy_id": "{file}:{row}", "product": "{file}"})
    assert [each.rows for each in found.survey.partitions] == [100, 100, 50]
    assert len(tasks) < 70
    assert found.columns["term"] == list(range(250))
    assert found.columns["product"] == [f"T{number}" for number in range(250)]
    assert found.columns["policy_id"][249] == "T249.csv:2"


def test_a_bad_exit_is_blamed_on_its_own_file(tmp_path):
    write(tmp_path, "policy_id,date,cause\n1,2026-03-01,death\n", "1.csv")
    write(tmp_path, "policy_id,date,cause\n2,2026-03-01,\n", "2.csv")
    (shared,) = survey_exits(str(tmp_path)).partitions
    with pytest.raises(InputError, match=r"^2\.csv, row 2: cause is blank"):
        read_exits(shared)
