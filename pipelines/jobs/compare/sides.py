"""One side of a comparison: a results folder or another system's file, and its rows."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from pipelines.inputs.run_file import InputRecord
from pipelines.jobs.compare.options import CompareOptions, SideSettings
from pipelines.jobs.job import Job
from pipelines.readers.policies import PolicyBatch, PolicySurvey
from pipelines.readers.policies.headings import ID, Kind, Request, list_headings
from pipelines.readers.policies.opening import PARTITION_ROWS
from pipelines.readers.policies.screen import EMPTY
from pipelines.readers.policies.survey import survey
from pipelines.reports.source import Source
from pipelines.runtime.storage import Folder, is_url, redact
from schemas.errors import InputError, blamed_on
from schemas.settings.policies import PolicySettings
from schemas.text import TEXT

COVER = "cover_id"
FILE, ROW, UNUSABLE = " file", " row", " unusable"  # no heading starts with a space
USUAL_FIGURES = (
    *("reserve", "npv", "pv_benefits", "pv_expenses", "pv_premiums", "floored_reserve", "net_reserve"),
    *(
        "unit_reserve",
        "non_unit_reserve",
        "net_premium",
        "office_premium",
        "reinsurance_asset",
        "market_value",
    ),
)
"""Compared wherever both sides have them. The first that they share leads the reports."""
_PLACES = {"a": "A", "b": "B", "groups": "--groups-from"}


@dataclass(frozen=True)
class Side:
    name: str
    """"a", "b", or "groups" for the file that only says which group each policy is in."""
    location: str
    settings: SideSettings
    results: Source | None

    @classmethod
    def of(cls, name: str, options: CompareOptions) -> Self:
        given = options.locations[name]
        location = given if is_url(given) else str(Path(given).expanduser().absolute())
        results = None
        if "?" not in location and Folder(location).exists("manifest.json"):
            results = Source.open(Folder(location))
            if (kind := results.manifest["kind"]) not in ("value", "profit"):
                raise InputError(
                    f"{redact(location)} is from makeham {kind}, which has no figures by policy. "
                    "Give the results of makeham value or makeham profit."
                )
        return cls(name, location, options.reading(name), results)

    @property
    def files(self) -> str:
        return f"{self.location.rstrip('/')}/policies.parquet" if self.results else self.location

    def survey(self, options: CompareOptions, job: Job) -> PolicySurvey:
        figures = () if self.name == "groups" else options.figures or USUAL_FIGURES
        kinds: dict[str, Kind] = {ID: "id", COVER: "code"}
        kinds |= dict.fromkeys(["product", *options.group_by], "code")
        kinds |= dict.fromkeys(figures, "number")
        request = Request(PolicySettings(**self.settings.model_dump(exclude={"scale"})), kinds)
        with blamed_on(f"{_PLACES[self.name]} (its settings are given as --read-{self.name} KEY=VALUE)"):
            for name in self.settings.columns.keys() - kinds.keys():
                raise InputError(f'"{name}" is not compared. Name it with --figure or --group-by too.')
            found = survey(
                self.files, request, job.partition_rows or PARTITION_ROWS, job.map, unique_ids=False
            )
        if not found.rows:
            raise InputError(f"{redact(self.location)} has no policies, so there is nothing to compare.")
        if self.results and found.rows != (valued := self.results.summary["rows"]["valued"]):
            raise InputError(
                f"{redact(self.files)} has {found.rows:,} rows, but that run valued {valued:,}. "
                "Restore it, or run the job again."
            )
        for name in (ID, *(options.figures if figures else ())):
            if name not in found.columns:
                raise InputError(self.lacks(name, found))
        return found

    def lacks(self, column: str, found: PolicySurvey) -> str:
        return (
            f'{redact(self.location)} has no column "{column}". Its headings are: '
            f"{list_headings(found.files[0].headings)}. Name one, as in --read-{self.name} columns.{column}=HEADING."
        )

    def warnings(self, found: PolicySurvey) -> list[str]:
        # Those of unused columns are about what a valuation would assume.
        warnings = [each for each in found.warnings if '" is not used' not in each]
        warnings += [
            f"{file.name}: {note}."
            for file in found.files
            for note in file.notes
            if " skipped: row " in note and not note.startswith(EMPTY)
        ]
        if self.results and (rejected := self.results.summary["rows"]["rejected"]):
            warnings.append(f"that run rejected {rejected:,} row(s), which are not among its figures.")
        return [f"{_PLACES[self.name]}: {each}" for each in warnings]

    def described(self, found: PolicySurvey) -> dict[str, Any]:
        """For the manifest."""
        return {
            "location": self.location,
            "kind": self.results.manifest["kind"] if self.results else "file",
            "reading": self.settings.model_dump(mode="json", exclude_defaults=True),
            "inputs": [
                asdict(InputRecord(each.name, each.sha256, each.size, each.notes)) for each in found.files
            ],
        }


def rows_of(batch: PolicyBatch, figures: Sequence[str], scale: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows, marked where they cannot be compared, and a listing of those with the first reason for each."""
    frame = batch.frame.assign(**{name: batch.frame[name] * scale for name in figures})
    problems = [batch.problems[batch.problems["column"].isin(["", *figures])]]
    for name in (ID, *figures[:1]):
        blank = np.flatnonzero(frame[name].isna())
        problems.append(
            pd.DataFrame({"position": blank, "column": name, "value": "", "reason": "it is blank"})
        )
    first = pd.concat(problems).drop_duplicates("position").sort_values("position")
    frame[FILE] = (
        pd.Categorical.from_codes(np.zeros(len(frame), np.int8), pd.Index([batch.file], TEXT))
        if isinstance(batch.file, str)
        else batch.file
    )
    frame[ROW], frame[UNUSABLE] = batch.rows, frame.index.isin(first["position"])
    reasons = {name: first[name].to_numpy() for name in ("column", "value", "reason")}
    return frame, unusable_listing(frame.iloc[first["position"].to_numpy(np.int64)], **reasons)


def unusable_listing(rows: pd.DataFrame, column: Any, value: Any, reason: Any) -> pd.DataFrame:
    listing = rows.reindex(columns=[FILE, ROW, ID, COVER]).rename(columns=str.strip)
    listing = listing.assign(column=column, value=value, reason=reason)
    return listing.astype({name: TEXT for name in listing if name != "row"})
