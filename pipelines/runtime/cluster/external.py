"""A scheduler that someone else started, and the checks that its workers are fit for a run."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cloudpickle

from pipelines.runtime.cluster.quiet import quiet_dask
from pipelines.runtime.cluster.tasks import cluster_faults, map_on_dask
from pipelines.runtime.faults import RunError
from pipelines.runtime.storage import redact
from pipelines.runtime.version import code_versions
from schemas.errors import InputError

Probe = tuple[str, Callable[[], object]]
"""A place, and a function that raises on a worker that cannot use it."""

_PYTHON = {"Python": f"{sys.version_info.major}.{sys.version_info.minor}"}
_PATIENCE_WITH_A_MANAGER = 20
"""Times as long: a cluster manager may be waiting for machines."""


@dataclass
class ExternalCluster:
    client: Any
    address: str
    patience: float
    """Seconds."""
    probes: Callable[[], Sequence[Probe]]
    _last_seen: float = field(default_factory=time.monotonic)
    _demand: Any = None

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        self._last_seen = time.monotonic()
        admit = partial(_admit, _PYTHON | code_versions())
        try:
            yield from map_on_dask(self.client, self._has_workers, function, items, admit)
        except InputError:
            self.check()  # to a worker that joined late and lacks the files, they seem to have gone
            raise

    def check(self) -> None:
        """Wait for a worker, then try our code and each of the probes on all that there are."""
        probes = self.probes()
        with cluster_faults():
            self._workers_for_our_code()
            self._check_code("The scheduler", self.client.run_on_scheduler(_version_finder()))
            # An adaptive cluster starts a worker only for a task, and keeps it while it holds the result.
            self._demand = self.client.submit(bytes, 1, pure=False)
            self._last_seen = time.monotonic()
            while not self._has_workers():
                time.sleep(0.2)
            run = partial(self.client.run, workers=self._workers_for_our_code(), on_error="ignore")
            for worker, versions in run(_version_finder()).items():
                self._check_code(f"The worker {worker}", versions)
            for place, probe in probes:
                found = run(_try, cloudpickle.dumps(probe))
                if failures := {worker: failure for worker, failure in found.items() if failure}:
                    raise RunError(
                        f"The worker {min(failures)} cannot use {redact(place)}: {failures[min(failures)]} "
                        "Every worker needs the same files at the same path, and credentials of its own for a URL."
                    )

    def _workers_for_our_code(self) -> list[str]:
        """Refuse another Python or Dask. This sends no code: another Python's would crash whatever ran it."""
        found = self.client.get_versions()
        workers = {f"The worker {address}": each for address, each in found["workers"].items()}
        for who, theirs in ({"The scheduler": found["scheduler"]} | workers).items():
            _refuse_differences(who, _platform(theirs), _platform(found["client"]))
        return list(found["workers"])

    def _has_workers(self) -> bool:
        if self.client.nthreads(callback_timeout=2 * self.patience):
            self._last_seen = time.monotonic()
            return True
        is_managed = self.client.get_metadata("cluster-manager-info", None)
        patience = self.patience * (_PATIENCE_WITH_A_MANAGER if is_managed else 1)
        if time.monotonic() - self._last_seen > patience:
            raise RunError(
                f"The scheduler at {self.address} has had no workers for {patience:g} seconds. Start some with "
                f"`dask worker {self.address}`, or raise distributed.comm.timeouts.connect, then run again."
            )
        return False

    @staticmethod
    def _check_code(who: str, versions: dict[str, str] | str) -> None:
        if isinstance(versions, str):
            raise RunError(
                f"{who} cannot load Makeham ({versions}). Install the same version there, and restart it."
            )
        _refuse_differences(who, versions, code_versions())


@contextmanager
def connect(address: str, probes: Callable[[], Sequence[Probe]]) -> Iterator[ExternalCluster]:
    """TLS and the time-out come from Dask's own settings."""
    import dask
    from dask.utils import parse_timedelta
    from distributed import Client

    class OurClient(Client):
        def __del__(self) -> None:
            """Dask's own tries to close a client that never connected, waits, and prints a traceback."""

    patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    with quiet_dask():
        try:
            client = OurClient(address, set_as_default=False, timeout=patience)
        except Exception as error:
            raise RunError(
                redact(
                    f"The Dask scheduler at {address} cannot be reached ({error}). "
                    "Check the address, that it is running, and any TLS settings."
                )
            ) from None
        try:
            yield ExternalCluster(client, redact(address), patience, probes)
        finally:
            with suppress(Exception):
                client.close(timeout=5)


def _version_finder() -> Callable[[], dict[str, str] | str]:
    """A nested function travels whole, so it runs where Makeham is missing too."""

    def find():  # type: ignore[no-untyped-def]
        try:
            from pipelines.runtime.version import code_versions

            return code_versions()
        except Exception as error:
            return str(error)

    return find


def _platform(versions: dict[str, Any]) -> dict[str, str]:
    """What must agree for tasks to travel, from one process's part of Dask's `get_versions`."""
    packages = versions["packages"]
    return {"Python": ".".join(packages["python"].split(".")[:2]), "Dask": packages["distributed"]}


def _refuse_differences(who: str, theirs: dict[str, str], ours: dict[str, str]) -> None:
    for name, version in ours.items():
        if theirs.get(name) != version:
            what = "Makeham's source" if name == "source" else name
            raise RunError(
                f"{who} has {what} {theirs.get(name)}, but this machine has {version}. "
                "Install the same versions everywhere, and restart the cluster."
            )


def _admit(versions: dict[str, str]) -> None:
    _refuse_differences("A worker that joined during the run", _PYTHON | code_versions(), versions)


def _try(probe: bytes) -> str:
    try:
        cloudpickle.loads(probe)()
    except Exception as error:
        return redact(str(error)).rstrip(".") + "."
    return ""
