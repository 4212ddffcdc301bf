"""`makeham products list` and `makeham products show`."""

from pathlib import Path
from typing import Annotated

import typer

from pipelines.command.app import app

products = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Print products as definitions, to start one of your own.",
)
app.add_typer(products, name="products")


@products.command("list")
def list_products(
    run_file: Annotated[
        Path | None, typer.Argument(metavar="[RUN]", help="The run file, or the folder of a valuation.toml.")
    ] = None,
) -> None:
    """List a run's products, or with no run file the library of definitions."""
    from pipelines.command.terminal import say, show_table

    if run_file is None:
        from pipelines.command.starting.library import library_summaries

        show_table(["Name", "Product"], library_summaries(), text_columns=2)
        say("Print one with: makeham products show NAME")
    else:
        from pipelines.command.starting.definitions import product_summaries
        from pipelines.inputs.run import load_run

        show_table(["Code", "Type", "States"], product_summaries(load_run(run_file)), text_columns=3)


@products.command()
def show(
    source: Annotated[
        str,
        typer.Argument(metavar="RUN|NAME", help="A run file, or the name of a definition in the library."),
    ],
    code: Annotated[str | None, typer.Argument(metavar="[CODE]", help="A product of the run file.")] = None,
) -> None:
    """Print a product as a definition in TOML, to paste into a run file."""
    if code is None:
        from pipelines.command.starting.library import library_text

        text = library_text(source)
    else:
        from pipelines.command.starting.definitions import definition_text
        from pipelines.inputs.run import load_run

        text = definition_text(load_run(source), code)
    typer.echo(text.encode(), nl=False)  # TOML is UTF-8, whatever the terminal's encoding
