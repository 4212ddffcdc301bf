"""The light first pass over the whole input: formats, row counts, repeated ids and checksums."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipelines.readers.policies import ids
from pipelines.readers.policies.converting import check_setting_values
from pipelines.readers.policies.facts import NO_RUN, RunFacts
from pipelines.readers.policies.formats import Clues, gather_clues, settle
from pipelines.readers.policies.headings import ID, Request, check_settings, policy_request
from pipelines.readers.policies.opening import PARTITION_ROWS, Plan, plan_file
from pipelines.readers.policies.part import Part, load, load_with_keep, pack_rows
from pipelines.readers.policies.partition import Partition, gather_parts
from pipelines.readers.policies.review import Review
from pipelines.readers.policies.source import name_files
from pipelines.readers.policies.statements import remark_warnings
from pipelines.readers.policies.tasks import FileJob, MapTasks, run_jobs
from pipelines.readers.policies.unused import Doubt
from pipelines.readers.policies.workbook import WorkbookSource
from pipelines.readers.tabular import limits
from pipelines.readers.tabular.containers import refusing_damage
from pipelines.readers.tabular.files import InputFile, find_files
from pipelines.runtime.storage import redact
from schemas.columns import COVER
from schemas.errors import InputError
from schemas.settings.policies import PolicySettings

_ROWS_LISTED = 5


@dataclass(frozen=True)
class SurveyedFile:
    name: str
    """The path within the folder given."""
    location: str
    sha256: str
    size: int
    rows: int
    notes: list[str]
    """How the file was read."""
    headings: tuple[str, ...]


@dataclass(frozen=True)
class PolicySurvey:
    partitions: list[Partition]
    rows: int
    columns: tuple[str, ...]
    """Ours that are present or defaulted. Every partition's frame has just these."""
    files: list[SurveyedFile]
    warnings: list[str]
    _location: str = field(repr=False)
    _found: list[InputFile] = field(repr=False)

    def check_unchanged(self) -> None:
        """Raise InputError if a file has changed, come or gone since the survey."""
        for file in self._found:
            file.check_unchanged()
        if added := {file.name for file in find_files(self._location)[0]} - {
            file.name for file in self._found
        }:
            raise InputError(
                f"{min(added)} arrived in {redact(self._location)} while the policies were being read. "
                "Run again once the extract is complete."
            )


@dataclass
class _Findings:
    rows: int
    hashes: ids.Hashes
    clues: Clues
    skipped: Counter[str]
    first_skipped: dict[str, list[int]]
    remarks: list[str]
    doubts: list[Doubt]


def survey_policies(
    location: str,
    settings: PolicySettings,
    *,
    other_columns: Sequence[str] = (),
    facts: RunFacts = NO_RUN,
    partition_rows: int | None = None,
    map_tasks: MapTasks = map,
) -> PolicySurvey:
    """Plan the reading of a file, folder or glob. Every pass over the data goes through `map_tasks`."""
    request = policy_request(settings, other_columns, facts)
    found = survey(location, request, partition_rows or PARTITION_ROWS, map_tasks, unique_ids=True)
    if not found.rows:
        raise InputError(f"{redact(location)} has headings but no policies. Export it again.")
    return found


def survey(
    location: str, request: Request, partition_rows: int, map_tasks: MapTasks, *, unique_ids: bool
) -> PolicySurvey:
    warnings = check_settings(request)
    check_setting_values(request)
    files, passed_over = find_files(location)
    plans: list[Plan] = list(
        run_jobs([(file, partial(plan_file, file, request, partition_rows)) for file in files], map_tasks)
    )
    columns = tuple(name for name in request.kinds if any(name in plan.columns for plan in plans))
    review = Review(plans, request, map_tasks)
    # A file's checksum is one long task, so it runs beside the partitions' short ones.
    jobs: list[FileJob] = [(file, partial(_checksum, file)) for file in files]
    jobs += [
        (part.source.file, partial(_inspect, part, plan.unsettled, review.open_doubts(plan)))
        for plan in plans
        for part in plan.parts
    ]
    inspected = run_jobs(jobs, map_tasks)
    digests = list(islice(inspected, len(files)))
    findings = [list(islice(inspected, len(plan.parts))) for plan in plans]
    clues = [
        sum((part.clues for part in found), plan.clues) for plan, found in zip(plans, findings, strict=True)
    ]
    whole = sum(clues, Clues())

    parts, surveyed = [], []
    for file, plan, found, own, digest in zip(files, plans, findings, clues, digests, strict=True):
        file.check_unchanged()
        opened, rows = plan.opened, sum(part.rows for part in found)
        formats, notes, doubts = settle(
            file.name,
            opened.source.delimiter,
            own,
            whole,
            request,
            workbook=isinstance(opened.source, WorkbookSource),
        )
        blank = tuple(name for name in columns if name not in plan.columns)
        warnings += (
            opened.warnings + doubts + _check_file(file.name, rows, opened.declared_rows, blank, len(files))
        )
        remarks = [*opened.remarks, *(remark for part in found for remark in part.remarks)]
        # In a folder, a date in a file's name may well be that of its policies' issue.
        said = remark_warnings(remarks, file.name if len(files) == 1 else "", rows, request)
        warnings += [f"{file.name}: {warning}" for warning in said]
        review.add(opened.source, [doubt for part in found for doubt in part.doubts])
        notes = opened.notes + notes + _skipped_notes(found)
        surveyed.append(
            SurveyedFile(file.name, file.location, digest, file.size, rows, notes, opened.source.headings)
        )
        parts += [
            replace(
                part, formats=formats, blank_columns=blank, rows=seen.rows, only_policies=not seen.skipped
            )
            for part, seen in zip(plan.parts, found, strict=True)
            if seen.rows
        ]
    if unique_ids:
        hashes = [part.hashes for found in findings for part in found if part.rows]
        parts = _mark_repeats(parts, hashes, map_tasks, redact(location))
    if request.settings.keep is not None:
        review.look_again(parts, map_tasks)
    rows = sum(file.rows for file in surveyed)
    warnings = [*passed_over, *_once_each(warnings, files), *review.warnings()]
    return PolicySurvey(
        gather_parts(parts, partition_rows), rows, columns, surveyed, warnings, location, files
    )


