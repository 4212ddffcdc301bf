"""The stages of a comparison. The Prefect flow and `--direct` both run these."""

from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from pipelines.jobs.compare.figures import comparison_figures, run_differences
from pipelines.jobs.compare.matching import SIDES, Matching, Tally, Terms, Unnamed, loosened
from pipelines.jobs.compare.options import CompareOptions
from pipelines.jobs.compare.sides import COVER, UNUSABLE, USUAL_FIGURES, Side, rows_of
from pipelines.jobs.contents import listing_part, write_figures
from pipelines.jobs.job import Job, Results, lies_within
from pipelines.jobs.manifest import new_manifest
from pipelines.jobs.shuffle import Shuffle, bucket_count
from pipelines.readers.policies import Partition, PolicySurvey, read_partition
from pipelines.readers.policies.headings import ID
from pipelines.reports import write_reports
from pipelines.reports.source import reading
from pipelines.runtime.publishing.files import json_bytes
from pipelines.runtime.publishing.folder import publishing
from pipelines.runtime.storage import is_url, redact
from schemas.errors import InputError


def open_sides(options: CompareOptions) -> dict[str, Side]:
    return {name: Side.of(name, options) for name in options.locations}


def comparison_folder(sides: dict[str, Side], out: str | Path | None) -> str:
    folder = str(out or "results/comparison")
    folder = folder if is_url(folder) else str(Path(folder).expanduser().absolute())
    for side in sides.values():
        if lies_within(folder, side.files) or lies_within(side.location, folder):
            raise InputError(
                f"{redact(folder)} overlaps {redact(side.location)}, which is being compared. Choose another --out."
            )
    return folder


def run_comparison(
    options: CompareOptions, job: Job, *, out: str | Path | None = None, overwrite: bool = False
) -> Results:
    sides = open_sides(options)
    folder = comparison_folder(sides, out)
    with publishing(folder, overwrite=overwrite) as publication:
        with job.workers_reading([side.files for side in sides.values()], publication.drafts):
            surveys = job.stage(
                "survey policies", lambda: {name: side.survey(options, job) for name, side in sides.items()}
            )
            terms, draft = _terms(options, sides, surveys), publication.draft()
            buckets = bucket_count(*(survey.rows for survey in surveys.values()))
            shuffles = {name: Shuffle(draft, name, len(s.partitions), buckets) for name, s in surveys.items()}

            def shuffle(name: str) -> Unnamed:
                work = partial(_shuffle, terms, sides[name].settings.scale, shuffles[name])
                return job.add_up(work, list(enumerate(surveys[name].partitions)))

            unnamed = job.stage("match policies", lambda: {name: shuffle(name) for name in sides})
            work = partial(_compare_bucket, terms, shuffles)
            tally = job.stage("compare policies", lambda: job.add_up(work, list(range(buckets))))
        figures = comparison_figures(terms, tally, unnamed, _runs(sides), _warnings(terms, sides, surveys))
        for name in SIDES:
            if (read := figures.summary["rows"][name]["read"]) != surveys[name].rows:
                raise RuntimeError(f"{surveys[name].rows:,} rows were counted, but {read:,} were compared.")
        parts = dict.fromkeys(("differences", "only_a", "only_b"), buckets)
        parts |= {f"unusable_{name}": shuffles[name].partitions + buckets for name in SIDES}
        job.stage("write results", lambda: write_figures(draft, figures, parts))
        described = {name: side.described(surveys[name]) for name, side in sides.items()}
        manifest = new_manifest("compare", described | {"loose_ids": options.loose_ids}, job.timings)
        draft.write("manifest.json", json_bytes(manifest))
        job.stage("write reports", lambda: write_reports(draft))
        for survey in surveys.values():
            survey.check_unchanged()
    return Results(redact(folder), figures.summary)


def _terms(options: CompareOptions, sides: dict[str, Side], surveys: dict[str, PolicySurvey]) -> Terms:
    shared = set(surveys["a"].columns) & set(surveys["b"].columns)
    figures = options.figures or [name for name in USUAL_FIGURES if name in shared]
    # Agreement on the lesser figures alone must not pass for agreement on the reserve.
    if not options.figures and "reserve" not in shared and "npv" not in shared:
        lead = "npv" if any("npv" in survey.columns for survey in surveys.values()) else "reserve"
        name = next(name for name in SIDES if lead not in surveys[name].columns)
        raise InputError(
            f"{sides[name].lacks(lead, surveys[name])} Or choose what to compare, with --figure."
        )
    held = {column for survey in surveys.values() for column in survey.columns}
    for column in options.group_by:
        if column not in held:
            raise InputError(
                f'No input has a column "{column}" to group by. Name a file that has, with --groups-from.'
            )
    groups = options.group_by or {"product"} & held
    tolerances = options.tolerance, options.relative_tolerance
    return Terms(tuple(figures), tuple(groups), COVER in shared, options.loose_ids, *tolerances)


def _shuffle(terms: Terms, scale: float, shuffle: Shuffle, numbered: tuple[int, Partition]) -> Unnamed:
    number, figures = numbered[0], list(terms.figures if shuffle.name in SIDES else ())
    rows, unusable = rows_of(read_partition(numbered[1]), figures, scale)
    shuffle.draft.write(*listing_part(f"unusable_{shuffle.name}", number, unusable))
    blanks = Counter({name: int((rows[name].isna() & ~rows[UNUSABLE]).sum()) for name in figures})
    has_id = rows[ID].notna()
    unnamed = Unnamed(int((~has_id).sum()), np.nansum(rows.loc[~has_id, figures].to_numpy(float), 0), +blanks)
    rows = rows[has_id] if unnamed.rows else rows
    shuffle.write(number, rows.assign(**{ID: loosened(rows[ID])}) if terms.loose_ids else rows)
    return unnamed


def _compare_bucket(terms: Terms, shuffles: dict[str, Shuffle], bucket: int) -> Tally:
    matching = Matching({name: shuffle.read(bucket) for name, shuffle in shuffles.items()}, terms)
    after = {f"unusable_{name}": shuffles[name].partitions for name in SIDES}
    for name, rows in matching.listings().items():
        shuffles["a"].draft.write(*listing_part(name, after.get(name, 0) + bucket, rows))
    return matching.tally()


def _runs(sides: dict[str, Side]) -> dict[str, object] | None:
    a, b = (sides[name].results for name in SIDES)
    if not (a and b):
        return None
    with reading(a.folder, "manifest.json"):
        return run_differences(a, b)


def _warnings(terms: Terms, sides: dict[str, Side], surveys: dict[str, PolicySurvey]) -> list[str]:
    warnings = [each for name, side in sides.items() for each in side.warnings(surveys[name])]
    return warnings + [
        f"Only {name.upper()} has a cover_id, so each policy's covers there are added together."
        for name in SIDES
        if COVER in surveys[name].columns and not terms.by_cover
    ]
