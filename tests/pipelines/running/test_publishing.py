"""Results appear whole or not at all, and nothing of the user's is lost."""

import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

import pytest

from pipelines.runtime.faults import RunError
from pipelines.runtime.storage import redact
from schemas.errors import InputError
from tests.pipelines.running.support import (
    NEW,
    OLD,
    OWN,
    add,
    contents,
    drafting,
    entries,
    posix_only,
    publish,
    small_run,
)
from tests.runs import value_directly, write_run


def test_results_appear_only_at_the_end_and_leave_nothing_else(tmp_path):
    with drafting(str(tmp_path / "out"), overwrite=False) as draft:
        draft.write("summary.json", b"new")
        assert not (tmp_path / "out").exists()
    assert contents(tmp_path) == {"out/summary.json": b"new"}
    assert entries(tmp_path) == ["out"]


def test_finished_results_are_replaced_only_when_asked(tmp_path):
    publish(tmp_path / "out", OLD)
    with pytest.raises(InputError, match="add --overwrite"):
        publish(tmp_path / "out", NEW)
    assert contents(tmp_path / "out") == OLD
    publish(tmp_path / "out", NEW, overwrite=True)
    assert contents(tmp_path / "out") == NEW


def test_overwriting_keeps_the_users_own_files(tmp_path):
    out = tmp_path / "out"
    publish(out, OLD)
    add(out, OWN)
    (out / "empty").mkdir()
    publish(out, NEW, overwrite=True)
    assert contents(out) == NEW | OWN
    assert (out / "empty").is_dir()
    assert not (out / "gone").exists()


def test_a_users_file_with_a_results_name_stops_the_overwrite(tmp_path):
    publish(tmp_path / "out", OLD)
    add(tmp_path / "out", {"extra.csv": b"mine"})
    with pytest.raises(RunError, match=r"extra\.csv in .* is not a result"):
        publish(tmp_path / "out", NEW, overwrite=True)
    assert contents(tmp_path / "out") == OLD | {"extra.csv": b"mine"}


@pytest.mark.skipif(sys.platform not in ("linux", "win32"), reason="needs a way to hold a file")
@pytest.mark.parametrize("opened", ["before the run", "during the run"])
def test_a_result_that_is_held_open_stops_the_overwrite_before_anything_goes(tmp_path, opened):
    out, reached = tmp_path / "out", []
    earlier = OLD | {"report.xlsx": Path(shutil.which("cat") or __file__).read_bytes()}
    publish(out, earlier)
    add(out, OWN)

    def hold(report):
        if sys.platform == "win32":
            return report.open("rb")
        report.chmod(0o755)  # Linux holds a program that is running as Windows holds any open file
        return subprocess.Popen(["cat"], executable=report, stdin=subprocess.PIPE)

    def overwrite(stack):
        if opened == "before the run":
            stack.enter_context(hold(out / "report.xlsx"))
        with drafting(str(out), overwrite=True) as draft:
            reached.append(stack.enter_context(hold(out / "report.xlsx")))
            draft.write("summary.json", b"new")

    with (
        ExitStack() as stack,
        pytest.raises(RunError, match=r"report\.xlsx in .* is open in another program"),
    ):
        overwrite(stack)
    assert bool(reached) == (opened == "during the run")
    assert contents(out) == OLD | OWN
    publish(out, NEW, overwrite=True)
    assert contents(out) == NEW | OWN


@pytest.mark.parametrize("files", [OWN, {"manifest.json": b'{"files": ["a.js"]}', "a.js": b"mine"}])
def test_a_folder_that_is_not_results_is_refused(tmp_path, files):
    add(tmp_path, files)
    with pytest.raises(InputError, match="not results"):
        publish(tmp_path, NEW, overwrite=True)
    assert all((tmp_path / name).read_bytes() == data for name, data in files.items())


def test_an_edited_manifest_cannot_delete_outside_its_folder(tmp_path):
    listed = {"format": 1, "kind": "value", "files": ["../notes.txt", str(tmp_path / "notes.txt")]}
    add(tmp_path, {"notes.txt": b"mine", "out/own": b"", "out/manifest.json": json.dumps(listed).encode()})
    publish(tmp_path / "out", NEW, overwrite=True)
    assert (tmp_path / "notes.txt").read_bytes() == b"mine"


@pytest.mark.parametrize("out", ["file", "file/below"])
def test_a_file_is_refused(tmp_path, out):
    add(tmp_path, {"file": b"mine"})
    with pytest.raises(InputError, match="is a file"):
        publish(tmp_path / out, NEW, overwrite=True)
    assert contents(tmp_path) == {"file": b"mine"}


