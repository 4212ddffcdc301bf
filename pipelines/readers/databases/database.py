"""What the drivers share: the query, its parameter, and whose fault a failure is."""

import re
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import adbc_driver_manager
import pyarrow as pa

from pipelines.runtime.faults import RunError
from schemas.errors import InputError, MissingInputError

LOOSE = ("integer", "real", "text")
"""The fields of a column whose type is known only when all of it is read. Each value is in one of them."""

_TOKENS = re.compile(
    r"""\b[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|`[^`]*`|--[^\n]*|/\*.*?\*/|(?<![\w$])(\$\w*\$).*?\1"""
    r"|::|(?P<parameter>:valuation_date\b)|(?P<end>;(?:\s|;|--[^\n]*(?:\n|\Z)|/\*(?:(?!\*/).)*\*/)*\Z)",
    re.DOTALL,
)
_FAILURES = (adbc_driver_manager.Error, OSError, pa.ArrowException)


def with_parameter(query: str, parameter: str) -> str:
    """`parameter` for each :valuation_date outside quotes and comments, and no closing semicolon."""
    return _TOKENS.sub(
        lambda found: parameter if found["parameter"] else "" if found["end"] else found[0], query
    )


def loose(parts: Sequence[pa.Array]) -> pa.Array:
    return pa.StructArray.from_arrays(parts, LOOSE)


@dataclass(frozen=True)
class Database(ABC):
    name: str
    """For messages and results, with no credentials."""
    address: str = field(repr=False)
    query: str
    valuation_date: date

    def batches(self) -> Generator[pa.RecordBatch, None, None]:
        """The query's rows, from one read-only transaction. There is at least one."""
        count = 0
        with self._cursor() as cursor:
            headings = self._run(cursor, f"select * from {self._subquery} as extract_ limit 0").schema.names
            for heading in self._repeated(headings):
                raise InputError(f'policies.query gives two columns named "{heading}". Rename one, with AS.')
            for columns in self._columns(cursor, [f"c{number}" for number in range(len(headings))]):
                count += len(columns[0])
                yield pa.record_batch(columns, headings)
        if not count:
            raise self._no_rows()

    def check_has_rows(self) -> None:
        with self._cursor() as cursor:
            count = len(self._run(cursor, f"select 1 from {self._subquery} as extract_ limit 1").read_all())
        if not count:
            raise self._no_rows()

    def _no_rows(self) -> MissingInputError:
        return MissingInputError(
            f"policies.query finds no rows in {self.name} for {self.valuation_date}. "
            "Check the query, and that the extract has been loaded."
        )

    @contextmanager
    def _cursor(self) -> Iterator[Any]:
        connection = cursor = None
        try:
            connection = self._connect()
            cursor = connection.cursor()
            self._begin(cursor)
            yield cursor
            # A stream that was cut off must not pass for one that ended.
            cursor.execute("commit")
        except _FAILURES as error:
            said = self._without_secrets(str(error)).strip()
            if self._is_outage(error, connection):
                raise RunError(
                    f"The database {self.name} failed: {said}\nCheck that it is up, then run again."
                ) from None
            remedy = "policies.query, which must be one SELECT" if connection else "policies.database"
            raise InputError(f"The database {self.name} says: {said}\nCheck {remedy}.") from None
        finally:
            for each in filter(None, (cursor, connection)):
                with suppress(*_FAILURES):
                    each.close()

    def _repeated(self, headings: list[str]) -> list[str]:
        return [heading for heading in headings if headings.count(heading) > 1]

    def _without_secrets(self, message: str) -> str:
        return message

    @property
    @abstractmethod
    def _subquery(self) -> str:
        """The user's query, in brackets."""

    @abstractmethod
    def _connect(self) -> Any: ...

    @abstractmethod
    def _begin(self, cursor: Any) -> None: ...

    @abstractmethod
    def _run(self, cursor: Any, statement: str) -> pa.RecordBatchReader:
        """A statement that holds the `_subquery`."""

    @abstractmethod
    def _columns(self, cursor: Any, names: list[str]) -> Iterator[list[pa.Array]]:
        """The rows, a batch at a time. `names` are plain ones, by which to call the columns."""

    @abstractmethod
    def _is_outage(self, error: Exception, connection: Any) -> bool:
        """Whether the same run might work later. There is no `connection` if making it failed."""
