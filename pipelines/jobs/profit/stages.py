"""The stages of a profit test. The Prefect flow and `--direct` both run these."""

from datetime import date
from functools import partial
from pathlib import Path

import numpy as np

from pipelines.jobs.contents import listings, partition_files, policies_part, write_figures
from pipelines.jobs.job import Job, Results, check_unchanged, results_folder
from pipelines.jobs.manifest import describe_run, new_manifest
from pipelines.jobs.profit.basis import ProfitRun, load_profit_run
from pipelines.jobs.profit.batch import ProfitTally, profit_batch
from pipelines.jobs.profit.figures import profit_figures
from pipelines.jobs.resuming import Checkpoints, Done, Files, run_key
from pipelines.jobs.snapshots import keep_snapshot
from pipelines.jobs.value.figures import Figures
from pipelines.readers.policies import Partition, PolicyBatch, PolicySurvey, read_partition
from pipelines.reports import write_reports
from pipelines.runtime.publishing.files import json_bytes
from pipelines.runtime.publishing.folder import publishing
from pipelines.runtime.storage import Folder, redact
from schemas.errors import InputError


def profit_folder(run: ProfitRun, out: str | Path | None) -> str:
    return results_folder(run.reserving, out or run.reserving.file.locate("results/profit-{valuation_date}"))


def run_profit(
    run_file: str | Path,
    job: Job,
    *,
    out: str | Path | None = None,
    policy: str | None = None,
    valuation_date: date | str | None = None,
    overwrite: bool = False,
) -> Results:
    """Test the whole book, or only the `policy` with that id."""
    run = job.stage("load assumptions", lambda: load_profit_run(run_file, valuation_date))
    folder = profit_folder(run, out)
    with publishing(folder, overwrite=overwrite) as publication:
        with job.workers_for(run.reserving, draft=publication.drafts):
            survey = job.stage("survey policies", lambda: job.survey(run.with_all_tables))
            key, partitions = run_key(["profit", policy], (run.reserving, survey)), survey.partitions
            if policy is not None:
                partitions = job.stage("find policy", partial(_holding, policy, partitions, job))
            draft = publication.draft(key, keeping=[*map(policies_part, range(len(partitions)))])
            work = partial(
                Checkpoints.of(draft, key).add_up, job, partial(_test_partition, run, policy), partitions
            )
            tested = job.stage("test policies", work)
        tally: ProfitTally = tested.result
        if policy is not None and not tally.census.rows["valued"]:
            raise InputError(f'Policy "{policy}" cannot be tested. {tally.census.why_not_valued()}.')
        figures = profit_figures(run, tally, survey.warnings, policy)
        job.stage(
            "write results", lambda: _write_results(run, survey, len(partitions), tested, figures, draft, job)
        )
        job.stage("write reports", lambda: write_reports(draft))
        check_unchanged(run.reserving, survey)
        keep_snapshot(run.reserving, draft)
    return Results(redact(folder), figures.summary, tested.reused)


def _holding(policy: str, partitions: list[Partition], job: Job) -> list[Partition]:
    counts = job.map(partial(_count_rows, policy), partitions)
    if holding := [partition for partition, count in zip(partitions, counts, strict=True) if count]:
        return holding
    raise InputError(f'No policy has the id "{policy}". Give it as the file has it, with any leading zeros.')


def _count_rows(policy: str, partition: Partition) -> int:
    return len(_rows_of(read_partition(partition), policy).rows)


def _rows_of(batch: PolicyBatch, policy: str) -> PolicyBatch:
    return batch.take(np.flatnonzero(batch.frame["policy_id"] == policy.strip()))


def _test_partition(
    run: ProfitRun, policy: str | None, number: int, partition: Partition
) -> tuple[ProfitTally, Files]:
    batch = read_partition(partition)
    policies, screened, tally = profit_batch(batch if policy is None else _rows_of(batch, policy), run)
    return tally, partition_files(run.reserving, number, policies, screened.others)


def _write_results(
    run: ProfitRun,
    survey: PolicySurvey,
    parts: int,
    tested: Done,
    figures: Figures,
    draft: Folder,
    job: Job,
) -> None:
    write_figures(draft, figures, dict.fromkeys(listings(run.reserving), parts))
    described = describe_run(run.reserving, survey, tested.result.census)
    described["reused_partitions"] = tested.reused
    described["settings"]["profit"] = run.settings.model_dump(mode="json", exclude_unset=True)
    draft.write("manifest.json", json_bytes(new_manifest("profit", described, job.timings)))
