"""Keeping Dask's logs and warnings off the terminal. What matters in them comes back as errors."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quiet_dask() -> Iterator[None]:
    from distributed.versions import VersionMismatchWarning

    # Dask has a handler of its own, or else, where Prefect came first, passes its records on to Prefect's.
    logger = logging.getLogger("distributed")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        logger.handlers, logger.propagate = before
