"""The parts that reports of every kind share.

`summary` is anything that starts as `row_summary` does, and `run` is what `describe_run` puts in a manifest.
A report of two runs gives each a `prefix`, such as "Opening", to tell their tables apart.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from pipelines.reports.document import Column, Kind, Section, Status, Table, columns_of, table_of
from pipelines.reports.formats import counted, shown
from pipelines.reports.source import Source

MOST_LISTED = 1_000
"""Rows of a list that can grow with the input, in the workbook."""
MOST_ON_PAGE = 50

_REJECTED: dict[str, tuple[str, Kind]] = {
    name: (name.replace("_", " ").capitalize(), "year" if name == "row" else "text")
    for name in ("file", "row", "policy_id", "cover_id", "column", "value", "reason", "other_problems")
}


def subtitle(manifest: Mapping[str, Any]) -> str:
    made = datetime.fromisoformat(manifest["created"])
    return f"Calculated on {shown(made, 'date')} at {made:%H:%M} UTC by Makeham {manifest['versions']['makeham']}."


def status_of(summary: Mapping[str, Any]) -> Status:
    rows, left_out = summary["rows"], summary["left_out"]
    if not rows["rejected"]:
        detail = (
            f"{counted(rows['read'], 'row')} read: {rows['valued']:,} valued, {rows['expired']:,} expired"
        )
        excluded = f", {rows['excluded']:,} excluded" if rows.get("excluded") else ""
        return Status("complete", "Complete.", f"{detail}{excluded} and none rejected.")
    omitted = (
        f"Every figure leaves out {counted(left_out['count'], 'policy', 'policies')}, with a sum assured of "
        f"{shown(left_out['sum_assured'], 'money')} as far as it could be read."
    )
    rejected = f"{rows['rejected']:,} of {counted(rows['read'], 'row')} rejected"
    if summary["status"] == "complete":
        return Status(
            "qualified", "Complete, with rows left out.", f"{rejected}, within the limit set. {omitted}"
        )
    return Status("incomplete", "INCOMPLETE.", f"{rejected}, which is over the limit set. {omitted}")


def warnings_of(summary: Mapping[str, Any]) -> list[str]:
    warnings = summary["warnings"]
    more = len(warnings) - MOST_ON_PAGE
    return warnings if more <= 0 else [*warnings[:MOST_ON_PAGE], f"summary.json has {more:,} more."]


def listed(
    title: str,
    headings: Mapping[str, Kind],
    rows: Sequence[Sequence[Any]],
    file: str,
    most_on_page: int = MOST_ON_PAGE,
    **options: Any,
) -> list[Table]:
    """A table that says so where it is cut short. `file` has all of its rows."""
    note, tables = options.pop("note", ""), []
    for place, most in (("page", most_on_page), ("workbook", MOST_LISTED)):
        cut = (
            f" These are the first {most:,} of {len(rows):,}; {file} has them all."
            if len(rows) > most
            else ""
        )
        tables.append(
            table_of(title, headings, rows[:most], note=(note + cut).strip(), only_in=place, **options)
        )
    return tables if rows else []


def titled(prefix: str, title: str) -> str:
    return f"{prefix} {title}".strip().capitalize()


def rows_section(
    source: Source, summary: Mapping[str, Any], *, file: str = "rejected.csv", prefix: str = ""
) -> Section:
    """What became of every row, and why any were rejected."""
    rows, excluded = summary["rows"], file.replace("rejected", "excluded")
    meanings = {
        "valued": "In every figure",
        "expired": "Cover ended before the valuation date, so there is nothing to value",
        "rejected": f"Could not be valued, and in no figure. Listed in {file}",
        "excluded": f"Left out as the run file asks, and in no figure. Listed in {excluded}",
    }
    outcomes = [name for name in meanings if name in rows]
    reconciliation = [
        Column("Outcome", [name.capitalize() for name in outcomes], total="Read"),
        Column("Meaning", [meanings[name] for name in outcomes]),
        Column("Rows", [rows[name] for name in outcomes], "count", rows["read"]),
    ]
    note = ""
    if "excluded" in summary:
        amounts = {
            "valued": summary.get("valued", summary.get("totals", {})),
            "expired": summary.get("expired", {}),
            "rejected": summary["left_out"],
            "excluded": summary["excluded"],
        }
        kinds: dict[str, tuple[str, Kind]] = {
            "count": ("Policies", "count"),
            "sum_assured": ("Sum assured", "money"),
        }
        for name, (heading, kind) in kinds.items():
            values = [amounts[each].get(name) for each in outcomes]
            reconciliation.append(Column(heading, values, kind, None if None in values else sum(values)))
        note = "The policies and sums assured of rows that were not valued are as far as they could be read."
    parts: list[str | Table] = [Table(titled(prefix, "row reconciliation"), reconciliation, note)]
    if (future := summary.get("future_issues")) and future["count"]:
        parts.append(
            f"The rows valued include future issues: {counted(future['count'], 'policy', 'policies')}, "
            f"with a sum assured of {source.units.said(future['sum_assured'])}."
        )
    parts += listed(
        titled(prefix, "rejections by reason"),
        {"Column": "text", "Reason": "text", "First case": "text", "Rows": "count"},
        [(each["column"], each["reason"], each["first"], each["rows"]) for each in summary["rejections"]],
        "summary.json",
    )
    if rows["rejected"]:
        first = source.csv(file, [name for name in _REJECTED if name != "row"], MOST_LISTED)
        cut = f"These are the first {len(first):,} of {rows['rejected']:,}; {file} has them all."
        note = cut if len(first) < rows["rejected"] else ""
        parts.append(Table(titled(prefix, "rejected rows"), columns_of(first, _REJECTED), note, "workbook"))
    return Section(titled(prefix, "row reconciliation"), parts)


def inputs_section(run: Mapping[str, Any], versions: Mapping[str, str], *, prefix: str = "") -> Section:
    records = [*run["inputs"], *run.get("compared_with", {}).get("inputs", ())]
    inputs = [(each["name"], "; ".join(each["notes"]), each["size"], each["sha256"]) for each in records]
    headings: dict[str, Kind] = {"Input": "text", "Read as": "text", "Bytes": "count", "SHA-256": "code"}
    software = ", ".join(f"{name} {version}" for name, version in versions.items())
    title = titled(prefix, "inputs")
    return Section(title, [*listed(title, headings, inputs, "manifest.json"), f"Software: {software}."])