@posix_only
def test_an_empty_folder_keeps_its_permissions_and_a_link_stays_a_link(tmp_path):
    (tmp_path / "private [1]").mkdir(mode=0o700)
    (tmp_path / "link").symlink_to("private [1]")
    publish(tmp_path / "link", OLD)
    publish(tmp_path / "link", NEW, overwrite=True)
    assert (tmp_path / "link").is_symlink()
    assert contents(tmp_path / "private [1]") == NEW
    assert (tmp_path / "private [1]").stat().st_mode & 0o777 == 0o700


@posix_only
def test_a_link_in_place_of_the_drafts_is_not_followed(tmp_path):
    add(tmp_path / "mine", OWN)
    (tmp_path / ".out.draft").symlink_to("mine")
    with pytest.raises(InputError, match="is a link"):
        publish(tmp_path / "out", NEW)
    assert contents(tmp_path / "mine") == OWN


def test_the_current_folder_is_filled_where_it_stands(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    publish(".", OLD)
    publish(".", NEW, overwrite=True)
    assert contents(".") == NEW


def test_results_may_not_go_among_the_inputs(tmp_path):
    run = small_run(tmp_path, reading='path = "extract"')
    (tmp_path / "extract").mkdir()
    (tmp_path / "policies.csv").rename(tmp_path / "extract" / "policies.csv")
    with pytest.raises(InputError, match="not results"):
        value_directly(run, tmp_path, overwrite=True)
    with pytest.raises(InputError, match="would be read as policies"):
        value_directly(run, tmp_path / "extract" / "out")


def test_unusable_input_leaves_nothing_behind(tmp_path):
    run = write_run(tmp_path, "policy_id,colour\n1,red\n")
    with pytest.raises(InputError):
        value_directly(run, tmp_path / "results" / "2026")
    assert entries(tmp_path) == ["policies.csv", "valuation.toml"]


def test_a_second_run_to_the_same_folder_is_turned_away(tmp_path):
    with drafting(str(tmp_path / "out"), overwrite=True) as draft:
        draft.write("summary.json", b"first")
        with pytest.raises(RunError, match="Another run is writing"):
            publish(tmp_path / "out", NEW, overwrite=True)
    assert contents(tmp_path / "out") == {"summary.json": b"first"}


def test_racing_runs_never_mix(tmp_path):
    def race(number):
        with suppress(RunError):
            publish(tmp_path / "out", dict.fromkeys(OLD, b"%d" % number), overwrite=True)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(race, range(400)))
    found = contents(tmp_path / "out")
    assert found.keys() == OLD.keys()
    assert len(set(found.values())) == 1


def killed_at_step(step, work):
    """Do `work` in a process that is killed just before its `step`th change to a folder. False if it finished."""
    steps = count()

    def hook(event, _):
        if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir") and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    if not (child := os.fork()):
        try:
            sys.addaudithook(hook)
            work()
        finally:
            os._exit(sys.exc_info()[0] is not None)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return bool(status)


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("own", [pytest.param({}, marks=pytest.mark.slow), OWN])
def test_a_kill_at_any_step_of_overwriting_loses_nothing(tmp_path, own):
    outcomes = set()
    for step in count():
        out = tmp_path / str(step) / "out"
        publish(out, OLD)
        add(out, own)
        if not killed_at_step(step, lambda out=out: publish(out, NEW, overwrite=True)):
            break
        if (out / "summary.json").exists():
            assert contents(out) in (OLD | own, NEW | own)
        else:
            assert own or sys.platform != "linux"
        with suppress(InputError), drafting(str(out), overwrite=True):
            raise InputError("the next run has only to start")
        assert contents(out) in (OLD | own, NEW | own)
        outcomes.add(contents(out)["summary.json"])
    assert outcomes == {b"old", b"new"}


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_kill_while_rewriting_a_file_leaves_the_old_one(tmp_path):
    add(tmp_path, {"report.html": b"old"})
    for step in count():
        if not killed_at_step(step, lambda: add(tmp_path, {"report.html": b"new"})):
            break
        assert (tmp_path / "report.html").read_bytes() in (b"old", b"new")
    with pytest.raises(TypeError):
        add(tmp_path, {"report.html": None})
    assert (tmp_path / "report.html").read_bytes() == b"new"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("sftp://ann:secret@host/a.csv", "sftp://host/a.csv"),
        ("s3://KEY:sec/ret+@bucket/a.csv", "s3://bucket/a.csv"),
        ("ftp://ann:p@ss@host/a.csv", "ftp://host/a.csv"),
        ("see https://token@host:8443/a.csv?sig=secret now", "see https://host:8443/a.csv now"),
        ("http://host:8000/ann@firm/a.csv", "http://host:8000/ann@firm/a.csv"),
        ("abfs://container@account/a.csv", "abfs://container@account/a.csv"),
    ],
)
def test_credentials_are_taken_out_of_urls(text, shown):
    assert redact(text) == shown
