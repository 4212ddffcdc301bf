"""A valuation's risks: the loss distribution, its sources, interest and the stresses."""

from typing import Any

import numpy as np
import pandas as pd

from pipelines.reports.basis import changes
from pipelines.reports.curves import shock_note
from pipelines.reports.document import Chart, Column, Estimate, Kind, Section, Table, columns_of, table_of
from pipelines.reports.formats import shown
from pipelines.reports.sections import listed
from pipelines.reports.source import Source
from pipelines.reports.value_book import MOST_BARS
from schemas.settings.reserving import StressSettings

_POINTS_IN_A_BAND = 8
_LABEL_WIDTH = 0.05
"""As a share of a chart's width."""


def _level(key: str | float) -> str:
    return f"{100 * float(key):.10g}%"


def _named(method: str) -> str:
    return method.replace("_", " ").capitalize()


def distribution_section(source: Source) -> Section | None:
    distribution = source.summary["distribution"]
    if not distribution:
        return None
    methods = distribution["methods"]
    parts: list[str | Table | Chart] = [
        "The loss is the present value of the book's net outgo over its whole run-off. Its mean is the reserve, "
        f"{source.units.said(distribution['mean'])}, and its standard deviation is "
        f"{source.units.said(distribution['sd'])}. Both are exact."
    ]
    if methods and round(distribution["sd"], 2) > 0:
        parts += _distribution_charts(source.csv("distribution.csv"), methods)
    for figure, title, note in (
        ("quantiles", "Quantiles", "The loss that is not exceeded with this probability."),
        ("tvar", "Tail value at risk", "The mean of the losses beyond the quantile."),
        ("stop_loss", "Stop-loss premiums", "The expected loss above the retention, which is given in full."),
    ):
        parts += _compared(methods, figure, title, note)
    described = [(_named(name), method["basis"]) for name, method in methods.items()]
    parts += listed("Methods", {"Method": "text", "What it gives": "text"}, described, "summary.json")
    return Section("Loss distribution", parts)


def _distribution_charts(grid: pd.DataFrame, methods: dict[str, Any]) -> list[Chart]:
    drawn = [name for name in methods if name != "chebyshev"]  # a bound on quantiles, not a law
    if not drawn or np.ptp(grid[drawn[0]]) == 0:
        return []
    first, loss = drawn[0], grid["loss"].to_numpy()
    marks: list[tuple[str, float]] = []
    for level, point in sorted(methods[first]["quantiles"].items(), key=lambda item: -float(item[0])):
        if not marks or marks[-1][1] - point > _LABEL_WIDTH * np.ptp(loss):
            marks.append((_level(level), point))
    edges, chances = loss[::_POINTS_IN_A_BAND], np.diff(grid[first].to_numpy()[::_POINTS_IN_A_BAND])
    reached = np.flatnonzero(chances > 0)  # the grid is wide enough for every method
    start, stop = max(reached[0] - 1, 0), reached[-1] + 2
    edges, chances = edges[start : stop + 1], chances[start:stop]
    outline = Column(_named(first), [0.0, *np.repeat(chances, 2).tolist(), 0.0], "percent")
    charts = [
        Chart(
            "line",
            f"Distribution of the loss by the {first.replace('_', ' ')} method, with its quantiles",
            Column("Loss", np.repeat(edges, 2).tolist(), "money"),
            [outline],
            "Chance of each band",
            marks,
            filled=True,
        )
    ]
    if len(drawn) > 1:
        # The methods differ in the tail, which a whole distribution function hides.
        tail = grid[max(int((grid[drawn].max(axis=1) < 0.9).sum()) - 1, 0) :]
        series = [
            Column(_named(name), (1 - tail[name]).where(tail[name] >= 0.9).tolist(), "percent")
            for name in drawn
        ]
        losses = Column("Loss", tail["loss"].tolist(), "money")
        charts.append(
            Chart("line", "The upper tail, by each method", losses, series, "Chance of a greater loss")
        )
    return charts


