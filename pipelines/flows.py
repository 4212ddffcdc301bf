"""The Prefect flows. Each stage is a task, and one task drives all the partitions as plain Dask futures."""

from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE

from pipelines.job import Job
from pipelines.value import Results, run_valuation
from pipelines.workers import Workers


def as_task(name: str, work: Callable[[], Any]) -> Any:
    """Run a stage as a task. Its data stays in a closure, where Prefect will not walk through or store it."""
    results = []

    def stage() -> None:
        results.append(work())

    task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)(stage)()
    return results[-1]


def flow_job(workers: int | None, scheduler: str | None, partition_rows: int | None) -> Job:
    return Job(Workers(workers, scheduler, always_dask=True), partition_rows, as_task)


@flow(name="value-portfolio", persist_result=False)
def value_portfolio(
    run_file: str | Path,
    out: str | Path | None = None,
    *,
    valuation_date: date | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    partition_rows: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Value the run file's book on Dask workers, and publish a results folder.

    `out` defaults to results/DATE beside the run file. Unusable input raises `schemas.InputError`.
    """
    job = flow_job(workers, scheduler, partition_rows)
    return run_valuation(run_file, job, out=out, valuation_date=valuation_date, overwrite=overwrite)
