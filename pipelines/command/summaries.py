"""What the terminal shows when a job is done."""

from typing import Any

from pipelines.command.terminal import money, say, show_table
from pipelines.reports.estimates import adjustment_error, estimated_totals, market_error
from pipelines.reports.formats import shown

_TOTALS = {
    "count": "Policies",
    "sum_assured": "Sum assured",
    "annual_premium": "Annual premium",
    "pv_benefits": "Present value of benefits",
    "pv_expenses": "Present value of expenses",
    "pv_premiums": "Present value of premiums",
    "reserve": "Reserve",
    "floored_reserve": "Reserve after the floor",
    "unit_reserve": "Unit reserve",
    "non_unit_reserve": "Non-unit reserve",
    "market_value": "Market value",
    "time_value": "Time value of guarantees",
    "net_reserve": "Net premium reserve",
    "reinsurance_asset": "Reinsurance asset",
    "risk_adjustment": "Risk adjustment",
    "risk_margin": "Risk margin",
    "technical_provisions": "Technical provisions",
}


def _count(value: float) -> str:
    return shown(value, "count")


def show_valuation(summary: dict[str, Any]) -> None:
    totals = estimated_totals(summary)
    rows = [
        (label, shown(totals[name], "count" if name == "count" else "money"))
        for name, label in _TOTALS.items()
        if name in totals
    ]
    if distribution := summary["distribution"]:
        rows += [
            ("Loss: mean", money(distribution["mean"])),
            ("Loss: standard deviation", money(distribution["sd"])),
        ]
        if headline := distribution.get("headline"):
            error = headline["standard_error"]
            rows.append(
                (f"Loss: 99.5% point ({headline['method']}, run-off)", money(headline["quantile"], error))
            )
            if error:
                rows.append(("  its standard error", money(error, error)))
    if error := adjustment_error(distribution):
        rows.append(("Risk adjustment: standard error", money(error, error)))
    if error := market_error(summary):
        rows.append(("Market value: standard error", money(error, error)))
    market = summary.get("guarantees", {})
    for name, stress in summary["stresses"].items():
        rows.append((f"Stress {name}: change" + " in the reserve" * bool(market), money(stress["change"])))
        if own := market.get("stresses", {}).get(name):
            rows.append(("  in the market value", money(own["change"], own["change_standard_error"])))
    show_table([f"Valuation at {summary['valuation_date']}", ""], rows)
    show_rows(summary)


def show_rows(summary: dict[str, Any]) -> None:
    """The row counts, rejections and warnings, and whether the figures are complete."""
    rows = summary["rows"]
    outcomes = " + ".join(f"{count:,} {name}" for name, count in rows.items() if name != "read")
    say(f"Rows: {rows['read']:,} read = {outcomes}")
    if rows.get("excluded"):
        count, sum_assured = summary["excluded"]["count"], summary["excluded"]["sum_assured"]
        say(f"  The excluded rows are {_count(count)} policies, assured for {money(sum_assured)}.")
    if (future := summary.get("future_issues")) and future["count"]:
        count, sum_assured = _count(future["count"]), money(future["sum_assured"])
        say(f"  The valued rows include future issues: {count} policies, assured for {sum_assured}.")
    for each in summary["rejections"]:
        say(
            f"  {each['rows']:,} rejected on {each['column'] or 'layout'}: {each['reason']} (first: {each['first']})"
        )
    for warning in summary["warnings"]:
        say(f"Warning: {warning}", "yellow")
    if rows["rejected"]:
        left_out = summary["left_out"]
        count, sum_assured = _count(left_out["count"]), money(left_out["sum_assured"])
        omitted = f"The totals leave out {count} policies, assured for {sum_assured}."
        if summary["status"] == "complete":
            say(f"{omitted} That is within max_rejected.", "yellow")
        else:
            say(f"INCOMPLETE: more rows were rejected than max_rejected allows. {omitted}", "bold red")


def show_check(found: dict[str, Any]) -> None:
    for record in found["inputs"][1:]:
        say(record["name"], "bold")
        for note in record["notes"]:
            say(f"  {note}")
    say()
    uses = [
        (use["entry"], use["where"] or "all others", use["table"], f"{use['rows']:,}")
        for use in found["tables"]
    ]
    if uses:
        show_table(["Entry", "Where", "Table", "Rows"], uses, text_columns=3)
    amounts = ("rows", "count", "sum_assured", "annual_premium")
    products: list[Any] = [
        *found["products"],
        {"product": "Total"} | {n: sum(p[n] for p in found["products"]) for n in amounts},
    ]
    show_table(
        ["Product", "Rows", "Policies", "Sum assured", "Annual premium"],
        [
            (p["product"], _count(p["rows"]), _count(p["count"]), *(money(p[n]) for n in amounts[2:]))
            for p in products
        ],
    )
    show_rows(found)
