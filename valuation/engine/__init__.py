"""Internal. The one projection engine: products and tables in, present values and cash flows out."""

from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.product import Bonuses, Decrement, Expenses, Fund, Product
from valuation.engine.values import value_book

__all__ = ["Basis", "Bonuses", "Book", "Decrement", "Expenses", "Fund", "Product", "value_book"]
