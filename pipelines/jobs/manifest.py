"""The record of how results were made."""

import platform
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from pipelines.inputs.run import Run
from pipelines.inputs.run_file import InputRecord
from pipelines.jobs.value.tally import Census
from pipelines.readers.policies import PolicySurvey
from pipelines.runtime.storage import redact
from pipelines.runtime.version import code_versions
from schemas.settings.run import FORMAT

_OTHER_PACKAGES = ("pymort", "dask", "prefect")


def input_records(run: Run, survey: PolicySurvey) -> list[InputRecord]:
    origin = [run.file.snapshot.note] if run.file.snapshot else []
    policies = [InputRecord(file.name, file.sha256, file.size, origin + file.notes) for file in survey.files]
    run_file, *others = run.file.inputs.values()
    return [run_file, *policies, *others]


def table_use(run: Run, census: Census) -> list[dict[str, Any]]:
    """Each mortality table, and how many policies' first lives are valued on it."""
    return [
        {
            "entry": rule.place,
            "where": "; ".join(
                f"{column} = {', '.join(map(str, values))}" for column, values in rule.where.items()
            ),
            "table": run.basis.tables[rule.table].table.name,
            "rows": census.table_use[rule.table],
        }
        for rule in run.mortality_rules
    ]


def describe_run(run: Run, survey: PolicySurvey, census: Census) -> dict[str, Any]:
    unread = {"policies": {"path"}} if run.settings.policies.database else None
    return {
        "run_file": str(run.file.path),
        "settings": run.settings.model_dump(mode="json", exclude=unread, exclude_none=True, by_alias=True),
        "inputs": [asdict(record) for record in input_records(run, survey)],
        "tables": table_use(run, census),
        "interest_curve": run.interest.description(),
        "in_force_states": {
            code: [state for state in each.states if state not in each.not_in_force]
            for code, each in zip(run.products, run.basis.products, strict=True)
        },
        "seed": run.settings.distribution.seed if run.settings.distribution else None,
        "partitions": len(survey.partitions),
    }


def new_manifest(kind: str, described: dict[str, Any], timings: dict[str, float]) -> dict[str, Any]:
    """`kind` is the command that made the results; `timings` are in seconds."""
    others = {name: version(name) for name in _OTHER_PACKAGES}
    versions = {"python": platform.python_version()} | code_versions() | others
    made = {"format": FORMAT, "kind": kind, "created": datetime.now(UTC).isoformat(timespec="seconds")}
    return (
        made
        | _redacted(described)
        | {"versions": versions, "timings": {name: round(s, 3) for name, s in timings.items()}}
    )


def _redacted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _redacted(each) for key, each in value.items()}
    if isinstance(value, str):
        return redact(value)
    return [_redacted(each) for each in value] if isinstance(value, Sequence) else value
