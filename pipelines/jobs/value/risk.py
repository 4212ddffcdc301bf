"""What a partition contributes to the loss distribution."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from pipelines.inputs.run import Run
from pipelines.readers.policies.ids import hash_ids
from schemas.errors import blamed_on
from valuation.arrays import Floats
from valuation.distribution.portfolio import SAMPLED_POLICIES, Shortlist
from valuation.engine import Book
from valuation.engine.cells import Cells, horizon_months
from valuation.engine.history import history_of
from valuation.engine.stakes import stakes
from valuation.engine.variance import Spread, measure_spread


@dataclass(frozen=True)
class Risk:
    spread: Spread
    horizon: int
    """The last month in which a policy can pay."""
    largest: Shortlist
    sample: Shortlist
    most_listed: int

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.spread + other.spread,
            max(self.horizon, other.horizon),
            self.largest.merged(other.largest, self.most_listed),
            self.sample.merged(other.sample, SAMPLED_POLICIES),
            self.most_listed,
        )


def measure_risk(book: Book, ids: pd.Series, run: Run, cells: list[Cells], most_listed: int) -> Risk:
    horizon = horizon_months(cells, run.basis)
    with threadpool_limits(1), blamed_on("interest"):  # the products are too small to share out
        history = history_of(run.interest.model, horizon)
        spread = measure_spread(cells, run.basis, history)
    draws = hash_ids(pa.chunked_array(pa.array(ids)).combine_chunks())

    def shortlist(ranks: Floats, size: int) -> Shortlist:
        rows = Shortlist.best(ranks, draws, size)
        return Shortlist(book.take(rows), ids.iloc[rows].to_numpy(object), ranks[rows], draws[rows])

    largest = shortlist(
        np.where(book.count > 0, -stakes(cells, run.basis, history.discount), 0.0), most_listed
    )
    return Risk(spread, horizon, largest, shortlist(draws.astype(float), SAMPLED_POLICIES), most_listed)
