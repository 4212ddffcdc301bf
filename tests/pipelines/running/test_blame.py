"""An input is blamed only for what it caused. The object store's faults are in `test_object_store`."""

import errno
import gzip
import os

import numpy as np
import pytest

from pipelines.jobs.job import Job
from pipelines.jobs.value.stages import run_valuation
from pipelines.readers.tabular.files import InputFile, find_files
from pipelines.runtime.faults import RunError
from pipelines.runtime.workers import Workers
from schemas.errors import InputError, blamed_on
from schemas.settings.run import month_end
from tests.pipelines.running.support import PARTITION_ROWS, add, contents, small_run
from tests.runs import value_directly


def failing_with(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("number", [errno.EIO, errno.ESTALE])
def test_a_failing_drive_keeps_the_draft(undisturbed, tmp_path, monkeypatch, number):
    run, opening, opened = small_run(tmp_path), InputFile.open, []

    def open_three_times(file):
        opened.append(file)
        return (opening if len(opened) <= 3 else failing_with(number))(file)

    def progress(stage, done, total):
        if stage == "value policies":
            monkeypatch.setattr(InputFile, "open", open_three_times)

    with pytest.raises(RunError, match=f"storage that holds policies.csv failed: .*{os.strerror(number)}"):
        run_valuation(run, Job(Workers(1), PARTITION_ROWS, progress=progress), out=tmp_path / "out")
    monkeypatch.undo()
    assert run_valuation(run, Job(Workers(1), PARTITION_ROWS), out=tmp_path / "out").reused_partitions == 3
    assert contents(tmp_path / "out") == undisturbed


def test_a_file_that_is_cut_short_is_still_blamed(tmp_path):
    run = small_run(tmp_path)
    (tmp_path / "policies.csv").write_bytes(gzip.compress((tmp_path / "policies.csv").read_bytes())[:-200])
    with pytest.raises(InputError, match=r"policies\.csv is damaged or cut short"):
        value_directly(run, tmp_path / "out")


def test_a_damaged_draft_is_no_inputs_fault(tmp_path):
    def progress(stage, done, total):
        if stage == "write reports":
            next(tmp_path.glob(".out.draft/*/summary.json")).write_text("{")

    with pytest.raises(RunError, match=r"summary\.json is damaged"):
        run_valuation(small_run(tmp_path), Job(Workers(1), progress=progress), out=tmp_path / "out")
    assert list(tmp_path.glob(".out.draft/*/.parts/checkpoint-0"))


def test_our_refusals_are_blamed_on_their_place_and_a_librarys_failures_are_not():
    with pytest.raises(InputError, match=r"^here: .* is not a date"), blamed_on("here"):
        month_end("soon")
    with pytest.raises(np.linalg.LinAlgError), blamed_on("here"):
        np.linalg.inv(np.zeros((2, 2)))


@pytest.mark.parametrize("protocol", ["", "file://"])
@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("", ["a.csv", "x/b.csv", "x/y/c.csv", "z/b.csv", "z/d.txt"]),
        ("*.csv", ["a.csv"]),
        ("*/b.csv", ["x/b.csv", "z/b.csv"]),
        ("[xy]", ["x/b.csv", "x/y/c.csv"]),
        ("**/*.csv", ["a.csv", "x/b.csv", "x/y/c.csv", "z/b.csv"]),
        ("x/**", ["b.csv", "y/c.csv"]),
    ],
)
def test_globs(tmp_path, protocol, pattern, names):
    add(tmp_path, dict.fromkeys(["a.csv", "x/b.csv", "x/y/c.csv", "z/b.csv", "z/d.txt"], b"1"))
    assert [file.name for file in find_files(f"{protocol}{tmp_path.as_posix()}/{pattern}")[0]] == names


@pytest.mark.parametrize("location", ["{}/*/b.csv", "file://{}", "file://{}/*/b.csv"])
@pytest.mark.parametrize(("number", "kind"), [(errno.EIO, RunError), (errno.EACCES, InputError)])
def test_a_folder_that_cannot_be_listed_is_not_passed_over(tmp_path, monkeypatch, location, number, kind):
    add(tmp_path, {"x/b.csv": b"1", "z/b.csv": b"1"})
    scan = os.scandir
    monkeypatch.setattr(
        os, "scandir", lambda path: (failing_with(number) if str(path)[-1] == "z" else scan)(path)
    )
    with pytest.raises(kind, match=os.strerror(number)):
        find_files(location.format(tmp_path.as_posix()))
