"""Dask: separately started schedulers and workers, and the local cluster, when things go wrong."""

import json
import os
import shutil
import signal
import sys
from contextlib import ExitStack, contextmanager

import dask
import distributed.comm
import psutil
import pytest
from distributed import LocalCluster, Security

from pipelines.jobs.job import Job
from pipelines.jobs.value.stages import run_valuation
from pipelines.runtime.cluster.external import connect
from pipelines.runtime.faults import RunError
from pipelines.runtime.publishing.folder import Draft
from pipelines.runtime.version import ROOT
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.pipelines.running.support import (
    KILLER,
    PARTITION_ROWS,
    Started,
    analyse,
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
ANOTHER_PYTHON = """
import os, cloudpickle.cloudpickle, distributed.versions, pipelines.runtime.cluster.external

theirs = distributed.versions.get_versions()["packages"] | {"python": "3.99.1.final.0"}
distributed.versions.get_package_info = lambda _: theirs
pipelines.runtime.cluster.external._PYTHON = {"Python": "3.99"}
cloudpickle.cloudpickle._make_function = lambda *_: os._exit(139)  # as another Python's code would
"""
ANOTHER_MACHINE = """
from pipelines.readers.tabular import files
files._stamp = lambda *_: open("the policies are not here")
"""


class Cluster:
    def __init__(self, stack, folder, *options):
        self.stack, self.folder, self.workers = stack, folder, []
        (folder / "schemas.py").write_text("raise SystemExit('not ours')")
        file = folder / "scheduler.json"
        command = (tool("dask"), "scheduler", *LOCAL, "--port", 0, "--scheduler-file", file, *options)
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
def new_cluster(folder, *options):
    with ExitStack() as stack:
        yield Cluster(stack, folder, *options)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two workers in a folder of their own. The first to reach the seventh partition is killed."""
    with new_cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        (cluster.folder / "die.py").write_text(KILLER + DIE_ONCE)
        cluster.add_workers(2, "--preload", cluster.folder / "die.py")
        yield cluster


@pytest.mark.slow
def test_a_worker_killed_mid_run_changes_no_bit(undisturbed, cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cluster.value(small_run(tmp_path).name, "relative")
    assert {worker.process.poll() for worker in cluster.workers} == {None, -signal.SIGKILL}
    assert contents(tmp_path / "relative") == undisturbed
    assert manifest_of(tmp_path / "relative")["reused_partitions"] == 0


@pytest.mark.parametrize("command", ["profit", "movement"])
@pytest.mark.slow
def test_the_analyses_give_the_same_bits_on_a_scheduler(cluster, tmp_path, command):
    for out, workers in (("direct", Workers(1)), ("spread", Workers(scheduler=cluster.address))):
        analyse(command, tmp_path, Job(workers, PARTITION_ROWS), tmp_path / out)
    assert contents(tmp_path / "spread") == contents(tmp_path / "direct")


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


@pytest.mark.slow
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


def test_no_code_is_sent_to_a_scheduler_with_another_python(tmp_path):
    ours = f"{sys.version_info.major}.{sys.version_info.minor}"
    with new_cluster(tmp_path, "--preload", ANOTHER_PYTHON) as cluster:
        with pytest.raises(RunError, match=f"The scheduler has Python 3.99, but this machine has {ours}"):
            cluster.value(small_run(tmp_path / "run"), tmp_path / "out")
        assert cluster.scheduler.process.poll() is None


@pytest.mark.slow
def test_workers_that_join_late_are_checked_too(tmp_path):
    run = small_run(tmp_path / "run")
    with new_cluster(tmp_path) as cluster:

        def replace_worker(preload):
            cluster.workers[-1].process.kill()
            cluster.add_workers(1, "--preload", preload)

        cluster.add_workers(1)
        with connect(cluster.address, tuple) as earlier:
            earlier.check()
            with pytest.raises(RunError, match=r"The worker \S+ cannot use \S+policies.csv"):
                cluster.value(
                    run,
                    tmp_path / "out",
                    progress=lambda stage, done, _: (
                        stage == "value policies" and replace_worker(ANOTHER_MACHINE)
                    ),
                )
            replace_worker(ANOTHER_PYTHON)
            with pytest.raises(RunError, match=r"joined during the run has Python 3\.99"):
                list(earlier.map(lambda item: item, [1]))
        with pytest.raises(RunError, match=r"The worker \S+ has Python 3.99"):
            cluster.value(run, tmp_path / "out")
        assert cluster.workers[-1].process.poll() is None


@pytest.mark.slow
def test_an_adaptive_cluster_is_woken_from_no_workers(undisturbed, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, processes=True, **local) as adaptive:
        adaptive.adapt(minimum=0, maximum=1, interval="100ms")
        job = Job(Workers(scheduler=adaptive.scheduler_address), PARTITION_ROWS)
        run_valuation(small_run(tmp_path), job, out=tmp_path / "out")
    assert contents(tmp_path / "out") == undisturbed


@pytest.mark.slow
def test_a_scheduler_lost_mid_run_is_a_plain_message(cluster, tmp_path):
    """It is the shared cluster's last test."""

    def progress(stage, done, total):
        if stage == "value policies":
            cluster.scheduler.process.kill()

    with dask.config.set(IMPATIENT), pytest.raises(RunError, match="scheduler was lost"):
        cluster.value(small_run(tmp_path), tmp_path / "out", progress=progress)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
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


@pytest.mark.slow
def test_only_the_run_can_use_its_local_cluster():
    for_other_clusters = {
        "distributed.comm.require-encryption": True,
        "distributed.comm.tls.ca-file": "not-here.pem",
        "distributed.scheduler.idle-timeout": "1ms",
    }
    with ExitStack() as stack:
        with dask.config.set(for_other_clusters):
            local = stack.enter_context(Workers(1).local_cluster(partitions=1))
            pid = local.client.submit(os.getpid).result()
        ours, worker = local.client.security, psutil.Process(pid)
        assert "PRIVATE KEY" not in str([worker.cmdline(), worker.environ()])

        async def answers(address, security):
            try:
                options = security.get_connection_args("client")
                comm = await distributed.comm.connect(address, timeout=1, **options)
            except OSError:
                return False
            await comm.close()
            return True

        # The stranger trusts the cluster, so that it is the cluster that refuses.
        stranger = Security.temporary()
        stranger.tls_ca_file = ours.tls_ca_file
        for address in (local.client.scheduler.address, *local.client.nthreads()):
            assert local.client.sync(answers, address, ours)
            assert not local.client.sync(answers, address, stranger)
            assert not local.client.sync(answers, address.replace("tls:", "tcp:"), Security())


def test_a_containers_quota_limits_the_workers(monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 7)
    assert (Workers().size, Workers(9).size) == (7, 9)


@pytest.mark.slow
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
