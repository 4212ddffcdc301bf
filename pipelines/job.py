"""What every job over a book shares: its options, its stages, and the first pass over the policies."""

import operator
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeVar

from pipelines.readers.policies import PolicySurvey, estimated_rows, survey_policies
from pipelines.readers.policies.opening import PARTITION_ROWS
from pipelines.run import Run
from pipelines.screening import check_columns
from pipelines.workers import MapTasks, Workers

Result = TypeVar("Result")


def _call(name: str, work: Callable[[], Any]) -> Any:
    return work()


def _ignore(name: str, done: int, total: int) -> None:
    pass


Progress = Callable[[str, int, int], None]
PROGRESS: ContextVar[Progress] = ContextVar("progress", default=_ignore)
"""Is told each stage's name, and how many of its partitions are done and in all. A flow cannot be passed one."""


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

    def stage(self, name: str, work: Callable[[], Result]) -> Result:
        self._stage, start = name, time.perf_counter()
        self.progress(name, 0, 0)
        result = self.runner(name, work)
        self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - start
        return result

    @contextmanager
    def workers_for(self, *runs: Run) -> Iterator[None]:
        """Start as many workers as these runs' books can use."""
        rows = sum(estimated_rows(_policies_of(run), run.settings.policies) for run in runs)
        with self.workers.start(rows, 1 + rows // (self.partition_rows or PARTITION_ROWS)) as self._map:
            yield

    def map(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Iterator[Result]:
        for done, result in enumerate(self._map(function, items), 1):
            self.progress(self._stage, done, len(items))
            yield result

    def add_up(self, function: Callable[[Any], Result], items: Sequence[Any]) -> Result:
        """The sum of the results, in the order of the items, so that a rerun gives the same bits."""
        return reduce(operator.add, self.map(function, items))

    def survey(self, run: Run) -> PolicySurvey:
        found = survey_policies(
            _policies_of(run),
            run.settings.policies,
            other_columns=run.other_columns,
            partition_rows=self.partition_rows,
            map_tasks=self.map,
        )
        check_columns(found.columns, run)
        return found


def _policies_of(run: Run) -> str:
    return run.file.locate(run.settings.policies.path)
