"""A book's market value under a stress, on that stress's own paths."""

import numpy as np

from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.stress import Stress, surrender_values
from valuation.engine.values import present_values
from valuation.guarantees.paths import Estimate, Paths
from valuation.guarantees.values import MarketValues, market_values


def stressed_totals(
    book: Book, basis: Basis, stress: Stress, paths: Paths, base: MarketValues
) -> tuple[Estimate, float]:
    """The market value, and the time value within it. `only_increases` tests each policy's market value."""
    stressed = stress.apply(basis)
    reserves = present_values(book, stressed, stress.discount)[-1]
    found = market_values(book, stressed, stress.discount, paths, reserves, base.rounds)
    values, staying = found.market_value, np.ones(len(book))
    if stress.has_mass_lapse:
        staying -= stress.surrendering(book, basis)
        paid = book.count * surrender_values(book, basis)
        values = np.where(staying < 1, staying * values + (1 - staying) * paid, values)
    is_spared = stress.only_increases & (values < base.market_value)
    staying[is_spared] = 0
    spread = staying[found.rows] @ found.spread + is_spared[base.rows] @ base.spread
    total = Estimate(np.where(is_spared, base.market_value, values).sum(), spread)
    return total, float(staying @ found.time_value + is_spared @ base.time_value)
