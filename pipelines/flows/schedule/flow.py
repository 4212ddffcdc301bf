"""The flow that a schedule fires."""

import multiprocessing
import os
import threading
import time
from datetime import date
from math import ceil
from typing import Any
from zoneinfo import ZoneInfo

from prefect import get_run_logger
from prefect.runtime import flow_run

from pipelines.flows.schedule.timing import valuation_date_for
from pipelines.flows.value import as_task, fail_if_incomplete, flow_job, job_flow, show_headlines
from pipelines.inputs.run import load_run
from pipelines.jobs.job import policies_of
from pipelines.jobs.snapshots import database_of
from pipelines.jobs.value.stages import run_valuation
from pipelines.readers.tabular.files import find_files
from pipelines.runtime.faults import RunError
from pipelines.runtime.storage import redact
from schemas.errors import MissingInputError

OUT_IN_FULL = "MAKEHAM_SCHEDULE_OUT"
"""The variable that carries `out` with any credentials, which Prefect's parameters must not hold."""

_MOST_SECONDS_BETWEEN_LOOKS = 60
_FEWEST_LOOKS = 10
_SECONDS_AT_REST = 2


@job_flow("scheduled-valuation")
def scheduled_valuation(
    run_file: str,
    timezone: str,
    out: str | None = None,
    wait_hours: float = 0.0,
    workers: int | None = None,
    scheduler: str | None = None,
    partition_rows: int | None = None,
    overwrite: bool = False,
) -> None:
    """Value the book at the last month end before this run's scheduled time."""
    _end_with_parent()
    day = valuation_date_for(flow_run.scheduled_start_time, ZoneInfo(timezone))
    get_run_logger().info("Valuing at %s.", day)
    if out == redact(os.environ.get(OUT_IN_FULL, "")):
        out = os.environ[OUT_IN_FULL]
    _wait_for_inputs(run_file, day, wait_hours * 3600)
    job = flow_job(workers, scheduler, partition_rows)
    results = run_valuation(run_file, job, out=out, valuation_date=day, overwrite=overwrite)
    show_headlines(results)
    fail_if_incomplete(results)
    get_run_logger().info("Results: %s", results.folder)


def _wait_for_inputs(run_file: str, day: date, seconds: float) -> None:
    def look() -> None:
        run = load_run(run_file, day)
        if run.settings.policies.database:
            database_of(run).check_has_rows()
            return
        location, files = policies_of(run), None
        while files != (files := find_files(location)):  # an extract that is growing is still being copied
            time.sleep(_SECONDS_AT_REST)

    def may_yet_come(task: Any, task_run: Any, state: Any) -> bool:
        return isinstance(state.result(raise_on_failure=False), MissingInputError | RunError)

    retries = max(ceil(seconds / _MOST_SECONDS_BETWEEN_LOOKS), _FEWEST_LOOKS) if seconds else 0
    as_task(
        "wait for inputs",
        look,
        retries=retries,
        retry_delay_seconds=seconds / max(retries, 1),
        retry_condition_fn=may_yet_come,
    )


def _end_with_parent() -> None:
    """If the schedule is killed, its run stops too, to be resumed on restart."""
    if parent := multiprocessing.parent_process():

        def watch() -> None:
            parent.join()
            os._exit(1)

        threading.Thread(target=watch, daemon=True).start()
