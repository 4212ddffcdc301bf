"""Unit and non-unit reserves."""

import numpy as np

from valuation.arrays import Floats
from valuation.compiled import kernel
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import Cells
from valuation.engine.chain import ChainScratch, fill_chain, fill_reserves, new_chain_scratch, take_out_units
from valuation.engine.layout import ANNUAL_PREMIUM, MONTHS, PRODUCT, Packed, Terms
from valuation.engine.values import Discount, monthly_discount


def unit_linked_reserves(book: Book, basis: Basis, cells: Cells, discount: Discount) -> dict[str, Floats]:
    """For each policy, with its count: its units, and the reserve that zeroises its negative non-unit flows.

    Both are 0 for other products. Guarantees are valued on the one growth path, without their time value.
    """
    linked = np.array([product.is_unit_linked for product in basis.products])[book.column("product")]
    zeroised, factors = np.zeros(len(cells)), monthly_discount(discount, cells, basis)
    scratch = new_chain_scratch(basis.packed)
    _zeroise(basis.packed, cells.terms, cells.figures, factors, scratch, np.zeros((1, MONTHS)), zeroised)
    return {
        "unit_reserve": book.count * np.where(linked, book.fund_value, 0.0),
        "non_unit_reserve": book.count * zeroised[cells.of_policy],
    }


@kernel
def _zeroise(
    packed: Packed,
    terms: Terms,
    figures: Floats,
    discount: Floats,
    scratch: ChainScratch,
    reserves: Floats,
    zeroised: Floats,
) -> None:
    for cell in range(terms.shape[1]):
        if packed.products[terms[PRODUCT, cell]].unit_linked:
            amounts = (1.0, 1.0, figures[ANNUAL_PREMIUM, cell])
            months, states = fill_chain(packed, terms, figures, cell, amounts, scratch)
            take_out_units(packed, terms, cell, months, scratch)
            fill_reserves(scratch.chain, months, states, discount, 0.0, reserves)
            zeroised[cell] = reserves[0, 0]
