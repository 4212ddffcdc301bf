"""One run at a time in a results folder. A run that is killed does not keep its lock."""

import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from pipelines.runtime.faults import RunError
from pipelines.runtime.storage import Folder

RENEWAL_SECONDS = 3.0
_RENEWALS_MISSED = 10


def _taken(shown: str) -> RunError:
    return RunError(f"Another run is writing to {shown}. Wait for it to end, or choose another --out.")


@contextmanager
def file_lock(path: Path, shown: str) -> Iterator[Callable[[], None]]:
    """The operating system's lock, which cannot be lost. It leaves no file, nor any folder made for one."""
    made = [folder for folder in path.parents if not folder.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise _taken(shown) from None
    try:
        yield lambda: None
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


@contextmanager
def lease(folder: Folder, shown: str) -> Iterator[Callable[[], None]]:
    """A lock for storage that has none. Call what it yields to make sure that it is still held.

    The holder is whoever made the highest-numbered file in `folder`, and rewrites it to show that it is alive.
    Files are made only if absent, so of two runs that take over from a dead one, one fails.
    """
    last = _latest(folder)
    if last and _is_held(folder, last):
        raise _taken(shown)
    name = str(last + 1)
    holder = {"run": secrets.token_hex(8), "host": socket.gethostname(), "pid": os.getpid()}
    try:
        _create(folder, name, json.dumps(holder).encode())
    except FileExistsError:
        raise _taken(shown) from None

    def confirm() -> None:
        if _latest(folder) != last + 1 or json.loads(folder.read(name))["run"] != holder["run"]:
            raise _taken(shown)

    def renew() -> None:
        for renewal in count():
            if ended.wait(RENEWAL_SECONDS):
                return
            with suppress(Exception):  # a lost lease is found out before publishing
                confirm()
                folder.write(name, json.dumps(holder | {"renewal": renewal}).encode())

    ended, renewer = threading.Event(), threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        confirm()
        yield confirm
    finally:
        ended.set()
        renewer.join()
        with suppress(Exception):
            confirm()
            folder.delete()


def _create(folder: Folder, name: str, data: bytes) -> None:
    try:
        with folder.open(name, "xb") as file:
            file.write(data)
    except (NotImplementedError, ValueError):  # no conditional writes here: `confirm` finds who wrote last
        folder.write(name, data)


def _latest(folder: Folder) -> int:
    return max((int(name) for name in folder.names() if name.isdecimal()), default=0)


def _is_held(folder: Folder, number: int) -> bool:
    """Watching for a renewal needs no agreement between machines' clocks."""
    try:
        first = folder.read(str(number))
        with suppress(ValueError, KeyError, TypeError):
            holder = json.loads(first)
            if holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"]):
                return False
        for _ in range(_RENEWALS_MISSED):
            time.sleep(RENEWAL_SECONDS)
            if folder.read(str(number)) != first:
                break
        else:
            return False
    except FileNotFoundError:  # it has just ended, and its results will be found
        return False
    return True
