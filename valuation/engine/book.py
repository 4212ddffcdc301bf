"""Policies as columns."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from valuation.products.columns import ALIVE, LIFE_STATUSES, NUMBER_DEFAULTS

Column = Any
"""An array with an entry for each policy, or one number for them all."""

_DEFAULTS = {
    **NUMBER_DEFAULTS,
    **dict.fromkeys(("product", "group", "table", "table_2", "issue_month"), 0),
    **dict.fromkeys(LIFE_STATUSES, ALIVE),
}


class Book:
    """Numbers for each policy, by the names in `valuation.products.columns`. NaN is a blank.

    `product` and the tables are positions in a basis. `issue_month` is 12 × year + month − 1, and matters only
    to improvement and the calendar. `state` and `clock`, where given, stand for the product's opening ones.
    """

    def __init__(self, issue_age: NDArray[Any], **columns: Column) -> None:
        self.columns: dict[str, Column] = {"issue_age": issue_age} | columns

    def __len__(self) -> int:
        return len(self.columns["issue_age"])

    def __getitem__(self, name: str) -> Column:
        return self.columns.get(name, _DEFAULTS.get(name, np.nan))

    def __getattr__(self, name: str) -> Column:
        if name not in _DEFAULTS:
            raise AttributeError(name)
        return self[name]

    def column(self, name: str) -> NDArray[Any]:
        """With an entry for each policy, read-only."""
        return np.broadcast_to(self[name], len(self))

    def replace(self, **columns: Column) -> Self:
        return type(self)(**self.columns | columns)

    def take(self, rows: Any) -> Self:
        """The policies at these positions, or where this mask is true."""
        return type(self)(
            **{name: each[rows] if np.ndim(each) else each for name, each in self.columns.items()}
        )

    @classmethod
    def join(cls, books: Sequence[Self]) -> Self:
        names = dict.fromkeys(name for book in books for name in book.columns)
        return cls(**{name: np.concatenate([book.column(name) for book in books]) for name in names})
