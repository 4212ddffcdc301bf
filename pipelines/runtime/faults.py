"""Failures that are neither the input's fault nor ours: disks, networks and lost processes."""

import errno
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from pipelines.runtime.storage import redact
from schemas.errors import InputError, MissingInputError, packages_behind

_NO_ROOM = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)}
# Clients of remote storage have errors of their own, which are not OSErrors.
_STORAGE_CLIENTS = {"botocore", "aiobotocore", "aiohttp", "gcsfs", "azure", "paramiko", "ftplib"}
_OF_THE_PATH = {
    errno.EACCES,
    errno.EPERM,
    errno.EISDIR,
    errno.ENOTDIR,
    errno.ELOOP,
    errno.ENAMETOOLONG,
    errno.EINVAL,
}
_HTTP_GONE = (404, 410)


class RunError(RuntimeError):
    """The run could not finish. The message is shown as it stands, so it names the cause and the remedy."""


def raise_if_storage_failed(error: BaseException, name: str) -> None:
    """Call this before blaming the input `name` for an `error` in reading it, which may be the storage's fault."""
    if isinstance(error, FileNotFoundError):
        # fsspec calls any failure of a web server "not found".
        cause = error.__cause__
        failed = isinstance(cause, TimeoutError) or (
            type(cause).__module__.startswith("aiohttp") and getattr(cause, "status", 0) not in _HTTP_GONE
        )
        error = cause or error
    elif isinstance(error, OSError) and error.errno:
        failed = error.errno not in _OF_THE_PATH
    else:  # decompressors and pyarrow report damage as a bare OSError too
        failed = isinstance(error, ConnectionError | TimeoutError) or (
            isinstance(error, OSError | EOFError) and "fsspec" in packages_behind(error)
        )
    if failed:
        reason = str(error).rstrip(".") or type(error).__name__
        raise RunError(
            redact(
                f"The storage that holds {name} failed: {reason}. "
                "Check the storage and its credentials, then run again."
            )
        ) from None


def explain(error: Exception) -> Exception:
    """`error` as it may be shown and logged: in plain words where the cause is known, and with no credentials."""
    message, trace = redact(str(error)), "".join(traceback.format_exception(error))
    is_clean = redact(trace) == trace
    for kind in (MissingInputError, InputError, RunError):
        if isinstance(error, kind):
            return error if is_clean else kind(message)
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return RunError(
            f"The disk is full ({message}). Earlier results are untouched. "
            "Free some space and run again, or choose another --out."
        )
    if isinstance(error, MemoryError):
        return RunError("Memory ran out. Run again with fewer --workers, or a smaller --partition-rows.")
    if isinstance(error, OSError) or type(error).__module__.partition(".")[0] in _STORAGE_CLIENTS:
        return RunError(
            f"A file could not be read or written: {message or type(error).__name__}. "
            "Check the storage, its credentials and its permissions, then run again."
        )
    return error if is_clean else RuntimeError(redact(trace))


@contextmanager
def explained() -> Iterator[None]:
    """Let errors out only as `explain` gives them."""
    try:
        yield
    except Exception as error:
        plain = explain(error)
        if plain is error:
            raise
        raise plain from None
