"""The stages of a valuation. The Prefect flow and `--direct` both run these."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import date
from functools import partial
from pathlib import Path

from pipelines.inputs.run import Run, load_run
from pipelines.jobs.contents import listings, partition_files, policies_part, write_figures
from pipelines.jobs.earlier import Earlier
from pipelines.jobs.job import Job, Results, check_unchanged, policies_of, results_folder
from pipelines.jobs.manifest import describe_run, new_manifest
from pipelines.jobs.resuming import Checkpoints, Done, Files, run_key
from pipelines.jobs.snapshots import keep_snapshot
from pipelines.jobs.value.batch import value_batch
from pipelines.jobs.value.figures import Figures, summarise
from pipelines.jobs.value.guarantees import PARTITION_ROWS
from pipelines.jobs.value.tally import Tally
from pipelines.readers.policies import Partition, PolicySurvey, read_partition
from pipelines.reports import write_reports
from pipelines.runtime.publishing.files import json_bytes
from pipelines.runtime.publishing.folder import check_destination, publishing
from pipelines.runtime.storage import Folder, redact
from pipelines.runtime.workers import STARTED


def run_valuation(
    run_file: str | Path,
    job: Job,
    *,
    out: str | Path | None = None,
    valuation_date: date | str | None = None,
    overwrite: bool = False,
) -> Results:
    run = job.stage("load assumptions", lambda: load_run(run_file, valuation_date))
    _size_partitions(job, run)
    folder, earlier = results_folder(run, out), Earlier.of(run)
    with publishing(folder, overwrite=overwrite) as publication:
        with job.workers_for(run, draft=publication.drafts):
            survey = job.stage("survey policies", lambda: job.survey(run))
            key = run_key("value", (run, survey))
            draft = publication.draft(
                key, keeping=[policies_part(number) for number in range(len(survey.partitions))]
            )
            work = partial(
                Checkpoints.of(draft, key).add_up, job, partial(_value_partition, run), survey.partitions
            )
            valued = job.stage("value policies", work)
        tally = valued.result
        if tally.census.rows["read"] != survey.rows:
            raise RuntimeError(
                f"{survey.rows:,} rows were counted, but {tally.census.rows['read']:,} were read."
            )
        warnings = survey.warnings + (earlier.warnings() if earlier else [])
        figures = job.stage("summarise", lambda: summarise(run, tally, warnings, job.workers.size))
        job.stage("write results", lambda: _write_results(run, survey, valued, figures, earlier, draft, job))
        job.stage("write reports", lambda: write_reports(draft))
        check_unchanged(run, survey)
        keep_snapshot(run, draft)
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
            _size_partitions(job, run)
            check_destination(results_folder(run, out), overwrite=overwrite)
            is_queried = run.settings.policies.database
            partitions = job.workers.size if is_queried else job.estimate(policies_of(run))[1]
            if not job.workers.scheduler:
                stack.enter_context(job.workers.local_cluster(partitions))
        yield


def _size_partitions(job: Job, run: Run) -> None:
    if run.paths:
        job.partition_rows = job.partition_rows or PARTITION_ROWS


def _value_partition(run: Run, number: int, partition: Partition) -> tuple[Tally, Files]:
    result = value_batch(read_partition(partition), run)
    return result.tally, partition_files(run, number, result.policies, result.others)


def _write_results(
    run: Run,
    survey: PolicySurvey,
    valued: Done,
    figures: Figures,
    earlier: Earlier | None,
    draft: Folder,
    job: Job,
) -> None:
    write_figures(draft, figures, dict.fromkeys(listings(run), len(survey.partitions)))
    described = describe_run(run, survey, valued.result.census) | {"reused_partitions": valued.reused}
    if earlier:
        described["compared_with"] = earlier.keep(draft, figures.summary["groups"])
    draft.write("manifest.json", json_bytes(new_manifest("value", described, job.timings)))
