"""A valuation's risks: the loss distribution, its sources, interest and the stresses."""

from typing import Any

import numpy as np
import pandas as pd

from pipelines.reports.basis import changes
from pipelines.reports.curves import shock_note
from pipelines.reports.document import Chart, Column, Estimate, Kind, Section, Table, columns_of, table_of
from pipelines.reports.estimates import adjustment_error, estimated_totals
from pipelines.reports.formats import shown
from pipelines.reports.sections import MOST_LISTED, listed
from pipelines.reports.source import Source
from pipelines.reports.value_book import MOST_BARS, group_keys, key_columns
from schemas.settings.reserving import StressSettings

_POINTS_IN_A_BAND = 8
_LABEL_WIDTH = 0.05
"""As a share of a chart's width."""
_SOURCES = {
    "insurance": "Insurance: deaths and lapses",
    "investment": "Investment: interest",
    "assumption": "Assumptions",
}
_MOST_GROUPS = 20


def _level(key: str | float) -> str:
    return f"{100 * float(key):.10g}%"


def _named(method: str) -> str:
    return method.replace("_", " ").capitalize()


def distribution_section(source: Source) -> Section | None:
    distribution = source.summary["distribution"]
    if not distribution:
        return None
    methods = distribution["methods"]
    mean, sd = source.units.said(distribution["mean"]), source.units.said(distribution["sd"])
    moments = f"Its mean is the reserve, {mean}, and its standard deviation is {sd}. Both are exact."
    if "assumption_variances" in distribution:
        moments = (
            f"With the assumptions uncertain, its mean is {mean}, which need not be the reserve, and its standard "
            f"deviation is {sd}. Both rest on a fit of how the book responds to them."
        )
    parts: list[str | Table | Chart] = [
        f"The loss is the present value of the book's net outgo over its whole run-off. {moments}"
    ]
    if methods and round(distribution["sd"], 2) > 0:
        parts += _distribution_charts(source.csv("distribution.csv"), methods)
    for figure, title, note in (
        ("quantiles", "Quantiles", "The loss that is not exceeded with this probability."),
        ("tvar", "Tail value at risk", "The mean of the losses beyond the quantile."),
        ("stop_loss", "Stop-loss premiums", "The expected loss above the retention, which is given in full."),
    ):
        parts += _compared(methods, figure, title, note)
    totals = source.summary["totals"]
    has_funds = "unit_reserve" in totals or "market_value" in totals
    described = [
        (_named(name), method["basis"], _left_out(name, distribution, has_funds))
        for name, method in methods.items()
    ]
    headings: dict[str, Kind] = dict.fromkeys(("Method", "What it gives", "Risks that it leaves out"), "text")
    parts += listed("Methods", headings, described, "summary.json")
    if adjustment := distribution.get("risk_adjustment"):
        amount, error = adjustment["amount"], adjustment["standard_error"]
        parts.append(
            f"The risk adjustment at {_level(adjustment['level'])} is {source.units.said(Estimate(amount, error))}"
            + (f", with a standard error of {source.units.said(Estimate(error, error))}" if error else "")
            + ". It is that quantile of the loss, with discount factors fixed at their expected values, less the "
            "reserve. So it leaves out interest risk."
        )
    return Section("Loss distribution", parts)


def _left_out(method: str, distribution: dict[str, Any], has_funds: bool) -> str:
    is_pooled = method not in ("portfolio", "normal_approximation", "chebyshev")
    risks = ["chance in deaths, lapses and other moves"] * is_pooled
    risks += ["interest, which is taken as certain"] * (not distribution["investment_variance"])
    risks += ["error in the assumptions"] * (is_pooled or "assumption_variances" not in distribution)
    risks += ["the funds' returns and the guarantees on them, which follow one path"] * has_funds
    risks += ["the tail's shape, and so any large policy"] * (method == "normal_approximation")
    return "; ".join(risks).capitalize() or "None that this run models"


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
    sources = {name: distribution.get(f"{name}_variance", 0.0) for name in _SOURCES}
    if "assumption_variances" not in distribution:
        del sources["assumption"]
    shared = [
        what
        for name, what in (("investment", "path of interest"), ("assumption", "draw of the assumptions"))
        if sources.get(name)
    ]
    said = "More policies dilute insurance risk."
    if shared:
        said += f" They do not dilute the rest, because all of them share one {' and one '.join(shared)}."
    said += " Interest is taken as certain here, so no investment risk is measured." * (
        not sources["investment"]
    )
    said += " The assumptions are taken as true, so no risk in them is measured." * (
        "assumption" not in sources
    )
    return Section(
        "What drives the tail",
        [
            said,
            *_by_source(distribution, sources),
            *_pooling(source, sources),
            *_by_group(source),
            *_by_policy(source),
        ],
    )


