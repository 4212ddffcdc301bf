"""Prefect's API: the one that the user has set, or else a server of our own on 127.0.0.1."""

import atexit
import os
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

from pipelines.runtime.faults import RunError
from pipelines.runtime.processes import last_words, listen_to_parent, start_child, stop_child
from pipelines.runtime.storage import redact

_HOST = "127.0.0.1"
_READY = b"Makeham's Prefect server is at "
_SECONDS_TO_START, _SECONDS_TO_STOP = 600, 60
_EMBEDDED = {"PREFECT__SERVER_EPHEMERAL": "1", "PREFECT_UI_ENABLED": "0"}


class Server:
    """Prefect's server in a child process, on the user's Prefect home. It starts at once, and ends with us.

    Without a `port` it is the embedded kind, with no schedules or pages. A `port` that is taken gives way to any.
    """

    def __init__(self, port: int | None = None) -> None:
        from prefect.settings import get_current_settings

        settings = get_current_settings()
        defaults = {
            "PREFECT_UI_API_URL": "/api",
            "PREFECT_UI_STATIC_DIRECTORY": str(settings.home / "ui"),
            # By default, any web page that the user opens may call the API.
            "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": f"http://{_HOST}",
            # By default, a yearly run would not exist until 100 days before it is due.
            "PREFECT_SERVER_SERVICES_SCHEDULER_MAX_SCHEDULED_TIME": "P800D",
        }
        environment = (
            (_EMBEDDED if port is None else {})
            | {name: value for name, value in defaults.items() if name not in os.environ}
            | settings.to_environment_variables(exclude_unset=True)
            | {"PREFECT__SERVER_FINAL": "1"}
        )
        self._home = settings.home
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115  (it lasts as long as the server)
        self.child = start_child(serve, str(port or 0), log=self._log, environment=environment)
        atexit.register(self.stop)
        for name in ("NO_PROXY", "no_proxy"):
            others = os.environ.get(name) or os.environ.get(name.swapcase(), "")
            if others != "*" and _HOST not in others:
                os.environ[name] = f"{others},{_HOST}".lstrip(",")

    @cached_property
    def address(self) -> str:
        """Waits until the server answers."""
        deadline = time.monotonic() + _SECONDS_TO_START
        while self.child.poll() is None and time.monotonic() < deadline:
            self._log.seek(0)
            address, whole, _ = self._log.read().partition(_READY)[2].partition(b"\n")
            if whole:
                return address.decode().strip()
            time.sleep(0.02)
        raise RunError(
            f"Prefect's server did not start: {last_words(self._log)}\n"
            f"Its files are in {self._home}. Set PREFECT_HOME to use another folder, or add --direct."
        )

    def stop(self) -> None:
        try:
            if "address" in vars(self) and self.child.poll() is None:
                _send_records()
        finally:
            stop_child(self.child, _SECONDS_TO_STOP)
            self._log.close()


_servers: dict[tuple[Path, int | None], Server] = {}


@contextmanager
def prefect_api(port: int | None = None, meanwhile: Callable[[], object] = tuple) -> Iterator[str | None]:
    """Give flows in the block an API. Yields the address of our server, or None where the user has their own.

    The server is kept for later flows of this process. `meanwhile` is called while it starts.
    """
    from prefect.context import FlowRunContext
    from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

    settings = get_current_settings()
    if settings.api.url or FlowRunContext.get():
        if settings.api.url:
            _check_reachable(settings.api.url)
        yield None
        return
    key = settings.home, port
    if key not in _servers or _servers[key].child.poll() is not None:
        _servers[key] = Server(port)
    meanwhile()
    with temporary_settings({PREFECT_API_URL: f"{_servers[key].address}/api"}):
        yield _servers[key].address


def _check_reachable(url: str) -> None:
    from prefect.client.orchestration import get_client

    try:
        with get_client(sync_client=True) as client:
            client.hello()
    except Exception as error:
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise RunError(
            redact(
                f"Prefect's API at {url} cannot be used ({reason}). Start that server, "
                "or unset PREFECT_API_URL so that Makeham starts its own."
            )
        ) from None


def _send_records() -> None:
    """Tasks' states and logs are sent in the background, and must arrive before the server stops."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (EventsWorker, APILogWorker):
        with suppress(Exception):
            worker.drain_all(timeout=10)


def serve(port: str) -> None:
    """The server process's whole life."""
    migrating, serving = threading.Lock(), threading.Event()

    def end() -> None:
        with migrating:  # a database that is left half made cannot be used again
            if not serving.is_set():
                os._exit(0)
            server.should_exit = True
        time.sleep(_SECONDS_TO_STOP / 4)
        os._exit(0)

    listen_to_parent(str, end)

    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    try:
        listener = socket.create_server((_HOST, int(port)))
    except OSError:
        listener = socket.create_server((_HOST, 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)

    class OneAtATime(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            # Two first starts would race to make the database.
            with FileLock(home / "makeham-start.lock"), migrating:
                await super().startup(sockets)
                serving.set()
            if self.started:
                print(f"{_READY.decode()}http://{_HOST}:{listener.getsockname()[1]}", flush=True)

    config = uvicorn.Config(create_app(), log_level="error", lifespan="on", timeout_graceful_shutdown=2)
    server = OneAtATime(config)
    server.run([listener])
    os._exit(0)  # all is saved, and unloading Prefect is slow
