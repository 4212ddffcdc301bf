"""The built-in books on this code and on the last release, taking turns. It needs the git history."""

import json
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks import wide_book
from benchmarks.commands import TEN_STRESSES
from benchmarks.measure import interleaved_costs, print_table

RELEASE = "abd52a7"
ROUNDS = 7
"""The differences sought are smaller than the drift between two runs."""
_CHECKOUT = Path(__file__).resolve().parents[1]
COMMAND = "from pipelines.command import main; main()"
_FRAME = """import sys, time, pandas as pd
from pipelines import value_frame
policies, seconds = pd.read_parquet(sys.argv[1]), []
for _ in range(8):
    start = time.perf_counter()
    reserve = value_frame(policies, sys.argv[2]).summary["totals"]["reserve"]
    seconds.append(time.perf_counter() - start)
print(sorted(seconds)[3], reserve)"""


def python_in(tree: Path, code: str, *arguments: object) -> list[object]:
    """Bytecode is kept between runs, as it is once installed."""
    return [
        "env",
        "-u",
        "PYTHONDONTWRITEBYTECODE",
        f"PYTHONPATH={tree}",
        sys.executable,
        "-P",
        "-c",
        code,
        *arguments,
    ]


def _print(heading: str, rows: list[tuple]) -> None:
    print_table(
        [heading, f"Seconds at {RELEASE}", "Seconds now", "Ratio"],
        [[name, f"{then:.2f}", f"{now:.2f}", f"{now / then:.2f}"] for name, then, now in rows],
    )


def both_trees(folder: Path) -> dict[str, Path]:
    trees = {"then": folder / RELEASE, "now": _CHECKOUT}
    trees["then"].mkdir(exist_ok=True)
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=_CHECKOUT, check=True, capture_output=True
    ).stdout
    subprocess.run(["tar", "-x"], input=archive, cwd=trees["then"], check=True)
    return trees


def whole_runs(folder: Path, trees: dict[str, Path]) -> None:
    if not (folder / "book.parquet").exists():
        wide_book.write_book(folder / "book.parquet", 10**7)
    runs = {
        "Ten million, from Parquet": wide_book.FLAT,
        "The same, with the distribution": wide_book.DISTRIBUTION,
        "The same, with ten stresses": wide_book.stresses(*TEN_STRESSES),
    }
    rows = []
    for name, rest in runs.items():
        file = wide_book.write_run(folder / "release.toml", "book.parquet", rest)
        commands = {
            when: python_in(tree, COMMAND, "value", file, "--direct", "--overwrite", "--out", folder / when)
            for when, tree in trees.items()
        }
        interleaved_costs(commands, 1)  # compiles the kernels
        costs = interleaved_costs(commands, ROUNDS)
        reserves = (
            json.loads((folder / when / "summary.json").read_text())["totals"]["reserve"] for when in trees
        )
        np.testing.assert_allclose(*reserves, rtol=1e-9)
        rows.append((name, costs["then"].seconds, costs["now"].seconds))
    _print("Built-in products", rows)


def frames(folder: Path, trees: dict[str, Path]) -> None:
    rows = []
    rng, file = (
        np.random.default_rng(1),
        wide_book.write_run(folder / "release.toml", "frame.parquet", wide_book.FLAT),
    )
    wide, term = (wide_book.draw(0, 10**6, rng, products).to_pandas() for products in (4, 1))
    narrow = term.assign(sex="M", term=5 * (term["term"] // 5 + 1))
    books = {
        "The wide book": wide,
        "Few cells": narrow,
        "A mortality factor for each": narrow.assign(mortality_factor=rng.uniform(0.5, 3, 10**6)),
    }
    for name, policies in books.items():
        policies.to_parquet(folder / "frame.parquet")
        found = [
            [
                subprocess.check_output(
                    list(map(str, python_in(tree, _FRAME, folder / "frame.parquet", file)))
                ).split()
                for tree in trees.values()
            ]
            for _ in range(ROUNDS)
        ]
        seconds, reserves = np.array(found, dtype=float).transpose(2, 1, 0)
        np.testing.assert_allclose(*reserves, rtol=1e-9)
        rows.append((name, *map(statistics.median, seconds)))
    _print("`value_frame` on a million", rows)


if __name__ == "__main__":
    place = Path(sys.argv[1])
    whole_runs(place, both_trees(place))
    frames(place, both_trees(place))
