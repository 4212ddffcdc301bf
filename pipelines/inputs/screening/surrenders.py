"""Holding the extract's surrender values against the products' own."""

from collections.abc import Iterator

import numpy as np

from pipelines.inputs.run import Run
from valuation.arrays import Flags
from valuation.engine.basis import values_today
from valuation.engine.book import Book

_UNMATCHED = (
    "a surrender_value over twice the product's own, which the capital of later years and a sum at risk "
    "take instead: give the product its surrender values"
)


def unmatched_surrender_values(book: Book, is_valued: Flags, run: Run) -> Iterator[tuple[str, Flags]]:
    """The column is for the valuation date alone."""
    treaties = run.settings.reinsurance.values()
    if not (run.settings.capital or any(treaty.sum_at_risk is True for treaty in treaties)):
        return
    stated = np.flatnonzero(is_valued & (book.surrender_value > 0) & (book.duration_months >= 0))
    part, is_unmatched = book.take(stated), np.zeros(len(book), dtype=bool)
    is_unmatched[stated] = part.surrender_value > 2 * values_today(part, run.basis, "surrender_value")
    yield _UNMATCHED, is_unmatched
