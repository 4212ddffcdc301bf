"""What a partition contributes to the loss distribution."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from pipelines.readers.policies.ids import hash_ids
from valuation.arrays import Floats
from valuation.distribution.portfolio import SAMPLED_POLICIES, Shortlist
from valuation.engine import Basis, Book
from valuation.engine.cells import Cells
from valuation.engine.covariance import flow_covariance


@dataclass(frozen=True)
class Risk:
    covariance: Floats
    """Of the net outgo, by month."""
    largest: Shortlist
    sample: Shortlist
    most_listed: int

    def __add__(self, other: Self) -> Self:
        shorter, longer = sorted((self.covariance, other.covariance), key=len)
        covariance = longer.copy()
        covariance[: len(shorter), : len(shorter)] += shorter
        largest = self.largest.merged(other.largest, self.most_listed)
        return type(self)(
            covariance, largest, self.sample.merged(other.sample, SAMPLED_POLICIES), self.most_listed
        )


def measure_risk(book: Book, ids: pd.Series, basis: Basis, cells: Cells, most_listed: int) -> Risk:
    covariance, stakes = flow_covariance(cells, basis)
    draws = hash_ids(pa.chunked_array(pa.array(ids)).combine_chunks())

    def shortlist(ranks: Floats, size: int) -> Shortlist:
        rows = Shortlist.best(ranks, draws, size)
        return Shortlist(book.take(rows), ids.iloc[rows].to_numpy(object), ranks[rows], draws[rows])

    largest = shortlist(np.where(book.count > 0, -stakes, 0.0), most_listed)
    return Risk(covariance, largest, shortlist(draws.astype(float), SAMPLED_POLICIES), most_listed)
