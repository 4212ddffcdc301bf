"""Valuing a DataFrame in memory, with no Prefect or Dask."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from pipelines.inputs.run import load_run
from pipelines.inputs.screening import check_columns
from pipelines.jobs.value.batch import value_batch
from pipelines.jobs.value.figures import summarise
from pipelines.readers.policies import batch_from_frame
from schemas.text import TEXT


@dataclass(frozen=True)
class FrameResults:
    """What a results folder would hold. `tables` has the other files, by name."""

    policies: pd.DataFrame
    cashflows: pd.DataFrame
    groups: pd.DataFrame
    rejected: pd.DataFrame
    expired: pd.DataFrame
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]


def value_frame(
    policies: pd.DataFrame, run_file: str | Path, *, valuation_date: date | str | None = None
) -> FrameResults:
    """Validate and value `policies` on the run file's basis. Its `policies.path` is not read.

    Bad rows are in `rejected`, and `summary["status"]` says whether the totals are complete.
    """
    if not isinstance(policies, pd.DataFrame):
        raise TypeError("value_frame takes a pandas DataFrame. For a file, use value_portfolio.")
    run = load_run(run_file, valuation_date)
    batch = batch_from_frame(policies, run.settings.policies, run.other_columns, run.facts)
    check_columns(batch.frame.columns, run)
    result = value_batch(batch, run)
    figures = summarise(run, result.tally, batch.warnings)
    tables = dict(figures.tables)
    cashflows, groups = tables.pop("cashflows.csv"), tables.pop("groups.csv")
    products = pa.array(result.policies["product"]).dictionary_decode()  # many times quicker than astype
    valued = result.policies.assign(product=pd.array(products, dtype=TEXT))
    rejected, expired, excluded = (result.others[name] for name in ("rejected", "expired", "excluded"))
    if run.settings.policies.can_exclude:
        tables["excluded.csv"] = excluded
    return FrameResults(valued, cashflows, groups, rejected, expired, figures.summary, tables)
