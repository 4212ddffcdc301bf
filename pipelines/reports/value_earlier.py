"""A valuation beside the earlier one that `report.compare_with` named."""

from datetime import date
from math import hypot
from typing import Any

from pipelines.reports.document import Column, Estimate, Kind, Section, Table, table_of
from pipelines.reports.formats import shown
from pipelines.reports.sections import MOST_LISTED, MOST_ON_PAGE, status_of
from pipelines.reports.source import EARLIER_GROUPS, Source
from pipelines.reports.value_book import FURTHER_VALUES, VALUES, group_keys, key_columns, largest_groups

_GROUP_FIGURES: dict[str, Kind] = {"count": "count", "sum_assured": "money", "reserve": "money"}


def earlier_section(source: Source) -> Section | None:
    if not (earlier := source.earlier):
        return None
    now, then = _labels(source, earlier)
    ours, theirs = _figures(source.summary), _figures(earlier)
    rows = [
        (name, ours.get(name), theirs.get(name), *_change(ours.get(name), theirs.get(name)))
        for name in ours | theirs
    ]
    headings: dict[str, Kind] = {"Figure": "text", now: "money", then: "money", "Change": "money"}
    status, counts = (
        status_of(earlier),
        [shown(s["totals"]["count"], "count") for s in (source.summary, earlier)],
    )
    return Section(
        "Against the earlier valuation",
        [
            f"The earlier figures are from {source.manifest['compared_with']['folder']}. That run's status: "
            f"{status.title} {status.detail}",
            f"Policies valued: {counts[0]}, against {counts[1]}.",
            table_of(
                "Against the earlier valuation",
                headings | {"Relative change": "percent"},
                rows,
                note="A blank is a figure that one run does not have. Each run is on its own basis.",
            ),
            *_groups(source, earlier),
        ],
    )


def _labels(source: Source, earlier: dict[str, Any]) -> tuple[str, str]:
    days = source.valuation_date, date.fromisoformat(earlier["valuation_date"])
    return (
        ("This run", "Earlier run")
        if days[0] == days[1]
        else (shown(days[0], "date"), shown(days[1], "date"))
    )


def _figures(summary: dict[str, Any]) -> dict[str, float]:
    totals, distribution = summary["totals"], summary["distribution"] or {}
    figures = {
        heading: totals[name]
        for name, (heading, kind) in (VALUES | FURTHER_VALUES).items()
        if kind == "money" and name in totals
    }
    if distribution:
        figures["Standard deviation of the loss"] = distribution["sd"]
    if point := distribution.get("headline"):
        label = f"{point['level']:.1%} point of the loss, by the {point['method']} method"
        figures[label] = Estimate(point["quantile"], point["standard_error"])
    return figures | {f"Stress {name}: change": each["change"] for name, each in summary["stresses"].items()}


def _change(now: float | None, then: float | None) -> tuple[float | None, float | None]:
    """The amount, and its share of the earlier figure's size. Two simulations' errors are taken as independent."""
    if now is None or then is None:
        return None, None
    error = hypot(getattr(now, "error", 0), getattr(then, "error", 0))
    share = Estimate((now - then) / abs(then), error / abs(then)) if round(then, 2) else None
    return Estimate(now - then, error), share


def _groups(source: Source, earlier: dict[str, Any]) -> list[str | Table]:
    if not source.folder.exists(EARLIER_GROUPS):
        return [f"Groups are not compared: the runs differ in group_by, or have over {MOST_LISTED:,} groups."]
    keys, labels = group_keys(source, "groups.csv"), _labels(source, earlier)
    ours, theirs = (
        source.csv(file, keys)[[*keys, *_GROUP_FIGURES]] for file in ("groups.csv", EARLIER_GROUPS)
    )
    groups = ours.merge(theirs, "outer", keys, suffixes=("", " then")).fillna(0.0)
    groups["reserve change"] = groups["reserve"] - groups["reserve then"]
    totals = groups.drop(columns=keys).sum().to_dict()

    def table(most: int, only_in: Any) -> Table:
        lines = largest_groups(groups, most, len(groups), totals, keys)
        columns = [
            Column(f"{VALUES[name][0]}, {label}", lines[name + end].tolist(), kind, totals[name + end])
            for name, kind in _GROUP_FIGURES.items()
            for label, end in zip(labels, ("", " then"), strict=True)
            if name != "sum_assured" or only_in == "workbook"
        ]
        change = Column(
            "Change in reserve", lines["reserve change"].tolist(), "money", totals["reserve change"]
        )
        return Table(
            "Groups in both valuations", [*key_columns(lines, keys, "Total"), *columns, change], "", only_in
        )

    return [table(MOST_ON_PAGE, "page"), table(MOST_LISTED, "workbook")]