def _compared(methods: dict[str, Any], figure: str, title: str, note: str) -> list[Table]:
    rows = {}
    for name, method in methods.items():
        if method.get(figure):
            rows[_named(name)] = method[figure]
            if errors := method.get("standard_errors", {}).get(figure):
                for label, values in (
                    (_named(name), method[figure]),
                    (f"{_named(name)}: standard error", errors),
                ):
                    rows[label] = {
                        key: value and Estimate(value, errors[key]) for key, value in values.items()
                    }
    if not rows:
        return []
    columns = [
        Column(
            f"Above {shown(float(key), 'count')}" if figure == "stop_loss" else _level(key),
            [figures[key] for figures in rows.values()],
            "money",
        )
        for key in next(iter(rows.values()))
    ]
    return [Table(title, [Column("Method", list(rows)), *columns], note)]


def sources_of_risk_section(source: Source) -> Section | None:
    distribution = source.summary["distribution"]
    if not distribution or round(distribution["sd"], 2) == 0:
        return None
    variances = np.array([distribution["insurance_variance"], distribution["investment_variance"]])
    columns = [
        Column("Source", ["Insurance: deaths and lapses", "Investment: interest"], total="Together"),
        Column("Standard deviation", np.sqrt(variances).tolist(), "money", distribution["sd"]),
        Column("Share of the variance", (variances / variances.sum()).tolist(), "percent", 1.0),
    ]
    parts: list[str | Table | Chart] = [
        "More policies dilute insurance risk. They do not dilute investment risk, because all of them share one "
        "path of interest."
        + ("" if variances[1] else " Interest is taken as certain here, so no investment risk is measured."),
        Table("Sources of risk", columns, "Variances add; standard deviations do not."),
    ]
    if variances[0] and source.folder.exists("pooling.csv"):
        pooling = source.csv("pooling.csv")
        names = {"sd_per_policy": "Together", "insurance_sd": "Insurance", "investment_sd": "Investment"}
        wanted: dict[str, tuple[str, Kind]] = {
            name: (heading, "money") for name, heading in list(names.items())[: 3 if variances[1] else 1]
        }
        parts.append(
            Chart(
                "line",
                "Pooling: risk per policy in a larger or smaller book of the same mix",
                Column("Policies", pooling["policies"].tolist(), "count"),
                columns_of(pooling, wanted),
                "Standard deviation per policy",
                [("This book", source.summary["totals"]["count"])],
                logarithmic=True,
                per_policy=True,
            )
        )
    return Section("Insurance and investment risk", parts)


def interest_section(source: Source) -> Section | None:
    if not source.folder.exists("interest_fan.csv"):
        return None
    fan = source.csv("interest_fan.csv")
    quantiles = [Column(_level(level), fan[level].tolist(), "percent") for level in fan.columns[1:]]
    year = Column("Year", fan["year"].tolist(), "year")
    chart = Chart(
        "fan", "The rate earned in each year: simulated quantiles", year, quantiles, "Effective rate"
    )
    return Section("Interest", [chart])


def stresses_section(source: Source) -> Section | None:
    settings = source.manifest["settings"]["stresses"]
    stresses = sorted(source.summary["stresses"].items(), key=lambda item: -abs(item[1]["change"]))
    if not stresses:
        return None
    rows = [
        (name, changes(settings[name], StressSettings), each["reserve"], each["change"])
        for name, each in stresses
    ]
    headings: dict[str, Kind] = {"Stress": "text", "Settings": "text", "Reserve": "money", "Change": "money"}
    name, _, _, change = table_of("", headings, rows[:MOST_BARS]).columns
    title = "Change in the reserve" + (f": the {MOST_BARS} largest" if len(rows) > MOST_BARS else "")
    note = "Each stress is applied alone, so the changes do not add up. stresses.csv has them by group."
    note += shock_note(settings)
    return Section(
        "Stresses",
        [
            Chart("tornado", title, name, [change]),
            *listed("Stresses", headings, rows, "summary.json", note=note),
        ],
    )
