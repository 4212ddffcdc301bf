"""Internal. The one projection engine: definitions and tables in, present values and cash flows out."""

from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.values import value_book

__all__ = ["Basis", "Book", "value_book"]
