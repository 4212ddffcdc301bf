"""The files that every command's results are made of. Partitions write parts, which the last stage joins."""

from collections.abc import Mapping

import pandas as pd
import pyarrow as pa

from pipelines.inputs.run import Run
from pipelines.jobs.value.figures import Figures
from pipelines.runtime.publishing.files import csv_bytes, json_bytes, parquet_bytes, table_bytes
from pipelines.runtime.publishing.folder import SCRATCH
from pipelines.runtime.storage import Folder


def listings(run: Run) -> list[str]:
    """The CSV files that grow with the book."""
    return [*unvalued(run), "expired", *(["policies"] if run.settings.report.policies_csv else [])]


def unvalued(run: Run) -> list[str]:
    """The listings of the rows that are set aside."""
    return ["rejected", *(["excluded"] if run.settings.policies.can_exclude else [])]


def listing_part(name: str, number: int, rows: pd.DataFrame) -> tuple[str, bytes]:
    """The name and contents of one part of a listing."""
    return _part_name(name, number), csv_bytes(rows, header=number == 0)


def _part_name(name: str, number: int) -> str:
    return f"{SCRATCH}/{name}-{number}.csv"


def policies_part(number: int) -> str:
    return f"policies.parquet/part-{number:08d}.parquet"


def partition_files(
    run: Run, number: int, policies: pd.DataFrame, others: Mapping[str, pd.DataFrame]
) -> dict[str, bytes | pa.Buffer]:
    """`others` are the rows that are not valued, by listing."""
    rows = {"policies": policies, **others}
    parts = dict(listing_part(name, number, rows[name]) for name in listings(run))
    return parts | {policies_part(number): parquet_bytes(policies)}


def write_figures(draft: Folder, figures: Figures, parts: Mapping[str, int]) -> None:
    """The listings, tables and summary. `parts` has the number of each listing's parts."""
    for name, count in parts.items():
        draft.join(f"{name}.csv", [_part_name(name, number) for number in range(count)])
    for name, table in figures.tables.items():
        draft.write(name, table_bytes(name, table))
    draft.write("summary.json", json_bytes(figures.summary))
