"""`makeham schedule`."""

from typing import Annotated

import typer

from pipelines.command.app import Overwrite, PartitionRows, RunFile, Scheduler, WorkerCount, app


@app.command()
def schedule(
    run: RunFile,
    cron: Annotated[str, typer.Option(help="Minute, hour, day, month and weekday.")] = "0 2 1 1 *",
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="Such as Europe/London. Default: this machine's.")
    ] = None,
    now: Annotated[bool, typer.Option("--now", help="Also run once at the start.")] = False,
    out: Annotated[
        str | None,
        typer.Option(
            metavar="DIR", help="Holds a folder for each date. Default: results beside the run file."
        ),
    ] = None,
    wait_hours: Annotated[
        float, typer.Option(min=0, max=1000, metavar="H", help="How long a run waits for a missing input.")
    ] = 24,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="For Prefect's pages, if it is free.")
    ] = 4200,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    partition_rows: PartitionRows = None,
    overwrite: Overwrite = False,
) -> None:
    """Serve the run as a Prefect deployment, which values the last month end before each scheduled time."""
    from pipelines.command.terminal import say
    from pipelines.flows.schedule.timing import zone_named

    zone = zone_named(timezone)
    from pipelines.flows.schedule.serving import serve_schedule

    serve_schedule(
        run,
        cron=cron,
        zone=zone,
        now=now,
        port=port,
        out=out,
        say=say,
        wait_hours=wait_hours,
        workers=workers,
        scheduler=scheduler,
        partition_rows=partition_rows,
        overwrite=overwrite,
    )
