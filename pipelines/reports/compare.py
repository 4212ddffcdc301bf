"""The report of a comparison."""

from math import inf
from typing import Any

import pandas as pd

from pipelines.reports.document import (
    Chart,
    Column,
    Document,
    Headline,
    Kind,
    Section,
    Status,
    Table,
)
from pipelines.reports.formats import counted, shown
from pipelines.reports.sections import MOST_LISTED, inputs_section, listed, subtitle, warnings_of
from pipelines.reports.source import Source
from pipelines.reports.value_book import FURTHER_VALUES, VALUES

OUTCOMES = {
    "within": "Matched, within the tolerance",
    "outside": "Matched, outside the tolerance",
    "only_a": "Only in A",
    "only_b": "Only in B",
    "unusable": "Could not be compared",
}
_SIDES = ("a", "b")
_MOST_ON_PAGE = 20
_HEADINGS = {name: heading for name, (heading, _) in (VALUES | FURTHER_VALUES).items()} | {
    "policy_id": "Policy",
    "cover_id": "Cover",
    "npv": "Net present value",
}


def heading_of(column: str) -> str:
    return _HEADINGS.get(column, column[:1].upper() + column[1:].replace("_", " "))


def verdict(summary: dict[str, Any]) -> Status:
    policies, unusable = summary["policies"], sum(summary["rows"][side]["unusable"] for side in _SIDES)
    tolerance = shown(summary["tolerance"], "general")
    if summary["relative_tolerance"]:
        tolerance += f", or {shown(100 * summary['relative_tolerance'], 'general')}% of A if that is more"
    unit = ("cover", "covers") if "cover_id" in summary["matched_by"] else ("policy", "policies")
    matched = f"{counted(policies['within'] + policies['outside'], *unit)} matched"
    if summary["agree"]:
        return Status("complete", "They agree.", f"{matched}, and none differs by more than {tolerance}.")
    return Status(
        "incomplete",
        "THEY DIFFER.",
        f"{matched}, with {policies['outside']:,} outside the tolerance of {tolerance}. Only in A: "
        f"{policies['only_a']:,}. Only in B: {policies['only_b']:,}. Rows that could not be compared: {unusable:,}.",
    )


def compare_report(source: Source) -> Document:
    summary, manifest = source.summary, source.manifest
    name, lead = next(iter(summary["figures"].items()))
    inputs = [
        record | {"name": f"{side.capitalize()}: {record['name']}"}
        for side in (*_SIDES, "groups")
        for record in manifest.get(side, {}).get("inputs", ())
    ]
    sections = [_totals(source), *_differences(source), *_unmatched(source), *_runs(summary["runs"])]
    return Document(
        "Comparison of two sets of figures",
        f"A is {_origin(manifest['a'])}, and B is {_origin(manifest['b'])}. {subtitle(manifest)}",
        verdict(summary),
        [
            Headline(f"{heading_of(name)} in A", lead["a"]),
            Headline(f"{heading_of(name)} in B", lead["b"]),
            Headline("Difference", lead["difference"], note="B less A, over all their rows."),
            Headline("Outside the tolerance", summary["policies"]["outside"], "count", "In any figure."),
        ],
        warnings_of(summary),
        [*sections, inputs_section({"inputs": inputs}, manifest["versions"])],
    )


def _origin(side: dict[str, Any]) -> str:
    scale = side["reading"].get("scale")
    return side["location"] + (f" times {shown(scale, 'general')}" if scale else "")


def _fine(source: Source) -> Kind:
    """How to show a difference: cents would hide one that a finer tolerance counts."""
    return "money" if source.summary["tolerance"] >= 0.005 else "general"


def _totals(source: Source) -> Section:
    summary, fine = source.summary, _fine(source)
    name, lead = next(iter(summary["figures"].items()))
    keys: dict[str, tuple[str, Kind]] = {
        "a": ("A", "money"),
        "b": ("B", "money"),
        "difference": ("Difference", "money"),
        "outside": ("Outside the tolerance", "count"),
        "absolute_difference": ("Sum of sizes", fine),
        "largest_difference": ("Largest size", fine),
    }
    totals = [Column("Figure", [*map(heading_of, summary["figures"])])] + [
        Column(heading, [each[key] for each in summary["figures"].values()], kind)
        for key, (heading, kind) in keys.items()
    ]
    parts, rows = [lead["by_outcome"][each] for each in OUTCOMES], summary["rows"]
    bridge = [
        Column("Outcome", [*OUTCOMES.values()], total="Read"),
        *(
            Column(f"Rows in {s.upper()}", [rows[s][o] for o in OUTCOMES], "count", rows[s]["read"])
            for s in _SIDES
        ),
        *(
            Column(f"{heading_of(name)} in {s.upper()}", [p[s] for p in parts], "money", lead[s])
            for s in _SIDES
        ),
        Column("Difference", [part["b"] - part["a"] for part in parts], "money", lead["difference"]),
    ]
    note = (
        "A and B add up every value that could be read. The last three columns are of the matched policies."
    )
    return Section("Totals", [Table("Totals", totals, note), Table("Row reconciliation", bridge)])


