"""A valuation by product: each named payment, and the numbers in each state. Older results have neither file."""

from typing import Any

import numpy as np
import pandas as pd

from pipelines.reports.document import Kind, Section, Table, columns_of
from pipelines.reports.sections import MOST_LISTED, listed
from pipelines.reports.source import Source

_MOST_ON_PAGE = 200
_YEARS_ON_PAGE = (0, 1, 2, 3, 5, 10, 20, 30)
_PAYMENT = ["product", "payment", "kind"]


def payments_section(source: Source) -> Section | None:
    if not source.folder.exists("payments.csv") or not len(rows := source.csv("payments.csv", _PAYMENT)):
        return None
    factors = source.csv("cashflows.csv")["discount_factor"].to_numpy()
    outgo = rows["amount"] * np.where(rows["kind"] == "premium", -1, 1)
    rows = rows.assign(
        kind=rows["kind"].str.replace("_", " "), outgo=outgo, value=outgo * factors[rows["month"]]
    )
    years = _spread(rows.assign(year=rows["month"] // 12 + 1), _PAYMENT, "outgo", 1)
    sums = rows.groupby(_PAYMENT, sort=False)[["outgo", "value"]].sum()
    lines = sums.join(years.set_axis([f"year {year}" for year in years.columns], axis=1)).reset_index()
    totals = {name: float(lines[name].sum()) for name in lines.columns[len(_PAYMENT) :]} | {
        "product": "Total"
    }

    def table(title: str, shown_years: Any, most: int, only_in: Any) -> Table:
        wanted: dict[str, tuple[str, Kind]] = {name: (name.capitalize(), "text") for name in _PAYMENT}
        wanted |= {"value": ("Present value", "money"), "outgo": ("All years", "money")}
        wanted |= {f"year {year}": (f"Year {year}", "money") for year in shown_years}
        note = "Expected outgo; premiums are negative. "
        note += "The present values add up to the reserve. The years are not discounted."
        if len(lines) > most:
            note += (
                f" These are the first {most:,} of {len(lines):,}; the total and payments.csv have them all."
            )
        return Table(title, columns_of(lines[:most], wanted, totals), note, only_in)

    page = table("Payments by product", (1, 2), _MOST_ON_PAGE, "page")
    return Section(
        "Payments by product",
        [
            "Each product's payments, by the names in its definition. The workbook has every year.",
            page,
            table("Payments by product", years.columns, MOST_LISTED, "workbook"),
        ],
    )


def _spread(rows: pd.DataFrame, keys: list[str], figure: str, first: int) -> pd.DataFrame:
    """A row for each of `keys`, in the file's order, and a column for each year. The files leave out what is nil."""
    sums = rows.groupby([*keys, "year"], sort=False)[figure].sum().unstack(fill_value=0.0)
    order = pd.MultiIndex.from_frame(rows[keys].drop_duplicates())
    return sums.reindex(index=order, columns=range(first, rows["year"].max() + 1), fill_value=0.0)


def states_section(source: Source) -> Section | None:
    in_force = {
        code: states for code, states in source.manifest.get("in_force_states", {}).items() if len(states) > 1
    }
    if not in_force:
        return None
    rows, keys = source.csv("states.csv", ["product", "state"]), ["product", "state"]
    wanted = [(code, state) for code, states in in_force.items() for state in states]
    rows = rows[pd.MultiIndex.from_frame(rows[keys]).isin(wanted) & (rows["month"] % 12 == 0)]
    if not len(rows):
        return None
    years = _spread(rows.assign(year=rows["month"] // 12), keys, "policies", 0)
    parts: list[str | Table] = [
        "The expected number of policies in force in each state, for the products that have several."
    ]
    for place, shown_years in enumerate(([y for y in _YEARS_ON_PAGE if y in years], list(years))):
        headings: dict[str, Kind] = {"Product": "text", "State": "text"}
        headings |= {f"End of year {year}" if year else "Now": "number" for year in shown_years}
        lines = [
            (*key, *numbers)
            for key, numbers in zip(years.index, years[shown_years].to_numpy().tolist(), strict=True)
        ]
        parts.append(listed("Policies by state", headings, lines, "states.csv", _MOST_ON_PAGE)[place])
    return Section("Policies by state", parts)
