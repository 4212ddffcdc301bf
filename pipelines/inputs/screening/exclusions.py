"""The rows that a run leaves out on purpose."""

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run
from pipelines.inputs.screening.dates import is_issued_later
from pipelines.inputs.screening.verdicts import Verdicts
from pipelines.readers.policies import PolicyBatch
from pipelines.readers.policies.recipe import KEEP
from schemas.text import TEXT
from valuation.arrays import Flags

FUTURE_ISSUES = "policies.future_issues"


def excluded_rows(batch: PolicyBatch, run: Run) -> Flags:
    excluded = np.zeros(len(batch.rows), dtype=bool) if batch.excluded is None else batch.excluded
    if run.settings.policies.future_issues != "exclude":
        return excluded
    later, problems = is_issued_later(batch.frame, run.settings.valuation_date), batch.problems
    # Every row of a repeated id is rejected, and so is one whose `keep` is missing.
    later[problems["position"][problems["column"].isin(["policy_id", KEEP])].to_numpy()] = False
    return excluded | later


def list_excluded(verdicts: Verdicts) -> pd.DataFrame:
    """`excluded_by` is the run file's key, and `values` are those that `keep` read."""
    batch, positions = verdicts.batch, np.flatnonzero(verdicts.excluded)
    shown = {
        name: batch.frame[name].array[positions]
        for name in ("product", "count", "sum_assured")
        if name in batch.frame
    }
    by_keep = np.zeros(len(positions), dtype=bool) if batch.excluded is None else batch.excluded[positions]
    reasons = pd.array([FUTURE_ISSUES, KEEP], dtype=TEXT).take(by_keep.astype(np.intp))
    values = batch.behind(KEEP, positions).where(by_keep, "") if KEEP in batch.reads else ""
    return verdicts.listing(positions, **shown, excluded_by=reasons, values=values)