def _once_each(warnings: list[str], files: list[InputFile]) -> list[str]:
    """A warning that starts with a file's name is given once, for all the files that have it."""
    names = {file.name for file in files}
    alike: dict[str, list[str]] = {}
    for warning in warnings:
        starts = (warning[: gap.start()] for gap in re.finditer("[:, ]", warning))
        name = next((start for start in starts if start in names), "")
        alike.setdefault(warning.removeprefix(name), []).append(name)
    return [name_files(having) + rest for rest, having in alike.items()]


def _checksum(file: InputFile) -> str:
    with refusing_damage(file.name):
        return file.sha256()


def _inspect(part: Part, unsettled: list[str], doubts: list[Doubt]) -> _Findings:
    loaded = load(part, [ID, COVER, *unsettled], {}, [doubt.position for doubt in doubts])
    hashes = (
        ids.bucketed_hashes(ids.keys_of(loaded.columns)) if ID in loaded.columns else np.empty(0, np.uint64)
    )
    loaded.columns = {name: column for name, column in loaded.columns.items() if name in unsettled}
    aligned = loaded.aligned()
    clues = gather_clues(aligned.columns, part.request)
    doubts = [doubt.given(aligned.others[doubt.position], part.request) for doubt in doubts]
    skipped = Counter(what for _, what in loaded.skipped)
    first = {kind: [row for row, what in loaded.skipped if what == kind][:_ROWS_LISTED] for kind in skipped}
    return _Findings(len(loaded.rows), hashes, clues, skipped, first, loaded.remarks, doubts)


def _check_file(name: str, rows: int, declared: int | None, blank: Sequence[str], files: int) -> list[str]:
    if declared not in (None, rows):
        raise InputError(
            f"{name} says NUMLINES {declared}, but has {rows} model points. "
            "It may be cut short: export it again, or correct NUMLINES."
        )
    if not rows:
        return [f"{name} has headings but no rows."] if files > 1 else []
    return [f"{name} lacks {', '.join(blank)}, which other files have: read as blank."] if blank else []


def _skipped_notes(findings: Sequence[_Findings]) -> list[str]:
    notes = []
    for what, count in sum((part.skipped for part in findings), Counter[str]()).items():
        rows = [str(row) for part in findings for row in part.first_skipped.get(what, ())][:_ROWS_LISTED]
        more = f" and {count - len(rows):,} more" if count > len(rows) else ""
        notes.append(f"{what} skipped: row {', '.join(rows)}{more}")
    return notes


def _kept_keys(part: Part) -> pa.Array:
    if part.request.settings.keep is None:
        return ids.keys_of(load(part, [ID, COVER], {}).columns)
    loaded, excluded = load_with_keep(part, [ID, COVER])
    return ids.without(ids.keys_of(loaded.columns), excluded)


def _kept_hashes(part: Part) -> ids.Hashes:
    return ids.bucketed_hashes(_kept_keys(part))


def _suspects(part: Part, shared: ids.Hashes) -> tuple[NDArray[np.int64], pa.Array]:
    return ids.suspects(_kept_keys(part), shared)


def _mark_repeats(parts: list[Part], hashes: list[ids.Hashes], map_tasks: MapTasks, place: str) -> list[Part]:
    shared = ids.shared_hashes(hashes, limits.MAX_REPEATED_ROWS)
    if len(shared) and parts[0].request.settings.keep is not None:
        # `keep` needs the formats, which are only now settled. Most extracts repeat no id, and are spared this pass.
        hashes = list(
            run_jobs([(part.source.file, partial(_kept_hashes, part)) for part in parts], map_tasks)
        )
        shared = ids.shared_hashes(hashes, limits.MAX_REPEATED_ROWS)
    if not len(shared):
        return parts
    jobs, total = {}, 0
    for index, own in enumerate(hashes):
        if len(held := own[ids.among(own, shared)]):
            jobs[index] = parts[index].source.file, partial(_suspects, parts[index], np.sort(held))
        total += len(held)
        if total > limits.MAX_REPEATED_ROWS:
            raise InputError(
                f"{place}: over {limits.MAX_REPEATED_ROWS:,} rows share their id with another. "
                "Check that the extract is not there twice, and that the right column is read as policy_id."
            )
    marked = list(parts)
    for index, repeated in zip(
        jobs, ids.confirm(list(run_jobs(list(jobs.values()), map_tasks))), strict=True
    ):
        marked[index] = replace(marked[index], repeated=pack_rows(repeated, marked[index].rows))
    return marked
