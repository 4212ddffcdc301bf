"""What every job over a book shares: its options, its stages, the first pass over the policies, and its results."""

import hashlib
import operator
import os
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial, reduce
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from pipelines.inputs.run import Run
from pipelines.inputs.run_file import RunFile
from pipelines.inputs.screening import check_columns
from pipelines.jobs.snapshots import NAMES, take_snapshot
from pipelines.readers.policies import PolicySurvey, estimated_rows, survey_policies
from pipelines.readers.policies.opening import PARTITION_ROWS
from pipelines.readers.tabular.files import InputFile, find_files
from pipelines.runtime.cluster.external import Probe
from pipelines.runtime.faults import explained
from pipelines.runtime.publishing.folder import SCRATCH
from pipelines.runtime.storage import Folder, is_url, redact
from pipelines.runtime.workers import MapTasks, Workers
from schemas.errors import InputError, MissingInputError

Result = TypeVar("Result")
_LEAST_PARTITION_ROWS = 2**17
_PROBE = f"{SCRATCH}/probe"


def _call(name: str, work: Callable[[], Any]) -> Any:
    return work()


def _ignore(name: str, done: int, total: int) -> None:
    pass


Progress = Callable[[str, int, int], None]
PROGRESS: ContextVar[Progress] = ContextVar("progress", default=_ignore)
"""Is told each stage's name, and how many of its partitions are done and in all. A flow cannot be passed one."""


@dataclass(frozen=True)
class Results:
    """Published results: where they are, and the contents of their `summary.json`."""

    folder: str
    summary: dict[str, Any]
    reused_partitions: int = 0
    """How many were taken over from a run that was cut short."""


@dataclass
class Job:
    """How one command's work is run and watched. A Prefect flow gives a `runner` that makes each stage a task."""

    workers: Workers = field(default_factory=Workers)
    partition_rows: int | None = None
    runner: Callable[[str, Callable[[], Any]], Any] = _call
    progress: Progress = field(default_factory=PROGRESS.get)
    timings: dict[str, float] = field(default_factory=dict)
    _stage: str = ""
    _map: MapTasks = map

    def __post_init__(self) -> None:
        if self.partition_rows is not None and self.partition_rows < 1:
            raise InputError(f"A partition cannot have {self.partition_rows} rows. Ask for 1 or more.")

    def stage(self, name: str, work: Callable[[], Result]) -> Result:
        self._stage, start = name, time.perf_counter()
        self.progress(name, 0, 0)
        result = self.runner(name, work)
        self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - start
        return result

    @contextmanager
    def workers_for(self, *runs: Run, draft: Folder | None = None) -> Iterator[None]:
        """Start workers for these runs' books. One in a database is first copied to `draft`, or for the while."""
        with ExitStack() as stack:
            for run, name in zip(runs, NAMES[len(runs)], strict=True):
                if run.settings.policies.database:
                    folder = draft or Folder(stack.enter_context(tempfile.TemporaryDirectory()))
                    self.stage("query database", partial(take_snapshot, run, folder, name))
            with self.workers_reading([*map(policies_of, runs)], draft):
                yield

    @contextmanager
    def workers_reading(self, locations: Sequence[str], draft: Folder | None) -> Iterator[None]:
        """Start as many workers as these inputs can use. A scheduler's must reach them, and any `draft`."""

        def probes() -> list[Probe]:
            inputs = [
                (file.location, partial(_look_at, file)) for each in locations for file in _ends_of(each)
            ]
            return inputs + ([_probe_of(draft)] if draft else [])

        with explained(), self.workers.start(*self.estimate(*locations), probes) as self._map:
            yield

    def estimate(self, *locations: str) -> tuple[int, int]:
        """Roughly how many rows and partitions these inputs have."""
        rows = sum(map(estimated_rows, locations))
        files = max(len(find_files(each)[0]) for each in locations)
        return rows, max(files, -(-rows // self._rows_each(rows)))

    def _rows_each(self, rows: int) -> int:
        """A book worth sharing out has two partitions at least. Smaller ones would share fewer projections."""
        return self.partition_rows or min(max(rows * 11 // 20, _LEAST_PARTITION_ROWS), PARTITION_ROWS)

    def map(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Iterator[Result]:
        for done, result in enumerate(self._map(function, items), 1):
            self.progress(self._stage, done, len(items))
            yield result

    def add_up(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Result:
        """The sum of the results, in the order of the items, so that a rerun gives the same bits."""
        return reduce(operator.add, self.map(function, items))

    def survey(self, run: Run) -> PolicySurvey:
        found = survey_policies(
            policies_of(run),
            run.settings.policies,
            other_columns=run.other_columns,
            facts=run.facts,
            partition_rows=self._rows_each(estimated_rows(policies_of(run))),
            map_tasks=self.map,
        )
        check_columns(found.columns, run)
        return found


def policies_of(run: Run) -> str:
    if snapshot := run.file.snapshot:
        return f"{snapshot.folder.location}/{snapshot.name}"
    return run.file.locate(run.settings.policies.path)


def results_folder(run: Run, out: str | Path | None) -> str:
    if out and not is_url(str(out)):
        folder = run.file.dated(str(out))
    else:
        folder = run.file.locate(str(out or "results/{valuation_date}"))
    if run.settings.policies.database:
        return folder
    if lies_within(folder, policies := policies_of(run)):
        raise InputError(
            f"{redact(folder)} is within the policies' folder, so results would be read as policies. "
            "Choose another --out."
        )
    if any(lies_within(policies, f"{folder}/{name}") for names in NAMES.values() for name in names):
        raise InputError(
            f"New results in {redact(folder)} would remove the snapshot that they read. Choose another --out."
        )
    return folder


def lies_within(location: str, folder: str) -> bool:
    inner, outer = (
        PurePosixPath(place) if is_url(place) else Path(os.path.realpath(Path(place).expanduser()))
        for place in (location, folder)
    )
    return inner.is_relative_to(outer)


def check_unchanged(run: Run, survey: PolicySurvey) -> None:
    """Raise InputError if any input, the run file and tables too, is no longer what was read."""
    survey.check_unchanged()
    run_file, *others = run.file.inputs.values()
    paths = {redact(text): text for text in _texts(run.settings.model_dump())}
    again = RunFile(run.file.path, run.settings, {})
    for path, record in [(run.file.path.name, run_file), *((paths[each.name], each) for each in others)]:
        try:
            is_same = hashlib.sha256(again.read(path)).hexdigest() == record.sha256
        except MissingInputError:
            is_same = False
        if not is_same:
            raise InputError(f"{record.name} changed during the run. Run again once it is final.")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)


def _ends_of(location: str) -> list[InputFile]:
    files, _ = find_files(location)
    return [*dict.fromkeys([files[0], files[-1]])]


def _look_at(file: InputFile) -> None:
    with file.open() as handle:
        handle.read(1)
    file.check_unchanged()


def _probe_of(draft: Folder) -> Probe:
    token = secrets.token_bytes()
    draft.write(_PROBE, token)
    return draft.location, partial(_read_and_write, draft, token)


def _read_and_write(draft: Folder, token: bytes) -> None:
    if not draft.exists(_PROBE) or draft.read(_PROBE) != token:
        raise OSError("it does not see what this machine writes there")
    draft.write(f"{_PROBE}-reply", token)
