"""Writing cells. Text is always written as text, whatever it starts with."""

from collections.abc import Sequence
from datetime import datetime
from math import ceil
from typing import Any, BinaryIO

import xlsxwriter
from xlsxwriter.utility import xl_rowcol_to_cell

from pipelines.reports.document import TEXT_KINDS, Column, Estimate, Formula, Kind, Table
from pipelines.reports.formats import GREY, NAVY, is_blank, legible, shown, supported_decimals

NUMBER_FORMATS = {
    "text": "@",
    "code": "@",
    "date": "yyyy-mm-dd",
    "year": "0",
    "count": "#,##0",
    "money": "#,##0.00",
    "whole": "#,##0",
    "percent": "0.00%",
    "number": "#,##0.00",
    "factor": "0.00000000",
    "general": "General",
    "thousands": "#,##0,",
    "millions": "#,##0.00,,",
}
HEADING_ROW = 2
"""From 0, under a table's title and note."""

_LONGEST_TEXT = 32_767  # what a cell holds
_BLANK_WIDTH, _WIDEST, _LINE_HEIGHT, _TALLEST = 22, 72, 15, 409


class Sheets:
    """A workbook in the reports' style."""

    def __init__(self, sink: BinaryIO, title: str, created: datetime | None) -> None:
        self.book = xlsxwriter.Workbook(sink, {"in_memory": True})
        self.book.set_properties({"title": legible(title, 200)} | ({"created": created} if created else {}))
        self._styles: dict[Any, Any] = {}

    def style(self, kind: Kind | None = None, **properties: Any) -> Any:
        key = (kind, *properties.items())
        if key not in self._styles:
            base = {"valign": "top"} | ({"num_format": NUMBER_FORMATS[kind]} if kind else {})
            font = {"font_name": "Consolas", "font_size": 9} if kind == "code" else {}
            self._styles[key] = self.book.add_format(base | font | properties)
        return self._styles[key]

    def style_of(self, value: Any, kind: Kind, **properties: Any) -> Any:
        """With no more decimals than a simulated `value` has."""
        if isinstance(value, Estimate) and kind in ("money", "millions", "percent"):
            decimals = "." + "0" * supported_decimals(value, kind)
            properties["num_format"] = NUMBER_FORMATS[kind].replace(".00", decimals.rstrip("."))
        return self.style(kind, **properties)

    def add(self, name: str, title: str = "") -> Any:
        sheet = self.book.add_worksheet(name)
        sheet.hide_gridlines(2)
        sheet.set_landscape()
        sheet.set_paper(9)
        sheet.fit_to_pages(1, 0)
        sheet.set_footer("&L&A&R&P of &N")
        self.write(sheet, 0, 0, title or name, self.style(bold=True, font_size=15, font_color=NAVY))
        sheet.set_row(0, 24)
        return sheet

    def write(self, sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
        if isinstance(value, Formula):
            result = legible(value.result, _LONGEST_TEXT) if isinstance(value.result, str) else value.result
            sheet.write_formula(row, column, value.text, style, result)
        elif is_blank(value) or value == "":
            sheet.write_blank(row, column, None, style)
        elif isinstance(value, str):
            text = legible(value, _LONGEST_TEXT)
            if text.startswith("<r>"):  # XlsxWriter would copy this into the file as XML
                sheet.write_rich_string(row, column, text[0], text[1], text[2:], style or self.style())
            else:
                sheet.write_string(row, column, text, style)
        elif isinstance(value, int | float):
            sheet.write_number(row, column, value.rounded if isinstance(value, Estimate) else value, style)
        else:
            sheet.write_datetime(row, column, value, style)

    def paragraph(self, sheet: Any, row: int, text: str, widths: Sequence[float], **properties: Any) -> None:
        """Wrapped across the first columns, whose `widths` are given."""
        style = self.style(text_wrap=True, **properties)
        if len(widths) > 1:
            sheet.merge_range(row, 0, row, len(widths) - 1, "", style)
        self.write(sheet, row, 0, text, style)
        sheet.set_row(row, height_of(text, sum(widths)))

    def add_table(self, table: Table) -> Any:
        """A sheet with the headings frozen at `HEADING_ROW`."""
        sheet, widths = self.add(table.title), [_width(column) for column in table.columns]
        spanned = next((n for n in range(1, len(widths)) if sum(widths[:n]) > 110), len(widths))
        held = "" if table.per_policy else "; the cells themselves are not scaled"
        if note := f"{table.unit and f'{table.unit}{held}.'} {table.note}".strip():
            self.paragraph(sheet, 1, note, widths[:spanned], font_color=GREY)
        heights: dict[int, float] = {}
        for place, (column, width) in enumerate(zip(table.columns, widths, strict=True)):
            sheet.set_column(place, place, width)
            self.write_column(sheet, place, column, has_totals=table.totals is not None)
            for row, value in enumerate(column.values if width == _WIDEST else (), HEADING_ROW + 1):
                heights[row] = max(heights.get(row, 0), height_of(shown(value, column.kind), width))
        for row, height in heights.items():
            sheet.set_row(row, height)
        headings = zip(table.columns, widths, strict=True)
        sheet.set_row(HEADING_ROW, max(height_of(column.heading, width) for column, width in headings))
        sheet.freeze_panes(HEADING_ROW + 1, int(len(widths) > 7))
        sheet.repeat_rows(HEADING_ROW)
        for row, name in enumerate(table.columns[0].values if table.names else (), HEADING_ROW + 1):
            cell = xl_rowcol_to_cell(row, len(widths) - 1, row_abs=True, col_abs=True)
            self.book.define_name(name, f"='{table.title}'!{cell}")
        return sheet

    def write_column(self, sheet: Any, place: int, column: Column, *, has_totals: bool = False) -> None:
        kind, is_text = column.kind, column.kind in TEXT_KINDS
        if kind == "count" and any(not is_blank(value) and value % 1 for value in column.values):
            kind = "number"
        side = {"align": "left", "indent": int(place > 0)} if is_text else {"align": "right"}
        heading = self.style(
            bold=True, font_color="white", bg_color=NAVY, text_wrap=True, valign="bottom", **side
        )
        self.write(sheet, HEADING_ROW, place, column.heading, heading)
        style = self.style(kind, text_wrap=is_text, **side)
        for row, value in enumerate(column.values, HEADING_ROW + 1):
            own = self.style_of(value, kind, **side) if isinstance(value, Estimate) else style
            self.write(sheet, row, place, value, own)
        if has_totals:
            last = HEADING_ROW + 1 + len(column.values)
            self.write(
                sheet, last, place, column.total, self.style_of(column.total, kind, bold=True, top=1, **side)
            )


def height_of(text: str, width: float) -> float:
    """In points. Spreadsheets cannot be relied on to fit a row to wrapped text."""
    return min(_LINE_HEIGHT * max(ceil(1.1 * len(text) / width), 1) + 2, _TALLEST)


def _width(column: Column) -> float:
    values = [value for value in (*column.values, column.total) if not is_blank(value)]
    if column.kind in TEXT_KINDS:
        longest = 1.1 * max((len(str(value)) for value in values), default=0) or _BLANK_WIDTH
    elif column.kind == "date":
        longest = 10
    else:
        numbers = [value for value in values if not isinstance(value, str)] or [0]
        longest = 1 + max(len(shown(end, column.kind)) for end in (min(numbers), max(numbers)))
    words = max(map(len, column.heading.split()), default=0)
    return min(max(longest, words + 1, len(column.heading) / 2 + 2, 6) + 3, _WIDEST)
