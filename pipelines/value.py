"""The stages of a valuation. The Prefect flow and `--direct` both run these."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, Self

from pipelines.batch import value_batch
from pipelines.job import Job, check_unchanged, policies_of
from pipelines.readers.policies import Partition, PolicySurvey, read_partition
from pipelines.reports import write_reports
from pipelines.results.figures import Figures, summarise
from pipelines.results.files import csv_bytes, json_bytes, parquet_bytes, table_bytes
from pipelines.results.folder import SCRATCH, Folder, check_destination, publishing
from pipelines.results.manifest import describe_run, new_manifest
from pipelines.resuming import Checkpoints, run_key
from pipelines.run import Run, load_run
from pipelines.storage import is_url, redact
from pipelines.tally import Tally
from pipelines.workers import STARTED
from schemas.errors import InputError


@dataclass(frozen=True)
class Results:
    """Published results: where they are, and the contents of their `summary.json`."""

    folder: str
    summary: dict[str, Any]
    reused_partitions: int = 0
    """How many were taken over from a run that was cut short."""


@dataclass(frozen=True)
class _Valued:
    tally: Tally
    reused: int

    def __add__(self, other: Self) -> Self:
        return type(self)(self.tally + other.tally, self.reused + other.reused)


def run_valuation(
    run_file: str | Path,
    job: Job,
    *,
    out: str | Path | None = None,
    valuation_date: date | str | None = None,
    overwrite: bool = False,
) -> Results:
    run = job.stage("load assumptions", lambda: load_run(run_file, valuation_date))
    folder = results_folder(run, out)
    with publishing(folder, overwrite=overwrite) as publication:
        with job.workers_for(run, draft=publication.drafts):
            survey = job.stage("survey policies", lambda: job.survey(run))
            key = run_key(run, survey)
            draft = publication.draft(
                key, keeping=[_part(number) for number in range(len(survey.partitions))]
            )
            work = partial(_value_partition, run, Checkpoints.of(draft, key))
            valued = job.stage("value policies", lambda: job.add_up(work, list(enumerate(survey.partitions))))
        tally = valued.tally
        if tally.census.rows["read"] != survey.rows:
            raise RuntimeError(
                f"{survey.rows:,} rows were counted, but {tally.census.rows['read']:,} were read."
            )
        figures = job.stage("summarise", lambda: summarise(run, tally, survey.warnings, job.workers.size))
        job.stage("write results", lambda: _write_results(run, survey, valued, figures, draft, job))
        job.stage("write reports", lambda: write_reports(draft))
        check_unchanged(run, survey)
    return Results(redact(folder), figures.summary, valued.reused)


@contextmanager
def prepared(
    run_file: str | Path,
    job: Job,
    *,
    out: str | Path | None,
    valuation_date: date | str | None,
    overwrite: bool,
) -> Iterator[None]:
    """What a flow need not wait for Prefect to do: refuse what is plainly unusable, and start local workers."""
    with ExitStack() as stack:
        if not STARTED.get():
            run = load_run(run_file, valuation_date)
            check_destination(results_folder(run, out), overwrite=overwrite)
            _, partitions = job.estimate(run)
            if not job.workers.scheduler:
                stack.enter_context(job.workers.local_cluster(partitions))
        yield


def results_folder(run: Run, out: str | Path | None) -> str:
    if out and not is_url(str(out)):
        day = run.settings.valuation_date
        folder = str(out).replace("{valuation_date}", day.isoformat()).replace("{year}", str(day.year))
    else:
        folder = run.file.locate(str(out or "results/{valuation_date}"))
    inner, outer = (
        PurePosixPath(place) if is_url(place) else Path(os.path.realpath(Path(place).expanduser()))
        for place in (folder, policies_of(run))
    )
    if inner.is_relative_to(outer):
        raise InputError(
            f"{redact(folder)} is within the policies' folder, so results would be read as policies. "
            "Choose another --out."
        )
    return folder


def _listings(run: Run) -> list[str]:
    return ["rejected", "expired", *(["policies"] if run.settings.report.policies_csv else [])]


def _part(number: int) -> str:
    return f"policies.parquet/part-{number:08d}.parquet"


def _value_partition(run: Run, checkpoints: Checkpoints, numbered: tuple[int, Partition]) -> _Valued:
    """Runs on a worker, perhaps twice: it writes the same bytes to the same names each time."""
    number, partition = numbered
    if saved := checkpoints.load(number):
        return _Valued(saved.result, reused=int(saved.attempt != checkpoints.attempt))
    result = value_batch(read_partition(partition), run)
    files = {
        f"{SCRATCH}/{name}-{number}.csv": csv_bytes(getattr(result, name), header=number == 0)
        for name in _listings(run)
    }
    files[_part(number)] = parquet_bytes(result.policies)
    checkpoints.save(number, result.tally, files)
    return _Valued(result.tally, reused=0)


def _write_results(
    run: Run, survey: PolicySurvey, valued: _Valued, figures: Figures, draft: Folder, job: Job
) -> None:
    for name in _listings(run):
        draft.join(
            f"{name}.csv", [f"{SCRATCH}/{name}-{number}.csv" for number in range(len(survey.partitions))]
        )
    for name, table in figures.tables.items():
        draft.write(name, table_bytes(name, table))
    draft.write("summary.json", json_bytes(figures.summary))
    described = describe_run(run, survey, valued.tally.census) | {"reused_partitions": valued.reused}
    draft.write("manifest.json", json_bytes(new_manifest("value", described, job.timings)))
