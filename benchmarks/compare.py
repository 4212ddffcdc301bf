"""`makeham compare` against the valuation that it checks: `python -m benchmarks.compare FOLDER [POLICIES]`."""

import sys
from pathlib import Path

import pyarrow.csv
import pyarrow.dataset

from benchmarks import wide_book
from benchmarks.commands import ROUNDS, value
from benchmarks.measure import MAKEHAM, interleaved_costs, print_table, process_cost
from pipelines.command.app import DIFFERENT


def export(results: Path, file: Path) -> None:
    """The reserves, as another system might give them."""
    rows = pyarrow.dataset.dataset(results / "policies.parquet").scanner(["policy_id", "reserve"])
    with pyarrow.csv.CSVWriter(file, rows.projected_schema) as writer:
        for batch in rows.to_batches():
            writer.write_batch(batch)


if __name__ == "__main__":
    folder, size = Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 10**7
    wide_book.write_book(folder / "compared.parquet", size)
    runs = [
        wide_book.write_run(
            folder / f"rate{rate}.toml", "compared.parquet", wide_book.FLAT.replace("4", rate)
        )
        for rate in "43"
    ]
    for run in runs:
        process_cost(value(run, "--direct"))
    base, other = (run.with_suffix(".results") for run in runs)
    export(base, folder / "reserves.csv")
    compare = [MAKEHAM, "compare", "--direct", "--out", folder / "comparison", "--overwrite", base]
    commands = {
        "value": value(runs[0], "--direct"),
        "compare: results and a CSV file that agrees": [*compare, folder / "reserves.csv"],
        "compare: two results, with nearly every policy listed": [*compare, other],
    }
    costs = interleaved_costs(commands, ROUNDS, statuses=(0, DIFFERENT))
    print_table(
        [f"{size:,} policies", "Seconds", "Against value", "GB in the largest process"],
        [
            [
                name,
                f"{cost.seconds:.1f}",
                f"{cost.seconds / costs['value'].seconds:.2f}",
                f"{cost.gigabytes:.2f}",
            ]
            for name, cost in costs.items()
        ],
    )
