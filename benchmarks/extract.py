"""What a filter and five derived columns add to a run of the wide book."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks import wide_book
from benchmarks.commands import ROUNDS, value
from benchmarks.measure import interleaved_costs, print_table

_STATUSES = {"IF": 0.85, "PU": 0.1, "LP": 0.04, "DTH": 0.01}
_FORMULAS = """keep = "status in ('IF', 'PU')"
[policies.derive]
sex = "'M' if sex_code == 1 else 'F'"
issue_date = "date(entry_year, entry_month, 1)"
term_months = "months_between(issue_date, maturity_date)"
sum_assured = "sa_000 * 1000"
annual_premium = "12 * monthly_premium"
"""


def as_extracted(book: pa.Table, rng: np.random.Generator) -> pa.Table:
    """The same policies as an administration system has them. One in twenty has left."""
    issued = np.datetime64("2027-01") - book["duration_months"].to_numpy().astype("timedelta64[M]")
    years, months = np.divmod(issued.astype(np.int64), 12)
    matures = issued + (12 * book["term"].fill_null(0).to_numpy()).astype("timedelta64[M]")
    statuses = rng.choice(len(_STATUSES), len(book), p=list(_STATUSES.values()))
    return pa.table(
        {name: book[name] for name in ("policy_id", "product", "issue_age")}
        | {
            "status": pa.array(list(_STATUSES)).take(statuses),
            "sex_code": pc.if_else(pc.equal(book["sex"], "M"), 1, 2),
            "entry_year": years + 1970,
            "entry_month": months + 1,
            "maturity_date": pa.array(
                matures.astype("datetime64[D]"), mask=np.asarray(book["term"].is_null())
            ),
            "sa_000": pc.divide(book["sum_assured"], 1000),
            "monthly_premium": pc.divide(book["annual_premium"], 12),
        }
    )


def write_runs(folder: Path, size: int) -> dict[str, Path]:
    wide_book.write_book(folder / "prepared.parquet", size)
    book, rng = pq.ParquetFile(folder / "prepared.parquet"), np.random.default_rng(2)
    groups = (as_extracted(book.read_row_group(number), rng) for number in range(book.num_row_groups))
    first = next(groups)
    with pq.ParquetWriter(folder / "extract.parquet", first.schema) as writer:
        writer.write_table(first)
        for group in groups:
            writer.write_table(group)
    prepared, extract = (
        wide_book.write_run(folder / f"{name}.toml", f"{name}.parquet", wide_book.FLAT)
        for name in ("prepared", "extract")
    )
    # A policy that is about to be issued has a date in the next month.
    formulas = f'future_issues = "value"\n{_FORMULAS}[mortality]'
    extract.write_text(extract.read_text().replace("[mortality]", formulas))
    return {"Prepared beforehand": prepared, "With a filter and five derived columns": extract}


def main(folder: Path, size: int = 10**7) -> None:
    runs = write_runs(folder, size)
    costs = interleaved_costs({name: value(run, "--direct") for name, run in runs.items()}, 2 * ROUNDS + 1)

    prepared, extract = (run.with_suffix(".results") for run in runs.values())
    is_kept = pd.read_parquet(folder / "extract.parquet", columns=["status"])["status"].isin(["IF", "PU"])
    expected = pd.read_parquet(prepared / "policies.parquet", columns=["reserve"])["reserve"][is_kept].sum()
    np.testing.assert_allclose(
        json.loads((extract / "summary.json").read_text())["totals"]["reserve"], expected, 1e-9
    )
    plain = next(iter(costs.values()))
    print_table(
        [f"{size:,} rows", "Seconds", "Over the prepared run", "GB in the largest process"],
        [
            [name, f"{cost.seconds:.1f}", f"{cost.seconds / plain.seconds:.2f}", f"{cost.gigabytes:.2f}"]
            for name, cost in costs.items()
        ],
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
