"""The exits file: which policies left between two valuations, when and why."""

from typing import Any

import numpy as np
import pandas as pd

from pipelines.readers.policies import Partition, PolicyBatch, PolicySurvey, read_partition
from pipelines.readers.policies.headings import ID, Request
from pipelines.readers.policies.opening import PARTITION_ROWS
from pipelines.readers.policies.recipe import Kind
from pipelines.readers.policies.survey import survey
from pipelines.readers.policies.tasks import MapTasks
from schemas.columns import COVER
from schemas.errors import InputError
from schemas.settings.policies import PolicySettings
from schemas.text import TEXT

_KINDS: dict[str, Kind] = {
    ID: "id",
    COVER: "id",
    "date": "date",
    "cause": "code",
    "count": "number",
    "life": "number",
}
_REQUIRED = (ID, "date", "cause")
_TYPES = {
    ID: TEXT,
    COVER: TEXT,
    "date": "datetime64[s]",
    "cause": TEXT,
    "count": "float64",
    "life": "float64",
    "row": "int64",
    "file": TEXT,
}


def survey_exits(
    location: str, partition_rows: int | None = None, map_tasks: MapTasks = map, **settings: Any
) -> PolicySurvey:
    """Plan the reading of exits in any form that policies may take. An id may be repeated.

    `settings` are those of `PolicySettings`, such as `date_format`, `sheet`, `columns` and `values`.
    """
    request = Request(PolicySettings(**settings), _KINDS, _REQUIRED)
    return survey(location, request, partition_rows or PARTITION_ROWS, map_tasks, unique_ids=False)


def read_exits(partition: Partition) -> pd.DataFrame:
    """`policy_id`, `date`, `cause` in lower case, `cover_id`, `count` and `life` (NaN if not given), `row` and `file`.

    A bad row is an InputError.
    """
    frame = _checked(read_partition(partition)).astype(_TYPES)
    return frame.assign(cause=frame["cause"].str.lower())


def no_exits() -> pd.DataFrame:
    return pd.DataFrame(columns=list(_TYPES)).astype(_TYPES)


def _checked(batch: PolicyBatch) -> pd.DataFrame:
    frame = batch.frame.reindex(columns=list(_KINDS))
    for position, column, value, reason in batch.problems.itertuples(index=False):
        raise InputError(f'{_place(batch, position)}: {f"{column} ".lstrip()}"{value}": {reason}.')
    faults = {f"{name} is blank. Every exit needs one": frame[name].isna() for name in _REQUIRED}
    faults["count is negative. Give the number of policies that left"] = frame["count"] < 0
    faults["life must be 1 or 2, or blank"] = frame["life"].notna() & ~frame["life"].isin([1, 2])
    for fault, where in faults.items():
        if where.any():
            raise InputError(f"{_place(batch, int(np.argmax(where)))}: {fault}.")
    return frame.assign(row=batch.rows, file=batch.file)


def _place(batch: PolicyBatch, position: int) -> str:
    file, row = batch.places([position]).iloc[0]
    return f"{file}, row {row}"
