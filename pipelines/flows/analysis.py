"""The Prefect flows of the analysis of change, the profit test and the comparison."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from pipelines.flows.value import IncompleteError, fail_if_incomplete, flow_job, job_flow
from pipelines.jobs.compare import CompareOptions, run_comparison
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


class DifferenceError(IncompleteError):
    def __str__(self) -> str:
        return f"The two sides differ. The comparison is in {self.results.folder}."


@job_flow("compare-figures")
def compare_figures(
    a: str,
    b: str,
    out: str | Path | None = None,
    *,
    figures: Sequence[str] = (),
    tolerance: float = 0.01,
    relative_tolerance: float = 0.0,
    group_by: Sequence[str] = (),
    groups_from: str | None = None,
    loose_ids: bool = False,
    read_a: Sequence[str] = (),
    read_b: Sequence[str] = (),
    read_groups: Sequence[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    partition_rows: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Reconcile two sets of per-policy figures, and publish a results folder."""
    readings = read_a, read_b, read_groups
    options = CompareOptions(
        a, b, figures, tolerance, relative_tolerance, group_by, groups_from, loose_ids, *readings
    )
    job = flow_job(workers, scheduler, partition_rows)
    results = run_comparison(options, job, out=out, overwrite=overwrite)
    if not results.summary["agree"]:
        raise DifferenceError(results)
    return results
