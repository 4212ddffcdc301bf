"""Why a policy has no value on a path: the ordinary search for a missing value, with the path as its basis."""

from dataclasses import replace

import numpy as np

from valuation.arrays import Floats
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.faults import Fault, projection_faults
from valuation.formulas.tables import KeyedTable

_TABLE = "growth_on_the_path"


class PathFault(ValueError):
    """`row` is the policy's in the book. `path` is from 0, or None for the forward path. An overflow has no `fault`."""

    def __init__(self, row: int, path: int | None, fault: Fault | None) -> None:
        super().__init__("A policy needs a value that is missing on one of the paths.")
        self.row, self.path, self.fault = row, path, fault


def trace_on_path(
    policy: Book, basis: Basis, product: int, discount: Floats, discounted_fund: Floats
) -> Fault | None:
    """For a book of one policy. The path's two series are by month."""
    with np.errstate(all="ignore"):
        growth = np.expm1(12 * np.diff(np.log(discounted_fund / discount)))
    if not (len(growth) and np.isfinite(growth).all()):
        return None
    definition = basis.products[product]
    tables = {**definition.tables, _TABLE: KeyedTable.by_year("t", 0, growth.tolist())}
    on_path = replace(definition, fund_growth=f"{_TABLE}(t)", tables=tables)

    def factors(times: Floats) -> Floats:
        return discount.take(np.rint(12 * times).astype(np.int64), mode="clip")

    return next(projection_faults(policy, replace(basis, products=[on_path]), 0, factors), None)
