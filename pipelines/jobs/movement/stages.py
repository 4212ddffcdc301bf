"""The stages of an analysis of change. The Prefect flow and `--direct` both run these."""

from dataclasses import asdict, dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from pipelines.inputs.run import Run, load_run
from pipelines.inputs.run_file import InputRecord
from pipelines.inputs.screening import screen
from pipelines.jobs.contents import listing_part, unvalued, write_figures
from pipelines.jobs.job import Job, Results, check_unchanged, results_folder
from pipelines.jobs.manifest import describe_run, new_manifest
from pipelines.jobs.movement.books import Side, with_outcomes
from pipelines.jobs.movement.comparison import LISTS, Comparison, Totals, months_between
from pipelines.jobs.movement.figures import movement_figures
from pipelines.jobs.resuming import Checkpoints, Done, Files, run_key
from pipelines.jobs.shuffle import Shuffle, bucket_count
from pipelines.jobs.snapshots import keep_snapshot
from pipelines.jobs.value.figures import Figures, row_summary
from pipelines.jobs.value.tally import Census
from pipelines.readers.exits import no_exits, read_exits, survey_exits
from pipelines.readers.policies import Partition, PolicySurvey, read_partition
from pipelines.reports import write_reports
from pipelines.runtime.publishing.files import json_bytes
from pipelines.runtime.publishing.folder import publishing
from pipelines.runtime.storage import Folder, is_url, redact
from schemas.errors import InputError, blamed_on
from schemas.settings.policies import check_date_format


@dataclass(frozen=True)
class MovementInputs:
    """The dates override those of the run files, so that one file can serve for both."""

    opening_run: str | Path
    closing_run: str | Path
    exits: str | Path | None = None
    exits_date_format: str | None = None
    opening_date: date | str | None = None
    closing_date: date | str | None = None

    def load(self) -> dict[str, Run]:
        with blamed_on("the opening run"):
            opening = load_run(self.opening_run, self.opening_date)
        with blamed_on("the closing run"):
            closing = load_run(self.closing_run, self.closing_date)
        if months_between(opening, closing) < 0:
            raise InputError(
                f"The opening run is dated {opening.settings.valuation_date}, after the closing run's "
                f"{closing.settings.valuation_date}. Give the earlier run first."
            )
        return {"opening": opening, "closing": closing}


def movement_folder(runs: dict[str, Run], out: str | Path | None) -> str:
    closing = runs["closing"]
    return results_folder(closing, out or closing.file.locate("results/movement-{valuation_date}"))


def run_movement(
    inputs: MovementInputs, job: Job, *, out: str | Path | None = None, overwrite: bool = False
) -> Results:
    runs = job.stage("load assumptions", inputs.load)
    folder = movement_folder(runs, out)
    with publishing(folder, overwrite=overwrite) as publication:
        with job.workers_for(*runs.values(), draft=publication.drafts):
            surveys = job.stage("survey policies", lambda: _survey(inputs, runs, job))
            key = run_key(
                ["movement", inputs.exits_date_format],
                *((runs.get(name), each) for name, each in surveys.items()),
            )
            draft, buckets = (
                publication.draft(key),
                bucket_count(*(survey.rows for survey in surveys.values())),
            )
            shuffles = {name: Shuffle(draft, name, len(s.partitions), buckets) for name, s in surveys.items()}
            checkpoints = Checkpoints.of(draft, key)
            matched = job.stage("match policies", lambda: _shuffle(runs, surveys, shuffles, checkpoints, job))
            work = partial(checkpoints.add_up, job, partial(_analyse_bucket, runs, shuffles), range(buckets))
            analysed = job.stage("analyse movement", work)
        censuses, totals = {name: matched[name].result for name in runs}, analysed.result
        reused = sum(each.reused for each in (*matched.values(), analysed))
        rows = {name: row_summary(run, censuses[name], surveys[name].warnings) for name, run in runs.items()}
        exits = surveys["exits"].warnings if "exits" in surveys else None
        figures = movement_figures(runs["opening"], runs["closing"], totals, rows, exits)
        described: dict[str, Any] = {
            name: describe_run(run, surveys[name], censuses[name]) for name, run in runs.items()
        }
        described |= {"reused_partitions": reused}
        parts = dict.fromkeys(LISTS, buckets) | {
            f"{listing}_{name}": len(surveys[name].partitions)
            for name, run in runs.items()
            for listing in unvalued(run)
        }
        job.stage("write results", lambda: _write_results(figures, described, surveys, parts, draft, job))
        job.stage("write reports", lambda: write_reports(draft))
        for name, run in runs.items():
            check_unchanged(run, surveys[name])
            keep_snapshot(run, draft)
        if inputs.exits:
            surveys["exits"].check_unchanged()
    return Results(redact(folder), figures.summary, reused)


