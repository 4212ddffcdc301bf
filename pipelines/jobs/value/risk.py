"""What a partition contributes to the loss distribution."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
from threadpoolctl import threadpool_limits

from pipelines.inputs.run import Run
from pipelines.jobs.value.findings import Portion
from pipelines.jobs.value.groups import MOST_DETAILED_GROUPS, add_by_time, add_totals
from pipelines.readers.policies.ids import hash_ids
from schemas.errors import blamed_on
from valuation.arrays import Floats
from valuation.distribution.exposures import Exposures, probe, refuse_missing
from valuation.distribution.shortlist import Names, Shortlist
from valuation.engine.cells import horizon_months
from valuation.engine.history import history_of
from valuation.engine.spread import Spread
from valuation.interest.model import at_expected_discount

VARIANCE, FIXED_VARIANCE = "variance", "variance at expected discount"


@dataclass(frozen=True)
class Risk:
    horizon: int
    """The last month in which a policy can pay."""
    shortlist: Shortlist
    exposures: Exposures | None
    """With uncertain assumptions."""
    groups: pd.DataFrame
    """Each one's insurance `VARIANCE`, any `FIXED_VARIANCE`, and its response to each probe, by the probe's number."""
    outgo: dict[tuple[str, ...], Floats] | None
    """Each group's net outgo by month, where interest is random and there are not too many."""

    def __add__(self, other: Self) -> Self:
        groups, outgo = add_totals(self.groups, other.groups), None
        if self.outgo is not None and other.outgo is not None and len(groups) <= MOST_DETAILED_GROUPS:
            outgo = add_by_time(self.outgo, other.outgo)
        return type(self)(
            max(self.horizon, other.horizon),
            self.shortlist + other.shortlist,
            self.exposures + other.exposures if self.exposures and other.exposures else None,
            groups,
            outgo,
        )


@threadpool_limits.wrap(limits=1)  # the products are too small to share out
def measure_risk(portion: Portion, run: Run) -> Risk:
    """Under random interest, the groups' shares of the risk need the `group_outgo` of the portion's valuation."""
    book, base, groups, model = portion.book, portion.base, portion.groups, run.interest.model
    settings, horizon = run.settings.distribution, horizon_months(base.cells, run.basis)
    assert settings is not None
    names = Names(portion.ids, groups, hash_ids(pa.chunked_array(pa.array(portion.ids)).combine_chunks()))
    totals: dict[str | int, Floats] = {}
    exposures = None
    if assumptions := settings.uncertain:  # first, while less is held in memory
        responses = probe(book, base, run.basis, run.discount, assumptions)
        with blamed_on("distribution.assumptions"):
            refuse_missing(np.isfinite(responses.sum(axis=1)), portion.ids)
        exposures = Exposures.of(book, names, responses)
        totals |= {
            n: np.bincount(book.column("group"), each, len(groups)).astype(float)
            for n, each in enumerate(responses.T)
        }
        del responses
    with blamed_on("interest"):
        spread = Spread(base.cells, run.basis, history_of(model, horizon))
    totals[VARIANCE] = spread.by_group(len(groups))
    if settings.risk_adjustment_level:
        history = history_of(at_expected_discount(model), horizon)
        fixed = Spread(base.cells, run.basis, history) if model.is_random else spread
        totals[FIXED_VARIANCE] = fixed.by_group(len(groups))
    has_outgo = model.is_random and len(base.group_outgo) == len(groups)
    outgo = dict(zip(groups, base.group_outgo, strict=True)) if has_outgo else None
    by_group = pd.DataFrame(totals, index=groups, dtype=float)
    return Risk(horizon, Shortlist.of(book, names, spread), exposures, by_group, outgo)
