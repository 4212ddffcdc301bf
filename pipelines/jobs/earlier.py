"""The earlier valuation that `report.compare_with` names. Its figures are kept with the new results."""

import hashlib
from dataclasses import asdict, dataclass
from typing import Any, Self

from pipelines.inputs.run import Run
from pipelines.inputs.run_file import InputRecord
from pipelines.reports.sections import MOST_LISTED
from pipelines.reports.source import EARLIER_GROUPS, EARLIER_SUMMARY, Source, reading
from pipelines.runtime.storage import Folder, redact
from schemas.errors import InputError, blamed_on

_KEPT_AS = {"summary.json": EARLIER_SUMMARY, "groups.csv": EARLIER_GROUPS}


@dataclass(frozen=True)
class Earlier:
    source: Source
    files: dict[str, bytes]
    """Read before the run, which may be about to replace them."""

    @classmethod
    def of(cls, run: Run) -> Self | None:
        report = run.settings.report
        if report.compare_with is None:
            return None
        path = report.compare_with.replace("{previous_year}", str(run.settings.valuation_date.year - 1))
        folder = Folder(run.file.locate(path))
        with blamed_on("report.compare_with"), reading(folder, "summary.json"):
            source = Source.open(folder)
            if (kind := source.manifest["kind"]) != "value":
                raise InputError(
                    f"{folder.location} is from makeham {kind}. Give the results of makeham value."
                )
            theirs = source.report_settings
            if report.currency and theirs.get("currency", report.currency) != report.currency:
                raise InputError(
                    f'{folder.location} is in "{theirs["currency"]}", and this run in "{report.currency}". '
                    "Amounts are not converted: give results in the same currency, under the same label."
                )
            _ = source.valuation_date, source.summary["totals"]["reserve"]
            alike = theirs["group_by"] == report.group_by and source.summary["groups"] <= MOST_LISTED
            files = {"summary.json": folder.read("summary.json")}
            with reading(folder, "groups.csv"):
                return cls(source, files | ({"groups.csv": folder.read("groups.csv")} if alike else {}))

    def warnings(self) -> list[str]:
        if self.source.summary["status"] == "complete":
            return []
        return ["report.compare_with: the earlier results are incomplete, so the changes from them mislead."]

    def keep(self, draft: Folder, groups: int) -> dict[str, Any]:
        """Copy the figures into a run that has so many `groups`, and return the manifest's `compared_with`."""
        records = []
        for name, data in self.files.items():
            if name != "groups.csv" or groups <= MOST_LISTED:
                draft.write(_KEPT_AS[name], data)
                note = f"the earlier valuation's {name}"
                records.append(
                    InputRecord(_KEPT_AS[name], hashlib.sha256(data).hexdigest(), len(data), [note])
                )
        manifest = self.source.manifest
        return {
            "folder": redact(self.source.folder.location),
            "created": manifest["created"],
            "makeham": manifest["versions"]["makeham"],
            "inputs": [*map(asdict, records)],
        }
