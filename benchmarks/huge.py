"""A hundred million policies, once. It needs about 7 GB of disk."""

import json
import sys
from pathlib import Path

from benchmarks import wide_book
from benchmarks.commands import value
from benchmarks.measure import print_table, process_cost

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    wide_book.write_book(folder / "huge.parquet", 10**8)
    run_file = wide_book.write_run(folder / "huge.toml", "huge.parquet", wide_book.FLAT)
    cost = process_cost(value(run_file, "--direct"))
    stages = json.loads((run_file.with_suffix(".results") / "manifest.json").read_text())["timings"]
    print_table(
        ["A hundred million policies", "Seconds", "GB in the largest process"],
        [["The whole process", f"{cost.seconds:.1f}", f"{cost.gigabytes:.2f}"]]
        + [[f"Of which, {stage}", f"{seconds:.1f}", ""] for stage, seconds in stages.items()],
    )
