"""A query's rows as a Parquet file, with each column in the plainest type that loses nothing."""

import os
import tempfile
from collections.abc import Callable
from contextlib import closing
from datetime import date
from itertools import chain
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.ipc
import pyarrow.parquet as pq

from pipelines.readers.databases.database import LOOSE, Database
from pipelines.readers.databases.postgresql import PostgreSQL
from pipelines.readers.databases.sqlite import SQLite
from pipelines.readers.tabular.columns import mixed
from schemas.errors import InputError, blamed_on
from schemas.settings.databases import FROM_ENVIRONMENT, SQLITE, check_database, shown_database
from schemas.settings.policies import PolicySettings

_EXACT_INTEGERS = 2**53


def open_database(settings: PolicySettings, valuation_date: date, locate: Callable[[str], str]) -> Database:
    """Nothing is connected to yet. `locate` says where a path in the run file leads."""
    url, query = settings.database or "", settings.query or ""
    if url.startswith(FROM_ENVIRONMENT):
        variable = url.removeprefix(FROM_ENVIRONMENT)
        with blamed_on(f"policies.database: the environment variable {variable}"):
            url = os.environ.get(variable, "").strip()
            if not url or url.startswith(FROM_ENVIRONMENT):
                raise InputError("it holds no URL. Set it to the database's.")
            check_database(url)
    if url.startswith(SQLITE):
        path = locate(url.removeprefix(SQLITE))
        return SQLite(path, path, query, valuation_date)
    return PostgreSQL(shown_database(url), url, query, valuation_date)


def write_snapshot(database: Database, sink: IO[bytes]) -> None:
    """The same rows give the same bytes. They wait in a temporary file until their types are known."""
    with tempfile.TemporaryFile() as spool, closing(database.batches()) as batches:
        first = next(batches)
        held: list[set[str]] = [set() for _ in first.columns]
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_stream(spool, first.schema, options=options) as waiting:
            for batch in chain([first], batches):
                waiting.write_batch(batch)
                for kinds, column in zip(held, batch.columns, strict=True):
                    kinds |= _kinds_in(column)

        def settled(batch: pa.RecordBatch) -> pa.RecordBatch:
            return pa.record_batch([*map(_settled, batch.columns, held)], batch.schema.names)

        spool.seek(0)
        with pq.ParquetWriter(sink, settled(first).schema) as writer:
            for batch in filter(len, pa.ipc.open_stream(spool)):
                writer.write_batch(settled(batch))


def _kinds_in(column: pa.Array) -> set[str]:
    if not pa.types.is_struct(column.type):
        return set()
    kinds = {kind for kind in LOOSE if column.field(kind).null_count < len(column)}
    return kinds | ({"long"} if pc.any(_is_long(column.field("integer"))).as_py() else set())


def _is_long(integers: pa.Array) -> pa.Array:
    return pc.or_(pc.greater(integers, _EXACT_INTEGERS), pc.less(integers, -_EXACT_INTEGERS))


def _settled(column: pa.Array, kinds: set[str]) -> pa.Array:
    if not pa.types.is_struct(column.type):
        return column
    integers, reals, text = column.flatten()
    if kinds <= {"text"}:
        return text
    if kinds <= {"integer", "long"}:
        return integers
    is_long = _is_long(integers)
    numbers = pc.coalesce(reals, pc.if_else(is_long, None, integers).cast(pa.float64()))
    if kinds <= {"integer", "real"}:
        return numbers
    return mixed(numbers, pc.coalesce(text, pc.if_else(is_long, integers, None).cast(text.type)))
