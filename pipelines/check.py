"""Validating a run file and all its inputs, without valuing anything."""

from dataclasses import asdict, dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Self

import pandas as pd

from pipelines.batch import exposure
from pipelines.groups import add_totals, group_totals, in_order, number_groups, with_key_columns
from pipelines.job import Job
from pipelines.readers.policies import Partition, read_partition
from pipelines.results.figures import row_summary
from pipelines.results.manifest import input_records, table_use
from pipelines.run import Run, load_run
from pipelines.screening import screen
from pipelines.tally import Census
from valuation.engine.cells import gather_cells
from valuation.engine.projection import horizon_months


@dataclass(frozen=True)
class _Controls:
    census: Census
    totals: pd.DataFrame
    horizon: int

    def __add__(self, other: Self) -> Self:
        totals = add_totals(self.totals, other.totals)
        return type(self)(self.census + other.census, totals, max(self.horizon, other.horizon))


def check_run(run_file: str | Path, job: Job, *, valuation_date: date | str | None = None) -> dict[str, Any]:
    """A summary of the rows, with `inputs`, `tables` and control totals by product under `products`."""
    run = job.stage("load assumptions", lambda: load_run(run_file, valuation_date))
    with job.workers_for(run):
        survey = job.stage("survey policies", lambda: job.survey(run))
        controls = job.stage(
            "check policies", lambda: job.add_up(partial(_check_partition, run), survey.partitions)
        )
    return row_summary(run, controls.census, survey.warnings + run.check_horizon(controls.horizon)) | {
        "inputs": [asdict(record) for record in input_records(run, survey)],
        "tables": table_use(run, controls.census),
        "products": with_key_columns(in_order(controls.totals)).to_dict("records"),
    }


def _check_partition(run: Run, partition: Partition) -> _Controls:
    screened = screen(read_partition(partition), run)
    totals = group_totals(*number_groups(screened.policies, ["product"]), exposure(screened.book))
    horizon = horizon_months(run.basis.packed, gather_cells(screened.book, run.basis).terms, False)
    return _Controls(Census.of(screened), totals, horizon)
