"""`makeham report` and `makeham explain`."""

from typing import Annotated

import typer

from pipelines.command.app import app


@app.command()
def report(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A results folder, or its URL.")],
) -> None:
    """Rebuild report.html and report.xlsx from a results folder."""
    from pipelines.command.terminal import say
    from pipelines.reports import write_reports
    from pipelines.results.folder import Folder
    from pipelines.storage import redact

    write_reports(Folder(folder))
    say(f"Wrote report.html and report.xlsx in {redact(folder)}")