def _by_source(distribution: dict[str, Any], sources: dict[str, float]) -> list[Table]:
    def table(title: str, names: list[str], variances: np.ndarray, note: str, *more: Column) -> Table:
        total = float(variances.sum())
        columns = [
            Column("Source", names, total="Together"),
            Column("Standard deviation", np.sqrt(variances).tolist(), "money", total**0.5),
            Column("Share of the variance", (variances / whole).tolist(), "percent", total / whole),
        ]
        return Table(title, [*columns, *more], note)

    whole, note, in_tail = sum(sources.values()), "Variances add; standard deviations do not.", []
    if (tail := distribution.get("tail_sources")) and (excess := sum(tail[name] for name in _SOURCES)) > 0:
        in_tail = [Column("Share of the tail", [tail[name] / excess for name in sources], "percent", 1.0)]
        if any((errors := distribution["tail_source_errors"]).values()):
            in_tail.append(
                Column("Its standard error", [errors[name] / excess for name in sources], "percent")
            )
        note += f" The tail is the excess over the mean in the worst {_level(1 - tail['level'])} of outcomes."
    tables = [
        table(
            "Sources of risk",
            [_SOURCES[name] for name in sources],
            np.array([*sources.values()]),
            note,
            *in_tail,
        )
    ]
    if each := distribution.get("assumption_variances"):
        note = "Mortality is its level and its trend. Assurances and annuities offset each other."
        tables.append(
            table("Risk in the assumptions", [*map(_named, each)], np.array([*each.values()]), note)
        )
    return tables


def _pooling(source: Source, sources: dict[str, float]) -> list[Chart]:
    if not (sources["insurance"] and source.folder.exists("pooling.csv")):
        return []
    pooling = source.csv("pooling.csv")
    drawn = {f"{name}_sd": _SOURCES[name].partition(":")[0] for name, variance in sources.items() if variance}
    drawn |= {"floor_sd": "Floor that no size removes"} if len(drawn) > 2 else {}
    names = {"sd_per_policy": "Together"} | (drawn if len(drawn) > 1 else {})
    wanted: dict[str, tuple[str, Kind]] = {name: (heading, "money") for name, heading in names.items()}
    return [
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
    ]


def _by_group(source: Source) -> list[Table]:
    count, keys = source.summary["groups"], group_keys(source, "groups.csv")
    if count < 2 or "risk_share" not in source.csv("groups.csv", most=0):
        return []
    groups = source.csv("groups.csv" if count <= MOST_LISTED else "riskiest_groups.csv", keys)
    if groups["risk_share"].isna().all():
        return []
    groups = groups.loc[
        groups["risk_share"].abs().sort_values(ascending=False, kind="stable").index[:_MOST_GROUPS]
    ]
    wanted: dict[str, tuple[str, Kind]] = {
        "risk_share": ("Share of the risk", "percent"),
        "risk_adjustment": ("Risk adjustment", "money"),
    }
    note = "A group's share is its covariance with the loss, over the variance. It is negative for a hedge."
    if error := adjustment_error(source.summary["distribution"]):
        shares = [Estimate(each, error) for each in groups["risk_adjustment"]]
        groups["risk_adjustment"] = pd.Series(shares, groups.index, dtype=object)
    totals = estimated_totals(source.summary) | {"risk_share": 1.0} if count <= _MOST_GROUPS else None
    if not totals:
        note += f" These are the {_MOST_GROUPS} largest of {count:,}; groups.csv has them all."
    return [
        Table(
            "Risk by group",
            key_columns(groups, keys, "Total" if totals else None) + columns_of(groups, wanted, totals),
            note,
        )
    ]


def _by_policy(source: Source) -> list[str | Table]:
    if not source.folder.exists("riskiest_policies.csv"):
        return []
    wanted: dict[str, tuple[str, Kind]] = {
        "policy_id": ("Policy", "text"),
        "cover_id": ("Cover", "text"),
        "product": ("Product", "text"),
        "count": ("Policies", "count"),
        "sum_assured": ("Sum assured", "money"),
        "sd": ("Standard deviation", "money"),
        "insurance_share": ("Share of the insurance variance", "percent"),
        "tail_excess": ("One policy's tail", "money"),
    }
    policies = source.csv("riskiest_policies.csv", ("policy_id", "cover_id", "product"))
    if policies.empty:
        return ["No one policy holds a noticeable share of the risk."]
    note = (
        "By their own variance, with the assumptions taken as true. One policy's tail is the mean of its worst 0.5% "
        "of outcomes at expected discount factors, less its reserve. The other amounts are for all of a row's policies."
    )
    return [Table("Riskiest policies", columns_of(policies, wanted), note, per_policy=True)]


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
