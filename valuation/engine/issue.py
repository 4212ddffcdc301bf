"""Policies as they stood when they were about to be issued."""

from collections.abc import Mapping

import numpy as np

from valuation.arrays import Flags
from valuation.engine.basis import Basis, parts_of
from valuation.engine.book import Book
from valuation.engine.model import Model
from valuation.formulas.nodes import Node, columns_read
from valuation.formulas.syntax import Formula
from valuation.products.columns import AS_EITHER, AS_NUMBER, AS_TEXT, TERMS_OF_COVER, heading_of, is_balance
from valuation.products.scope import OPENING


def column_nodes(model: Model, key: str) -> dict[str, Node]:
    """The formulas of `at_issue` or `priced_with`, for each of a book's columns that they replace."""
    formulas: Mapping[str, Formula] = getattr(model.definition, key)
    return {
        name: model.scope.node(f"{key}.{heading}", formulas[heading], OPENING, _reading(name))
        for name in dict.fromkeys([*model.columns, *model.carried])
        if (heading := heading_of(name) or "") in formulas
    }


def _reading(name: str) -> str:
    return next((reading for reading in (AS_TEXT, AS_EITHER) if name.startswith(reading)), AS_NUMBER)


def unknown_at_issue(model: Model) -> list[str]:
    """The columns that open an account, and whose value at issue the definition does not give."""
    openings = [opening for function, opening in model.scope.openings.values() if function == "previous"]
    headings = (heading_of(name) or "" for name in columns_read(openings) if is_balance(name))
    return [heading for heading in headings if heading not in model.definition.at_issue]


def is_known_at_issue(book: Book, basis: Basis) -> Flags:
    known = np.ones(len(book), dtype=bool)
    for product, rows, part in parts_of(book):
        if unknown_at_issue(basis.model(product)):
            known[rows] = part.column("duration_months") <= 0
    return known


def restated(book: Book, basis: Basis, key: str) -> Book:
    """With the columns that each product's `at_issue` or `priced_with` gives."""
    columns: dict[str, np.ndarray] = {}
    for product, rows, part in parts_of(book):
        replaced = column_nodes(basis.model(product), key)
        for name, values in zip(replaced, basis.evaluate(list(replaced.values()), part), strict=True):
            if name not in columns:
                columns[name] = book.column(name).astype(float)
            columns[name][rows] = values
    return book.replace(**columns)


def as_new(book: Book, basis: Basis) -> Book:
    """A policy starts in its first state, unless its `opening_state` can be worked out for the day of issue."""
    states = np.full(len(basis.products), np.nan)
    for product in np.unique(book.product).tolist():
        model = basis.model(product)
        read = {heading_of(name) for name in columns_read([model.opening_state, model.opening_clock])} - {
            None
        }
        if not read <= {*TERMS_OF_COVER, *model.definition.at_issue}:
            states[product] = 0
    state = np.nan if np.isnan(states).all() else states[book.product]
    return restated(book, basis, "at_issue").replace(
        duration_months=0, surrender_value=np.nan, state=state, clock=0
    )
