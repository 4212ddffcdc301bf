"""A document as a workbook: a summary, the charts, a sheet for each table, and the charts' data."""

import io
from datetime import datetime
from typing import Any

from pipelines.reports.document import Chart, Document, Table
from pipelines.reports.formats import GREY, NAVY
from pipelines.reports.sheets import Sheets, height_of
from pipelines.reports.workbook_charts import draw_charts, row_of_chart

_WIDTHS = (38, 26, 66)
_BANNERS: dict[str, dict[str, Any]] = {
    "complete": {"bg_color": "#e9f5ef"},
    "qualified": {"bg_color": "#fdf6e7"},
    "incomplete": {"bg_color": "#a52f26", "font_color": "white"},
}


def workbook_bytes(document: Document, created: datetime | None = None) -> bytes:
    """Given when it was `created`, a document always has the same bytes."""
    sink = io.BytesIO()
    sheets = Sheets(sink, document.title, created)
    parts = [part for section in document.sections for part in section.parts]
    charts = [part for part in parts if isinstance(part, Chart)]
    _write_summary(sheets, document, charts)
    gallery = sheets.add("Charts") if charts else None
    for part in parts:
        if isinstance(part, Table) and part.only_in != "page":
            sheets.add_table(part)
    if charts:
        draw_charts(sheets, gallery, charts)
    sheets.book.close()
    return sink.getvalue()


def _write_summary(sheets: Sheets, document: Document, charts: list[Chart]) -> None:
    sheet, status = sheets.add("Summary", document.title), document.status
    sheet.set_portrait()
    for place, width in enumerate(_WIDTHS):
        sheet.set_column(place, place, width)
    row = 1

    def paragraph(text: str, gap: int = 0, **properties: Any) -> None:
        nonlocal row
        sheets.paragraph(sheet, row + gap, text, _WIDTHS, **properties)
        row += gap + 1

    def link(text: str, place: str) -> None:
        nonlocal row
        sheet.write_url(row, 0, f"internal:{place}", sheets.style(font_color=NAVY, underline=1), text)
        row += 1

    paragraph(document.subtitle, font_color=GREY)
    paragraph(f"{status.title} {status.detail}", 1, bold=True, **_BANNERS[status.level])
    row += 1
    for headline in document.headlines:
        kind = "number" if headline.kind == "count" and (headline.value or 0) % 1 else headline.kind
        sheets.write(sheet, row, 0, headline.label, sheets.style(bold=True))
        sheets.write(
            sheet, row, 1, headline.value, sheets.style_of(headline.value, kind, bold=True, font_color=NAVY)
        )
        sheets.write(
            sheet,
            row,
            2,
            headline.note,
            sheets.style(text_wrap=True, font_color=GREY, align="left", indent=1),
        )
        sheet.set_row(row, height_of(headline.note, _WIDTHS[2]))
        row += 1
    heading = {"bold": True, "font_color": NAVY, "bottom": 1}
    if document.warnings:
        paragraph("Warnings", 1, **heading)
    for warning in document.warnings:
        paragraph(warning, **_BANNERS["qualified"])
    for section in document.sections:
        paragraph(section.title, 1, **heading)
        for part in section.parts:
            if isinstance(part, str):
                paragraph(part)
            elif isinstance(part, Chart):
                link(f"Chart: {part.title}", f"Charts!A{row_of_chart(charts.index(part)) + 1}")
            elif part.only_in != "page":
                link(f"Sheet: {part.title}", f"'{part.title}'!A1")
