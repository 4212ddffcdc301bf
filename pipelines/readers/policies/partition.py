"""A partition: the rows that one task reads and values. It is a part of a large file, or several small files."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pipelines.readers.policies.batch import PolicyBatch, build_batch, join_batches
from pipelines.readers.policies.headings import ID
from pipelines.readers.policies.ids import tidy_ids
from pipelines.readers.policies.part import Loaded, Part, load, load_policies

MOST_FILES = 500
"""In one partition. Opening a file takes time however small it is, and above all from a URL."""


@dataclass(frozen=True)
class Partition:
    parts: tuple[Part, ...]

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    @property
    def extent(self) -> list[tuple[Any, ...]]:
        """Which range of which files it is."""
        return [(part.source.file.name, *map(int, part.piece)) for part in self.parts]


def gather_parts(parts: Iterable[Part], partition_rows: int) -> list[Partition]:
    """In the same order. Files that are a single part each share a partition, as far as it has room."""
    groups: list[list[Part]] = []
    room = 0
    for _, same_file in groupby(parts, lambda part: part.source.file):
        first, *more = same_file
        if more:
            groups += [[part] for part in (first, *more)]
            room = 0
        elif first.rows <= room and len(groups[-1]) < MOST_FILES:
            groups[-1].append(first)
            room -= first.rows
        else:
            groups.append([first])
            room = partition_rows - first.rows
    return [Partition(tuple(group)) for group in groups]


def read_ids(partition: Partition) -> pa.Array:
    """The ids alone, which is much quicker than reading the policies."""
    return pa.concat_arrays([tidy_ids(load(part, [ID], {}).columns[ID]) for part in partition.parts])


def read_partition(partition: Partition, *, with_working: bool = False) -> PolicyBatch:
    """Read one partition's own bytes or row groups, on one thread. `with_working` keeps every formula's values."""
    loaded = ((part, load_policies(part)) for part in partition.parts)
    # Converting has a cost for each call, so files that are alike are converted together.
    return join_batches([_convert(list(alike), with_working) for _, alike in groupby(loaded, _likeness)])


def _likeness(read: tuple[Part, Loaded]) -> object:
    part, loaded = read
    return part.formats, part.constants, {name: column.type for name, column in loaded.columns.items()}


def _convert(alike: Sequence[tuple[Part, Loaded]], with_working: bool) -> PolicyBatch:
    parts, loaded = zip(*alike, strict=True)
    first, counts = parts[0], [part.rows for part in parts]
    starts = np.cumsum([0, *counts[:-1]]).tolist()
    file, columns, rows = first.source.file.name, loaded[0].columns, loaded[0].rows
    if len(parts) > 1:
        file = pd.Categorical([part.source.file.name for part in parts]).repeat(counts)
        columns = {name: pa.concat_arrays([each.columns[name] for each in loaded]) for name in columns}
        rows = np.concatenate([each.rows for each in loaded])
    ragged = {
        start + index: text
        for start, each in zip(starts, loaded, strict=True)
        for index, text in each.ragged.items()
    }
    repeated = np.concatenate([start + part.repeated_rows for start, part in zip(starts, parts, strict=True)])
    return build_batch(
        columns,
        first.constants,
        first.request,
        first.formats,
        file,
        rows,
        ragged,
        repeated,
        with_working=with_working,
    )
