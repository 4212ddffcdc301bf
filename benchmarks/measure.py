"""Timing and printing."""

import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

MAKEHAM = str(Path(sys.executable).with_name("makeham"))


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    """The most that any one process held, sampled twenty times a second."""


def process_cost(command: Sequence[object]) -> Cost:
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as output:
        process = psutil.Popen([str(part) for part in command], stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(
                    peak, *(each.memory_info().rss for each in [process, *process.children(recursive=True)])
                )
                process.wait(0.05)
        if process.returncode:
            output.seek(0)
            raise RuntimeError(f"{command} failed:\n{output.read().decode()}")
    return Cost(time.perf_counter() - start, peak / 1e9)


def interleaved_costs(commands: dict[str, Sequence[object]], rounds: int) -> dict[str, Cost]:
    """Each command's median time and highest memory. Taking turns spreads any drift of the machine evenly."""
    costs = [{name: process_cost(command) for name, command in commands.items()} for _ in range(rounds)]
    return {
        name: Cost(
            statistics.median(each[name].seconds for each in costs),
            max(each[name].gigabytes for each in costs),
        )
        for name in commands
    }


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [headings, ["---"] * len(headings), *rows]
    print("\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)
