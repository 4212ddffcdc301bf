"""The report of an analysis of change."""

from datetime import date
from typing import Any

import pandas as pd

from pipelines.reports.basis import basis_section
from pipelines.reports.document import (
    Chart,
    Column,
    Document,
    Headline,
    Kind,
    Section,
    Status,
    Table,
    columns_of,
)
from pipelines.reports.formats import shown
from pipelines.reports.sections import (
    MOST_LISTED,
    inputs_section,
    listed,
    rows_section,
    status_of,
    subtitle,
    warnings_of,
)
from pipelines.reports.source import Source
from pipelines.reports.units import Units

_MOST_ON_PAGE, _MOST_STATES_ON_PAGE = 15, 200
_RUNS = ("opening", "closing")
_MEANINGS = {
    "opening": "The reserve at the opening date",
    "expected_cash_flows": "Premiums, less benefits and expenses, as the opening basis expected",
    "unwind": "Interest on the reserve and on those cash flows, at the opening rates",
    "mortality_experience": "Reserves released by more deaths than expected, or kept by fewer",
    "lapse_experience": "The same for lapses",
    "other_exits": "The same for other decrements and changes of state, and policies that left with no exit on record",
    "data_changes": "Records, and funds, bonuses or other accounts, that are not as expected",
    "new_business": "Policies that are only in the closing book, on the opening basis",
    "demographic_assumptions": "Changes to mortality, lapses, other moves, expenses and products",
    "economic_assumptions": "Changes to interest, fund growth, future bonuses and formulas marked as economic",
    "unexplained": "The remainder: nil, apart from rounding",
    "closing": "The reserve at the closing date",
}
_PARTS = {
    "vanished": "Policies that vanished",
    "matured_at_closing": "Policies that matured at the closing date, and are not in its book",
    "state_changes": "Changes of state, actual less expected, other than by a death or lapse",
    "funds_and_bonuses": "Funds, bonuses and other accounts above those expected",
    "rejected": "Policies that one run rejected",
}
_MOVES = {"scheduled_changes": "Scheduled changes of benefit", "rejected": "Rejected in one run"}
_LISTS = {
    "vanished": (
        "Vanished policies",
        "In the opening book and not the closing one, with no exit to say why.",
    ),
    "changed": (
        "Changed records",
        "A row for each value that is not as expected. A policy's whole effect on the reserve is on its first row.",
    ),
    "funds_and_bonuses": (
        "Funds and bonuses",
        "Policies whose only change is a fund, bonus or account other than expected.",
    ),
    "unmatched_exits": ("Exits not used", "These exits are in no figure."),
}
_LIST_KINDS: dict[str, Kind] = {"count": "count", "sum_assured": "money", "amount": "money", "row": "year"}
_LIST_TEXTS = (
    "policy_id",
    "cover_id",
    "product",
    "column",
    "expected",
    "found",
    "file",
    "date",
    "cause",
    "reason",
)


def movement_report(source: Source) -> Document:
    summary, manifest = source.summary, source.manifest
    start = shown(date.fromisoformat(summary["opening_date"]), "date")
    sections = [_steps(summary), _by_product(source), _policies(source), _experience(source), _lists(source)]
    for run in _RUNS:
        sections.append(rows_section(source, summary[run], file=f"rejected_{run}.csv", prefix=run))
    sections += [basis_section(manifest[run], prefix=run) for run in _RUNS]
    inputs = [
        each | {"name": f"{run.capitalize()}: {each['name']}"}
        for run in (*_RUNS, "exits")
        for each in manifest[run]["inputs"]
    ]
    return Document(
        f"Analysis of change to {shown(source.valuation_date, 'date')}",
        f"From the valuation at {start}. {subtitle(manifest)}",
        _status(summary),
        _headlines(summary, source.units),
        warnings_of(summary),
        [*sections, inputs_section({"inputs": inputs}, manifest["versions"])],
    )


