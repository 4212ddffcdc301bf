"""Validating a run file and all its inputs, without valuing anything."""

from dataclasses import asdict, dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Self

import pandas as pd

from pipelines.inputs.run import Run, load_run
from pipelines.inputs.screening import screen
from pipelines.jobs.earlier import Earlier
from pipelines.jobs.job import Job
from pipelines.jobs.manifest import input_records, table_use
from pipelines.jobs.profit.basis import ProfitRun, profit_run
from pipelines.jobs.profit.batch import screen_for_both
from pipelines.jobs.value.batch import exposure
from pipelines.jobs.value.figures import row_summary
from pipelines.jobs.value.groups import add_totals, group_totals, in_order, number_groups, with_key_columns
from pipelines.jobs.value.guarantees import months_needed
from pipelines.jobs.value.tally import Census
from pipelines.readers.policies import Partition, read_partition
from pipelines.readers.policies.ids import frame_keys
from valuation.engine.cells import gather_cells, horizon_months


@dataclass(frozen=True)
class _Controls:
    census: Census
    totals: pd.DataFrame
    horizon: int
    untestable: int
    """How many rows can be valued, but not profit tested."""

    def __add__(self, other: Self) -> Self:
        totals = add_totals(self.totals, other.totals)
        horizon = max(self.horizon, other.horizon)
        return type(self)(self.census + other.census, totals, horizon, self.untestable + other.untestable)


def check_run(run_file: str | Path, job: Job, *, valuation_date: date | str | None = None) -> dict[str, Any]:
    """A summary of the rows, with `inputs`, `tables` and control totals by product under `products`."""
    run = job.stage("load assumptions", lambda: load_run(run_file, valuation_date))
    profit = profit_run(run) if run.settings.profit else None
    earlier = Earlier.of(run)
    with job.workers_for(run):
        survey = job.stage("survey policies", lambda: job.survey(profit.with_all_tables if profit else run))
        controls = job.stage(
            "check policies", lambda: job.add_up(partial(_check_partition, run, profit), survey.partitions)
        )
    warnings = survey.warnings + run.check_horizon(controls.horizon) + (profit.warnings if profit else [])
    warnings += earlier.warnings() if earlier else []
    if controls.untestable:
        warnings.append(
            f"profit: {controls.untestable:,} row(s) can be valued, but not tested on the basis in [profit]. "
            "makeham profit lists them, with the reasons."
        )
    return row_summary(run, controls.census, warnings) | {
        "inputs": [asdict(record) for record in input_records(run, survey)],
        "tables": table_use(run, controls.census),
        "products": with_key_columns(in_order(controls.totals)).to_dict("records"),
    }


def _check_partition(run: Run, profit: ProfitRun | None, partition: Partition) -> _Controls:
    batch = read_partition(partition)
    screened = screen(batch, run)
    totals = group_totals(*number_groups(screened.policies, ["product"]), exposure(screened.book))
    horizon = horizon_months(gather_cells(screened.book, run.basis), run.basis)
    months_needed(screened.book, run)  # refuses a scenario file that is too short
    untestable = 0
    if profit:
        tested = frame_keys(screen_for_both(batch, profit)[0].policies)
        untestable = int((~frame_keys(screened.policies).isin(tested)).sum())
    return _Controls(Census.of(screened), totals, horizon, untestable)
