"""Policies as columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

FIRST_ALIVE, SECOND_ALIVE = 1, 2
Column = Any
"""An array with an entry for each policy, or one number for them all."""


@dataclass(frozen=True)
class Book:
    """Valid policies. The kernels trust them: check ages with `Basis.covers` first.

    Terms are whole years. A `term` of 0 is for life, and a `premium_term` of -1 lasts as long as the cover
    or an annuity's deferment. `alive` adds `FIRST_ALIVE` and `SECOND_ALIVE`. `issue_year` matters only with
    mortality improvement. `decrement_tables` has a column for each of a product's further decrements.
    """

    issue_age: NDArray[Any]
    sum_assured: Column
    annual_premium: Column = 0.0
    duration_months: Column = 0
    term: Column = 0
    count: Column = 1.0
    product: Column = 0
    table: Column = 0
    premium_term: Column = -1
    premium_frequency: Column = 1
    deferment: Column = 0
    guarantee: Column = 0
    mortality_factor: Column = 1.0
    issue_year: Column = 0
    issue_age_2: Column = 0
    table_2: Column = 0
    mortality_factor_2: Column = 1.0
    alive: Column = FIRST_ALIVE + SECOND_ALIVE
    declared_bonus: Column = 0.0
    fund_value: Column = 0.0
    surrender_value: Column = np.nan
    group: Column = 0
    decrement_tables: Sequence[Column] = ()

    def __len__(self) -> int:
        return len(self.issue_age)

    def column(self, name: str) -> NDArray[Any]:
        """A field with an entry for each policy, read-only."""
        return np.broadcast_to(getattr(self, name), len(self))

    def take(self, rows: Any) -> Self:
        """The policies at these positions, or where this mask is true."""

        def pick(column: Column) -> Column:
            return column[rows] if np.ndim(column) else column

        picked = {name: pick(getattr(self, name)) for name in _COLUMNS}
        return replace(self, **picked, decrement_tables=[pick(column) for column in self.decrement_tables])

    @classmethod
    def join(cls, books: Sequence[Self]) -> Self:
        def joined(columns: Sequence[Column]) -> Column:
            if all(np.ndim(c) == 0 and np.array_equal(c, columns[0], equal_nan=True) for c in columns):
                return columns[0]
            return np.concatenate([np.broadcast_to(c, len(b)) for c, b in zip(columns, books, strict=True)])

        tables = zip(*(book.decrement_tables for book in books), strict=True)
        columns = {name: joined([getattr(book, name) for book in books]) for name in _COLUMNS}
        return cls(**columns, decrement_tables=[joined(column) for column in tables])


_COLUMNS = [field.name for field in fields(Book) if field.name != "decrement_tables"]
