"""Internal. Policies from a database, by way of a Parquet snapshot of a query's rows."""

from pipelines.readers.databases.snapshot import open_database, write_snapshot

__all__ = ["open_database", "write_snapshot"]
