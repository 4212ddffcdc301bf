"""Unit and non-unit reserves."""

import numpy as np

from valuation.arrays import Floats
from valuation.engine.basis import Basis, parts_of
from valuation.engine.book import Book
from valuation.engine.recorder import Recorder
from valuation.engine.routes import Due, outgo
from valuation.engine.values import Discount
from valuation.formulas.nodes import Node


def non_unit_outgo(due: Due) -> Node:
    """Units bought are outgo, and units released are income."""
    return due.amount * due.weight if due.payment.kind == "units" else outgo(due)


def unit_linked_reserves(book: Book, basis: Basis, discount: Discount) -> dict[str, Floats]:
    """For each policy, with its count: its units, and the reserve that zeroises its negative non-unit flows.

    Both are 0 for other products. Guarantees are valued on the one growth path, without their time value.
    """
    units, zeroised = np.zeros((2, len(book)))
    linked = np.flatnonzero(
        np.array([each.unit_fund is not None for each in basis.products])[book.column("product")]
    )
    for product, rows, part in parts_of(book.take(linked)):
        found = np.zeros(len(part))
        recorder = Recorder(part, basis, product, discount, non_unit_outgo, detail="reserves")
        for tape in recorder.tapes(keep=0, least=0.0):
            tape.put(found, tape.at(tape.chains.reserves, tape.first_nodes))
        units[linked[rows]] = basis.evaluate([basis.model(product).today["unit_fund"]], part)[0]
        zeroised[linked[rows]] = found
    return {"unit_reserve": book.count * units, "non_unit_reserve": book.count * zeroised}
