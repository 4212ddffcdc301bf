"""Sharing out the survey's jobs on files as tasks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from pipelines.readers.tabular.files import InputFile

MapTasks = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
FileJob = tuple[InputFile, Callable[[], Any]]
_JOBS_IN_A_TASK, _BYTES_IN_A_TASK = 100, 2**22


def run_jobs(jobs: Sequence[FileJob], map_tasks: MapTasks) -> Iterator[Any]:
    """Each job's result, in order. Those on small files share a task."""
    tasks: list[list[Callable[[], Any]]] = []
    room = 0
    for file, job in jobs:
        # The first few stay apart, so that a handful of small files is still spread over the workers.
        if not tasks or file.size > room or len(tasks[-1]) >= min(len(tasks), _JOBS_IN_A_TASK):
            tasks.append([])
            room = _BYTES_IN_A_TASK
        tasks[-1].append(job)
        room -= file.size
    return chain.from_iterable(map_tasks(_call, tasks) if tasks else ())


def _call(jobs: list[Callable[[], Any]]) -> list[Any]:
    return [job() for job in jobs]
