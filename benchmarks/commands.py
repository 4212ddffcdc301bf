"""Whole processes: ten million policies against pyarrow's own reading and writing, and the fixed costs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import pipelines  # noqa: F401  (turns Prefect's telemetry off for the empty flow too)
from benchmarks import wide_book
from benchmarks.measure import MAKEHAM, interleaved_costs, print_table, process_cost, timed

ROUNDS, _TURNS = 3, 7
TEN_STRESSES = (
    *("mortality = 1.15", "mortality = 0.8", "lapse = 1.5", "lapse = 0.5", "mass_lapse = 0.4"),
    *("expenses = 1.1\nexpense_inflation = 0.01", "mortality_addition = 0.0015"),
    *("interest_shift = 0.01", "interest_shift = -0.01", 'interest = { model = "flat", rate = 0.02 }'),
)
EMPTY_FLOW = "from prefect import flow\n@flow\ndef empty(): pass\nempty()"


def value(run_file: Path, *options: object) -> list[object]:
    return [MAKEHAM, "value", run_file, "--out", run_file.with_suffix(".results"), "--overwrite", *options]


def against_pyarrow(run_file: Path, book: Path) -> None:
    """pyarrow, on its defaults, reads the book and writes the result columns. The two take turns."""
    table = pq.read_table(run_file.with_suffix(".results") / "policies.parquet").combine_chunks()

    def copy() -> None:
        pq.read_table(book)
        pq.write_table(table, book.with_name("copy.parquet"))

    turns = [(timed(copy)[0], process_cost(value(run_file, "--direct")).seconds) for _ in range(_TURNS)]
    floor, plain = np.median(turns, axis=0)
    print_table(
        ["Seconds for pyarrow alone", "For the Parquet run", "Ratio"],
        [[f"{floor:.1f}", f"{plain:.1f}", f"{plain / floor:.2f}"]],
    )


def large_books(folder: Path) -> None:
    for name, size in (("small.parquet", 10**6), ("book.parquet", 10**7), ("book.csv", 10**7)):
        wide_book.write_book(folder / name, size)
    runs = {
        "Parquet": ("book.parquet", wide_book.FLAT),
        "One CSV file": ("book.csv", wide_book.FLAT),
        "Ornstein-Uhlenbeck, every method, 100,000 simulations": ("book.parquet", wide_book.DISTRIBUTION),
        "Ten stresses, three of them of interest": ("book.parquet", wide_book.stresses(*TEN_STRESSES)),
        "Ten interest stresses": (
            "book.parquet",
            wide_book.stresses(*(f"interest_shift = {n / 1000}" for n in range(1, 11))),
        ),
        "One million policies": ("small.parquet", wide_book.FLAT),
    }
    files = {
        name: wide_book.write_run(folder / f"run{n}.toml", *run) for n, (name, run) in enumerate(runs.items())
    }
    commands = {name: value(file, "--direct") for name, file in files.items()}
    commands["One worker"] = value(files["Parquet"], "--direct", "--workers", 1)
    commands["Through Prefect and Dask"] = value(files["Parquet"])
    costs = interleaved_costs(commands, ROUNDS)

    results = {name: file.with_suffix(".results") for name, file in files.items()}
    reserves = [
        json.loads((results[name] / "summary.json").read_text())["totals"]["reserve"]
        for name in list(runs)[:2]
    ]
    np.testing.assert_allclose(*reserves, rtol=1e-12)
    plain = costs["Parquet"]
    print_table(
        ["Ten million policies", "Seconds", "Over the Parquet run", "GB in the largest process"],
        [
            [name, f"{c.seconds:.1f}", f"{c.seconds / plain.seconds:.2f}", f"{c.gigabytes:.2f}"]
            for name, c in costs.items()
        ],
    )
    against_pyarrow(files["Parquet"], folder / "book.parquet")


def fixed_costs(folder: Path) -> None:
    subprocess.run([MAKEHAM, "init", folder / "demo"], check=True, capture_output=True)
    example = folder / "demo" / "valuation.toml"
    commands = {
        "`makeham --help`": [MAKEHAM, "--help"],
        "The example with `--direct`": value(example, "--direct"),
        "The example through Prefect and Dask": value(example),
        "An empty Prefect flow": [sys.executable, "-c", EMPTY_FLOW],
    }
    for command in commands.values():
        process_cost(command)  # compiles the kernels, and makes Prefect's database
    costs = interleaved_costs(commands, ROUNDS)
    print_table(["Fixed costs", "Seconds"], [[name, f"{cost.seconds:.2f}"] for name, cost in costs.items()])


if __name__ == "__main__":
    os.environ["PREFECT_HOME"] = str(Path(sys.argv[1]) / "prefect")
    fixed_costs(Path(sys.argv[1]))
    large_books(Path(sys.argv[1]))
