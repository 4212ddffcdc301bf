"""What a partition contributes to the loss distribution."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from pipelines.readers.policies.ids import hash_ids
from valuation.arrays import Floats
from valuation.distribution.portfolio import SAMPLED_POLICIES, Shortlist
from valuation.engine import Basis, Book
from valuation.engine.cells import Cells, condensed, gather_cells
from valuation.engine.covariance import flow_covariance
from valuation.engine.layout import PRODUCT

_CROWDED = 3
"""A product with this many rows in its average cell has few enough cells for other partitions to share them."""
_LAST_CHUNK_ROWS = 20_000


@dataclass(frozen=True)
class Risk:
    covariance: Floats
    """Of the net outgo by month, apart from `waiting`."""
    waiting: Book
    """Crowded cells, condensed. Their covariance is costly, and is worked out once for all the partitions."""
    largest: Shortlist
    sample: Shortlist
    most_listed: int

    def __add__(self, other: Self) -> Self:
        return type(self)(
            _add_matrices(self.covariance, other.covariance),
            condensed(Book.join([self.waiting, other.waiting])),
            self.largest.merged(other.largest, self.most_listed),
            self.sample.merged(other.sample, SAMPLED_POLICIES),
            self.most_listed,
        )

    def whole_covariance(self, basis: Basis, threads: int) -> Floats:
        order = gather_cells(self.waiting, basis).order

        def of_chunk(first: int) -> Floats:
            chunk = self.waiting.take(order[first : first + _LAST_CHUNK_ROWS])
            return flow_covariance(gather_cells(chunk, basis), basis)[0]

        with ThreadPoolExecutor(threads) as pool:
            return reduce(
                _add_matrices, pool.map(of_chunk, range(0, len(order), _LAST_CHUNK_ROWS)), self.covariance
            )


def _add_matrices(first: Floats, second: Floats) -> Floats:
    shorter, longer = sorted((first, second), key=len)
    total = longer.copy()
    total[: len(shorter), : len(shorter)] += shorter
    return total


def measure_risk(book: Book, ids: pd.Series, basis: Basis, cells: Cells, most_listed: int) -> Risk:
    product, rows = cells.terms[PRODUCT], np.bincount(cells.of_policy, minlength=len(cells))
    waits = (np.bincount(product, rows) >= _CROWDED * np.bincount(product))[product] & (rows > 1)
    with threadpool_limits(1):  # the products are too small to share out
        covariance, stakes = flow_covariance(cells, basis, waits)
    waiting = condensed(replace(book.take(np.flatnonzero(waits[cells.of_policy])), group=0))
    draws = hash_ids(pa.chunked_array(pa.array(ids)).combine_chunks())

    def shortlist(ranks: Floats, size: int) -> Shortlist:
        rows = Shortlist.best(ranks, draws, size)
        return Shortlist(book.take(rows), ids.iloc[rows].to_numpy(object), ranks[rows], draws[rows])

    largest = shortlist(np.where(book.count > 0, -stakes, 0.0), most_listed)
    return Risk(covariance, waiting, largest, shortlist(draws.astype(float), SAMPLED_POLICIES), most_listed)
