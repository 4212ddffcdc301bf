"""Dask: separately started schedulers and workers, and the local cluster, when things go wrong."""

import json
import os
import shutil
import signal
from contextlib import ExitStack, contextmanager

import dask
import pytest

from pipelines.jobs.job import Job
from pipelines.jobs.value.stages import run_valuation
from pipelines.runtime.faults import RunError
from pipelines.runtime.publishing.folder import Draft
from pipelines.runtime.version import ROOT
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.pipelines.running.support import (
    KILLER,
    PARTITION_ROWS,
    Started,
    book,
    closed_port,
    contents,
    entries,
    manifest_of,
    posix_only,
    small_run,
    tool,
)
from tests.runs import makeham, write_run

pytestmark = [posix_only, pytest.mark.xdist_group("dask")]
LOCAL = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
IMPATIENT = {"distributed.comm.timeouts.connect": "5s"}
DIE_ONCE = """
def first():
    try:
        os.mkdir("died")
    except FileExistsError:
        return False
    return True

kill_at("part-00000006", first)
"""


class Cluster:
    def __init__(self, stack, folder):
        self.stack, self.folder, self.workers = stack, folder, []
        (folder / "schemas.py").write_text("raise SystemExit('not ours')")
        file = folder / "scheduler.json"
        command = (tool("dask"), "scheduler", *LOCAL, "--port", 0, "--scheduler-file", file)
        self.scheduler = stack.enter_context(Started(folder / "scheduler.log", *command, cwd=folder))
        self.scheduler.until(lambda: file.exists() and file.read_text().strip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count, *options, **environment):
        command = (tool("dask"), "worker", self.address, *LOCAL, "--nthreads", 1, "--no-nanny", *options)
        for _ in range(count):
            log = self.folder / f"worker-{len(self.workers)}.log"
            self.workers.append(
                self.stack.enter_context(Started(log, *command, cwd=self.folder, **environment))
            )
        for worker in self.workers[-count:]:
            worker.until(lambda worker=worker: "Registered to" in worker.output())

    def value(self, run, out, **job):
        return run_valuation(run, Job(Workers(scheduler=self.address), PARTITION_ROWS, **job), out=out)


@contextmanager
def new_cluster(folder):
    with ExitStack() as stack:
        yield Cluster(stack, folder)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two workers in a folder of their own. The first to reach the seventh partition is killed."""
    with new_cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        (cluster.folder / "die.py").write_text(KILLER + DIE_ONCE)
        cluster.add_workers(2, "--preload", cluster.folder / "die.py")
        yield cluster


def test_a_worker_killed_mid_run_changes_no_bit(undisturbed, cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cluster.value(small_run(tmp_path).name, "relative")
    assert {worker.process.poll() for worker in cluster.workers} == {None, -signal.SIGKILL}
    assert contents(tmp_path / "relative") == undisturbed
    assert manifest_of(tmp_path / "relative")["reused_partitions"] == 0


def test_bad_input_comes_back_from_a_worker_as_itself(cluster, tmp_path):
    with pytest.raises(InputError, match=r"^policies\.csv has none of the columns"):
        cluster.value(write_run(tmp_path, "colour,shape\nred,round\n"), tmp_path / "out")
    ambiguous = book().drop(columns="duration_months").assign(issue_date="01/02/2020")
    with pytest.raises(InputError, match="Say which, with date_format"):
        cluster.value(write_run(tmp_path, ambiguous), tmp_path / "out")
    assert entries(tmp_path) == ["policies.csv", "valuation.toml"]


@pytest.mark.parametrize("place", ["policies", "results"])
def test_workers_that_cannot_reach_the_files_are_found_at_the_start(cluster, tmp_path, place):
    # Each process has its own memory://, as each machine has its own disk.
    run = small_run(tmp_path, reading='path = "memory://only-here.csv"' if place == "policies" else "")
    Draft("memory://").write("only-here.csv", (tmp_path / "policies.csv").read_bytes())
    out = tmp_path / "out" if place == "policies" else "memory://only-here"
    with pytest.raises(RunError, match=r"The worker tcp://\S+ cannot use memory:/+only-here"):
        cluster.value(run, out)


def test_no_workers_and_other_code_are_plain_messages(tmp_path):
    run, other = small_run(tmp_path / "run"), tmp_path / "other"
    for package in ("pipelines", "schemas", "valuation"):
        shutil.copytree(ROOT / package, other / package)
    (other / "valuation" / "patch.py").write_text("")
    with new_cluster(tmp_path) as cluster:
        with dask.config.set(IMPATIENT), pytest.raises(RunError, match="has had no workers"):
            cluster.value(run, tmp_path / "out")
        cluster.add_workers(1, PYTHONPATH=other)
        with pytest.raises(RunError, match=r"The worker \S+ has Makeham's source \w+, but this machine has"):
            cluster.value(run, tmp_path / "out")
    assert not list(tmp_path.glob("*out*"))


def test_a_scheduler_lost_mid_run_is_a_plain_message(cluster, tmp_path):
    """It is the shared cluster's last test."""

    def progress(stage, done, total):
        if stage == "value policies":
            cluster.scheduler.process.kill()

    with dask.config.set(IMPATIENT), pytest.raises(RunError, match="scheduler was lost"):
        cluster.value(small_run(tmp_path), tmp_path / "out", progress=progress)
    assert not (tmp_path / "out").exists()


def test_an_unreachable_scheduler_is_a_plain_message(tmp_path):
    with closed_port() as address:
        options = ("--direct", "--scheduler", f"tcp://{address}")
        ended = makeham(
            "value", small_run(tmp_path), *options, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="1s"
        )
    _, message = ended.stderr.splitlines()
    assert ended.returncode == 1
    assert message.startswith(f"Error: The Dask scheduler at tcp://{address} cannot be reached")
    assert not (tmp_path / "results").exists()


def test_the_local_cluster_does_not_override_a_demand_for_encryption():
    with (
        dask.config.set({"distributed.comm.require-encryption": True}),
        pytest.raises(RunError, match="require encryption"),
        Workers(1, always_dask=True).start(rows=1, partitions=1),
    ):
        pass


def test_a_task_that_keeps_killing_its_worker_ends_the_run():
    """The local cluster replaces the first worker, or the task could not be tried twice."""
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        Workers(4, always_dask=True).start(rows=1, partitions=1) as map_tasks,
    ):
        assert len(set(map_tasks(lambda _: os.getpid(), range(8)))) == 1
        with pytest.raises(RunError, match="worker died each of the 2 times"):
            list(map_tasks(os._exit, [9]))


def test_a_worker_cannot_bring_back_a_draft_that_was_given_up(tmp_path):
    with pytest.raises(RunError, match="is not there"):
        Draft(str(tmp_path / "draft")).write("late", b"")
    assert not list(tmp_path.iterdir())
