"""Prefect's API: the one that the user has set, or else a server of our own on 127.0.0.1."""

import atexit
import os
import secrets
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from pipelines.runtime.faults import RunError
from pipelines.runtime.processes import last_words, listen_to_parent, start_child, stop_child
from pipelines.runtime.storage import redact
from pipelines.runtime.telemetry import NO_TELEMETRY

_HOST = "127.0.0.1"
_READY = b"Makeham's Prefect server is at "
_SECONDS_TO_START, _SECONDS_TO_STOP = 600, 60
_EMBEDDED = {"PREFECT__SERVER_EPHEMERAL": "1", "PREFECT_UI_ENABLED": "0"}
# In place of the user's settings, which may be for a shared server, and pass records to others.
_SELF_CONTAINED = NO_TELEMETRY | {
    "PREFECT__SERVER_FINAL": "1",
    "PREFECT_SERVER_API_BASE_PATH": "/api",
    "PREFECT_SERVER_DOCKET_URL": "memory://",
    "PREFECT_SERVER_EVENTS_MESSAGING_BROKER": "prefect.server.utilities.messaging.memory",
    "PREFECT_SERVER_EVENTS_MESSAGING_CACHE": "prefect.server.utilities.messaging.memory",
    "PREFECT_SERVER_EVENTS_CAUSAL_ORDERING": "prefect.server.events.ordering.memory",
    "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": "prefect.server.concurrency.lease_storage.memory",
}
_OFF_IN_FLOWS = (
    "PREFECT_CLIENT_METRICS_ENABLED",  # these two listen with no password
    "PREFECT_RUNNER_SERVER_ENABLE",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS",
)


class Server:
    """Prefect's server in a child process, on the user's Prefect home. It starts at once, and ends with us.

    Without a `port` it is the embedded kind, with no schedules or pages. A `port` that is taken gives way to any.
    It answers only to `password`: the one in the user's settings, or else a new one.
    """

    def __init__(self, port: int | None = None) -> None:
        from prefect.settings import get_current_settings

        settings = get_current_settings()
        chosen = settings.server.api.auth_string
        self.password = (chosen and chosen.get_secret_value()) or f"makeham:{secrets.token_urlsafe(24)}"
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
            | _SELF_CONTAINED
            | {"PREFECT_SERVER_API_AUTH_STRING": self.password}
        )
        self._home = settings.home
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115  (it lasts as long as the server)
        self.child = start_child(serve, str(port or 0), log=self._log, environment=environment)
        atexit.register(self.stop)
        for name in ("NO_PROXY", "no_proxy"):
            others = os.environ.get(name) or os.environ.get(name.swapcase(), "")
            if others != "*" and _HOST not in others.split(","):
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
def prefect_api(port: int | None = None, meanwhile: Callable[[], object] = tuple) -> Iterator[Server | None]:
    """Give flows in the block an API. Yields our server, or None where the user has their own.

    The server is kept for later flows of this process. `meanwhile` is called while it starts.
    """
    import prefect.settings
    from prefect.context import FlowRunContext
    from prefect.settings import get_current_settings, temporary_settings

    settings, server = get_current_settings(), None
    changes: dict[Any, Any] = dict.fromkeys(_OFF_IN_FLOWS, False)
    if settings.api.url:
        _check_reachable(settings.api.url)
    _announce(settings)
    if not (settings.api.url or FlowRunContext.get()):
        key = settings.home, port
        if key not in _servers or _servers[key].child.poll() is not None:
            _servers[key] = Server(port)
        meanwhile()
        server = _servers[key]
        changes |= {"PREFECT_API_URL": f"{server.address}/api", "PREFECT_API_AUTH_STRING": server.password}
    with temporary_settings({getattr(prefect.settings, name): value for name, value in changes.items()}):
        yield server


def _announce(settings: Any) -> None:
    """Say where runs are recorded, unless that is a file. A forgotten profile or a stray .env can set it."""
    place = settings.api.url or settings.server.database.connection_url.get_secret_value()
    if not place.startswith("sqlite"):
        print(
            f"Prefect's settings have this run recorded at {redact(place)}. "
            "Its options, headline figures, warnings and errors are sent there.",
            file=sys.stderr,
            flush=True,
        )


def _check_reachable(url: str) -> None:
    from prefect.client.orchestration import get_client

    try:
        with get_client(sync_client=True) as client:
            client.hello()
    except Exception as error:
        reason = str(error).partition("\n")[0] or type(error).__name__
        is_refused = getattr(getattr(error, "response", None), "status_code", None) in (401, 403)
        remedy = "Set PREFECT_API_AUTH_STRING or PREFECT_API_KEY" if is_refused else "Start that server"
        raise RunError(
            redact(
                f"Prefect's API at {url} cannot be used ({reason}). {remedy}, or unset PREFECT_API_URL, "
                "in the environment or your Prefect profile, so that Makeham starts its own."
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
    os.umask(0o077)  # the database holds figures, and says what code a schedule runs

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
