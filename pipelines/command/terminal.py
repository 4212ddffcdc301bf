"""Printing. Users' text is never read as markup or as a terminal's control codes."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_WIDE = 400


def printable(text: str, *, keep_lines: bool = False) -> str:
    return _CONTROL.sub(
        lambda found: "\n" if keep_lines and found[0] == "\n" else ascii(found[0])[1:-1], text
    )


def say(text: str = "", style: str = "") -> None:
    Console().print(Text(printable(text), style), soft_wrap=True)


def money(amount: float, error: float | None = None) -> str:
    """A simulated amount has only the digits that its standard `error` supports."""
    from pipelines.reports.document import Estimate
    from pipelines.reports.formats import shown

    return shown(Estimate(amount, error), "money")


def show_table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 1) -> None:
    """The first `text_columns` are set left and may wrap. The rest are figures, which are never cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_header=any(headings), pad_edge=False, show_edge=False)
    for index, heading in enumerate(headings):
        is_text = index < text_columns
        table.add_column(Text(printable(heading)), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    console = Console()
    # A terminal's own wrapping would split a figure in two, so let the text give way where that is enough.
    for column in table.columns[text_columns:]:
        column.no_wrap = True
    least = console.measure(table, options=console.options.update_width(_WIDE)).minimum
    wraps = console.is_terminal and least <= console.width
    (console if wraps else Console(width=_WIDE)).print(table)
    say()


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show the stages of any job that starts within. Where there is no terminal, each is a line."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    from pipelines.jobs.job import PROGRESS

    console = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    with (
        nullcontext() if bar.disable else bar
    ):  # earlier versions of rich end even a disabled bar with a blank line
        shown = bar.add_task("Start", total=None)

        def update(stage: str, done: int, total: int) -> None:
            bar.update(
                shown, description=stage.capitalize(), completed=done, total=total + 1e-9 if total else 1
            )
            if not console.is_terminal and not total:
                console.print(f"{stage.capitalize()}...", highlight=False)

        token = PROGRESS.set(update)
        try:
            yield
        finally:
            PROGRESS.reset(token)
