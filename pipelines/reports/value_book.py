"""A valuation's expected values: the reserve, its groups, its run-off and its policies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pipelines.reports.document import Chart, Column, Kind, Section, Table, columns_of, table_of
from pipelines.reports.formats import counted
from pipelines.reports.sections import MOST_LISTED, MOST_ON_PAGE
from pipelines.reports.source import Source

MOST_POLICIES = 5_000
"""Rows of per-policy values, or of groups' cash flows, that the workbook takes."""
MOST_BARS = 15

Wanted = dict[str, tuple[str, Kind]]
VALUES: Wanted = {
    "count": ("Policies", "count"),
    "sum_assured": ("Sum assured", "money"),
    "annual_premium": ("Annual premium", "money"),
    "pv_benefits": ("PV of benefits", "money"),
    "pv_expenses": ("PV of expenses", "money"),
    "pv_premiums": ("PV of premiums", "money"),
    "reserve": ("Reserve", "money"),
    "floored_reserve": ("Reserve after the floor", "money"),
}
FURTHER_VALUES: Wanted = {
    "reinsurance_asset": ("Reinsurance asset", "money"),
    "risk_margin": ("Risk margin", "money"),
    "technical_provisions": ("Technical provisions", "money"),
    "unit_reserve": ("Unit reserve", "money"),
    "non_unit_reserve": ("Non-unit reserve", "money"),
    "market_value": ("Market value", "money"),
    "time_value": ("Time value of guarantees", "money"),
    "net_premium": ("Net premium", "money"),
    "office_premium": ("Office premium", "money"),
    "net_reserve": ("Net premium reserve", "money"),
}
_ROWS: Wanted = {"rows": ("Rows", "count")}
_POLICY: Wanted = {
    "policy_id": ("Policy", "text"),
    "cover_id": ("Cover", "text"),
    "product": ("Product", "text"),
}
FLOWS: Wanted = {
    "premiums": ("Premiums", "money"),
    "death_benefits": ("Death benefits", "money"),
    "survival_benefits": ("Survival benefits", "money"),
    "surrenders": ("Surrenders", "money"),
    "other_benefits": ("Other benefits", "money"),
    "expenses": ("Expenses", "money"),
    "commission": ("Commission", "money"),
    "net_outgo": ("Net outgo", "money"),
}
_YEAR: Wanted = {"year": ("Year", "year"), "in_force": ("In force at start", "number")}
_SINGLE_YEARS = 20
_NEGLIGIBLE = 0.002
"""The charts stop once all that is left is below this share of the largest yearly net outgo."""


def reserve_section(source: Source) -> Section:
    totals, floor = source.summary["totals"], source.manifest["settings"].get("reserve")
    lines = {
        "Present value of benefits": totals["pv_benefits"],
        "Present value of expenses and commission": totals["pv_expenses"],
        "Less present value of premiums": -totals["pv_premiums"],
    }
    parts: list[str | Table] = [
        Table(
            "Reserve",
            [
                Column("Part", list(lines), total="Reserve"),
                Column("Amount", list(lines.values()), "money", totals["reserve"]),
            ],
            "Figures are rounded only for display, so a total may differ from its parts in the last digit.",
        )
    ]
    meanings = {
        "floored_reserve": floor
        and f"Each {floor['floor_by']}'s reserve, raised to at least {floor['floor'].replace('_', ' ')}",
        "net_reserve": "On the pricing interest, with net premiums and no lapses or expenses",
        "unit_reserve": "The funds of unit-linked policies",
        "non_unit_reserve": "For unit-linked policies, what is needed to meet every future negative cash flow",
    }
    others = [
        ((VALUES | FURTHER_VALUES)[name][0], meaning, totals[name])
        for name, meaning in meanings.items()
        if totals.get(name) or (name == "floored_reserve" and floor)
    ]
    if others:
        headings: dict[str, Kind] = {"Measure": "text", "Meaning": "text", "Amount": "money"}
        parts.append(
            table_of(
                "Other measures",
                headings,
                others,
                note="Separate measures, not amounts to add to the reserve.",
            )
        )
    sensitivity = source.summary["interest_sensitivity"]
    change = source.units.said(sensitivity["change_per_basis_point"])
    said = f"A rise of one basis point in every spot rate changes the reserve by {change}."
    if sensitivity["duration"] is not None:
        said += (
            " Its modified duration is {duration:z,.2f} years, and its convexity {convexity:z,.2f}.".format(
                **sensitivity
            )
        )
    return Section("Reserve", [*parts, said])


