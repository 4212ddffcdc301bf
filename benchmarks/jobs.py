"""The first run, and each job on a million of the example's policies against their plain valuation.

The run file is the example of the last release, so that the figures stay comparable. It needs the git history.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.commands import ROUNDS, value
from benchmarks.measure import MAKEHAM, interleaved_costs, print_table
from benchmarks.release import COMMAND, RELEASE, both_trees, python_in

POLICIES = 10**6


def first_run(folder: Path, trees: dict[str, Path]) -> None:
    example = shutil.copytree(trees["then"] / "data/example", folder / "first", dirs_exist_ok=True)
    arguments, cache = value(example / "valuation.toml", "--direct")[1:], folder / "kernels"
    then, now = (python_in(tree, COMMAND, *arguments) for tree in trees.values())
    interleaved_costs({"then": then, "now": now}, 1)
    afresh = ["sh", "-c", 'rm -rf "$0" && NUMBA_CACHE_DIR="$0" "$@"', cache]
    commands = {f"A later run at {RELEASE}": then, "A later run": now, "The first run": [*afresh, *now]}
    _print("The example, with `--direct`", commands)


def write_year(folder: Path, example: Path) -> None:
    """A book, and the same a year on: one in twenty has left, and as many are new."""
    sample = [MAKEHAM, "sample", "--policies", str(POLICIES), "--out", folder / "opening.parquet"]
    subprocess.run(sample, check=True, capture_output=True)
    book, rng = pd.read_parquet(folder / "opening.parquet"), np.random.default_rng(1)
    leaves = rng.random(len(book)) < 0.05
    gone = book[leaves]
    can_lapse = ~gone["product"].str.contains("PENSION") & (rng.random(len(gone)) < 0.9)
    exits = {
        "policy_id": gone["policy_id"],
        "date": "2027-06-15",
        "cause": np.where(can_lapse, "lapse", "death"),
    }
    pd.DataFrame(exits).to_csv(folder / "exits.csv", index=False)
    staying = book[~leaves].assign(duration_months=lambda rows: rows["duration_months"] + 12)
    new = gone.assign(policy_id="N" + gone["policy_id"], duration_months=gone["duration_months"] % 12)
    is_over = (staying["term"] > 0) & (staying["duration_months"] > 12 * staying["term"])
    pd.concat([staying[~is_over.fillna(False)], new]).to_parquet(folder / "closing.parquet", index=False)

    text = example.read_text().replace("policies.csv", "opening.parquet")
    optional = r"^\[(pricing|distribution|stresses).*?\n\n"
    plain = re.sub(optional, "", text, flags=re.DOTALL | re.MULTILINE)
    closing = plain.replace("opening.parquet", "closing.parquet").replace("2026-12-31", "2027-12-31")
    for name, each in (("whole", text), ("plain", plain), ("closing", closing)):
        (folder / f"{name}.toml").write_text(each)


def jobs(folder: Path) -> None:
    options = ["--out", folder / "analysis", "--overwrite", "--direct"]
    runs = [folder / "plain.toml", folder / "closing.toml", "--exits", folder / "exits.csv"]
    commands = {
        "`value`, plain": value(folder / "plain.toml", "--direct"),
        "With pricing, six stresses and the distribution": value(folder / "whole.toml", "--direct"),
        "`profit`": [MAKEHAM, "profit", folder / "whole.toml", "--out", folder / "profit", *options[2:]],
        "`movement`": [MAKEHAM, "movement", *runs, *options],
    }
    interleaved_costs(commands, 1)  # compiles the kernels
    _print("A million of the example's policies", commands)


def _print(heading: str, commands: dict[str, list]) -> None:
    costs = interleaved_costs(commands, ROUNDS)
    first = next(iter(costs.values())).seconds
    print_table(
        [heading, "Seconds", "Over the first row", "GB in the largest process"],
        [
            [name, f"{c.seconds:.1f}", f"{c.seconds / first:.2f}", f"{c.gigabytes:.2f}"]
            for name, c in costs.items()
        ],
    )


def main(folder: Path) -> None:
    trees = both_trees(folder)
    first_run(folder, trees)
    write_year(folder, trees["then"] / "data/example/valuation.toml")
    jobs(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
