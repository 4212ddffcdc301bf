"""`makeham init`, `makeham sample` and `makeham fit`: the commands that make inputs."""

from pathlib import Path
from typing import Annotated

import typer

from pipelines.command.app import ValuationDate, app
from pipelines.command.tables import Column, Sheet, Unit


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    extract: Annotated[
        Path | None, typer.Option("--from", metavar="FILE", help="Draft a run file for this extract instead.")
    ] = None,
    valuation_date: ValuationDate = None,
) -> None:
    """Write a working example: a commented valuation.toml and its inputs."""
    from pipelines.command.starting.example import write_draft, write_example
    from pipelines.command.terminal import printable, say

    run_file = folder / "valuation.toml"
    if extract is None:
        if valuation_date:
            raise typer.BadParameter("--valuation-date goes with --from.")
        write_example(folder)
        say(f"Wrote the example to {folder}. Its policies are synthetic. Next: makeham value {run_file}")
    else:
        print(printable(write_draft(folder, extract, valuation_date), keep_lines=True))
        say(f"Wrote this draft to {run_file}. Complete it, then: makeham check {run_file}")


@app.command()
def sample(
    policies: Annotated[int, typer.Option(min=1, metavar="N", help="How many.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv or .parquet file.")],
    seed: Annotated[int, typer.Option(min=0, metavar="S")] = 1,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a file that is not a sample.")
    ] = False,
    with_income: Annotated[
        bool,
        typer.Option(
            "--with-income", help="Add the example's income protection, which is a defined product."
        ),
    ] = False,
) -> None:
    """Write a synthetic book that fits the example's run file."""
    from pipelines.command.starting.sample import write_sample
    from pipelines.command.terminal import say

    write_sample(out, policies, seed, overwrite=overwrite, with_income=with_income)
    say(f"Wrote {policies:,} synthetic policies to {out}.")


@app.command()
def fit(
    file: Annotated[str, typer.Argument(help="A history of rates, oldest first or with dates.")],
    model: Annotated[str, typer.Option(metavar="NAME", help="normal, ar1 or ornstein_uhlenbeck.")],
    column: Column = None,
    sheet: Sheet = None,
    unit: Unit = None,
    compounding: Annotated[str | None, typer.Option(help="annual, continuous, semiannual...")] = None,
    rates_per: Annotated[
        str | None, typer.Option(help="month or quarter, if the rates are not annual.")
    ] = None,
    step_years: Annotated[
        float | None, typer.Option(help="Years between rates, for a file with no dates.")
    ] = None,
) -> None:
    """Fit an interest model to a history of rates, and print its [interest] section."""
    from pipelines.command.starting.fit import fit_section
    from pipelines.command.terminal import printable

    section = fit_section(
        file,
        model,
        step_years=step_years,
        column=column,
        sheet=sheet,
        unit=unit,
        compounding=compounding,
        rates_per=rates_per,
    )
    print(printable(section, keep_lines=True).rstrip())
