"""SQLite, in which any column may hold values of any type."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
from adbc_driver_sqlite import StatementOptions, dbapi

from pipelines.readers.databases.database import Database, loose, with_parameter
from schemas.errors import MissingInputError

_BATCH_ROWS = 2**16
_WAIT_FOR_WRITER_MS = 10_000
_OUTAGE = re.compile(r"is locked|is busy|disk I/O|disk is full|out of memory")


class SQLite(Database):
    """Its `address` is a path."""

    @property
    def _subquery(self) -> str:
        return f"({with_parameter(self.query, '?1')}\n)"

    def _connect(self) -> Any:
        if not Path(self.address).is_file():
            raise MissingInputError(
                f"{self.address} does not exist. Check policies.database: a path after sqlite:/// starts from "
                "the run file's folder, and one after sqlite://// from the root."
            )
        return dbapi.connect(f"{Path(self.address).as_uri()}?mode=ro", autocommit=True)

    def _begin(self, cursor: Any) -> None:
        cursor.adbc_statement.set_options(**{StatementOptions.BATCH_ROWS.value: str(_BATCH_ROWS)})
        cursor.execute(f"pragma busy_timeout = {_WAIT_FOR_WRITER_MS}")
        cursor.execute("begin")

    def _run(self, cursor: Any, statement: str) -> pa.RecordBatchReader:
        is_dated = with_parameter(self.query, "") != with_parameter(self.query, "?")
        cursor.execute(statement, (self.valuation_date.isoformat(),) if is_dated else None)
        return cursor.fetch_record_batch()

    def _repeated(self, headings: list[str]) -> list[str]:
        """SQLite calls the second one "name:1"."""
        return [heading for heading in headings if f"{heading}:1".lower() in map(str.lower, headings)]

    def _columns(self, cursor: Any, names: list[str]) -> Iterator[list[pa.Array]]:
        # The driver takes a column's type from its first rows. It fails on a later value of another type, and
        # rounds numbers among text to seven digits. So each type gets a column, which a first row settles.
        parts = ", ".join(
            f"case typeof({name}) when 'integer' then {name} end, case typeof({name}) when 'real' then {name} end, "
            f"case typeof({name}) when 'text' then {name} when 'blob' then hex({name}) end"
            for name in names
        )
        first_row = ", ".join(["0, 0.0, ''"] * len(names))
        statement = (
            f"with extract_({', '.join(names)}) as {self._subquery} "
            f"select {first_row} union all select {parts} from extract_"
        )
        for number, batch in enumerate(self._run(cursor, statement)):
            columns = batch.slice(0 if number else 1).columns
            yield [loose([*columns[n : n + 2], _valid(columns[n + 2])]) for n in range(0, len(columns), 3)]

    def _is_outage(self, error: Exception, connection: Any) -> bool:
        return bool(_OUTAGE.search(str(error)))


def _valid(text: pa.Array) -> pa.Array:
    """SQLite stores whatever bytes it is given as text. Those that are not UTF-8 are spelt out."""
    try:
        text.validate(full=True)
    except pa.ArrowInvalid:
        values = text.view(pa.binary()).to_pylist()
        return pa.array(
            [None if each is None else each.decode(errors="backslashreplace") for each in values], text.type
        )
    return text
