"""The manual's cluster and bucket, by its own shell commands. Only its hosts, folders and sizes are changed."""

import os
import re
from contextlib import ExitStack
from pathlib import Path

import pytest
from distributed import Security

from pipelines.runtime.storage import Folder
from tests.pipelines.running.support import Started, posix_only, small_run
from tests.runs import COMMAND, value_directly
from tests.test_manual import PAGES, ROOT, blocks

pytestmark = [posix_only, pytest.mark.slow, pytest.mark.xdist_group("s3")]


def test_the_cluster_and_the_bucket_give_the_local_figures(tmp_path, endpoint, bucket):
    first, everywhere, machines, storage = blocks(PAGES[ROOT / "docs" / "running.md"], "sh", "console")
    scheduler, worker, client = machines.split("\n\n")
    (remote,) = (line for line in first.splitlines() if "://" in line)
    value_directly(small_run(tmp_path), tmp_path / "local")
    keys = Security.temporary()
    for name in ("ca", "scheduler", "worker", "client"):
        (tmp_path / f"{name}.pem").write_text(keys.tls_ca_file)
        (tmp_path / f"{name}.key").write_text(keys.tls_client_key)
    here = {
        **dict.fromkeys(("/etc/dask", "/shared"), str(tmp_path)),
        "--host scheduler": "--host 127.0.0.1 --port 0",
        "--host worker-1": "--host 127.0.0.1",
        ":8787": ":0",
        "--nworkers 8": "--nworkers 1",
        "s3://bucket": bucket,
        "https://store.example.com": endpoint,
    }

    def start(name, script):
        script = re.sub("|".join(map(re.escape, here)), lambda found: here[found[0]], script)
        assert set(re.findall(r"(?:tls|https?)://([^:/\s]+)", script)) <= {"127.0.0.1"}
        path = f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"
        return stack.enter_context(Started(tmp_path / name, "bash", "-ec", script, cwd=tmp_path, PATH=path))

    with ExitStack() as stack:
        served = start("scheduler.log", everywhere + scheduler)
        address = served.until(lambda: re.search(r"Scheduler at: +(\S+)\n", served.output()))
        here["tls://scheduler:8786"] = address[1]
        working = start("worker.log", everywhere + worker)
        working.until(lambda: "Registered to" in working.output())
        assert served.hosts() | working.hosts() == {"127.0.0.1"}
        for script in (everywhere + client + remote, storage):
            valuing = start("value.log", script)
            assert valuing.wait() == 0, valuing.output()

    folders = str(tmp_path / "results" / "2026"), f"{bucket}/2026", f"{bucket}/results/2026-12-31"
    summaries = {Folder(folder).read("summary.json") for folder in folders}
    assert summaries == {(tmp_path / "local" / "summary.json").read_bytes()}
