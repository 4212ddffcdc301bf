"""PostgreSQL, whose driver is an extra."""

import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote, unquote

import adbc_driver_manager
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.readers.databases.database import Database, loose, with_parameter
from schemas.errors import InputError
from schemas.settings.databases import ServerAddress

# With a parameter in the query itself, the driver would fetch every row before it gave the first.
_SETTING = "makeham.valuation_date"
_AS_THEY_ARE = ("boolean", "smallint", "integer", "bigint", "double precision")
_DATES = ("date", "timestamp without time zone", "timestamp with time zone")
_DECIMALS = {"numeric": "{}::text", "real": "{}::text", "money": "{}::numeric::text"}
"""The driver would give money in cents, and a real's 0.1 as 0.10000000149."""
_FINITE_DATE = (
    "case when {0} > '9999-12-31' then '9999-12-31' when {0} < '0001-01-02' then '0001-01-02' else {0} end"
)
_OUTAGES = ("08", "40", "53", "55", "57", "58", "XX")
"""Classes of SQLSTATE: the connection, a conflict, resources, a lock, an operator, the system, and damage."""
_REFUSAL = re.compile(
    r"authentication|password|does not exist|pg_hba|permission denied|not permitted|invalid |URI"
)
_SECONDS_TO_CONNECT = 30


class PostgreSQL(Database):
    """Its `address` is a URL."""

    @property
    def _subquery(self) -> str:
        parameter = f"(current_setting('{_SETTING}')::date)"
        return f"(\n{with_parameter(self.query, parameter)}\n)"

    def _connect(self) -> Any:
        try:
            from adbc_driver_postgresql import dbapi
        except ImportError:
            raise InputError(
                "Reading from PostgreSQL needs its driver. Install makeham[postgresql]."
            ) from None
        server = ServerAddress.of(self.address)
        # Escaped afresh, or a password's own @ or / would make the rest of it a host, to be looked up and quoted.
        user = ":".join(_escaped(each) for each in (server.user, server.password) if each is not None)
        options = {
            "connect_timeout": str(_SECONDS_TO_CONNECT),
            "application_name": "makeham",
        } | server.options
        options["client_encoding"] = "UTF8"
        query = "&".join(f"{key}={_escaped(value)}" for key, value in options.items())
        return dbapi.connect(f"postgresql://{user}{'@' * bool(user)}{server.place}?{query}", autocommit=True)

    def _begin(self, cursor: Any) -> None:
        for statement in (
            "begin isolation level repeatable read read only",
            "set local extra_float_digits = 1",
        ):
            cursor.execute(statement)
        cursor.execute(f"select set_config('{_SETTING}', $1, true)", (self.valuation_date.isoformat(),))
        cursor.fetchall()

    def _run(self, cursor: Any, statement: str) -> pa.RecordBatchReader:
        cursor.execute(statement)
        return pa.RecordBatchReader.from_stream(cursor.fetch_arrow_table())

    def _columns(self, cursor: Any, names: list[str]) -> Iterator[list[pa.Array]]:
        alias = f"extract_({', '.join(names)})"
        # Through coalesce, a domain shows its base type.
        asked = ", ".join(f"pg_typeof(coalesce({name}, null))::text as {name}" for name in names)
        no_rows = f"(select * from {self._subquery} as extract_ limit 0)"
        cursor.execute(f"select {asked} from (select) as one left join {no_rows} as {alias} on true")
        types = cursor.fetchall()[0]
        casts = ", ".join(
            f"{_cast(kind).format(name)} as {name}" for name, kind in zip(names, types, strict=True)
        )
        cursor.execute(f"select {casts} from {self._subquery} as {alias}")
        for batch in cursor.fetch_record_batch():
            columns = zip(batch.columns, types, strict=True)
            yield [_numbers(column) if kind in _DECIMALS else column for column, kind in columns]

    def _without_secrets(self, message: str) -> str:
        server = ServerAddress.of(self.address)
        secrets = [server.password, *(value for key, value in server.options.items() if "password" in key)]
        for secret in filter(None, secrets):
            for form in (secret, _escaped(secret)):
                message = re.sub(rf"(?<!\w){re.escape(form)}(?!\w)", "***", message)
        return message

    def _is_outage(self, error: Exception, connection: Any) -> bool:
        if connection is None:
            return not _REFUSAL.search(str(error))
        if state := getattr(error, "sqlstate", None):
            return state.startswith(_OUTAGES)
        try:
            with connection.cursor() as cursor:
                cursor.execute("rollback")
        except adbc_driver_manager.Error:
            return True
        return False


def _escaped(text: str) -> str:
    return quote(unquote(text, errors="surrogateescape"), safe="", errors="surrogateescape")


def _cast(kind: str) -> str:
    return (
        "{}" if kind in _AS_THEY_ARE else _FINITE_DATE if kind in _DATES else _DECIMALS.get(kind, "{}::text")
    )


def _numbers(text: pa.Array) -> pa.Array:
    """Whole numbers stay exact, since they may be ids. NaN stays text, so that it is not taken for a blank."""
    text, nothing = pc.replace_substring_regex(text, r"\.0*$", ""), pa.scalar(None, text.type)
    is_integer = pc.match_substring_regex(text, r"^-?\d{1,18}$")
    is_real = pc.match_substring_regex(text, r"\d[.e]")
    return loose(
        [
            pc.if_else(is_integer, text, nothing).cast(pa.int64()),
            pc.if_else(is_real, text, nothing).cast(pa.float64()),
            pc.if_else(pc.or_(is_integer, is_real), nothing, text),
        ]
    )
