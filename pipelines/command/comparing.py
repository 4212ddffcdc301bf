"""`makeham compare`."""

from typing import Annotated, Any

import typer

from pipelines.command.app import DIFFERENT, Direct, Overwrite, PartitionRows, Scheduler, WorkerCount, app

_MOST_SHOWN = 20


def _reading(what: str) -> Any:
    return typer.Option(
        metavar="KEY=VALUE",
        help=f"How to read {what}: columns.policy_id=POLNO, sheet=Out, scale=-1000. May repeat.",
    )


@app.command()
def compare(
    a: Annotated[
        str, typer.Argument(metavar="A", help="A results folder, or a file with a row for each policy.")
    ],
    b: Annotated[str, typer.Argument(metavar="B", help="Another. A difference is B less A.")],
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The results folder. Default: results/comparison.")
    ] = None,
    tolerance: Annotated[
        float, typer.Option(metavar="AMOUNT", help="The difference allowed on a policy.")
    ] = 0.01,
    relative_tolerance: Annotated[
        float, typer.Option(metavar="SHARE", help="Or this share of A, if that is more: 0.001 for 0.1%.")
    ] = 0.0,
    figure: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN", help="What to compare. May repeat. Default: the results that both have."
        ),
    ] = None,
    group_by: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Where to look for differences. May repeat.")
    ] = None,
    groups_from: Annotated[
        str | None, typer.Option(metavar="FILE", help="A file with those columns, such as the extract.")
    ] = None,
    loose_ids: Annotated[
        bool, typer.Option("--loose-ids", help="Ignore case and leading zeros in ids.")
    ] = False,
    read_a: Annotated[list[str] | None, _reading("A")] = None,
    read_b: Annotated[list[str] | None, _reading("B")] = None,
    read_groups: Annotated[list[str] | None, _reading("the groups' file")] = None,
    direct: Direct = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    partition_rows: PartitionRows = None,
    overwrite: Overwrite = False,
) -> None:
    """Reconcile two sets of per-policy figures. Exits with 4 if they differ."""
    from pipelines.command.terminal import progress_bar, say
    from pipelines.jobs.compare import CompareOptions, run_comparison
    from pipelines.jobs.compare.stages import comparison_folder, open_sides
    from pipelines.jobs.job import Job
    from pipelines.runtime.publishing.folder import check_destination
    from pipelines.runtime.workers import Workers

    options = CompareOptions(
        a,
        b,
        figures=figure or [],
        tolerance=tolerance,
        relative_tolerance=relative_tolerance,
        group_by=group_by or [],
        groups_from=groups_from,
        loose_ids=loose_ids,
        read_a=read_a or [],
        read_b=read_b or [],
        read_groups=read_groups or [],
    )
    with progress_bar():
        if direct:
            job = Job(Workers(workers, scheduler), partition_rows)
            results = run_comparison(options, job, out=out, overwrite=overwrite)
        else:
            check_destination(comparison_folder(open_sides(options), out), overwrite=overwrite)
            from pipelines.flows.analysis import compare_figures

            spread = {"workers": workers, "scheduler": scheduler, "partition_rows": partition_rows}
            results = compare_figures(**vars(options), out=out, overwrite=overwrite, **spread)
    _show(results.summary)
    say(f"Results: {results.folder}")
    raise typer.Exit(0 if results.summary["agree"] else DIFFERENT)


def _show(summary: dict[str, Any]) -> None:
    from pipelines.command.terminal import money, say, show_table
    from pipelines.reports.compare import heading_of, verdict

    show_table(
        ["Figure", "A", "B", "B less A", "Outside the tolerance"],
        [
            (
                heading_of(name),
                *(money(each[key]) for key in ("a", "b", "difference")),
                f"{each['outside']:,}",
            )
            for name, each in summary["figures"].items()
        ],
    )
    runs = summary["runs"] or {"settings": [], "inputs": []}
    if settings := [[each[key] or "(none)" for key in ("name", "a", "b")] for each in runs["settings"]]:
        more = [[f"and {len(settings) - _MOST_SHOWN:,} more", "", ""]] * (len(settings) > _MOST_SHOWN)
        show_table(["Setting", "A", "B"], settings[:_MOST_SHOWN] + more, text_columns=3)
    if names := [each["name"] for each in runs["inputs"]]:
        say(f"{len(names):,} input(s) differ: {', '.join(names[:_MOST_SHOWN])}")
    for warning in summary["warnings"]:
        say(f"Warning: {warning}", "yellow")
    status = verdict(summary)
    say(f"{status.title} {status.detail}", "" if summary["agree"] else "bold red")
