"""What the loss distribution costs at its default settings, over the same run without it.

python -m benchmarks.distribution FOLDER [SCALE]: a scale below 1 shrinks the books, for a quick trial.
"""

import re
import subprocess
import sys
from pathlib import Path

from benchmarks import wide_book
from benchmarks.commands import ROUNDS, value
from benchmarks.measure import MAKEHAM, interleaved_costs, print_table, process_cost

UNCERTAIN = """[distribution.assumptions]
mortality_level = 0.04
mortality_trend = ["0.02 * max(0, 1 - (age - 60) / 60)"]
trend_years = 40
catastrophe = { chance = 0.01, addition = 0.0015 }
lapse_level = 0.2
expense_level = 0.05
"""
SECTIONS = {"plain": "", "distribution": "[distribution]\n", "uncertain": UNCERTAIN}


def example_runs(folder: Path, size: int) -> dict[str, Path]:
    """The example's products, pricing and stresses, on so many policies like its own."""
    subprocess.run([MAKEHAM, "init", folder], check=True, capture_output=True)
    (folder / "policies.csv").unlink()
    options = ["--policies", str(size), "--out", folder / "policies.csv", "--with-income"]
    subprocess.run([MAKEHAM, "sample", *options], check=True, capture_output=True)
    optional = r"^\[(distribution|reinsurance|guarantees|capital).*?\n\n"
    plain = re.sub(optional, "", (folder / "valuation.toml").read_text(), flags=re.DOTALL | re.MULTILINE)
    for name, section in SECTIONS.items():
        (folder / f"{name}.toml").write_text(f"{plain}\n{section}")
    return {name: folder / f"{name}.toml" for name in SECTIONS}


def wide_runs(folder: Path, size: int) -> dict[str, Path]:
    folder.mkdir()
    wide_book.write_book(folder / "book.parquet", size)
    interest = wide_book.DISTRIBUTION.partition("[distribution]")[0]
    return {
        name: wide_book.write_run(folder / f"{name}.toml", "book.parquet", interest + section)
        for name, section in SECTIONS.items()
    }


def main(folder: Path, scale: float) -> None:
    books = [
        ("the example", example_runs, 3_000),
        ("the example", example_runs, 20_000),
        ("the wide book", wide_runs, 10**7),
    ]
    rows = []
    for number, (name, write, size) in enumerate(books):
        size = max(round(size * scale), 30)
        runs = write(folder / f"distribution{number}", size)
        commands = {kind: value(file, "--direct") for kind, file in runs.items()}
        if size < 10**6:
            process_cost(commands["uncertain"])  # compiles the kernels
        plain, *others = interleaved_costs(commands, ROUNDS if scale >= 1 else 1).values()
        figures = [f"{each.seconds:.1f} ({each.seconds / plain.seconds:.2f})" for each in others]
        memory = max(each.gigabytes for each in others)
        rows.append([f"{size:,} of {name}", f"{plain.seconds:.1f}", *figures, f"{memory:.2f}"])
    headings = [
        "Plain: seconds",
        "With the distribution (ratio)",
        "With uncertain assumptions too",
        "Most GB in a process",
    ]
    print_table(["Policies", *headings], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 1.0)
