"""What a partition contributes to the loss distribution."""

from dataclasses import dataclass
from typing import Self

import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from pipelines.inputs.run import Run
from pipelines.readers.policies.ids import hash_ids
from schemas.errors import blamed_on
from valuation.arrays import Floats, Integers
from valuation.distribution.shortlist import SAMPLED_POLICIES, Shortlist, riskiest_rows
from valuation.engine import Book
from valuation.engine.cells import Cells, horizon_months
from valuation.engine.history import history_of


@dataclass(frozen=True)
class Risk:
    insurance_variance: float
    horizon: int
    """The last month in which a policy can pay."""
    largest: Shortlist
    sample: Shortlist
    most_listed: int

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.insurance_variance + other.insurance_variance,
            max(self.horizon, other.horizon),
            self.largest.merged(other.largest, self.most_listed),
            self.sample.merged(other.sample, SAMPLED_POLICIES),
            self.most_listed,
        )


def measure_risk(book: Book, ids: pd.Series, run: Run, cells: list[Cells], most_listed: int) -> Risk:
    horizon = horizon_months(cells, run.basis)
    with threadpool_limits(1), blamed_on("interest"):  # the products are too small to share out
        history = history_of(run.interest.model, horizon)
        variance, rows, ranks = riskiest_rows(book, cells, run.basis, history)
    draws = hash_ids(pa.chunked_array(pa.array(ids)).combine_chunks())

    def shortlist(rows: Integers, ranks: Floats) -> Shortlist:
        return Shortlist(book.take(rows), ids.iloc[rows].to_numpy(object), ranks, draws[rows])

    largest = Shortlist.best(ranks, draws[rows], most_listed)
    sampled = Shortlist.best(draws, draws, SAMPLED_POLICIES)
    return Risk(
        variance,
        horizon,
        shortlist(rows[largest], ranks[largest]),
        shortlist(sampled, draws[sampled].astype(float)),
        most_listed,
    )
