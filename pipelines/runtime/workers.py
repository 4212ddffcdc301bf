"""Where partitions are worked on: threads of this process, a local Dask cluster, or a given scheduler."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from pipelines.runtime.cluster.external import Probe, connect
from pipelines.runtime.cluster.local import LocalWorkers
from pipelines.runtime.cluster.tasks import map_on_dask
from schemas.errors import InputError

MapTasks = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
"""Like `map`: results come in the order of the items."""

# The kernels and readers release the interpreter lock, so a few threads do as well as processes, and start
# at once. Past that, memory in one process and the lock start to tell.
_MOST_THREADS = 3
_ROWS_WORTH_PROCESSES = 5_000_000

STARTED: ContextVar[LocalWorkers | None] = ContextVar("started", default=None)
"""The local cluster, where one has been started ahead of the job that will use it."""


@dataclass(frozen=True)
class Workers:
    """How a job is to be spread. `count` defaults to the cores that we may use, within any container's quota."""

    count: int | None = None
    scheduler: str | None = None
    always_dask: bool = False

    def __post_init__(self) -> None:
        if self.count is not None and self.count < 1:
            raise InputError(f"There cannot be {self.count} workers. Ask for 1 or more.")

    @property
    def size(self) -> int:
        if self.count:
            return self.count
        from dask.system import CPU_COUNT

        return CPU_COUNT

    @contextmanager
    def local_cluster(self, partitions: int) -> Iterator[LocalWorkers]:
        """Start worker processes without waiting for them. Any job within the block uses these."""
        if started := STARTED.get():
            yield started
            return
        with LocalWorkers(min(self.size, partitions)) as started:
            token = STARTED.set(started)
            try:
                yield started
            finally:
                STARTED.reset(token)

    @contextmanager
    def start(
        self, rows: int, partitions: int, probes: Callable[[], Sequence[Probe]] = tuple
    ) -> Iterator[MapTasks]:
        """`rows` and `partitions` are estimates, by which a small job is spared the start of idle workers.

        `probes` gives what a scheduler's workers must be able to reach.
        """
        # One BLAS thread each: partitions are the unit of parallel work, and sums keep their order.
        with threadpool_limits(1):
            if self.scheduler:
                with connect(self.scheduler, probes) as cluster:
                    cluster.check()
                    yield cluster.map
            elif self.always_dask or (self.size > _MOST_THREADS and rows >= _ROWS_WORTH_PROCESSES):
                with self.local_cluster(partitions) as local:
                    yield partial(map_on_dask, local.client, local.check_alive)
            else:
                pool = ThreadPoolExecutor(min(self.size, _MOST_THREADS))
                try:
                    yield pool.map
                finally:
                    pool.shutdown(cancel_futures=True)
