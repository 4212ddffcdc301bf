"""The survey's look at the unused columns. Files with the same headings are judged together."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from pipelines.readers.policies.headings import Request
from pipelines.readers.policies.opening import Plan
from pipelines.readers.policies.part import Part, load, load_with_keep
from pipelines.readers.policies.source import SAMPLE_ROWS, Source, name_files
from pipelines.readers.policies.tasks import MapTasks, run_jobs
from pipelines.readers.policies.unused import Doubt, find_doubts, sampled_positions
from pipelines.readers.policies.values import plain_text

_FEWEST_FILES, _MOST_FILES = 4, 100
"""In the sample of each set of headings."""


class Review:
    def __init__(self, plans: Sequence[Plan], request: Request, map_tasks: MapTasks) -> None:
        self._request = request
        self._layouts: dict[tuple[str, ...], list[Plan]] = {}
        for plan in (plan for plan in plans if plan.parts):
            self._layouts.setdefault(plan.headings, []).append(plan)
        jobs = [
            (plan.headings, (part.source.file, partial(_sample, part, wanted)))
            for alike in self._layouts.values()
            if (wanted := sampled_positions(alike[0].headings, alike[0].positions, request))
            for plan in _spread(alike)
            for part in [replace(plan.parts[0], piece=plan.opened.first_rows)]
        ]
        samples: dict[tuple[str, ...], list[dict[int, pa.Array]]] = {}
        for (headings, _), sample in zip(jobs, run_jobs([job for _, job in jobs], map_tasks), strict=True):
            samples.setdefault(headings, []).append(sample)
        self._doubts: dict[tuple[str, ...], list[Doubt]] = {}
        for headings, found in samples.items():
            joined = {position: pa.concat_arrays([each[position] for each in found]) for position in found[0]}
            self._doubts[headings] = find_doubts(
                headings, self._layouts[headings][0].positions, joined, request
            )
        self._confirmed: dict[tuple[tuple[str, ...], int], list[tuple[str, Doubt]]] = {}

    def open_doubts(self, plan: Plan) -> list[Doubt]:
        """About the columns of a file that the sample leaves to be read in full."""
        return [doubt for doubt in self._doubts.get(plan.headings, ()) if not doubt.examples]

    def add(self, source: Source, doubts: Sequence[Doubt]) -> None:
        """Take in what a part of the file made of its `open_doubts`."""
        for doubt in (doubt for doubt in doubts if doubt.examples):
            found = self._confirmed.setdefault((source.all_headings, doubt.position), [])
            found.append((source.file.name, doubt))

    def look_again(self, parts: Sequence[Part], map_tasks: MapTasks) -> None:
        """A sign that a policy has ended matters only in a row that `keep` passes."""
        raised: dict[tuple[str, ...], list[Doubt]] = {}
        for headings, doubts in self._doubts.items():
            for index, doubt in enumerate(doubts):
                key = headings, doubt.position
                if doubt.is_of_an_exit and (doubt.examples or key in self._confirmed):
                    self._confirmed.pop(key, [])
                    doubts[index] = doubt.afresh()
                    raised.setdefault(headings, []).append(doubts[index])
        parts = [part for part in parts if part.source.all_headings in raised]
        jobs = [
            (part.source.file, partial(_among_kept, part, raised[part.source.all_headings])) for part in parts
        ]
        for part, found in zip(parts, run_jobs(jobs, map_tasks), strict=True):
            self.add(part.source, found)

    def warnings(self) -> Iterator[str]:
        for headings, doubts in self._doubts.items():
            names = [plan.opened.source.file.name for plan in self._layouts[headings]]
            for doubt in doubts:
                found = [(name, doubt) for name in names if doubt.examples]
                if found := found or self._confirmed.get((headings, doubt.position), []):
                    warning = found[0][1].warning(headings[doubt.position], self._request)
                    yield f"{name_files([name for name, _ in found])}: {warning}"


def _among_kept(part: Part, doubts: Sequence[Doubt]) -> list[Doubt]:
    loaded, excluded = load_with_keep(part, [], [doubt.position for doubt in doubts])
    excluded[list(loaded.ragged)] = True
    return [doubt.given(loaded.others[doubt.position].filter(~excluded), part.request) for doubt in doubts]


def _spread(plans: list[Plan]) -> list[Plan]:
    """Enough files for a sample, from the first to the last."""
    enough = SAMPLE_ROWS // max(plans[0].opened.first_rows.rows, 1)
    count = min(len(plans), max(_FEWEST_FILES, min(enough, _MOST_FILES)))
    return [plans[index * (len(plans) - 1) // max(count - 1, 1)] for index in range(count)]


def _sample(part: Part, positions: Sequence[int]) -> dict[int, pa.Array]:
    loaded = load(part, [], {}, positions).aligned()
    return {position: plain_text(column).cast(pa.string()) for position, column in loaded.others.items()}
