"""Policies that come from a database. The query runs once, and every stage reads the snapshot of its rows."""

from datetime import UTC, datetime

from pipelines.inputs.run import Run
from pipelines.inputs.run_file import Snapshot
from pipelines.readers.databases import open_database, write_snapshot
from pipelines.readers.databases.database import Database
from pipelines.runtime.storage import Folder

NAMES = {1: ("snapshot.parquet",), 2: ("snapshot_opening.parquet", "snapshot_closing.parquet")}
"""By the number of runs in a job."""


def database_of(run: Run) -> Database:
    return open_database(run.settings.policies, run.settings.valuation_date, run.file.locate)


def take_snapshot(run: Run, folder: Folder, name: str) -> None:
    database, now = database_of(run), datetime.now(UTC)
    with folder.open(name, "wb") as sink:
        write_snapshot(database, sink)
    note = f"the rows of policies.query in {database.name}, on {now:%Y-%m-%d at %H:%M:%S} UTC"
    run.file.snapshot = Snapshot(folder, name, note)


def keep_snapshot(run: Run, draft: Folder) -> None:
    """Move it among the results, once nothing more will read it."""
    if snapshot := run.file.snapshot:
        snapshot.folder.move(snapshot.name, draft)
