"""A rough size for the most that one policy has at stake, by which to choose those worth simulating."""

from functools import partial
from typing import Any

import numpy as np

from valuation.arrays import Floats
from valuation.engine.basis import Basis
from valuation.engine.cells import Cells
from valuation.engine.model import Due, Measure, Model
from valuation.engine.program import kept_with_model
from valuation.engine.streams import Stream, cash_streams
from valuation.engine.values import unit_values
from valuation.formulas.nodes import DISCOUNT, ZERO, Node

_MONTHS_IN_A_CLAIM = 60


def _squared(unit: Measure, due: Due) -> Node:
    return found if (found := unit(due)) is ZERO else found * found


@kept_with_model
def _streams(model: Model) -> list[Stream]:
    """For each payment: its value, and that of its square. A waiver's risk is all in its premiums."""
    paid = cash_streams(model)
    squares = [
        s._replace(unit=partial(_squared, s.unit), weight=s.weight * s.weight * DISCOUNT) for s in paid
    ]
    return [stream._replace(value=index) for index, stream in enumerate(paid + squares)]


def stakes(cells: list[Cells], basis: Basis, discount: Floats) -> Floats:
    """For one of each row's policies: the larger of its payments' value and its typical discounted claim."""
    found = np.zeros(sum(len(part.of_policy) for part in cells))
    for part in cells:
        definition, streams = basis.products[part.product], _streams(basis.model(part.product))
        units, half = np.abs(unit_values(part, basis, discount, _streams)), len(streams) // 2
        sizes = np.zeros((len(part.amounts), len(units)))
        for index, stream in enumerate(streams[:half]):
            payment, value = definition.payments[stream.name], units[:, index]
            claim = units[:, half + index] / np.where(value > 0, value, np.inf)
            runs_on = not (payment.on or payment.timing == "maturity" or payment.is_in(definition.states[0]))
            sizes[stream.scale] = np.maximum.reduce(
                [sizes[stream.scale], value, claim * (_MONTHS_IN_A_CLAIM if runs_on else 1)]
            )
        scales: list[Any] = [*map(np.abs, part.amounts[1:]), 1.0]
        used = (size[part.of_policy] * scale for size, scale in zip(sizes, scales, strict=True) if size.any())
        found[slice(None) if part.rows is None else part.rows] = sum(used)
    # To a few digits, so that the ranking does not hang on how the book was cut into partitions.
    return found.astype(np.float32).astype(float)
