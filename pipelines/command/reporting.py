"""`makeham report` and `makeham explain`."""

from pathlib import Path
from typing import Annotated

import typer

from pipelines.command.app import RunFile, ValuationDate, WorkerCount, app


@app.command()
def report(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A results folder, or its URL.")],
) -> None:
    """Rebuild report.html and report.xlsx from a results folder."""
    from pipelines.command.terminal import say
    from pipelines.reports import rebuild_reports
    from pipelines.runtime.storage import redact

    rebuild_reports(folder)
    say(f"Wrote report.html and report.xlsx in {redact(folder)}")


@app.command()
def explain(
    run: RunFile,
    policy_id: Annotated[str, typer.Argument(metavar="POLICY_ID")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.xlsx", help="Also write a workbook with live formulas.")
    ] = None,
    cover: Annotated[
        str | None, typer.Option(metavar="COVER_ID", help="One cover of the policy. Default: each.")
    ] = None,
    valuation_date: ValuationDate = None,
    workers: WorkerCount = None,
) -> None:
    """Show one policy, month by month, adding up to its reserve."""
    if out and out.suffix.lower() != ".xlsx":
        raise typer.BadParameter("--out is a workbook, so its name must end in .xlsx.")
    from pipelines.command.terminal import printable, progress_bar
    from pipelines.jobs.explain import explain_policy
    from pipelines.jobs.job import Job
    from pipelines.runtime.workers import Workers

    with progress_bar():
        explanation = explain_policy(
            run, policy_id, Job(Workers(workers)), valuation_date=valuation_date, cover=cover
        )
    if out:
        explanation.save(out)
    print("\n".join(map(printable, explanation.lines())), flush=True)
    if out:
        typer.echo(printable(f"Wrote {out}"), err=True)
