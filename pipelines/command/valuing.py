"""`makeham check` and `makeham value`."""

from pathlib import Path
from typing import Annotated

import typer

from pipelines.command.app import (
    Direct,
    Overwrite,
    PartitionRows,
    RunFile,
    Scheduler,
    ValuationDate,
    WorkerCount,
    app,
    exit_by_status,
    finish,
)


@app.command()
def check(run: RunFile, valuation_date: ValuationDate = None, workers: WorkerCount = None) -> None:
    """Validate the run file and every input, and value nothing."""
    from pipelines.command.summaries import show_check
    from pipelines.command.terminal import progress_bar
    from pipelines.jobs.check import check_run
    from pipelines.jobs.job import Job
    from pipelines.runtime.workers import Workers

    with progress_bar():
        found = check_run(run, Job(Workers(workers)), valuation_date=valuation_date)
    show_check(found)
    exit_by_status(found)


@app.command()
def value(
    run: RunFile,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="The results folder. Default: results/DATE beside the run file."),
    ] = None,
    direct: Direct = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    partition_rows: PartitionRows = None,
    valuation_date: ValuationDate = None,
    overwrite: Overwrite = False,
) -> None:
    """Value the book, and publish a results folder."""
    from pipelines.command.compiling import compiling_ahead, needed_to_value
    from pipelines.command.terminal import progress_bar
    from pipelines.runtime.workers import Workers

    with compiling_ahead(needed_to_value(Path(run)), Workers(workers, scheduler)), progress_bar():
        from pipelines.command.summaries import show_valuation
        from pipelines.jobs.job import Job
        from pipelines.jobs.value.stages import prepared, run_valuation

        job = Job(Workers(workers, scheduler), partition_rows)
        if direct:
            results = run_valuation(run, job, out=out, valuation_date=valuation_date, overwrite=overwrite)
        else:
            with prepared(run, job, out=out, valuation_date=valuation_date, overwrite=overwrite):
                from pipelines.flows.value import value_portfolio

                results = value_portfolio(
                    run,
                    out,
                    valuation_date=valuation_date,
                    workers=workers,
                    scheduler=scheduler,
                    partition_rows=partition_rows,
                    overwrite=overwrite,
                )
    show_valuation(results.summary)
    finish(results)