def _differences(source: Source) -> list[Section]:
    summary, fine = source.summary, _fine(source)
    if not any(each["largest_difference"] for each in summary["figures"].values()):
        return []
    lead, spread = heading_of(next(iter(summary["figures"]))), source.csv("spread.csv", ["measure"])
    parts: list[Table | Chart] = []
    for measure, title in (("amount", "Spread by amount"), ("relative", "Spread as a share of A")):
        bands = spread[spread["measure"] == measure]
        ends = Column("Size of the difference", [_band(end, measure) for end in bands["up_to"]])
        outside, within = bands["outside"], bands["matched"] - bands["outside"]
        counts = [
            Column(heading, values.tolist(), "count", float(values.sum()))
            for heading, values in (
                ("Within", within),
                ("Outside", outside),
                ("B is higher", bands["b_higher"]),
            )
        ]
        net = Column("Difference", bands["difference"].tolist(), fine, float(bands["difference"].sum()))
        if measure == "amount":
            parts.append(Chart("column", "Matched policies by the size of the difference", ends, counts[:2]))
        columns = [Column(ends.heading, ends.values, total="Matched"), *counts, net]
        parts.append(Table(title, columns, f"{lead}, against the tolerance."))
    largest = _rows(source, "largest_differences.csv").drop(columns="outside_tolerance")
    note = "Those outside the tolerance come first, and differences.csv has all of them."
    others = [f"{name}_{side}" for name in list(summary["figures"])[1:] for side in _SIDES]
    tables = [
        Table(
            "Largest differences",
            _columns(source, largest[:_MOST_ON_PAGE].drop(columns=others)),
            note,
            "page",
        ),
        Table("Largest differences", _columns(source, largest), note, "workbook"),
    ]
    return [
        Section("Spread of the differences", parts),
        Section("Largest differences", tables),
        *_groups(source),
    ]


def _band(end: float, measure: str) -> str:
    if end in (0, inf):
        return "Larger" if end else "None"
    return f"Up to {end:,.12g}" if measure == "amount" else f"Up to {100 * end:.4g}%"


def _groups(source: Source) -> list[Section]:
    if not source.summary["group_by"]:
        return []
    groups, (name, lead) = (
        source.csv("groups.csv", ["column", "value"]),
        next(iter(source.summary["figures"].items())),
    )
    headings: dict[str, Kind] = {
        "Column": "text",
        "Value": "text",
        "Matched": "count",
        "Outside": "count",
        "Share outside": "percent",
        "A": "money",
        "B": "money",
        "Difference": _fine(source),
        "Share of the sizes": "percent",
    }
    rows = [
        (
            *(each.column, each.value or "(blank)", each.matched, each.outside, each.outside / each.matched),
            *(each.a, each.b, each.difference),
            each.absolute_difference / lead["absolute_difference"] if lead["absolute_difference"] else None,
        )
        for each in groups.itertuples()
    ]
    note = f"{heading_of(name)} of the matched policies, by each column in turn, with the largest differences first."
    title = "Where the differences gather"
    return [Section(title, listed(title, headings, rows, "groups.csv", note=note))]


def _rows(source: Source, file: str) -> pd.DataFrame:
    texts = ["policy_id", "cover_id", "file", "column", "value", "reason", *source.summary["group_by"]]
    return source.csv(file, [name for name in texts if name not in source.summary["figures"]], MOST_LISTED)


def _columns(source: Source, rows: pd.DataFrame) -> list[Column]:
    known: dict[str, tuple[str, Kind]] = {"row": ("Row", "year")}
    for name in source.summary["figures"]:
        heading = heading_of(name)
        known[name], known[f"{name}_difference"] = (
            (heading, "money"),
            (f"{heading}: difference", _fine(source)),
        )
        known |= {f"{name}_{side}": (f"{heading} in {side.upper()}", "money") for side in _SIDES}
    described = {name: known.get(name, (heading_of(name), "text")) for name in rows}
    return [Column(heading, rows[name].tolist(), kind) for name, (heading, kind) in described.items()]


def _unmatched(source: Source) -> list[Section]:
    summary, sections = source.summary, []
    for title, file, table, counts in (
        ("On one side only", "only", "Only in", {s: summary["policies"][f"only_{s}"] for s in _SIDES}),
        ("Not compared", "unusable", "Unusable rows of", {s: summary["rows"][s]["unusable"] for s in _SIDES}),
    ):
        parts = []
        for side in filter(counts.get, _SIDES):
            rows = _rows(source, f"{file}_{side}.csv")
            places: dict[Any, int] = {"page": _MOST_ON_PAGE, "workbook": MOST_LISTED}
            for place, most in places.items():
                cut = f"These are {most:,} of {counts[side]:,}; {file}_{side}.csv has them all."
                columns = _columns(source, rows[:most])
                parts.append(Table(f"{table} {side.upper()}", columns, cut * (counts[side] > most), place))
        sections += [Section(title, parts)] if parts else []
    return sections


def _runs(runs: dict[str, Any] | None) -> list[Section]:
    if runs is None:
        return []
    parts: list[str | Table] = []
    for name, differences in runs.items():
        kind: Kind = "code" if name == "inputs" else "text"
        rows = [(each["name"], each["a"] or "(none)", each["b"] or "(none)") for each in differences]
        headings: dict[str, Kind] = {name[:-1].capitalize(): "text", "A": kind, "B": kind}
        parts += listed(f"{name.capitalize()} that differ", headings, rows, "summary.json") or [
            f"The {name} are the same."
        ]
    return [Section("How the two runs differ", parts)]