def _survey(inputs: MovementInputs, runs: dict[str, Run], job: Job) -> dict[str, PolicySurvey]:
    opening, closing = runs["opening"], runs["closing"]
    with blamed_on("the opening run"):
        surveys = {"opening": job.survey(opening)}
    try:
        # The closing book is valued on the opening tables too, so it is read with their columns if it has them.
        surveys["closing"] = job.survey(closing.also_reading(opening))
    except InputError:
        with blamed_on("the closing run"):
            surveys["closing"] = job.survey(closing)
    if inputs.exits:
        location = str(inputs.exits)
        location = location if is_url(location) else str(Path(location).expanduser().absolute())
        with blamed_on("the exits (their settings go under [exits] in the closing run file)"):
            reading = closing.settings.exits.model_dump() if closing.settings.exits else {}
            reading["timezone"] = reading.get("timezone") or closing.settings.policies.timezone
            if inputs.exits_date_format:
                reading["date_format"] = check_date_format(inputs.exits_date_format)
            surveys["exits"] = survey_exits(location, job.partition_rows, job.map, **reading)
    return surveys


def _shuffle(
    runs: dict[str, Run],
    surveys: dict[str, PolicySurvey],
    shuffles: dict[str, Shuffle],
    checkpoints: Checkpoints,
    job: Job,
) -> dict[str, Done]:
    """Each run's result is its census."""
    works = {name: partial(_shuffle_policies, run) for name, run in runs.items()} | {
        "exits": partial(_shuffle_exits)
    }
    return {
        name: checkpoints.add_up(job, partial(works[name], shuffles[name]), survey.partitions, f"{name}-")
        for name, survey in surveys.items()
        if survey.partitions
    }


def _shuffle_exits(shuffle: Shuffle, number: int, partition: Partition) -> tuple[int, Files]:
    exits = read_exits(partition)
    return len(exits), dict([shuffle.part(number, exits)])


def _shuffle_policies(run: Run, shuffle: Shuffle, number: int, partition: Partition) -> tuple[Census, Files]:
    batch = read_partition(partition)
    screened = screen(batch, run)
    parts = [listing_part(f"{name}_{shuffle.name}", number, screened.others[name]) for name in unvalued(run)]
    return Census.of(screened), dict([shuffle.part(number, with_outcomes(batch, screened)), *parts])


def _analyse_bucket(
    runs: dict[str, Run], shuffles: dict[str, Shuffle], number: int, bucket: int
) -> tuple[Totals, Files]:
    opening, closing = (Side.of(shuffles[name].read(bucket), runs[name]) for name in ("opening", "closing"))
    exits = (
        shuffles["exits"].read(bucket) if "exits" in shuffles and shuffles["exits"].partitions else no_exits()
    )
    totals, lists = Comparison(opening, closing, exits).analyse()
    if opening.run.treaties or closing.run.treaties:
        opening, closing = (replace(side, run=side.run.net) for side in (opening, closing))
        totals = totals.with_net(Comparison(opening, closing, exits).analyse()[0])
    return totals, dict(listing_part(name, number, rows) for name, rows in lists.items())


def _write_results(
    figures: Figures,
    described: dict[str, Any],
    surveys: dict[str, PolicySurvey],
    parts: dict[str, int],
    draft: Folder,
    job: Job,
) -> None:
    write_figures(draft, figures, parts)
    files = surveys["exits"].files if "exits" in surveys else []
    exits = [asdict(InputRecord(file.name, file.sha256, file.size, file.notes)) for file in files]
    manifest = new_manifest("movement", described | {"exits": {"inputs": exits}}, job.timings)
    draft.write("manifest.json", json_bytes(manifest))
