"""The products and tables on which a book is projected. Interest is no part of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.engine.book import Book, Column
from valuation.engine.model import Model
from valuation.engine.program import kept_with_model
from valuation.engine.variation import Variation
from valuation.formulas.evaluation import Evaluator
from valuation.formulas.nodes import POLICY, Node, column, in_order
from valuation.mortality.basis import MortalityBasis
from valuation.mortality.packed import PackedTables
from valuation.products.definition import Definition
from valuation.products.scope import Calendar, Scope

FractionalAges = Literal["udd", "constant_force"]


@dataclass(frozen=True)
class Basis:
    """A book's `product` and table columns are positions in `products` and `tables`."""

    products: Sequence[Definition]
    tables: Sequence[MortalityBasis]
    fractional_ages: FractionalAges = "udd"
    calendar: Calendar = field(default_factory=Calendar)
    stress: Mapping[str, float] = field(default_factory=dict)
    """Any of `variation.STRESS_DEFAULTS`."""
    economies: Mapping[int, tuple[Definition, Calendar]] = field(default_factory=dict)
    """For a product, another whose fund growth and `economic` formulas it is to have."""
    variation: Variation = field(default_factory=Variation)
    _packed: list[PackedTables] = field(default_factory=list, repr=False, compare=False)
    _models: dict[Any, Model] = field(default_factory=dict, repr=False, compare=False)
    """Both are shared with copies, such as a stressed one."""

    def __getstate__(self) -> dict[str, Any]:
        # Workers rebuild these, which are far larger than what they come from.
        return self.__dict__ | {"_packed": [], "_models": {}}

    @property
    def lives(self) -> PackedTables:
        if not (self._packed and self._packed[0].tables is self.tables):
            self._packed[:] = [PackedTables(self.tables)]
        return self._packed[0]

    def model(self, product: int) -> Model:
        definition, economy = self.products[product], self.economies.get(product)
        key = (definition, self.fractional_ages, self.calendar, economy, self.variation)
        if key not in self._models:
            scope = Scope(definition, self.calendar, Scope(*economy) if economy else None)
            self._models.setdefault(
                key, Model(scope, self.fractional_ages == "constant_force", self.variation)
            )
        return self._models[key]

    def rolled(self, months: int) -> "Basis":
        """For a valuation some months on: expenses have inflated, and whatever reads `t` is further along."""
        return replace(self, calendar=replace(self.calendar, elapsed=self.calendar.elapsed + months))

    def from_issue(self) -> "Basis":
        """With `t`, inflation and interest starting at each policy's issue."""
        return replace(self, calendar=replace(self.calendar, from_issue=True))

    def evaluate(self, roots: Sequence[Node], book: Book) -> Floats:
        """Nodes that read only the policy, shaped (root, policy)."""
        evaluator = Evaluator(roots, self.lives.flat)
        return evaluator({node: book[node.detail] for node in evaluator.inputs}, len(book))

    def issue_months(self, product: int, columns: Mapping[str, Column], size: int) -> Column:
        """The `issue_month` of one product's policies, made as coarse as changes no figure, so that more are alike."""
        given, tables = columns["issue_month"], _dated_tables(self.model(product))
        if not np.ndim(given) or tables is None:
            return given
        improved = [place for place, table in enumerate(self.tables) if table.base_years]
        if not any(node.reads & ~POLICY for node in tables):
            evaluator = Evaluator(tables, self.lives.flat)
            if all(node.detail in columns for node in evaluator.inputs):
                used = evaluator({node: columns[node.detail] for node in evaluator.inputs}, size)
                if not any((used == place).any() for place in improved):
                    return 0
        return given - given % 12


@kept_with_model
def _dated_tables(model: Model) -> list[Node] | None:
    """Which life tables the model looks up; or None if it reads the calendar for more than their improvement."""
    rates = [node for node in in_order(model.roots) if node.op == "life_rate"]
    years = {node.args[3] for node in rates}
    if column("issue_month") in in_order(model.roots, years.__contains__):
        return None
    return list(dict.fromkeys(node.args[0] for node in rates))


def by_product(book: Book) -> Iterator[tuple[int, Integers | None]]:
    """Each product that the book has, and its rows: None if that is all of them."""
    codes = np.ravel(book.product)
    if len(book) and codes.min() == codes.max():
        yield int(codes[0]), None
    elif len(book):
        for code in np.flatnonzero(np.bincount(codes)).tolist():
            yield code, np.flatnonzero(codes == code)


def parts_of(book: Book) -> Iterator[tuple[int, Integers | slice, Book]]:
    """Each product that the book has, its rows, and those rows as a book."""
    for product, rows in by_product(book):
        yield (product, slice(None), book) if rows is None else (product, rows, book.take(rows))


def values_today(book: Book, basis: Basis, name: str) -> Floats:
    """One of `Model.today`, for one of each policy at the valuation date."""
    values = np.zeros(len(book))
    for product, rows, part in parts_of(book):
        values[rows] = basis.evaluate([basis.model(product).today[name]], part)[0]
    return values
