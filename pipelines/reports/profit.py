"""The report of a profit test."""

from typing import Any

from pipelines.reports.basis import basis_section, interest_model
from pipelines.reports.document import Chart, Document, Headline, Kind, Section, Table, columns_of
from pipelines.reports.formats import shown
from pipelines.reports.sections import inputs_section, rows_section, status_of, subtitle, warnings_of
from pipelines.reports.source import Source
from pipelines.reports.wording import pairs

_MOST_ROWS_BY_PRODUCT = 5_000
_Wanted = dict[str, tuple[str, Kind]]
_MEASURES: _Wanted = {
    "product": ("Product", "text"),
    "count": ("Policies", "count"),
    "pv_premiums": ("Value of premiums", "money"),
    "npv": ("Net present value", "money"),
    "margin": ("Margin", "percent"),
    "payback_year": ("Payback year", "year"),
    "irr": ("Rate of return", "percent"),
    "irr_note": ("Note", "text"),
}
_ACCOUNTS: _Wanted = {
    "year": ("Year", "year"),
    "premiums": ("Premiums", "money"),
    "interest": ("Interest", "money"),
    "expenses": ("Expenses", "money"),
    "benefits": ("Benefits", "money"),
    "increase_in_reserves": ("Increase in reserves", "money"),
    "signature": ("Profit", "money"),
}
_PROFITS: _Wanted = {
    "year": ("Year", "year"),
    "vector": ("Profit vector", "money"),
    "in_force": ("In force at the start", "number"),
    "signature": ("Profit signature", "money"),
    "discount_factor": ("Discount factor", "factor"),
    "npv_to_date": ("Present value to date", "money"),
}
_LIMITS = (
    "Profits are expected values on the experience basis, before any cost of capital beyond the reserves, and any "
    "tax or reinsurance that is not among the products' payments. Each year's profit is taken at its end.",
    "A policy with a unit fund is tested on its non-unit cash flows, with reserves that remove later losses on the "
    "reserving basis. Guarantees are valued on one path of interest and fund growth, without their time value.",
)


def profit_report(source: Source) -> Document:
    summary, manifest = source.summary, source.manifest
    subject = "" if summary["policy_id"] is None else f" of policy {summary['policy_id']}"
    day = shown(source.valuation_date, "date")
    start, book = ("issue", f"Of the book at {day}. ") if summary["start"] == "issue" else (day, "")
    figures = [_by_product(source), _by_year(source)] if summary["rows"]["valued"] else []
    return Document(
        f"Profit test{subject} from {start}",
        book + subtitle(manifest),
        status_of(summary),
        _headlines(summary),
        warnings_of(summary),
        [
            *figures,
            rows_section(source, summary),
            _experience(manifest["settings"]["profit"]),
            basis_section(manifest, prefix="reserving"),
            inputs_section(manifest, manifest["versions"]),
        ],
    )


def _headlines(summary: dict[str, Any]) -> list[Headline]:
    totals, rate = summary["totals"], summary["risk_discount_rate"]
    discount = "At the interest earned." if rate is None else f"At a risk discount rate of {rate:.2%}."
    margin = "No premiums are due." if totals["margin"] is None else "Of the value of the premiums."
    payback = "Discounted profits never recover the losses."
    if totals["payback_year"] is not None:
        payback = "From then on, discounted profits cover all losses."
    return [
        Headline("Net present value", totals["npv"], note=discount),
        Headline("Profit margin", totals["margin"], "percent", margin),
        Headline(
            "Internal rate of return",
            totals["irr"],
            "percent",
            totals["irr_note"] and f"{totals['irr_note']}.",
        ),
        Headline("Payback year", totals["payback_year"], "year", payback),
    ]


def _by_product(source: Source) -> Section:
    rows = source.csv("products.csv", ["product", "irr_note"])
    totals = source.summary["totals"] | {"product": "Total"} if len(rows) > 1 else None
    note = "A blank payback year means that the losses are never recovered. A note explains a blank rate of return."
    parts: list[Table | Chart] = [Table("Profit by product", columns_of(rows, _MEASURES, totals), note)]
    if len(rows) > 1:
        largest = rows.loc[rows["npv"].abs().nlargest(20).index].sort_values("npv", ascending=False)
        title = "Net present value by product" + (", the largest 20" if len(rows) > 20 else "")
        names, values = columns_of(largest, {name: _MEASURES[name] for name in ("product", "npv")})
        parts.append(Chart("bar", title, names, [values], "Net present value"))
    return Section("By product", parts)


def _by_year(source: Source) -> Section:
    rows, is_one = source.csv("profit.csv"), source.summary["policy_id"] is not None
    year, signature, to_date = columns_of(
        rows, {n: _PROFITS[n] for n in ("year", "signature", "npv_to_date")}
    )
    totals = {name: float(rows[name].sum()) for name in _ACCOUNTS} | {"year": "Total"}
    profits = _PROFITS | {"in_force": (_PROFITS["in_force"][0], "factor")} if is_one else _PROFITS
    folded = len(rows) > 31
    parts: list[str | Table | Chart] = [
        "Year 0 holds a new policy's initial expense and opening reserve. The vector is the profit for each "
        "policy in force at the year's start, and the signature is the expected profit on them all.",
        Chart("column", "Profit signature", year, [signature], "Expected profit"),
        Chart("line", "Present value of the profits to date", year, [to_date], "Present value"),
        Table("Profit vector and signature", columns_of(rows, profits), folded=folded),
        Table(
            "Where the profit comes from",
            columns_of(rows, _ACCOUNTS, totals),
            "Expenses include commission. Benefits include the cost of handling deaths and other claims before "
            "maturity, and units bought less units released.",
            folded=folded,
        ),
    ]
    if len(source.summary["products"]) > 1:
        each = source.csv("profit_by_product.csv", ["product"], _MOST_ROWS_BY_PRODUCT + 1)
        cut = f"These are the first {_MOST_ROWS_BY_PRODUCT:,} rows; profit_by_product.csv has them all."
        columns = columns_of(
            each[:_MOST_ROWS_BY_PRODUCT], {"product": _MEASURES["product"]} | _ACCOUNTS | _PROFITS
        )
        parts.append(
            Table("Years by product", columns, cut * (len(each) > _MOST_ROWS_BY_PRODUCT), "workbook")
        )
    return Section("By year", parts)


def _experience(settings: dict[str, Any]) -> Section:
    earned, changes = settings.get("earned_interest"), pairs(settings.get("experience", {}))
    interest = (
        f"Interest earned follows {interest_model(earned)}."
        if earned
        else "Interest earned is that reserved for."
    )
    other = f"apart from: {changes}" if changes else "in every other way"
    return Section(
        "Experience basis and its limits",
        [interest, f"Experience is the reserving basis, {other}.", *_LIMITS],
    )
