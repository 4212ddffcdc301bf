"""The Prefect flows of the analysis of change and the profit test."""

from datetime import date
from pathlib import Path

from pipelines.flows.value import fail_if_incomplete, flow_job, job_flow
from pipelines.jobs.job import Results
from pipelines.jobs.movement import MovementInputs, run_movement
from pipelines.jobs.profit import run_profit


@job_flow("analyse-movement")
def analyse_movement(
    opening_run: str | Path,
    closing_run: str | Path,
    out: str | Path | None = None,
    *,
    exits: str | Path | None = None,
    exits_date_format: str | None = None,
    opening_date: date | str | None = None,
    closing_date: date | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    partition_rows: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Explain the change in the reserve between two runs, and publish a results folder."""
    inputs = MovementInputs(opening_run, closing_run, exits, exits_date_format, opening_date, closing_date)
    job = flow_job(workers, scheduler, partition_rows)
    return fail_if_incomplete(run_movement(inputs, job, out=out, overwrite=overwrite))


@job_flow("profit-test")
def profit_test_portfolio(
    run_file: str | Path,
    out: str | Path | None = None,
    *,
    policy: str | None = None,
    valuation_date: date | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    partition_rows: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Profit test the run file's book, or one `policy` of it, and publish a results folder."""
    job = flow_job(workers, scheduler, partition_rows)
    results = run_profit(
        run_file, job, out=out, policy=policy, valuation_date=valuation_date, overwrite=overwrite
    )
    return fail_if_incomplete(results)
