"""Timing and printing."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

MAKEHAM = str(Path(sys.executable).with_name("makeham"))
# A child's peak memory starts from its parent's, and the benchmark's own is large.
_LAUNCH = """import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stderr=subprocess.STDOUT)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(status)"""
_SMALL_PARENT = (sys.executable, "-S", "-c", _LAUNCH)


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
    """The most memory that any one of its processes held."""


def process_cost(command: Sequence[object], statuses: Sequence[int] = (0,)) -> Cost:
    """For Linux, where the system keeps that peak, in kilobytes."""
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            [*_SMALL_PARENT, *map(str, command)], stdout=output, stderr=subprocess.PIPE
        )
        peak = process.communicate()[1]
        seconds = time.perf_counter() - start
        if process.returncode not in statuses:
            output.seek(0)
            raise RuntimeError(f"{command} failed:\n{output.read().decode()}")
    return Cost(seconds, int(peak) * 1024 / 1e9)


def interleaved_costs(
    commands: dict[str, Sequence[object]], rounds: int, statuses: Sequence[int] = (0,)
) -> dict[str, Cost]:
    """Each command's median time and highest memory. Taking turns spreads any drift of the machine evenly."""
    costs = [
        {name: process_cost(command, statuses) for name, command in commands.items()} for _ in range(rounds)
    ]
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
