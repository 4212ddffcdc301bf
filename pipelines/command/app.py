"""The application, its shared options, and how it ends."""

import gc
import os
import signal
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pipelines.runtime.faults import RunError, explained
from pipelines.runtime.storage import redact
from pipelines.runtime.telemetry import NO_TELEMETRY
from pipelines.runtime.tuning import tune_process
from schemas.errors import InputError

if TYPE_CHECKING:
    from pipelines.jobs.job import Results

FAILED, UNUSABLE, INCOMPLETE, DIFFERENT = 1, 2, 3, 4

app = typer.Typer(
    name="makeham",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

RunFile = Annotated[
    Path, typer.Argument(metavar="RUN", help="The run file, or the folder of a valuation.toml.")
]
Direct = Annotated[bool, typer.Option("--direct", help="Run the same stages without Prefect.")]
WorkerCount = Annotated[
    int | None, typer.Option("--workers", min=1, metavar="N", help="How many workers. Default: one a core.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this running Dask scheduler.")]
PartitionRows = Annotated[int | None, typer.Option(min=1, metavar="N", help="Policies in each partition.")]
ValuationDate = Annotated[
    str | None, typer.Option(metavar="DATE", help="In place of the run file's: 2026-12-31.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace finished results.")]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"makeham {version('makeham')}")
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool, typer.Option("--version", is_eager=True, callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Value a life-insurance portfolio: reserves, cash flows and the whole loss distribution.

    Start with `makeham init demo`, then `makeham value demo/valuation.toml`.

    Exit status: 0 complete; 2 unusable input; 3 published but incomplete; 4 compared, and different;
    1 any other failure.
    """


def finish(results: "Results") -> None:
    """Say where a job's results are, and exit."""
    from pipelines.command.terminal import say

    if results.reused_partitions:
        say(f"Resumed an earlier run: {results.reused_partitions:,} finished partition(s) reused.")
    say(f"Results: {results.folder}")
    exit_by_status(results.summary)


def exit_by_status(summary: dict[str, Any]) -> None:
    raise typer.Exit(0 if summary["status"] == "complete" else INCOMPLETE)


def main() -> None:
    tune_process()
    os.environ.update(NO_TELEMETRY)
    # Failures reach the user as one message from here. Prefect's own log still gets them.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    try:
        with explained():
            app()
    except InputError as error:
        _fail(str(error), UNUSABLE)
    except RunError as error:
        _fail(str(error), FAILED)
    except Exception:
        _fail(f"Makeham failed, and published nothing.\n{traceback.format_exc()}", FAILED)
    finally:
        gc.freeze()  # spares the interpreter a last walk through every object on its way out


def _fail(message: str, status: int) -> None:
    from pipelines.command.terminal import printable

    print(f"Error: {printable(redact(message), keep_lines=True)}", file=sys.stderr)
    sys.exit(status)
