"""`makeham init`, `makeham sample` and `makeham fit`: the commands that make inputs."""

import re
from collections.abc import Mapping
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
    file: Annotated[str, typer.Argument(help="A history of interest rates, or deaths by age and year.")],
    model: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Interest: normal, ar1 or ornstein_uhlenbeck. Mortality: lee_carter or cbd."
        ),
    ],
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
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Mortality: the folder to write.")] = None,
    exposures: Annotated[
        str | None, typer.Option(metavar="FILE", help="Mortality: the exposures, if in a file of their own.")
    ] = None,
    sex: Annotated[str | None, typer.Option(help="Mortality: female, male or total.")] = None,
    ages: Annotated[
        str | None, typer.Option(metavar="FROM-TO", help="Mortality: 55-89. Default: all.")
    ] = None,
    years: Annotated[
        str | None, typer.Option(metavar="FROM-TO", help="Mortality: 1980-2019. Default: all.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Mortality: replace an earlier fit.")
    ] = False,
) -> None:
    """Fit a model of interest or of mortality to a history, and print the run file's sections for it."""
    from pipelines.command.starting.fit import fit_section
    from pipelines.command.terminal import printable
    from pipelines.jobs.fit import fit_file, mortality_model, write_fit

    of_interest = {"column": column, "unit": unit, "compounding": compounding, "rates_per": rates_per}
    if mortality_model(model):
        _refuse_options(of_interest | {"step_years": step_years}, "a model of interest")
        if out is None:
            raise typer.BadParameter("A model of mortality needs --out, the folder for its table and report.")
        spans = {"ages": _span(ages, "--ages", "55-89"), "years": _span(years, "--years", "1980-2019")}
        fitted, findings = fit_file(file, model, exposures=exposures, sex=sex, sheet=sheet, **spans)
        text = write_fit(fitted, findings, out, overwrite=overwrite)
    else:
        text = fit_section(file, model, step_years=step_years, sheet=sheet, **of_interest)
        of_mortality = {"out": out, "exposures": exposures, "sex": sex, "ages": ages, "years": years}
        _refuse_options(of_mortality | {"overwrite": overwrite or None}, "lee_carter or cbd")
    print(printable(text, keep_lines=True).rstrip())


def _refuse_options(options: Mapping[str, object], owner: str) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise typer.BadParameter(f"--{name.replace('_', '-')} goes with {owner}.")


def _span(text: str | None, option: str, example: str) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"\s*(\d{1,4})\s*(?:[-–:]|\.\.)\s*(\d{1,4})\s*", text)):
        raise typer.BadParameter(f"{option} takes the first and the last, as in {example}.")
    return int(found[1]), int(found[2])