def group_keys(source: Source, file: str) -> list[str]:
    """The headings of the columns that name a group."""
    count = len(source.manifest["settings"]["report"]["group_by"]) or 1
    return source.csv(file, most=0).columns[:count].tolist()


def key_columns(frame: pd.DataFrame, keys: list[str], total: str | None = None) -> list[Column]:
    return [
        Column(
            key.capitalize() if key in ("product", "group") else key,
            frame[key].replace("", "(blank)").tolist(),
            total=None if place else total,
        )
        for place, key in enumerate(keys)
    ]


def largest_groups(
    groups: pd.DataFrame, most: int, count: int, totals: Mapping[str, float], keys: list[str]
) -> pd.DataFrame:
    """Of `count` groups: all in their order, or the `most` largest and then the rest as one line."""
    if count <= most:
        return groups
    kept = groups.loc[groups["reserve"].abs().sort_values(ascending=False, kind="stable").index[:most]]
    rest: dict[str, Any] = {name: total - kept[name].sum() for name, total in totals.items()}
    rest |= dict.fromkeys(keys) | {keys[0]: counted(count - most, "other group")}
    return pd.concat([kept, pd.DataFrame([rest])], ignore_index=True)


def groups_section(source: Source) -> Section:
    count, keys = source.summary["groups"], group_keys(source, "groups.csv")
    totals = source.summary["totals"] | {"rows": source.summary["rows"]["valued"]}
    groups = source.csv("groups.csv" if count <= MOST_LISTED else "largest_groups.csv", keys)

    def table(most: int, wanted: Wanted, only_in: Any) -> Table:
        lines, note = largest_groups(groups, most, count, totals, keys), "PV is present value."
        if count > most:
            note += (
                f" These are the {most:,} largest of {count:,} groups by reserve; groups.csv has them all."
            )
        columns = key_columns(lines, keys, "Total") + columns_of(lines, wanted, totals)
        return Table("Totals by group", columns, note, only_in)

    parts: list[Table | Chart] = [
        table(MOST_ON_PAGE, VALUES, "page"),
        table(MOST_LISTED, _ROWS | VALUES | FURTHER_VALUES, "workbook"),
    ]
    if count > 1:
        bars = largest_groups(
            groups.sort_values("reserve", ascending=False, kind="stable"), MOST_BARS, count, totals, keys
        )
        title = "Reserve by group"
        if count > MOST_BARS:  # the rest as one bar would dwarf them
            bars, title = bars[:MOST_BARS], f"Reserves of the {MOST_BARS} largest of {count:,} groups"
        names = [", ".join(row) for row in zip(*(key.values for key in key_columns(bars, keys)), strict=True)]
        reserves = Column("Reserve", bars["reserve"].tolist(), "money")
        parts.insert(0, Chart("bar", title, Column("Group", names), [reserves]))
    return Section("Totals by group", parts)


