"""Printing. Users' text is never read as markup or as a terminal's control codes."""

import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_WIDE = 400
_SECONDS_TO_JUDGE, _SECONDS_WORTH_AN_ESTIMATE, _SECONDS_BETWEEN_LINES = 2, 90, 10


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


class Pace:
    """What is worth a line of its own about a stage: an estimate if it will be long, and how far it has got."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._stage, self._last_share = clock, "", 0.0

    def lines(self, stage: str, done: int, total: int, *, has_bar: bool) -> Iterator[str]:
        now, share, name = self._clock(), done / total if total else 0.0, stage.capitalize()
        if not total and not has_bar:
            yield f"{name}..."
        # The pace is taken from the end of the first piece, which may have had to compile its kernels.
        if stage != self._stage or not 0 < self._last_share <= share:
            self._stage, self._start, self._first_share = stage, now, share
            self._last_line, self._has_estimate = now, False
        self._last_share, elapsed, gained = share, now - self._start, share - self._first_share
        left = elapsed * (1 - share) / gained if gained > 0 and elapsed >= _SECONDS_TO_JUDGE else 0.0
        if left >= _SECONDS_WORTH_AN_ESTIMATE and not self._has_estimate:
            self._has_estimate = True
            yield f"{name}: an estimated {left / 60:,.0f} minutes more, at the present pace."
        if not has_bar and now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = now
            yield f"{name}: {share:.0%}"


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
        shown, pace = bar.add_task("Start", total=None), Pace()

        def update(stage: str, done: int, total: int) -> None:
            bar.update(
                shown, description=stage.capitalize(), completed=done, total=total + 1e-9 if total else 1
            )
            for line in pace.lines(stage, done, total, has_bar=console.is_terminal):
                console.print(line, highlight=False)

        token = PROGRESS.set(update)
        try:
            yield
        finally:
            PROGRESS.reset(token)