def _label(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _status(summary: dict[str, Any]) -> Status:
    statuses = {run: status_of(summary[run]) for run in _RUNS}
    worst = max(statuses.values(), key=lambda each: ("complete", "qualified", "incomplete").index(each.level))
    detail = " ".join(f"{run.capitalize()} run: {each.detail}" for run, each in statuses.items())
    return Status(worst.level, worst.title, detail)


def _headlines(summary: dict[str, Any], units: Units) -> list[Headline]:
    steps = summary["steps"]
    change = steps["closing"] - steps["opening"]
    meaning = "Expected death strain, less actual."
    if not summary["has_exits"]:
        meaning = "With no exits file, this takes it that nobody died."
    return [
        Headline("Opening reserve", steps["opening"]),
        Headline(
            "Closing reserve",
            steps["closing"],
            note=f"A {'fall' if change < 0 else 'rise'} of {units.said(abs(change))}.",
        ),
        Headline("Mortality profit", summary["experience"]["mortality_profit"], note=meaning),
    ]


def _steps(summary: dict[str, Any]) -> Section:
    steps = summary["steps"]
    names, amounts = (
        Column("Step", [_label(step) for step in steps]),
        Column("Amount", list(steps.values()), "money"),
    )
    sides = {"Ceded": summary.get("ceded_steps"), "Net of reinsurance": summary.get("net_steps")}
    ceded = [Column(heading, list(side.values()), "money") for heading, side in sides.items() if side]
    note = "Ceded is the change in the reinsurance asset. A change of treaty is among the demographic assumptions."
    parts: list[str | Table | Chart] = [
        "Each step is worked out in its own right, in this order. A positive amount raises the reserve.",
        Chart("waterfall", "From the opening reserve to the closing", names, [amounts], "Reserve"),
        Table(
            "Movement",
            [names, Column("Meaning", [_MEANINGS[step] for step in steps]), amounts, *ceded],
            note * bool(ceded),
        ),
    ]
    within = [
        (_label(step), _PARTS[part], amount)
        for step, amounts_by_part in summary["of_which"].items()
        for part, amount in amounts_by_part.items()
        if round(amount, 2)
    ]
    if within:
        steps_of, what, sizes = zip(*within, strict=True)
        columns = [Column("Step", steps_of), Column("Of which", what), Column("Amount", sizes, "money")]
        parts.append(Table("Within the steps", columns))
    return Section("Movement", parts)


def _wide(
    title: str, rows: pd.DataFrame, item: str, value: str, kind: Kind, items: list[str], **options: Any
) -> Table:
    """A row for each product, and a column for each of `items`."""
    wide = rows.pivot(index="product", columns=item, values=value).reindex(columns=items)
    figures = [Column(_label(name), wide[name].tolist(), kind, float(wide[name].sum())) for name in items]
    return Table(title, [Column("Product", wide.index.tolist(), total="Total"), *figures], **options)


def _by_product(source: Source) -> Section:
    rows, steps = source.csv("movement_by_product.csv", ["product", "step"]), list(_MEANINGS)
    note = "A policy that changed product leaves one and joins the other in data changes."
    return Section(
        "By product",
        [
            _wide("Expected and experience", rows, "step", "amount", "money", steps[:6], only_in="page"),
            _wide(
                "Data and assumptions", rows, "step", "amount", "money", steps[6:], only_in="page", note=note
            ),
            _wide(
                "Movement by product", rows, "step", "amount", "money", steps, only_in="workbook", note=note
            ),
        ],
    )


def _policies(source: Source) -> Section:
    totals, rows = source.summary["reconciliation"], source.csv("reconciliation.csv", ["product", "item"])
    *items, last = totals["count"]
    columns = [Column("", [_MOVES.get(item, _label(item)) for item in items], total=_label(last))]
    parts = []
    kinds: dict[str, tuple[str, Kind]] = {
        "count": ("Policies", "count"),
        "sum_assured": ("Sum assured", "money"),
    }
    for name, (heading, kind) in kinds.items():
        columns.append(Column(heading, [totals[name][item] for item in items], kind, totals[name][last]))
        parts.append(
            _wide(f"{heading} by product", rows, "item", name, kind, [*items, last], only_in="workbook")
        )
    note = "Exits are at their opening sum assured. For an annuity, that is a year's payment."
    return Section("Policies and sums assured", [Table("Policy reconciliation", columns, note), *parts])


def _experience(source: Source) -> Section:
    rows, totals = (
        source.csv("experience.csv", ["product"]),
        source.summary["experience"] | {"product": "Total"},
    )

    def table(title: str, counts: tuple[str, ...], amounts: tuple[str, ...], note: str = "") -> Table:
        wanted: dict[str, tuple[str, Kind]] = {"product": ("Product", "text")}
        wanted |= {name: (_label(name), "number") for name in counts}
        wanted |= {name: (_label(name), "money") for name in amounts}
        return Table(title, columns_of(rows, wanted, totals), note)

    def both(*names: str) -> tuple[str, ...]:
        return tuple(f"{side}_{name}" for name in names for side in ("expected", "actual"))

    strain = (
        "A death's strain is the claim, less the closing reserve and the period's later net payments that it "
        "saves, all at the closing date. It is negative for an annuity. Deaths are those that end a policy."
    )
    return Section(
        "Experience",
        [
            table("Death strain", both("deaths"), (*both("death_strain"), "mortality_profit"), strain),
            table("Lapses and other exits", both("lapses", "other_exits"), ()),
            *_changes_of_state(source),
        ],
    )


def _changes_of_state(source: Source) -> list[Table]:
    """Older results have no such file."""
    file, keys = "state_changes.csv", ["product", "opening_state", "closing_state"]
    if not source.folder.exists(file):
        return []
    rows = [
        (*names, expected, actual, actual - expected, actual / expected if expected else None)
        for *names, expected, actual in source.csv(file, keys)[[*keys, "expected", "actual"]]
        .to_numpy()
        .tolist()
    ]
    headings: dict[str, Kind] = {_label(key): "text" for key in keys}
    headings |= {
        "Expected": "number",
        "Actual": "number",
        "Difference": "number",
        "Actual to expected": "percent",
    }
    amount = source.units.said(source.summary["of_which"]["other_exits"]["state_changes"])
    note = (
        "Opening policies whose cover lasts the period, by their state at each date; a spell that began and ended "
        "within it is not seen. A change that a death or a lapse leads to is in mortality or lapse experience. The "
        f"others make up {amount} of the step Other exits."
    )
    return listed("Changes of state", headings, rows, file, _MOST_STATES_ON_PAGE, note=note)


def _lists(source: Source) -> Section:
    parts: list[str | Table] = []
    for name, (title, meaning) in _LISTS.items():
        rows = source.csv(f"{name}.csv", _LIST_TEXTS, MOST_LISTED + 1)
        wanted = {column: (_label(column), _LIST_KINDS.get(column, "text")) for column in rows}
        if not len(rows):
            parts.append(f"{title}: none.")
            continue
        places: dict[Any, int] = {"page": _MOST_ON_PAGE, "workbook": MOST_LISTED}
        for place, most in places.items():
            cut = f" These are the first {most:,} rows; {name}.csv has them all." if len(rows) > most else ""
            parts.append(Table(title, columns_of(rows[:most], wanted), meaning + cut, place, per_policy=True))
    return Section("Records to look into", parts)
