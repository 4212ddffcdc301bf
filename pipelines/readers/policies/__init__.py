"""Internal. Reading policies: survey the whole input once, then read each partition where it is valued."""

from pipelines.readers.policies.batch import PolicyBatch
from pipelines.readers.policies.facts import RunFacts
from pipelines.readers.policies.frames import batch_from_frame
from pipelines.readers.policies.opening import estimated_rows
from pipelines.readers.policies.partition import Partition, read_ids, read_partition
from pipelines.readers.policies.survey import PolicySurvey, SurveyedFile, survey_policies

__all__ = [
    "Partition",
    "PolicyBatch",
    "PolicySurvey",
    "RunFacts",
    "SurveyedFile",
    "batch_from_frame",
    "estimated_rows",
    "read_ids",
    "read_partition",
    "survey_policies",
]
