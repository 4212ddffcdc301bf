"""Choosing the report for a folder, and writing it both ways."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from pipelines.reports.compare import compare_report
from pipelines.reports.document import Document
from pipelines.reports.movement import movement_report
from pipelines.reports.page import page_bytes
from pipelines.reports.profit import profit_report
from pipelines.reports.source import Source
from pipelines.reports.value import value_report
from pipelines.reports.workbook import workbook_bytes
from pipelines.runtime.faults import RunError
from pipelines.runtime.storage import Folder
from schemas.errors import InputError

BUILDERS: dict[str, Callable[[Source], Document]] = {
    "compare": compare_report,
    "movement": movement_report,
    "profit": profit_report,
    "value": value_report,
}
"""By the manifest's `kind`."""


def write_reports(folder: Folder) -> None:
    """Write report.html and report.xlsx into a run's draft, which holds every other result."""
    try:
        _write(folder)
    except InputError as error:  # the run wrote these files, so no input is at fault
        raise RunError(str(error)) from None


def _write(folder: Folder) -> None:
    source = Source.open(folder)
    kind = source.manifest["kind"]
    if kind not in BUILDERS:
        raise InputError(
            f'{folder.location} holds results of a kind, "{kind}", that this version has no report for.'
        )
    document, created = BUILDERS[kind](source), datetime.fromisoformat(source.manifest["created"])
    if title := source.report_settings.get("title"):
        document = replace(document, title=title, subtitle=f"{document.title}. {document.subtitle}")
    document = source.units.applied(document)
    reports = {"report.html": page_bytes(document), "report.xlsx": workbook_bytes(document, created)}
    for name, data in reports.items():
        folder.write(name, data)


def rebuild_reports(location: str) -> None:
    """The same for published results, which may have been edited since."""
    try:
        _write(Folder(location))
    except KeyError as error:
        raise InputError(
            f"The results in {location} are damaged: {error} is missing. Restore them, or run the job again."
        ) from error
