"""What a partition contributes to the loss distribution."""

from dataclasses import dataclass
from typing import Self

import pyarrow as pa
from threadpoolctl import threadpool_limits

from pipelines.inputs.run import Run
from pipelines.jobs.value.findings import Portion
from pipelines.readers.policies.ids import hash_ids
from schemas.errors import blamed_on
from valuation.distribution.shortlist import Shortlist
from valuation.engine.cells import horizon_months
from valuation.engine.history import history_of
from valuation.engine.spread import Spread


@dataclass(frozen=True)
class Risk:
    horizon: int
    """The last month in which a policy can pay."""
    shortlist: Shortlist

    def __add__(self, other: Self) -> Self:
        return type(self)(max(self.horizon, other.horizon), self.shortlist + other.shortlist)


def measure_risk(portion: Portion, run: Run) -> Risk:
    book, ids, cells = portion.book, portion.ids, portion.base.cells
    horizon = horizon_months(cells, run.basis)
    with threadpool_limits(1), blamed_on("interest"):  # the products are too small to share out
        history = history_of(run.interest.model, horizon)
    draws = hash_ids(pa.chunked_array(pa.array(ids)).combine_chunks())
    return Risk(horizon, Shortlist.of(book, ids, draws, Spread(cells, run.basis, history)))
