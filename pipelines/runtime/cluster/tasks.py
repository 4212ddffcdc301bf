"""Mapping a function over partitions as plain Dask futures."""

import io
import pickle
import secrets
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from pipelines.runtime.faults import RunError, explain
from pipelines.runtime.storage import redact
from schemas.errors import InputError

_POLL_SECONDS = 1


def map_on_dask(
    client: Any,
    check_alive: Callable[[], object],
    function: Callable[[Any], Any],
    items: Sequence[Any],
    admit: Callable[[], object] = tuple,
) -> Iterator[Any]:
    """Results in the order of the items. `check_alive` raises if waiting any longer would be in vain.

    `admit` raises on a worker that must not so much as unpickle `function`. It travels by name, not as code.
    """
    # As bytes, tasks are not walked through by Dask, and no URL in them can be printed in a worker's log.
    name = f"makeham-{secrets.token_hex(8)}"
    work = pickle.dumps(admit) + cloudpickle.dumps(function)
    arguments = [cloudpickle.dumps(item) for item in items]
    futures: list[Any] = []
    try:
        with cluster_faults():
            shared = client.submit(bytes, work, key=name)  # unlike scattered data, it survives its worker
            keys = [f"{name}-{number}" for number in range(len(items))]
            futures = client.map(_attempt, [shared] * len(items), arguments, key=keys)[::-1] if items else []
        while futures:
            with cluster_faults():
                _wait_for(futures[-1], check_alive)
                result, error = futures.pop().result()
            if error:
                raise error
            yield result
    finally:
        for future in futures:
            with suppress(Exception):
                future.release()


def _wait_for(future: Any, check_alive: Callable[[], object]) -> None:
    if not future.done():
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(_POLL_SECONDS):
            check_alive()


def _attempt(work: bytes, argument: bytes) -> tuple[Any, Exception | None]:
    """An error is returned, not raised: so it arrives whole, and is never taken for a fault of the cluster."""
    try:
        stream = io.BytesIO(work)
        pickle.load(stream)()
        function, item = pickle.load(stream), pickle.loads(argument)
        with threadpool_limits(1):
            return function(item), None
    except Exception as error:
        plain = explain(error)
        if not isinstance(plain, InputError | RunError):
            plain = RuntimeError(f"A worker failed:\n{redact(traceback.format_exc())}")
        return None, plain


@contextmanager
def cluster_faults() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise RunError(
            f"A partition's worker died each of the {error.allowed_failures + 1} times that it was tried, most "
            "likely for want of memory. Run again with a smaller --partition-rows, or give the workers more."
        ) from None
    except RunError:
        raise
    except Exception as error:
        raise RunError(
            f"The Dask scheduler was lost ({type(error).__name__}). Once it is back, the same command resumes."
        ) from error
