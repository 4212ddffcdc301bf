"""A scheduler that someone else started, and the checks that its workers are fit for a run."""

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

Probe = tuple[str, Callable[[], object]]
"""A place, and a function that raises on a worker that cannot use it."""


@dataclass
class ExternalCluster:
    client: Any
    address: str
    patience: float
    """Seconds."""
    _last_seen: float = field(default_factory=time.monotonic)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        self._last_seen = time.monotonic()
        checked = partial(_with_same_code, code_versions(), function)
        return map_on_dask(self.client, self._has_workers, checked, items)

    def check(self, probes: Sequence[Probe]) -> None:
        """Wait for a worker, then try our code and each of the `probes` on all that there are."""
        with cluster_faults():
            while not self._has_workers():
                time.sleep(0.2)
            self._check_code("The scheduler", self.client.run_on_scheduler(_version_finder()))
            for worker, versions in self.client.run(_version_finder(), on_error="ignore").items():
                self._check_code(f"The worker {worker}", versions)
            for place, probe in probes:
                found = self.client.run(_try, cloudpickle.dumps(probe), on_error="ignore")
                if failures := {worker: failure for worker, failure in found.items() if failure}:
                    raise RunError(
                        f"The worker {min(failures)} cannot use {redact(place)}: {failures[min(failures)]} "
                        "Every worker needs the same files at the same path, and credentials of its own for a URL."
                    )

    def _has_workers(self) -> bool:
        if self.client.nthreads(callback_timeout=2 * self.patience):
            self._last_seen = time.monotonic()
            return True
        if time.monotonic() - self._last_seen > self.patience:
            raise RunError(
                f"The scheduler at {self.address} has had no workers for {self.patience:g} seconds. "
                f"Start some with `dask worker {self.address}`, then run again."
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
def connect(address: str) -> Iterator[ExternalCluster]:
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
            yield ExternalCluster(client, redact(address), patience)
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


def _refuse_differences(who: str, theirs: dict[str, str], ours: dict[str, str]) -> None:
    for name, version in ours.items():
        if theirs.get(name) != version:
            what = "Makeham's source" if name == "source" else name
            raise RunError(
                f"{who} has {what} {theirs.get(name)}, but this machine has {version}. "
                "Install the same versions everywhere, and restart the cluster."
            )


def _with_same_code(versions: dict[str, str], function: Callable[[Any], Any], item: Any) -> Any:
    _refuse_differences("A worker that joined during the run", code_versions(), versions)
    return function(item)


def _try(probe: bytes) -> str:
    try:
        cloudpickle.loads(probe)()
    except Exception as error:
        return redact(str(error)).rstrip(".") + "."
    return ""
