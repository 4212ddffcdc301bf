"""The report of a valuation."""

from pipelines.reports.document import Document, Headline
from pipelines.reports.formats import shown
from pipelines.reports.sections import (
    basis_section,
    inputs_section,
    rows_section,
    status_of,
    subtitle,
    warnings_of,
)
from pipelines.reports.source import Source


def value_report(source: Source) -> Document:
    summary, manifest = source.summary, source.manifest
    return Document(
        f"Valuation at {shown(source.valuation_date, 'date')}",
        subtitle(manifest),
        status_of(summary),
        [Headline("Reserve", summary["totals"]["reserve"])],
        warnings_of(summary),
        [
            rows_section(source, summary),
            basis_section(manifest),
            inputs_section(manifest, manifest["versions"]),
        ],
    )
