"""Reading a whole extract in a test."""

import pickle
from types import SimpleNamespace

import pandas as pd

from pipelines.readers.policies import read_partition, survey_policies
from schemas.settings.policies import PolicySettings


def read(location, *, partition_rows=None, other_columns=(), map_tasks=map, **settings):
    """The survey, each column as a list with None for a blank, the rows, and (row, column, value) problems."""
    survey = survey_policies(
        str(location),
        PolicySettings(**settings),
        other_columns=other_columns,
        partition_rows=partition_rows,
        map_tasks=map_tasks,
    )
    batches = [read_partition(pickle.loads(pickle.dumps(partition))) for partition in survey.partitions]
    assert sum(len(batch.frame) for batch in batches) == survey.rows
    assert all(tuple(batch.frame) == survey.columns for batch in batches)
    return SimpleNamespace(
        survey=survey,
        notes="; ".join(note for file in survey.files for note in file.notes),
        columns={name: [v for b in batches for v in plain(b.frame[name])] for name in survey.columns},
        rows=[row for batch in batches for row in batch.rows.tolist()],
        problems=[(b.rows[p.position], p.column, p.value) for b in batches for p in b.problems.itertuples()],
    )


def plain(series):
    return [None if pd.isna(v) else str(v.date()) if isinstance(v, pd.Timestamp) else v for v in series]


def write(folder, content, name="book.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
