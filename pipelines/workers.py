"""Where partitions are worked on: threads of this process, a local Dask cluster, or a given scheduler."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

MapTasks = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
"""Like `map`: results come in the order of the items."""

# The kernels and readers release the interpreter lock, so a few threads do as well as processes, and start
# at once. Past that, memory in one process and the lock start to tell.
_MOST_THREADS = 3
_ROWS_WORTH_PROCESSES = 5_000_000


@dataclass(frozen=True)
class Workers:
    """How a job is to be spread. `count` defaults to the machine's cores."""

    count: int | None = None
    scheduler: str | None = None
    always_dask: bool = False

    @property
    def size(self) -> int:
        usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.count or usable or 1

    @contextmanager
    def start(self, rows: int, partitions: int) -> Iterator[MapTasks]:
        """`rows` and `partitions` are estimates, by which a small job is spared the start of idle workers."""
        # One BLAS thread each: partitions are the unit of parallel work, and sums keep their order.
        with threadpool_limits(1):
            if (
                self.scheduler
                or self.always_dask
                or (self.size > _MOST_THREADS and rows >= _ROWS_WORTH_PROCESSES)
            ):
                with _dask_client(self.scheduler, self.count or min(self.size, partitions)) as client:
                    yield partial(_map_on_dask, client)
            else:
                pool = ThreadPoolExecutor(min(self.size, _MOST_THREADS))
                try:
                    yield pool.map
                finally:
                    pool.shutdown(cancel_futures=True)


@contextmanager
def _dask_client(scheduler: str | None, workers: int) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    with dask.config.set({"logging.distributed": "error"}):
        if scheduler:
            with Client(scheduler, set_as_default=False) as client:
                yield client
            return
        with (
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client


def _map_on_dask(client: Any, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    futures = client.map(partial(_on_one_thread, function), items, pure=False, key="makeham")
    futures.reverse()
    while futures:
        yield futures.pop().result()


def _on_one_thread(function: Callable[[Any], Any], item: Any) -> Any:
    with threadpool_limits(1):
        return function(item)
