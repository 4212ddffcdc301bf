"""`makeham tables search` and `makeham tables show`."""

from typing import Annotated

import typer

from pipelines.command.app import app

tables = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Find and print mortality tables.")
app.add_typer(tables, name="tables")

Sheet = Annotated[str | None, typer.Option(help="The workbook's sheet.")]
Column = Annotated[str | None, typer.Option(help="A heading or a letter.")]
Unit = Annotated[str | None, typer.Option(help="decimal, percent, per_mille...")]


@tables.command()
def search(
    text: Annotated[list[str], typer.Argument(help="Words that the table's description has.")],
) -> None:
    """Find the Society of Actuaries' tables that are installed."""
    from pipelines.command.starting.catalogue import search_tables
    from pipelines.command.terminal import say, show_table

    found = search_tables(" ".join(text))
    if found:
        show_table(
            ["Table", "Name", "Kind"], [(f"soa:{t.id}", t.name, t.kind) for t in found], text_columns=3
        )
    say(f"{len(found):,} found." if found else "No table has all of those words. Try fewer.")


@tables.command()
def show(
    table: Annotated[str, typer.Argument(help="soa:N, or a file.")],
    sheet: Sheet = None,
    column: Column = None,
    year: Annotated[str | None, typer.Option(help="The year, in a file that has several.")] = None,
    part: Annotated[
        int | None, typer.Option(help="The table, from 1, in an XTbML file that has several.")
    ] = None,
    unit: Unit = None,
    holds: Annotated[str | None, typer.Option(help="rates, survivors or central_rates.")] = None,
    select_by: Annotated[str | None, typer.Option(help="issue_age or attained_age.")] = None,
    scale: Annotated[
        bool, typer.Option("--scale", help="Read a plain file as an improvement scale.")
    ] = False,
) -> None:
    """Print a table as a valuation would understand it."""
    from pipelines.command.starting.catalogue import describe_table
    from pipelines.command.terminal import say, show_table
    from pipelines.readers.tables.loading import table_options

    given = {
        "sheet": sheet,
        "column": column,
        "part": part,
        "unit": unit,
        "holds": holds,
        "select_by": select_by,
    }
    options = {key: value for key, value in (given | {"year": year}).items() if value is not None}
    described = describe_table(table, table_options(**options), scale=scale)
    say(described.title, "bold")
    for note in described.notes:
        say(f"  {note}")
    say()
    rows = [
        ["" if rate is None else f"{rate:.10f}".rstrip("0").rstrip(".") for rate in row]
        for row in described.rows
    ]
    show_table(described.headings, rows)
    for warning in described.warnings:
        say(f"Warning: {warning}", "yellow")
