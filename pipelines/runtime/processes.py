"""Child processes that import our code whatever the current folder holds, and that end when we do."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO, Any

from pipelines.runtime.version import ROOT

# Unlike multiprocessing, this does not run the caller's script again. -P keeps the current folder off the path.
_START = """import importlib, sys
root, module, function, *arguments = sys.argv[1:]
if root not in sys.path: sys.path.insert(0, root)
getattr(importlib.import_module(module), function)(*arguments)"""
_LOG_TAIL_BYTES = 1500


def start_child(
    function: Callable[..., None], *arguments: str, log: IO[bytes], environment: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    """Call `function` in a new process, which Ctrl-C does not reach. Its input closes when ours ends."""
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _START, str(ROOT), function.__module__, function.__name__, *arguments],
        stdin=subprocess.PIPE,
        stdout=log,
        stderr=log,
        bufsize=0,
        env=os.environ | dict(environment),
        **apart,
    )


def tell(child: subprocess.Popen[bytes], line: str) -> None:
    assert child.stdin
    with suppress(OSError, ValueError):  # it has ended, which is for its watcher to report
        child.stdin.write(f"{line}\n".encode())


def stop_child(child: subprocess.Popen[bytes], patience: float) -> None:
    """Close its input, and kill it if it has not ended within `patience` seconds."""
    assert child.stdin
    child.stdin.close()
    try:
        with suppress(subprocess.TimeoutExpired):
            child.wait(patience)
    finally:
        child.kill()
        child.wait()


def last_words(log: IO[bytes]) -> str:
    """The last lines that a child printed."""
    log.seek(max(log.seek(0, os.SEEK_END) - _LOG_TAIL_BYTES, 0))
    return " ".join(log.read().decode(errors="replace").strip().splitlines()[-3:])


def listen_to_parent(on_line: Callable[[str], object], on_end: Callable[[], object]) -> None:
    """In a child: act on what the parent tells it, and on the parent's end, by a kill too."""
    # On Windows, loading a library blocks while another thread reads the standard input itself.
    lifeline = os.fdopen(os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def listen() -> None:
        for line in lifeline:
            on_line(line.strip())
        on_end()

    threading.Thread(target=listen, daemon=True).start()
