"""The exits file: which policies left between two valuations, when and why."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pipelines.readers.policies import PolicyBatch, SurveyedFile, read_partition
from pipelines.readers.policies.headings import ID, Kind, Request
from pipelines.readers.policies.opening import PARTITION_ROWS
from pipelines.readers.policies.survey import survey
from schemas.errors import InputError
from schemas.settings.policies import PolicySettings

_KINDS: dict[str, Kind] = {ID: "id", "date": "date", "cause": "code", "count": "number", "life": "number"}
_REQUIRED = (ID, "date", "cause")
_TYPES = {
    ID: "str",
    "date": "datetime64[s]",
    "cause": "str",
    "count": "float64",
    "life": "float64",
    "row": "int64",
}


@dataclass(frozen=True)
class Exits:
    frame: pd.DataFrame
    """`policy_id`, `date`, `cause` in lower case, `count` and `life` (NaN if not given), `row` and `file`."""
    files: list[SurveyedFile]
    """Each file's SHA-256, and notes on how it was read."""
    warnings: list[str]


def read_exits(location: str, **settings: Any) -> Exits:
    """Read exits in any form that policies may take. An id may be repeated, and a bad row is an InputError.

    `settings` are those of `PolicySettings`, such as `date_format`, `sheet`, `columns` and `values`.
    """
    request = Request(PolicySettings(**settings), _KINDS, _REQUIRED)
    found = survey(location, request, PARTITION_ROWS, map, unique_ids=False)
    frames = [_checked(read_partition(partition)) for partition in found.partitions]
    frame = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
    frame = frame.reindex(columns=[*_TYPES, "file"]).astype(_TYPES | {"file": "str"})
    return Exits(frame.assign(cause=frame["cause"].str.lower()), found.files, found.warnings)


def _checked(batch: PolicyBatch) -> pd.DataFrame:
    frame = batch.frame.reindex(columns=list(_KINDS))
    for position, column, value, reason in batch.problems.itertuples(index=False):
        raise InputError(
            f'{batch.file}, row {batch.rows[position]}: {f"{column} ".lstrip()}"{value}": {reason}.'
        )
    faults = {f"{name} is blank. Every exit needs one": frame[name].isna() for name in _REQUIRED}
    faults["count is negative. Give the number of policies that left"] = frame["count"] < 0
    faults["life must be 1 or 2, or blank"] = frame["life"].notna() & ~frame["life"].isin([1, 2])
    for fault, where in faults.items():
        if where.any():
            raise InputError(f"{batch.file}, row {batch.rows[np.argmax(where)]}: {fault}.")
    return frame.assign(row=batch.rows, file=batch.file)
