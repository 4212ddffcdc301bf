"""Charts as a spreadsheet's own, drawn from a sheet of their data."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import floor, log10
from typing import Any

from pipelines.reports.document import Chart, Column
from pipelines.reports.formats import GREY, NAVY, PALETTE, RED, TEAL, is_blank
from pipelines.reports.sheets import HEADING_ROW, Sheets

_DATA = "Chart data"
_WIDTH, _HEIGHT, _ROWS_EACH = 940, 400, 22
_TYPES = {
    "line": {"type": "scatter", "subtype": "straight"},
    "fan": {"type": "scatter", "subtype": "straight"},
    "column": {"type": "column", "subtype": "stacked"},
    "bar": {"type": "bar"},
    "tornado": {"type": "bar", "subtype": "stacked"},
    "waterfall": {"type": "bar", "subtype": "stacked"},
}
Drawn = tuple[Column, dict[str, Any]]
"""A series, and its look."""


def row_of_chart(number: int) -> int:
    return 1 + number * _ROWS_EACH


def draw_charts(sheets: Sheets, gallery: Any, charts: Sequence[Chart]) -> None:
    data, place = sheets.add(_DATA), 0
    data.freeze_panes(HEADING_ROW + 1, 0)
    data.set_row(HEADING_ROW, 32)
    data.fit_to_pages(0, 0)

    def put(column: Column) -> dict[str, list[Any]]:
        nonlocal place
        sheets.write_column(data, place, column)
        data.set_column(place, place, 21)
        place += 1
        cells = [_DATA, HEADING_ROW + 1, place - 1, HEADING_ROW + len(column.values), place - 1]
        return {"name": [_DATA, HEADING_ROW, place - 1], "values": cells}

    for number, chart in enumerate(charts):
        sheets.write(data, 1, place, chart.title, sheets.style(bold=True))
        drawing, categories, series = _frame(sheets, chart), put(chart.x)["values"], _series(chart)
        for column, look in series:
            drawing.add_series({"categories": categories} | put(column) | look)
        heights = [value for column in chart.series for value in column.values if not is_blank(value)]
        for label, at in chart.marks:
            upright = {"categories": put(Column(chart.x.heading, [at, at], chart.x.kind))["values"]}
            upright |= put(Column(label, [min(heights), max(heights)], chart.series[0].kind))
            top = {"series_name": True, "position": "above", "custom": [{"delete": True}]}
            drawing.add_series(
                upright | {"line": {"color": GREY, "width": 1, "dash_type": "dash"}, "data_labels": top}
            )
        marks = list(range(len(series), len(series) + len(chart.marks)))
        drawing.set_legend({"position": "bottom", "delete_series": marks, "none": len(chart.series) == 1})
        gallery.insert_chart(row_of_chart(number), 0, drawing, {"description": chart.title, "y_offset": 10})
        place += 1
    gallery.set_portrait()
    gallery.set_h_pagebreaks([row_of_chart(number) for number in range(3, len(charts), 3)])


def _frame(sheets: Sheets, chart: Chart) -> Any:
    drawing = sheets.book.add_chart(_TYPES[chart.kind])
    drawing.set_title({"name": chart.title, "name_font": {"size": 12, "color": NAVY}})
    drawing.set_size({"width": _WIDTH, "height": _HEIGHT})
    drawing.set_chartarea({"border": {"color": "#d9dee5"}})
    along, values = _axis([chart.x], chart.x.heading), _axis(chart.series, chart.value_title)
    values["major_gridlines"] = {"visible": True, "line": {"color": "#e8ebf0"}}
    along["major_gridlines"] = {"visible": False}
    if chart.logarithmic:
        along["log_base"] = values["log_base"] = 10
    elif chart.kind in ("line", "fan") and chart.x.kind != "date":
        places = [*chart.x.values, *(at for _, at in chart.marks)]
        along |= _round_ends(min(places), max(places))
    if _TYPES[chart.kind]["type"] == "bar":
        along, values = values | {"label_position": "high"}, along | {"reverse": True, "name": None}
        along["name"] = None  # it would stand at the top, apart from its figures
    drawing.set_x_axis(along)
    drawing.set_y_axis(values)
    return drawing


def _round_ends(low: float, high: float) -> dict[str, float]:
    if high <= low:
        return {}
    step = 10.0 ** floor(log10((high - low) / 1.5))
    return {"min": floor(low / step) * step, "max": -floor(-high / step) * step}


def _axis(columns: Sequence[Column], title: str) -> dict[str, Any]:
    formats = {"percent": "0.0%", "year": "0", "date": "yyyy-mm-dd", "text": "General"}
    number_format = formats.get(columns[0].kind)
    if number_format is None:
        largest = max((abs(v) for column in columns for v in column.values if not is_blank(v)), default=0)
        number_format = "#,##0" if largest >= 10 else "0.00"
    font = {"size": 9, "bold": False}
    return {
        "name": title,
        "name_font": font,
        "num_font": font,
        "num_format": number_format,
        "label_position": "low",
    }


def _filled(column: Column, colour: str | None) -> Drawn:
    return column, {"fill": {"color": colour} if colour else {"none": True}, "gap": 40}


def _series(chart: Chart) -> list[Drawn]:
    first, middle = chart.series[0], len(chart.series) // 2
    numbered = [(column, PALETTE[i % len(PALETTE)]) for i, column in enumerate(chart.series)]
    if chart.kind == "line":
        return [
            (c, {"line": {"color": colour, "width": 2.25 if c is first else 1.25}}) for c, colour in numbered
        ]
    if chart.kind == "fan":
        shades = (NAVY, "#4f79ad", "#86a7cf", "#b9cde5")
        return [
            (column, {"line": {"color": shades[min(abs(i - middle), 3)], "width": 1.5}})
            for i, column in enumerate(chart.series)
        ]
    if chart.kind == "tornado":
        return [
            _filled(Column("Rise", [max(value, 0) for value in first.values], first.kind), RED),
            _filled(Column("Fall", [min(value, 0) for value in first.values], first.kind), TEAL),
        ]
    return _floating_bars(first) if chart.kind == "waterfall" else [_filled(*pair) for pair in numbered]


def _floating_bars(amounts: Column) -> list[Drawn]:
    """Each bar stands on an unseen one. A bar that crosses zero is stacked in two pieces."""
    levels = list(accumulate(amounts.values[:-1]))
    spans = [(0.0, levels[0]), *pairwise(levels), (0.0, amounts.values[-1])]
    names = ["Total", *("Rise" if step > 0 else "Fall" for step in amounts.values[1:-1]), "Total"]
    base = [max(min(span), 0) + min(max(span), 0) for span in spans]
    drawn = [_filled(Column("Base", base, amounts.kind), None)]
    for name, colour in (("Total", NAVY), ("Rise", RED), ("Fall", TEAL)):
        own = [sorted(span) if each == name else (0, 0) for span, each in zip(spans, names, strict=True)]
        above = [max(high, 0) - max(low, 0) for low, high in own]
        below = [min(low, 0) - min(high, 0) for low, high in own]
        drawn.append(_filled(Column(f"{name}, above zero", above, amounts.kind), colour))
        drawn.append(_filled(Column(f"{name}, below zero", below, amounts.kind), colour))
    return drawn
