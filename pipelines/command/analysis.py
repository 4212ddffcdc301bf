"""`makeham movement` and `makeham profit`."""

from pathlib import Path
from typing import Annotated, Any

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
    finish,
)


def _text_option(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning)


def _out_option(kind: str) -> Any:
    return _text_option("DIR", f"The results folder. Default: results/{kind}-DATE beside the run file.")


@app.command()
def movement(
    opening_run: Annotated[
        Path, typer.Argument(metavar="OPENING_RUN", help="The earlier run file, or its folder.")
    ],
    closing_run: Annotated[Path, typer.Argument(metavar="CLOSING_RUN", help="The later one.")],
    exits: Annotated[
        str | None, _text_option("FILE", "The exits in between: policy_id, date and cause.")
    ] = None,
    out: Annotated[str | None, _out_option("movement")] = None,
    exits_date_format: Annotated[
        str | None, _text_option("FORMAT", "Such as %d/%m/%Y, if it is unclear.")
    ] = None,
    opening_date: ValuationDate = None,
    closing_date: ValuationDate = None,
    direct: Direct = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    partition_rows: PartitionRows = None,
    overwrite: Overwrite = False,
) -> None:
    """Analyse the change in the reserve between two valuations."""
    from pipelines.command.compiling import compiling_ahead
    from pipelines.command.terminal import progress_bar
    from pipelines.jobs.job import Job
    from pipelines.jobs.movement import MovementInputs, run_movement
    from pipelines.jobs.movement.stages import movement_folder
    from pipelines.runtime.publishing.folder import check_destination
    from pipelines.runtime.workers import Workers

    inputs = MovementInputs(opening_run, closing_run, exits, exits_date_format, opening_date, closing_date)
    with compiling_ahead(["tapes", "values"], Workers(workers, scheduler)), progress_bar():
        if direct:
            job = Job(Workers(workers, scheduler), partition_rows)
            results = run_movement(inputs, job, out=out, overwrite=overwrite)
        else:
            # A slip should not have to wait for a server.
            check_destination(movement_folder(inputs.load(), out), overwrite=overwrite)
            from pipelines.flows.analysis import analyse_movement

            spread = {"workers": workers, "scheduler": scheduler, "partition_rows": partition_rows}
            results = analyse_movement(**vars(inputs), out=out, overwrite=overwrite, **spread)
    _show_movement(results.summary)
    finish(results)


@app.command()
def profit(
    run: RunFile,
    out: Annotated[str | None, _out_option("profit")] = None,
    policy: Annotated[str | None, _text_option("ID", "Test only this policy.")] = None,
    direct: Direct = False,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    partition_rows: PartitionRows = None,
    valuation_date: ValuationDate = None,
    overwrite: Overwrite = False,
) -> None:
    """Profit test the book by product, or one policy."""
    from pipelines.command.compiling import compiling_ahead
    from pipelines.command.terminal import progress_bar
    from pipelines.jobs.job import Job
    from pipelines.jobs.profit import run_profit
    from pipelines.jobs.profit.basis import load_profit_run
    from pipelines.jobs.profit.stages import profit_folder
    from pipelines.runtime.publishing.folder import check_destination
    from pipelines.runtime.workers import Workers

    options: dict[str, Any] = {
        "out": out,
        "policy": policy,
        "valuation_date": valuation_date,
        "overwrite": overwrite,
    }
    with compiling_ahead(["profits"], Workers(workers, scheduler)), progress_bar():
        if direct:
            results = run_profit(run, Job(Workers(workers, scheduler), partition_rows), **options)
        else:
            check_destination(profit_folder(load_profit_run(run, valuation_date), out), overwrite=overwrite)
            from pipelines.flows.analysis import profit_test_portfolio

            spread = {"workers": workers, "scheduler": scheduler, "partition_rows": partition_rows}
            results = profit_test_portfolio(run, **options, **spread)
    _show_profit(results.summary)
    finish(results)


def _show_movement(summary: dict[str, Any]) -> None:
    from pipelines.command.summaries import show_rows
    from pipelines.command.terminal import money, say, show_table

    strain = ("expected_death_strain", "actual_death_strain", "mortality_profit")
    for title, amounts in (
        (f"Reserve, {summary['opening_date']} to {summary['valuation_date']}", summary["steps"]),
        *([("Reinsurance asset", summary["ceded_steps"])] if "ceded_steps" in summary else []),
        ("Mortality", {name: summary["experience"][name] for name in strain}),
    ):
        show_table(
            [title, ""], [(name.replace("_", " ").capitalize(), money(a)) for name, a in amounts.items()]
        )
    for name in ("opening", "closing"):
        say(f"{name.capitalize()} run", "bold")
        show_rows(summary[name] | {"warnings": []})
    for warning in summary["warnings"]:
        say(f"Warning: {warning}", "yellow")


def _show_profit(summary: dict[str, Any]) -> None:
    from pipelines.command.summaries import show_rows
    from pipelines.command.terminal import money, show_table

    tests = list(summary["products"].items())
    if summary["policy_id"] is None:
        tests.append(("Total", summary["totals"]))
    else:
        years = enumerate(zip(summary["vector"], summary["signature"], strict=True))
        show_table(
            ["Year", "Profit vector", "Signature"], [(year, *map(money, pair)) for year, pair in years]
        )
    rows = [
        (
            name,
            money(each["npv"]),
            "no premiums" if each["margin"] is None else f"{each['margin']:z,.2%}",
            "never" if each["payback_year"] is None else each["payback_year"],
            ". ".join(
                filter(None, ["" if each["irr"] is None else f"{each['irr']:z,.2%}", each["irr_note"]])
            ),
        )
        for name, each in tests
    ]
    show_table(["Product", "Net present value", "Margin", "Payback year", "Internal rate of return"], rows)
    show_rows(summary)
