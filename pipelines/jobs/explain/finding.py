"""Finding a policy's rows in a book of any size. Only the partitions that hold it are read in full."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow.compute as pc

from pipelines.inputs.run import Run
from pipelines.inputs.screening.exclusions import excluded_rows
from pipelines.inputs.screening.verdicts import as_text
from pipelines.jobs.job import Job
from pipelines.readers.policies import Partition, PolicyBatch, PolicySurvey, read_ids, read_partition
from schemas.columns import COVER
from schemas.errors import InputError

MOST_ROWS = 20
"""Of a repeated id, and of its excluded rows."""
MOST_COVERS = 50


@dataclass
class Found:
    """The rows of a policy, or of one of its covers: a batch of one row for each of the first `MOST_ROWS`."""

    rows: list[PolicyBatch] = field(default_factory=list)
    count: int = 0
    excluded: list[PolicyBatch] = field(default_factory=list)
    """These are not in `rows` or `count`."""

    @property
    def shown(self) -> list[PolicyBatch]:
        return [*self.rows, *self.excluded]


def find_policy(
    policy_id: str, cover: str | None, survey: PolicySurvey, run: Run, job: Job
) -> dict[str, Found]:
    """By cover, which is "" where there is none."""
    if cover is not None and COVER not in survey.columns:
        raise InputError(
            f"The policies have no column {COVER}. Leave out --cover, or name it in policies.columns."
        )
    found: dict[str, Found] = {}
    searched = job.map(partial(_positions, policy_id), survey.partitions)
    for partition, positions in zip(survey.partitions, searched, strict=True):
        if not len(positions):
            continue
        batch = read_partition(partition, with_working=True).take(positions)
        covers = (
            as_text(batch.frame[COVER]).to_numpy() if COVER in batch.frame else np.full(len(positions), "")
        )
        excluded = excluded_rows(batch, run)
        for name in dict.fromkeys(covers.tolist()) if cover is None else {cover} & set(covers):
            own = found.setdefault(name, Found())
            if len(found) > MOST_COVERS:
                raise InputError(
                    f'Policy "{policy_id}" has over {MOST_COVERS} covers. Choose one with --cover.'
                )
            own.count += int((~excluded & (covers == name)).sum())
            for rows, among in ((own.rows, ~excluded), (own.excluded, excluded)):
                wanted = np.flatnonzero(among & (covers == name))[: MOST_ROWS - len(rows)]
                rows += [batch.take(np.array([position])) for position in wanted]
    if not found:
        also = "" if cover is None else f' and the {COVER} "{cover}"'
        raise InputError(
            f'None of the {survey.rows:,} rows has the policy_id "{policy_id}"{also}. '
            "Give it as the file does: capitals and leading zeros count."
        )
    return found


def _positions(policy_id: str, partition: Partition) -> np.ndarray:
    return np.flatnonzero(
        pc.equal(read_ids(partition).fill_null(""), policy_id).to_numpy(zero_copy_only=False)
    )
