"""Charts as plotly.js figures."""

from collections.abc import Callable
from html import escape
from math import log10
from typing import Any

from pipelines.reports.document import Chart, Column
from pipelines.reports.formats import GREY, NAVY, PALETTE, RED, TEAL, is_blank, legible, shown

Figure = dict[str, Any]

_WIDTH, _HEIGHT, _BAR_HEIGHT = 1000, 340, 27
_LONGEST_LABEL = 40


def figure_of(chart: Chart) -> Figure:
    axis = {"automargin": True, "fixedrange": True, "gridcolor": "#e8ebf0", "zerolinecolor": GREY}
    axis["ticklabelstandoff"] = 6
    layout = {
        "width": _WIDTH,
        "height": _HEIGHT,
        "margin": {"l": 20, "r": 20, "t": 24, "b": 20},
        "font": {
            "family": "Segoe UI, system-ui, Helvetica, Arial, sans-serif",
            "size": 13,
            "color": "#1c2430",
        },
        "colorway": PALETTE,
        "showlegend": len(chart.series) > 1,
        "legend": {
            "orientation": "h",
            "y": 1.08 if chart.marks else 1.0,
            "yanchor": "bottom",
            "traceorder": "normal",
        },
        "xaxis": axis | _scale(chart.x, chart.x.heading),
        "yaxis": axis | _scale(chart.series[0], chart.value_title),
    }
    return {"data": _TRACES[chart.kind](chart, layout), "layout": layout}


def _label(text: Any) -> str:
    """plotly.js reads some HTML tags in its text."""
    return escape(legible(str(text), _LONGEST_LABEL), quote=False)


def _values(column: Column) -> list[Any]:
    if column.kind in ("date", "text"):
        return [_label(value) for value in column.values]
    return [None if is_blank(value) else float(f"{value:.12g}") for value in column.values]


def _scale(column: Column, title: str) -> Figure:
    scale: Figure = {
        "title": {"text": _label(title), "standoff": 10, "font": {"size": 13}},
        "exponentformat": "B",
        "minexponent": 4,
    }
    if column.kind == "percent":
        return scale | {"tickformat": ".2~%", "hoverformat": ".2%"}
    return scale | ({"hoverformat": ",.2f", "separatethousands": True} if column.kind == "money" else {})


def _series(chart: Chart, column: Column, **style: Any) -> Figure:
    return {"x": _values(chart.x), "y": _values(column), "name": _label(column.heading)} | style


def _lines(chart: Chart, layout: Figure) -> list[Figure]:
    layout["hovermode"] = "x unified"
    if chart.logarithmic:
        for axis in ("xaxis", "yaxis"):
            layout[axis] |= {"type": "log", "dtick": 1, "tickformat": ",~r"}
        layout["xaxis"]["range"] = [log10(min(chart.x.values)) - 0.3, log10(max(chart.x.values)) + 0.3]
    layout["shapes"] = [
        {
            "type": "line",
            **{"x0": at, "x1": at, "y0": 0, "y1": 1, "yref": "paper"},
            "line": {"color": RED, "width": 1.5, "dash": "dash"},
            "opacity": 1,
            "label": {"text": _label(label), "textposition": "end", "textangle": 0, "yanchor": "bottom"},
        }
        for label, at in chart.marks
    ]
    fill = {"fill": "tozeroy", "fillcolor": "rgba(31, 78, 140, 0.18)"} if chart.filled else {}
    mode = "lines" if len(chart.x.values) > 1 else "markers"
    return [
        _series(chart, column, type="scatter", mode=mode, **fill, line={"width": 1.6 if number else 2.6})
        for number, column in enumerate(chart.series)
    ]


def _columns(chart: Chart, layout: Figure) -> list[Figure]:
    layout |= {"barmode": "relative", "bargap": 0.15, "hovermode": "x unified"}
    if chart.x.kind == "year" and len(chart.x.values) < 12:
        layout["xaxis"]["dtick"] = 1
    return [_series(chart, column, type="bar") for column in chart.series]


def _labelled(chart: Chart, axis: Figure) -> Figure:
    """Bars go by position, since two labels may be alike once shortened."""
    amounts, labels = chart.series[0], _values(chart.x)
    axis |= {"tickvals": list(range(len(labels))), "ticktext": labels, "title": {"text": ""}}
    axis |= {"showgrid": False, "zeroline": False}
    figures = [shown(value, amounts.kind) for value in amounts.values]
    return {"text": figures, "textposition": "outside", "cliponaxis": False, "hoverinfo": "skip"}


def _bars(chart: Chart, layout: Figure) -> list[Figure]:
    values = _values(chart.series[0])
    layout["xaxis"], layout["yaxis"] = layout["yaxis"], layout["xaxis"] | {"autorange": "reversed"}
    layout["height"] = 75 + _BAR_HEIGHT * len(values)
    layout["margin"]["t"] = 6
    low, high = min(0, *values), max(0, *values)
    room = 0.2 * (high - low) or 1  # for the figures at the bars' ends
    layout["xaxis"]["range"] = [low - room * (low < 0), high + room]
    colours = [RED if value > 0 else TEAL for value in values] if chart.kind == "tornado" else NAVY
    bars = {"type": "bar", "orientation": "h", "x": values, "marker": {"color": colours}}
    return [bars | _labelled(chart, layout["yaxis"])]


def _waterfall(chart: Chart, layout: Figure) -> list[Figure]:
    values = _values(chart.series[0])
    layout["xaxis"], layout["yaxis"] = layout["yaxis"], layout["xaxis"] | {"autorange": "reversed"}
    layout["height"] = 75 + (_BAR_HEIGHT + 4) * len(values)
    layout["margin"] |= {"t": 6, "r": 130}
    colours = {"increasing": RED, "decreasing": TEAL, "totals": NAVY}
    steps = {
        "type": "waterfall",
        "orientation": "h",
        "x": values,
        "measure": ["absolute", *["relative"] * (len(values) - 2), "absolute"],
        "connector": {"line": {"color": GREY, "width": 1}},
    }
    steps |= {name: {"marker": {"color": colour}} for name, colour in colours.items()}
    return [steps | _labelled(chart, layout["yaxis"])]


def _fan(chart: Chart, layout: Figure) -> list[Figure]:
    layout["hovermode"] = "x unified"
    middle, edge = len(chart.series) // 2, {"type": "scatter", "mode": "lines", "line": {"width": 0}}
    traces = []
    for depth in range(middle):
        low, high = chart.series[depth], chart.series[-1 - depth]
        band = {"fill": "tonexty", "fillcolor": f"rgba(31, 78, 140, {0.12 + 0.08 * depth:.2f})"}
        band |= {"name": f"{_label(low.heading)} to {_label(high.heading)}"}
        traces += [
            _series(
                chart,
                column,
                **edge,
                **style,
                hovertemplate=f"{_label(column.heading)}: %{{y}}<extra></extra>",
            )
            for column, style in ((low, {"showlegend": False}), (high, band))
        ]
    return [*traces, _series(chart, chart.series[middle], type="scatter", mode="lines", line={"color": NAVY})]


_TRACES: dict[str, Callable[[Chart, Figure], list[Figure]]] = {
    "line": _lines,
    "column": _columns,
    "bar": _bars,
    "tornado": _bars,
    "waterfall": _waterfall,
    "fan": _fan,
}
