"""A run that is cut short publishes nothing, and the next reuses its work only where that is right."""

import os
import pickle
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from pipelines.jobs import resuming
from pipelines.jobs.job import Job
from pipelines.jobs.value.stages import run_valuation
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.pipelines.running.support import (
    KILLER,
    PARTITION_ROWS,
    PARTITIONS,
    PATIENCE,
    analyse,
    contents,
    entries,
    manifest_of,
    posix_only,
    small_run,
)
from tests.runs import makeham, value_directly

TABLE = "age,qx\n" + "".join(f"{age},{0.0005 * 1.07**age / 3:.6f}\n" for age in range(111)) + "111,1\n"
OPTIONS = ("--direct", "--workers", "1", "--partition-rows", str(PARTITION_ROWS))


def value(run, out, *, at_summary=None, partition_rows=PARTITION_ROWS, **options):
    """`at_summary` is called once every partition is valued."""

    def progress(stage, done, total):
        if at_summary and stage == "summarise":
            at_summary()

    return run_valuation(run, Job(Workers(1), partition_rows, progress=progress), out=out, **options)


def interrupt(run, out):
    with pytest.raises(KeyboardInterrupt):
        value(run, out, at_summary=lambda: signal.default_int_handler(signal.SIGINT, None))
    assert not out.exists()


def run_with_a_table(folder):
    run = small_run(folder, table='"table.csv"')
    (folder / "table.csv").write_text(TABLE)
    return run


def replace_in(path, old, new):
    """The file keeps its size and time, so only its content tells."""
    before, text = path.stat(), path.read_bytes()
    assert old in text
    path.write_bytes(text.replace(old, new, 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def command_after(prelude, *arguments):
    script = f"{KILLER}\n{prelude}\nfrom pipelines.command import main\nmain()"
    command = [sys.executable, "-c", script, "value", *map(str, arguments), *OPTIONS]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)


@posix_only
@pytest.mark.parametrize(
    ("point", "reused"),
    [
        ("checkpoint-7", 7),
        pytest.param("summary.json", PARTITIONS, marks=pytest.mark.slow),
        pytest.param("results/final", 0, marks=pytest.mark.slow),
    ],
)
def test_a_killed_run_publishes_nothing_and_the_rerun_is_identical(tmp_path, undisturbed, point, reused):
    run, out = small_run(tmp_path), tmp_path / "results" / "final"
    assert command_after(f"kill_at({point!r})", run, "--out", out).returncode == -signal.SIGKILL
    assert not out.exists()
    if reused == 7:
        assert "7 finished partition(s) reused" in makeham("value", run, "--out", out, *OPTIONS).stdout
    else:
        value(run, out)
    assert contents(out) == undisturbed
    assert manifest_of(out)["reused_partitions"] == reused
    assert entries(out.parent) == ["final"]


@pytest.mark.slow
def test_a_resumed_distribution_has_the_same_bits(tmp_path):
    run = small_run(tmp_path, "[distribution]\nsimulations = 1000\n[stresses.up]\nmortality = 1.1")
    value(run, tmp_path / "whole")
    interrupt(run, tmp_path / "out")
    (tmp_path / "policies.csv").touch()
    assert value(run, tmp_path / "out").reused_partitions == PARTITIONS
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")


@pytest.mark.parametrize("change", ["policies", "table", "setting", "date", "partitions", "code"])
@pytest.mark.slow
def test_any_change_means_that_nothing_is_reused(tmp_path, monkeypatch, change):
    run, options = run_with_a_table(tmp_path), {}
    interrupt(run, tmp_path / "out")
    if change == "policies":
        replace_in(tmp_path / "policies.csv", b"50000.0", b"90000.0")
    elif change == "table":
        replace_in(tmp_path / "table.csv", b"40,0.002", b"40,0.003")
    elif change == "setting":
        replace_in(run, b"0.05", b"0.04")
    elif change == "code":
        monkeypatch.setattr(resuming, "code_versions", lambda: {"source": "edited"})
    else:
        options = {"valuation_date": "2027-12-31"} if change == "date" else {"partition_rows": 50}
    assert value(run, tmp_path / "out", **options).reused_partitions == 0
    value(run, tmp_path / "fresh", **options)
    assert contents(tmp_path / "out") == contents(tmp_path / "fresh")


class Planted:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_damaged_and_planted_checkpoints_are_not_trusted(tmp_path, undisturbed):
    run = small_run(tmp_path)
    interrupt(run, tmp_path / "out")
    saved = {path.name: path for path in tmp_path.glob(".out.draft/*/*/*")}
    saved["checkpoint-0"].write_bytes(saved["checkpoint-0"].read_bytes()[:-100])
    saved["checkpoint-1"].write_bytes(bytes(32) + pickle.dumps(Planted(tmp_path / "ran")))
    saved["checkpoint-2"].write_bytes(saved["checkpoint-3"].read_bytes())
    saved["part-00000004.parquet"].write_bytes(bytes(saved["part-00000004.parquet"].stat().st_size))
    saved["part-00000005.parquet"].rename(saved["part-00000005.parquet"].with_name("part-00000099.parquet"))
    assert value(run, tmp_path / "out").reused_partitions == PARTITIONS - 5
    assert contents(tmp_path / "out") == undisturbed
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["policies.csv", "table.csv", "valuation.toml"])
def test_an_input_that_changes_during_the_run_ends_it(tmp_path, name):
    run = run_with_a_table(tmp_path)
    value(run, tmp_path / "out")
    earlier, path = contents(tmp_path / "out"), tmp_path / name
    with pytest.raises(InputError, match=f"{name} changed"):
        value(
            run, tmp_path / "out", overwrite=True, at_summary=lambda: path.write_text(path.read_text() + "\n")
        )
    assert contents(tmp_path / "out") == earlier
    assert not list(tmp_path.glob(".*"))