def run_off_section(source: Source) -> Section:
    months = source.csv("cashflows.csv")
    paid = {name: shape for name, shape in FLOWS.items() if name == "net_outgo" or months[name].any()}
    by_year = months.groupby(months["month"] // 12 + 1)
    years = by_year[list(FLOWS)].sum().join(by_year[["date", "in_force", "reserve"]].first())
    years["year"], totals = years.index, years[list(FLOWS)].sum().to_dict() | {"year": "Total"}
    opening: Wanted = {"reserve": ("Reserve at start", "money")}
    monthly: Wanted = {
        "month": ("Month", "year"),
        "date": ("Date", "date"),
        "in_force": ("In force", "number"),
    }
    monthly |= FLOWS | {"discount_factor": ("Discount factor", "factor"), "reserve": ("Reserve", "money")}
    return Section(
        "Run-off",
        [
            "Expected cash flows, not discounted, and the reserve for the policies expected to remain. Year 1 "
            "starts with the payments due at the valuation date.",
            *_run_off_charts(years),
            _by_decade(years, _YEAR | paid | opening, totals),
            Table(
                "Cash flows by year", columns_of(years, _YEAR | FLOWS | opening, totals), only_in="workbook"
            ),
            Table(
                "Cash flows by month",
                columns_of(months, monthly, totals | {"month": "Total"}),
                "The reserve is before the month's payments.",
                "workbook",
            ),
            *_group_cash_flows(source),
        ],
    )


def _by_decade(years: pd.DataFrame, wanted: Wanted, totals: Mapping[str, Any]) -> Table:
    """For the page: the first years one by one, and the rest by decade."""
    year = years["year"].to_numpy()
    bands = years.groupby(np.where(year <= _SINGLE_YEARS, year, (year + 9) // 10 * 10))
    spans = zip(bands["year"].min(), bands["year"].max(), strict=True)
    names = [f"{first}–{last}" if last > first else str(first) for first, last in spans]
    lines = bands[list(FLOWS)].sum().join(bands[["in_force", "reserve"]].first()).assign(year=names)
    if lines["net_outgo"].abs().max() >= 1e6:  # with cents, the table would be wider than the page
        wanted = {
            name: (heading, "whole" if kind == "money" else kind) for name, (heading, kind) in wanted.items()
        }
    return Table("Cash flows by year", columns_of(lines, wanted, totals), only_in="page")


def _run_off_charts(years: pd.DataFrame) -> list[Chart]:
    sizes = years[[*FLOWS, "reserve"]].abs()
    visible = np.flatnonzero((sizes >= _NEGLIGIBLE * sizes["net_outgo"].max()).any(axis=1))
    drawn = years[: visible[-1] + 2]
    span = f", first {len(drawn)} of {len(years)} years" if len(drawn) < len(years) else ""
    stacks = {
        "Death benefits": drawn["death_benefits"],
        "Survival benefits": drawn["survival_benefits"],
        "Premiums": -drawn["premiums"],
        "Expenses and commission": drawn["expenses"] + drawn["commission"],
        "Surrenders": drawn["surrenders"],
        "Other benefits": drawn["other_benefits"],
    }
    flows = [Column(name, amounts.tolist(), "money") for name, amounts in stacks.items() if amounts.any()]
    if not flows:
        return []
    reserves = [*years["reserve"].tolist(), 0.0][: len(drawn) + 1]
    year, elapsed = Column("Year", drawn["year"].tolist(), "year"), range(len(reserves))
    reserve = Column("Reserve", reserves, "money")
    return [
        Chart("column", f"Expected cash flows{span}", year, flows, "Outgo above zero, income below"),
        Chart(
            "line", f"Expected reserve{span}", Column("Years from now", elapsed, "year"), [reserve], "Reserve"
        ),
    ]


def _group_cash_flows(source: Source) -> list[str | Table]:
    file = "group_cashflows.csv"
    if source.summary["groups"] < 2 or not source.folder.exists(file):
        return []
    keys = group_keys(source, file)
    flows = source.csv(file, keys, MOST_POLICIES + 1)
    if len(flows) > MOST_POLICIES:
        return [
            f"Each group's yearly cash flows are in {file}. The workbook takes at most {MOST_POLICIES:,} rows."
        ]
    totals = flows[list(FLOWS)].sum().to_dict()
    columns = key_columns(flows, keys, "Total") + columns_of(flows, _YEAR | FLOWS, totals)
    return [Table("Cash flows by group", columns, only_in="workbook")]


def policies_section(source: Source) -> Section:
    summary, valued = source.summary, source.summary["rows"]["valued"]
    largest = source.csv("largest_policies.csv", _POLICY)
    largest["sum_assured"] *= largest["count"]
    parts: list[str | Table] = [
        Table(
            "Largest policies",
            columns_of(largest, _POLICY | VALUES),
            f"By the size of the reserve, of either sign: {len(largest):,} of {counted(valued, 'row')} valued. "
            "Amounts are for all of a row's policies.",
            per_policy=True,
        )
    ]
    files = "policies.parquet" + " and policies.csv" * source.manifest["settings"]["report"]["policies_csv"]
    if valued > MOST_POLICIES:
        parts.append(
            f"Every policy's values are in {files}. The workbook takes at most {MOST_POLICIES:,} rows."
        )
    else:
        # The totals of the premiums allow for count, and the rows do not.
        totals = summary["totals"] | {"policy_id": "Total", "net_premium": None, "office_premium": None}
        columns = columns_of(source.parquet("policies.parquet"), _POLICY | VALUES | FURTHER_VALUES, totals)
        parts += [
            f"Every policy's values are in the workbook, and in {files}.",
            Table(
                "Policies",
                columns,
                "Present values and reserves allow for count.",
                "workbook",
                per_policy=True,
            ),
        ]
    return Section("Largest policies", parts)
