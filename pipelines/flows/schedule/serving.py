"""Registering the deployment, and running what falls due until we are stopped."""

import asyncio
import hashlib
import os
import signal
import socket
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from filelock import FileLock, Timeout
from prefect import get_client
from prefect.client.schemas import filters
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.client.schemas.schedules import CronSchedule
from prefect.client.schemas.sorting import FlowRunSort
from prefect.runner import Runner
from prefect.settings import get_current_settings
from prefect.states import Scheduled
from prefect.types.entrypoint import EntrypointType

from pipelines.flows.schedule.flow import OUT_IN_FULL, scheduled_valuation
from pipelines.flows.schedule.timing import folder_by_date, next_times, valuation_date_for
from pipelines.flows.server import Server, prefect_api
from pipelines.inputs.run import build_run
from pipelines.inputs.run_file import open_run_file
from pipelines.runtime.faults import RunError
from pipelines.runtime.storage import is_url, redact
from schemas.errors import MissingInputError

_POLL_SECONDS = 2
_CUT_SHORT = [StateType.PENDING, StateType.RUNNING, StateType.CRASHED]
_WORTH_SAYING = [StateType.RUNNING, StateType.COMPLETED, StateType.FAILED, StateType.CRASHED]
Say = Callable[[str], None]


def serve_schedule(
    run_file: Path,
    *,
    cron: str,
    zone: ZoneInfo,
    now: bool,
    port: int,
    out: str | None,
    say: Say,
    **options: Any,
) -> None:
    """Serve until interrupted. `options` are passed to each run."""
    due = asyncio.run(next_times(cron, zone, datetime.now(UTC)))
    file = open_run_file(run_file, valuation_date_for(datetime.now(UTC), zone))
    with suppress(MissingInputError):  # what is there is checked now, not at the year end
        build_run(file)
    policies = file.settings.policies
    source = f"{policies.database} {policies.query}" if policies.database else policies.path
    if not any(mark in source for mark in ("{valuation_date}", "{year}", ":valuation_date")):
        lack = "query has no :valuation_date" if policies.database else "path has no {valuation_date}"
        say(f"Warning: policies.{lack}, so each run values whatever is there at the time.")
    if out:
        out = os.environ[OUT_IN_FULL] = folder_by_date(
            out if is_url(out) else str(Path(out).expanduser().absolute())
        )
    parameters = {"run_file": str(file.path), "timezone": zone.key, "out": out} | options
    os.environ["PYTHONSAFEPATH"] = "1"  # for the runs' processes, whatever the current folder holds

    identity = hashlib.sha256(f"{socket.gethostname()} {file.path.resolve()}".encode()).hexdigest()[:8]
    home = get_current_settings().home
    home.mkdir(0o700, parents=True, exist_ok=True)
    try:
        lock = FileLock(home / f"makeham-schedule-{identity}.lock", timeout=0).acquire()
    except Timeout:
        raise RunError(f"{file.path} is already being scheduled. Stop that one first.") from None
    for time in due:
        say(f"Due {time:%a %Y-%m-%d %H:%M:%S}, to value {valuation_date_for(time, zone)}")
    with (
        lock,
        prefect_api(port) as server,
        _pages_of(server, home / f"makeham-schedule-{identity}.password", say),
    ):
        name = "".join(
            each if each.isalnum() else "-" for each in f"{file.path.parent.name} {file.path.stem}"
        )
        schedule = CronSchedule(cron=cron, timezone=zone.key)
        asyncio.run(_serve(f"{name}-{identity}", schedule, parameters, now, say))


@contextmanager
def _pages_of(server: Server | None, file: Path, say: Say) -> Iterator[None]:
    """Say how to reach them. Output may go to a log that others read, so the password goes in a private `file`."""
    say(f"Prefect's pages: {server.address if server else redact(get_current_settings().ui_url or '')}")
    if server:
        handle, private = tempfile.mkstemp(dir=file.parent)
        with os.fdopen(handle, "w", encoding="utf-8") as opened:
            opened.write(server.password)
        Path(private).replace(file)
        say(f"Their password is in {file}")
    try:
        yield
    finally:
        file.unlink(missing_ok=True)


class _Runner(Runner):
    def handle_sigterm(self, *args: Any, **kwargs: Any) -> None:
        """Prefect's would cancel a run in progress, which then would not be resumed."""
        sys.exit(128 + signal.SIGTERM)


async def _serve(name: str, schedule: CronSchedule, parameters: dict[str, Any], now: bool, say: Say) -> None:
    # Pausing on shutdown would delete the pending run, which is how a missed one is known.
    runner = _Runner(name, _POLL_SECONDS, prefetch_seconds=0, limit=1, pause_on_shutdown=False)
    deployment = await runner.aadd_flow(
        scheduled_valuation,
        name,
        schedules=[schedule],
        parameters=scheduled_valuation.serialize_parameters(parameters),
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    async with get_client() as client:
        for run in await _runs(client, deployment, _CUT_SHORT):
            await client.set_flow_run_state(
                run.id, Scheduled(scheduled_time=run.expected_start_time), force=True
            )
            say(f"Run {run.name} was cut short, and will be resumed.")
        if now:
            await client.create_flow_run_from_deployment(deployment)
        say(f'Serving {name} on "{schedule.cron}" in {schedule.timezone}. Ctrl-C stops it.')
        watcher = asyncio.create_task(_watch(client, deployment, ZoneInfo(parameters["timezone"]), say))
        try:
            await runner.start()
        except Exception as error:
            raise RunError(
                "Prefect's API stopped answering. Start the schedule again: it will catch up."
            ) from error
        finally:
            watcher.cancel()


async def _runs(
    client: Any, deployment: UUID, states: list[StateType], earliest: bool = False
) -> list[FlowRun]:
    return await client.read_flow_runs(
        deployment_filter=filters.DeploymentFilter.model_validate({"id": {"any_": [deployment]}}),
        flow_run_filter=filters.FlowRunFilter.model_validate({"state": {"type": {"any_": states}}}),
        sort=FlowRunSort.EXPECTED_START_TIME_ASC if earliest else FlowRunSort.EXPECTED_START_TIME_DESC,
        limit=1 if earliest else 20,
    )


async def _watch(client: Any, deployment: UUID, zone: ZoneInfo, say: Say) -> None:
    """Say when the next run is due, and how each starts and ends."""
    said = {run.state_id for run in await _runs(client, deployment, _WORTH_SAYING)}
    while True:
        with suppress(Exception):  # the runner reports a lost server
            runs = await _runs(client, deployment, _WORTH_SAYING)
            for run in [*runs[::-1], *await _runs(client, deployment, [StateType.SCHEDULED], earliest=True)]:
                if run.state_id not in said and run.state and run.expected_start_time:
                    said.add(run.state_id)
                    due, why = run.expected_start_time.astimezone(zone), run.state.message
                    why = f". {why}" if why and (run.state.is_failed() or run.state.is_crashed()) else ""
                    day = valuation_date_for(due, zone)
                    say(redact(f"Valuation at {day}, due {due:%Y-%m-%d %H:%M}: {run.state.name}{why}"))
        await asyncio.sleep(_POLL_SECONDS)