@pytest.mark.slow
@posix_only
def test_a_full_disk_is_one_plain_message_and_spares_earlier_results(tmp_path, undisturbed):
    run = small_run(tmp_path)
    value(run, tmp_path / "out")
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    ended = command_after(no_room, run, "--out", tmp_path / "out", "--overwrite")
    assert ended.returncode == 1
    assert "Error: The disk is full" in ended.stderr
    assert "Traceback" not in ended.stderr
    assert contents(tmp_path / "out") == undisturbed


def test_results_do_not_depend_on_workers_or_partitions(tmp_path, undisturbed):
    run = small_run(tmp_path)
    many = value_directly(run, tmp_path / "many", workers=3, partition_rows=PARTITION_ROWS)
    assert contents(tmp_path / "many") == undisturbed
    assert manifest_of(tmp_path / "many")["partitions"] == PARTITIONS
    assert value_directly(run, tmp_path / "one")["totals"] == pytest.approx(many["totals"], rel=1e-12)
    first, second = (pd.read_parquet(tmp_path / name / "policies.parquet") for name in ("one", "many"))
    assert first["policy_id"].tolist() == second["policy_id"].tolist()
    np.testing.assert_allclose(first["reserve"], second["reserve"], rtol=1e-11)


@pytest.mark.parametrize(
    ("command", "partitions"), [("profit", PARTITIONS), ("movement", 2 * PARTITIONS + 2)]
)
@pytest.mark.slow
def test_the_analyses_resume_too(tmp_path, command, partitions):
    def stop(stage, done, total):
        if stage == "write results":
            raise KeyboardInterrupt

    def analysed(out, **job):
        return analyse(command, tmp_path, Job(Workers(1), PARTITION_ROWS, **job), tmp_path / out)

    analysed("undisturbed")
    with pytest.raises(KeyboardInterrupt):
        analysed("out", progress=stop)
    assert (
        analysed("out").reused_partitions == manifest_of(tmp_path / "out")["reused_partitions"] == partitions
    )
    assert contents(tmp_path / "out") == contents(tmp_path / "undisturbed")

    with pytest.raises(KeyboardInterrupt):
        analysed("changed", progress=stop)
    name, old, new = (
        ("exits.csv", b"death", b"lapse") if command == "movement" else ("valuation.toml", b"0.05", b"0.06")
    )
    replace_in(tmp_path / name, old, new)
    assert analysed("changed").reused_partitions == 0
