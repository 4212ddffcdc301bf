"""Choosing the report for a folder, and writing it both ways."""

from collections.abc import Callable

from pipelines.reports.document import Document
from pipelines.reports.movement import movement_report
from pipelines.reports.page import page_bytes
from pipelines.reports.profit import profit_report
from pipelines.reports.source import Source
from pipelines.reports.value import value_report
from pipelines.reports.workbook import workbook_bytes
from pipelines.results.folder import Folder
from schemas.errors import InputError

BUILDERS: dict[str, Callable[[Source], Document]] = {
    "movement": movement_report,
    "profit": profit_report,
    "value": value_report,
}
"""By the manifest's `kind`."""


def write_reports(folder: Folder) -> None:
    """Write report.html and report.xlsx into a folder that holds every other result."""
    source = Source.open(folder)
    kind = source.manifest["kind"]
    if kind not in BUILDERS:
        raise InputError(
            f'{folder.location} holds results of a kind, "{kind}", that this version has no report for.'
        )
    document = BUILDERS[kind](source)
    reports = {"report.html": page_bytes(document), "report.xlsx": workbook_bytes(document)}
    for name, data in reports.items():
        folder.write(name, data)
