"""Finding a policy's rows in a book of any size. Only the partitions that hold it are read in full."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow.compute as pc

from pipelines.jobs.job import Job
from pipelines.readers.policies import Partition, PolicyBatch, PolicySurvey, read_ids, read_partition
from schemas.errors import InputError

MOST_ROWS = 20
"""Of a repeated id."""


@dataclass(frozen=True)
class Found:
    rows: list[PolicyBatch]
    """A batch of one row for each of the first `MOST_ROWS`."""
    count: int


def find_policy(policy_id: str, survey: PolicySurvey, job: Job) -> Found:
    rows: list[PolicyBatch] = []
    count, searched = 0, job.map(partial(_positions, policy_id), survey.partitions)
    for partition, (positions, matches) in zip(survey.partitions, searched, strict=True):
        count += matches
        if wanted := positions[: MOST_ROWS - len(rows)]:
            batch = read_partition(partition)
            rows += [batch.take(np.array([position])) for position in wanted]
    if not count:
        raise InputError(
            f'None of the {survey.rows:,} rows has the policy_id "{policy_id}". '
            "Give it as the file does: capitals and leading zeros count."
        )
    return Found(rows, count)


def _positions(policy_id: str, partition: Partition) -> tuple[list[int], int]:
    ids = read_ids(partition)
    found = np.flatnonzero(pc.equal(ids.fill_null(""), policy_id).to_numpy(zero_copy_only=False))
    return found[:MOST_ROWS].tolist(), len(found)
