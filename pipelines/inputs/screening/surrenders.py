"""Surrender values that are doubtful today, or missing later."""

from collections.abc import Iterable, Iterator

import numpy as np

from pipelines.inputs.run import Run
from valuation.arrays import Flags
from valuation.engine.basis import Basis, values_today
from valuation.engine.book import Book
from valuation.engine.faults import surrender_faults
from valuation.engine.values import Discount
from valuation.products.columns import heading_of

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


def missing_surrender_value(
    book: Book, row: int, basis: Basis, discount: Discount, codes: Iterable[str]
) -> str | None:
    """Where the policy first lacks one, as the rest of a sentence about it."""
    policy = book.take(np.array([row]))
    product = int(policy.column("product")[0])
    for fault in surrender_faults(policy, basis, product, discount):
        when = "" if fault.times is None else f" at t = {fault.times[0]}"
        why = (
            f"{heading_of(fault.subject) or fault.subject} is blank"
            if fault.cause == "blank"
            else "a value is missing"
        )
        needed = f", and {fault.needed_by} needs it" * (fault.needed_by != fault.place)
        return (
            f"has no surrender value{when}: {why} in products.{list(codes)[product]}.{fault.place}{needed}. "
            "Give the formula a value in every month and state that the policy can reach."
        )
    return None
