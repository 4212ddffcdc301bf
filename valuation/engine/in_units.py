"""Sharing a tape among policies that differ only in the amounts in which every payment is linear.

A cell has a row for each such amount, its *scale*, in which that one is 1 and the others are 0.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.model import Model
from valuation.engine.numbering import as_digit, coded, number_rows
from valuation.engine.program import kept_with_model
from valuation.engine.routes import Due
from valuation.formulas.linear import split
from valuation.formulas.nodes import ZERO, Node, column, summed
from valuation.lanes import LANES
from valuation.products.columns import TERMS_OF_COVER

_WORTH_SHARING = 0.8
"""The most rows for each policy."""


class Shared(NamedTuple):
    """Row r of each book is scale r % `width` of cell r // `width`."""

    books: list[Book]
    models: list[Model]
    policies: Integers
    """Cell by cell."""
    starts: Integers  # (cell + 1,): in `policies`
    scales: Floats  # (policy, scale)

    @property
    def width(self) -> int:
        return self.scales.shape[1]


class _InUnits(NamedTuple):
    model: Model
    scales: list[Node]
    keys: list[Node]


def share(sides: Sequence[tuple[Book, Basis]], product: int, *, surrender: bool, is_linear: bool) -> Shared:
    """For the same policies on several bases. Where too few are alike, each is a cell with the one scale 1.

    The models have their `surrender` values only if asked. `is_linear` is false if reserves are to be floored.
    """
    size, models = len(sides[0][0]), [basis.model(product) for _, basis in sides]
    if is_linear and size > 1:
        sides = [(_undated(book, basis, product), basis) for book, basis in sides]
        units = [_in_units(model, surrender) for model in models]
        scales: list[Floats] = []
        places = [
            [_place(values, scales) for values in basis.evaluate(each.scales, book)]
            for each, (book, basis) in zip(units, sides, strict=True)
        ]
        keys: list[Floats] = []
        for each, (book, basis) in zip(units, sides, strict=True):
            for values in basis.evaluate(each.keys, book):
                _place(values, keys)
        cells, examples = _number(keys, size)
        if 0 < len(scales) <= LANES and len(examples) * len(scales) <= _WORTH_SHARING * size:
            rows, scale = np.repeat(examples, len(scales)), np.tile(np.arange(len(scales)), len(examples))
            books = [
                book.take(rows).replace(**{_name(n): 1.0 * (scale == place) for n, place in enumerate(own)})
                for (book, _), own in zip(sides, places, strict=True)
            ]
            order, starts = np.argsort(cells, kind="stable"), np.append(0, np.cumsum(np.bincount(cells)))
            # A missing scale counts as 0: its unit amounts are missing wherever that matters.
            amounts = np.nan_to_num(np.column_stack(scales))
            return Shared(books, [each.model for each in units], order, starts, amounts)
    books = [book for book, _ in sides]
    return Shared(books, models, np.arange(size), np.arange(size + 1), np.ones((size, 1)))


def _undated(book: Book, basis: Basis, product: int) -> Book:
    columns = {name: book[name] for name in ("issue_month", *basis.model(product).columns)}
    return book.replace(issue_month=basis.issue_months(product, columns, len(book)))


def _place(values: Floats, known: list[Floats]) -> int:
    """Among `known`, to which they are added if they are new."""
    for place, each in enumerate(known):
        if all(np.array_equal(each[:most], values[:most], equal_nan=True) for most in (16, None)):
            return place
    known.append(values)
    return len(known) - 1


def _number(keys: list[Floats], size: int) -> tuple[Integers, Integers]:
    digits, alone = [], np.zeros(size, dtype=bool)
    for values in keys:
        if (digit := as_digit(values)) is None:
            digit = coded(values)
            alone |= digit.values == 0
        digits.append(digit)
    cells, examples = number_rows(digits, alone, size)
    return cells.astype(np.int64), examples.astype(np.int64)


def _name(number: int) -> str:
    return f"scale {number}"


@kept_with_model
def _in_units(model: Model, surrender: bool) -> _InUnits:
    """The model with a column in place of each scale, and all else that it reads of a policy."""
    values = [value if surrender else ZERO for value in model.surrender_values]
    amounts = [*(due.amount for state in model.states for due in state.dues), *values]
    splits = {amount: split(amount, TERMS_OF_COVER) for amount in amounts}
    scales = list(dict.fromkeys(scale for terms in splits.values() for scale in terms))

    def restated(amount: Node) -> Node:
        terms = splits.get(amount, {})
        return summed(column(_name(scales.index(scale))) * unit for scale, unit in terms.items())

    def paid(due: Due) -> Due:
        return due._replace(amount=restated(due.amount))

    found = copy.copy(model)
    found.programs, found.clocked = {}, model.clocked
    vars(found).pop("settled", None)
    found.surrender_values = [*map(restated, values)]
    found.states = [
        replace(
            state,
            at_start=[*map(paid, state.at_start)],
            at_maturity=[*map(paid, state.at_maturity)],
            routes=[route._replace(dues=tuple(map(paid, route.dues))) for route in state.routes],
            events=[(exposed, chance, paid(due)) for exposed, chance, due in state.events],
        )
        for state in model.states
    ]
    units = [unit for terms in splits.values() for unit in terms.values()]
    return _InUnits(found, scales, model.keys_of([*model.ingredients(amounts=False), *units]))
