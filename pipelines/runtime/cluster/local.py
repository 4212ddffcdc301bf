"""A Dask cluster on this machine. Its workers start at once, and load their code while the run does other things.

Whoever can reach a cluster can run code on it. So each has a TLS certificate of its own, without which nothing
can connect. Its key goes to the workers through their standard input, where no other user can see it.
"""

import json
import os
import queue
import subprocess
import tempfile
import threading
import traceback
from contextlib import ExitStack
from functools import cached_property
from importlib import import_module
from typing import Any, Self

from pipelines.runtime.cluster.quiet import quiet_dask
from pipelines.runtime.faults import RunError
from pipelines.runtime.processes import last_words, listen_to_parent, start_child, stop_child, tell
from pipelines.runtime.tuning import tune_process

_HOST = "127.0.0.1"
_COULD_NOT_START = 70
"""An exit status."""
_MOST_STARTS = 20
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_SETTINGS: dict[str, Any] = {
    "distributed.comm.tls.ciphers": None,
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
    # Pages have no password.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
"""In place of the user's, which are for other clusters."""


class LocalWorkers:
    """Worker processes of one thread each. One that dies is replaced."""

    def __init__(self, count: int) -> None:
        self._invitation, self._closed = "", False
        self._keepers = [threading.Thread(target=self._keep_alive, daemon=True) for _ in range(count)]
        self._children: list[subprocess.Popen[bytes]] = []
        self._lock = threading.Lock()
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._scratch = self._stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        self._log = self._stack.enter_context(tempfile.TemporaryFile("a+b"))
        for keeper in self._keepers:
            keeper.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._closed = True
        with self._stack:
            for child in self._children:
                stop_child(child, patience=0)

    @cached_property
    def client(self) -> Any:
        """Starts the scheduler, in this process."""
        import dask
        from distributed import Client, Scheduler, Security, SpecCluster

        self._stack.enter_context(quiet_dask())
        with dask.config.set(_SETTINGS):
            security = Security.temporary()
            options = _listening(security) | {"local_directory": self._scratch}
            cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
            self._stack.enter_context(cluster)
        keys = {
            name: getattr(security, name) for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key")
        }
        with self._lock:
            self._invitation = json.dumps([cluster.scheduler_address, keys])
            for child in self._children:
                tell(child, self._invitation)
        return self._stack.enter_context(Client(cluster, security=security, set_as_default=False))

    def check_alive(self) -> None:
        if not any(keeper.is_alive() for keeper in self._keepers):
            raise RunError(f"Dask's workers could not be kept running: {last_words(self._log)} Try --direct.")

    def _keep_alive(self) -> None:
        for _ in range(_MOST_STARTS):
            with self._lock:
                if self._closed:
                    return
                child = start_child(work, self._scratch, log=self._log, environment=_ONE_THREAD)
                self._children.append(child)
                if self._invitation:
                    tell(child, self._invitation)
            if child.wait() == _COULD_NOT_START:
                return


def _listening(security: Any) -> dict[str, Any]:
    """The options by which a scheduler or a worker is reached."""
    pages = {"dashboard": False, "dashboard_address": f"{_HOST}:0"}
    return pages | {"protocol": "tls", "host": _HOST, "port": 0, "security": security}


def work(scratch: str) -> None:
    """A worker process's whole life."""
    tune_process()
    invitations: queue.SimpleQueue[str] = queue.SimpleQueue()
    listen_to_parent(invitations.put, lambda: os._exit(0))
    try:
        import asyncio

        import dask
        from distributed import Security, Worker

        import_module("pipelines.jobs.value.batch")
        dask.config.set(_SETTINGS)

        async def serve(address: str, keys: dict[str, str]) -> None:
            options = _listening(Security(require_encryption=True, **keys))
            # With no memory limit, a worker cannot pause for ever.
            async with Worker(
                address, nthreads=1, memory_limit=0, local_directory=scratch, **options
            ) as worker:
                await worker.finished()

        asyncio.run(serve(*json.loads(invitations.get())))
    except Exception:
        traceback.print_exc()
        os._exit(_COULD_NOT_START)
