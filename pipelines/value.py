"""The stages of a valuation. The Prefect flow and `--direct` both run these."""

from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from pipelines.batch import value_batch
from pipelines.job import Job
from pipelines.readers.policies import Partition, PolicySurvey, read_partition
from pipelines.reports import write_reports
from pipelines.results.figures import Figures, summarise
from pipelines.results.files import csv_bytes, json_bytes, parquet_bytes, table_bytes
from pipelines.results.folder import SCRATCH, Folder, drafting
from pipelines.results.manifest import describe_run, new_manifest
from pipelines.run import Run, load_run
from pipelines.tally import Tally


@dataclass(frozen=True)
class Results:
    """Published results: where they are, and the contents of their `summary.json`."""

    folder: str
    summary: dict[str, Any]


def run_valuation(
    run_file: str | Path,
    job: Job,
    *,
    out: str | Path | None = None,
    valuation_date: date | str | None = None,
    overwrite: bool = False,
) -> Results:
    run = job.stage("load assumptions", lambda: load_run(run_file, valuation_date))
    folder = str(out) if out else run.file.locate("results/{valuation_date}")
    with drafting(folder, overwrite=overwrite) as draft, job.workers_for(run):
        survey = job.stage("survey policies", lambda: job.survey(run))
        partitions = list(enumerate(survey.partitions))
        tally = job.stage(
            "value policies", lambda: job.add_up(partial(_value_partition, run, draft), partitions)
        )
        if tally.census.rows["read"] != survey.rows:
            raise RuntimeError(
                f"{survey.rows:,} rows were counted, but {tally.census.rows['read']:,} were read."
            )
        figures = job.stage("summarise", lambda: summarise(run, tally, survey.warnings, job.workers.size))
        job.stage("write results", lambda: _write_results(run, survey, tally, figures, draft, job))
        job.stage("write reports", lambda: write_reports(draft))
    return Results(folder, figures.summary)


def _listings(run: Run) -> list[str]:
    return ["rejected", "expired", *(["policies"] if run.settings.report.policies_csv else [])]


def _value_partition(run: Run, draft: Folder, numbered: tuple[int, Partition]) -> Tally:
    """Runs on a worker, perhaps twice: it writes the same bytes to the same names each time."""
    number, partition = numbered
    result = value_batch(read_partition(partition), run)
    draft.write(f"policies.parquet/part-{number:08d}.parquet", parquet_bytes(result.policies))
    for name in _listings(run):
        draft.write(f"{SCRATCH}/{name}-{number}.csv", csv_bytes(getattr(result, name), header=number == 0))
    return result.tally


def _write_results(
    run: Run, survey: PolicySurvey, tally: Tally, figures: Figures, draft: Folder, job: Job
) -> None:
    for name in _listings(run):
        draft.join(
            f"{name}.csv", [f"{SCRATCH}/{name}-{number}.csv" for number in range(len(survey.partitions))]
        )
    for name, table in figures.tables.items():
        draft.write(name, table_bytes(name, table))
    draft.write("summary.json", json_bytes(figures.summary))
    draft.write(
        "manifest.json",
        json_bytes(new_manifest("value", describe_run(run, survey, tally.census), job.timings)),
    )
    survey.check_unchanged()
