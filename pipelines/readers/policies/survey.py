"""The light first pass over the whole input: formats, row counts, repeated ids and checksums."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipelines.readers.policies import ids
from pipelines.readers.policies.batch import check_setting_values
from pipelines.readers.policies.formats import Clues, gather_clues, settle
from pipelines.readers.policies.headings import ID, Request, check_settings, policy_request
from pipelines.readers.policies.opening import PARTITION_ROWS, Plan, plan_file
from pipelines.readers.policies.partition import Partition, load, pack_rows
from pipelines.readers.tabular import limits
from pipelines.readers.tabular.containers import refusing_damage
from pipelines.readers.tabular.files import InputFile, find_files
from pipelines.runtime.storage import redact
from schemas.errors import InputError
from schemas.settings.policies import PolicySettings

MapTasks = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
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


def survey_policies(
    location: str,
    settings: PolicySettings,
    *,
    other_columns: Sequence[str] = (),
    partition_rows: int | None = None,
    map_tasks: MapTasks = map,
) -> PolicySurvey:
    """Plan the reading of a file, folder or glob. Every pass over the data goes through `map_tasks`."""
    request = policy_request(settings, other_columns)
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
        map_tasks(_call, [partial(plan_file, file, request, partition_rows) for file in files])
    )
    columns = tuple(name for name in request.kinds if any(name in plan.columns for plan in plans))
    # A file's checksum is one long task, so it runs beside the partitions' short ones.
    jobs: list[Callable[[], Any]] = [partial(_checksum, file) for file in files]
    jobs += [partial(_inspect, part, plan.unsettled) for plan in plans for part in plan.partitions]
    inspected = iter(map_tasks(_call, jobs))
    digests = list(islice(inspected, len(files)))
    findings = [list(islice(inspected, len(plan.partitions))) for plan in plans]
    clues = [
        sum((part.clues for part in found), plan.clues) for plan, found in zip(plans, findings, strict=True)
    ]
    whole = sum(clues, Clues())

    partitions, surveyed = [], []
    for file, plan, found, own, digest in zip(files, plans, findings, clues, digests, strict=True):
        file.check_unchanged()
        opened, rows = plan.opened, sum(part.rows for part in found)
        formats, notes, doubts = settle(file.name, opened.source.delimiter, own, whole, request)
        blank = tuple(name for name in columns if name not in plan.columns)
        warnings += (
            opened.warnings + doubts + _check_file(file.name, rows, opened.declared_rows, blank, len(files))
        )
        notes = opened.notes + notes + _skipped_notes(found)
        surveyed.append(
            SurveyedFile(file.name, file.location, digest, file.size, rows, notes, opened.source.headings)
        )
        partitions += [
            replace(
                partition,
                formats=formats,
                blank_columns=blank,
                rows=part.rows,
                only_policies=not part.skipped,
            )
            for partition, part in zip(plan.partitions, found, strict=True)
            if part.rows
        ]
    if unique_ids:
        hashes = [part.hashes for found in findings for part in found if part.rows]
        partitions = _mark_repeats(partitions, hashes, map_tasks, redact(location))
    rows = sum(file.rows for file in surveyed)
    return PolicySurvey(partitions, rows, columns, surveyed, passed_over + warnings, location, files)


def _call(job: Callable[[], Any]) -> Any:
    return job()


def _checksum(file: InputFile) -> str:
    with refusing_damage(file.name):
        return file.sha256()


def _inspect(partition: Partition, unsettled: list[str]) -> _Findings:
    loaded = load(partition, [ID, *unsettled], {})
    column = loaded.columns.pop(ID, None)
    hashes = np.empty(0, np.uint64) if column is None else ids.bucketed_hashes(ids.tidy_ids(column))
    if loaded.ragged:
        aligned = np.delete(np.arange(len(loaded.rows)), list(loaded.ragged))
        loaded.columns = {name: column.take(aligned) for name, column in loaded.columns.items()}
    skipped = Counter(what for _, what in loaded.skipped)
    first = {kind: [row for row, what in loaded.skipped if what == kind][:_ROWS_LISTED] for kind in skipped}
    return _Findings(
        len(loaded.rows), hashes, gather_clues(loaded.columns, partition.request), skipped, first
    )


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


def _suspects(job: tuple[Partition, ids.Hashes]) -> tuple[NDArray[np.int64], pa.Array]:
    partition, shared = job
    return ids.suspects(ids.tidy_ids(load(partition, [ID], {}).columns[ID]), shared)


def _mark_repeats(
    partitions: list[Partition], hashes: list[ids.Hashes], map_tasks: MapTasks, place: str
) -> list[Partition]:
    shared = ids.shared_hashes(hashes, limits.MAX_REPEATED_ROWS)
    if not len(shared):
        return partitions
    jobs, total = {}, 0
    for index, own in enumerate(hashes):
        if len(held := own[ids.among(own, shared)]):
            jobs[index] = partitions[index], np.sort(held)
        total += len(held)
        if total > limits.MAX_REPEATED_ROWS:
            raise InputError(
                f"{place}: over {limits.MAX_REPEATED_ROWS:,} rows share their id with another. "
                "Check that the extract is not there twice, and that the right column is read as policy_id."
            )
    marked = list(partitions)
    for index, repeated in zip(
        jobs, ids.confirm(list(map_tasks(_suspects, list(jobs.values())))), strict=True
    ):
        marked[index] = replace(marked[index], repeated=pack_rows(repeated, marked[index].rows))
    return marked
