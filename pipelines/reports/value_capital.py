"""The technical provisions, the capital that the risk margin rests on, and its run-off."""

from typing import Any

from pipelines.reports.document import (
    Chart,
    Column,
    Estimate,
    Headline,
    Kind,
    Section,
    Table,
    columns_of,
    table_of,
)
from pipelines.reports.estimates import market_error
from pipelines.reports.source import Source
from pipelines.reports.units import Units
from pipelines.reports.wording import plain
from valuation.capital.parameters import RISKS

_REGIMES = {
    "solvency2": "Solvency II",
    "solvency2_2027": "Solvency II from 2027",
    "solvency_uk": "Solvency UK",
}
_LAPSES = {"lapse_up": "rates up", "lapse_down": "rates down", "mass_lapse": "mass lapse"}
_LEFT_OUT = (
    "The capital covers life underwriting and operational risk alone. It leaves out market, counterparty default and "
    "health risk, and the absorbing of losses by future bonuses and deferred tax. So it is not the whole solvency "
    "capital requirement, and the risk margin has no charge for a reinsurer's default."
)
_YEARS_ON_PAGE = (0, 1, 2, 3, 5, 10, 15, 20, 30, 40, 50)


def provisions_headlines(summary: dict[str, Any], units: Units) -> list[Headline]:
    if not (capital := summary.get("capital")):
        return []
    best_estimate = "market value" if "market_value" in summary["totals"] else "reserve"
    note = f"The {best_estimate}, gross of reinsurance, and a risk margin of {units.said(capital['risk_margin'])}."
    amount = Estimate(capital["technical_provisions"], market_error(summary))
    return [Headline("Technical provisions", amount, note=note)]


def provisions_section(source: Source) -> Section | None:
    if not (capital := source.summary.get("capital")):
        return None
    is_market = "market_value" in source.summary["totals"]
    rows = [
        (f"Best estimate: {'the market value' if is_market else 'the reserve'}", capital["best_estimate"]),
        ("Risk margin", capital["risk_margin"]),
        ("Technical provisions", capital["technical_provisions"]),
    ]
    if net := capital.get("net"):
        rows += [
            (
                "Less the reinsurance asset" + ", at market value" * is_market,
                net["best_estimate"] - capital["best_estimate"],
            ),
            ("Net of reinsurance", net["technical_provisions"]),
        ]
    error = market_error(source.summary)
    rows = [(part, amount if part == "Risk margin" else Estimate(amount, error)) for part, amount in rows]
    rate = capital["parameters"]["cost_of_capital"]["value"]
    curve = (
        "the curve without a volatility adjustment"
        if capital["on_basic_curve"]
        else "the curve as it was given. That includes a volatility adjustment, which the regulation leaves out here"
    )
    said = (
        f"Under {_REGIMES[capital['regime']]}, the risk margin is a cost of {100 * rate:g}% a year on the capital"
        f"{', net of reinsurance,' * bool(net)} in every future year. Each year's capital is worked out policy by "
        f"policy, on {curve}."
    )
    table = table_of("Technical provisions", {"Part": "text", "Amount": "money"}, rows)
    return Section("Technical provisions", [table, said, _LEFT_OUT])


def capital_section(source: Source) -> Section | None:
    if not (capital := source.summary.get("capital")):
        return None
    sides = (
        {"Gross": capital, "Net of reinsurance": capital["net"]} if "net" in capital else {"Amount": capital}
    )
    lines = [_lines(side) for side in sides.values()]
    columns = [
        Column(heading, list(own.values()), "money") for heading, own in zip(sides, lines, strict=True)
    ]
    note = "The lapse charge is the largest of its three. Diversification is what the correlations take off the sum."
    if source.manifest["settings"]["interest"].get("volatility_adjustment"):
        note += " The charges are on the curve without the volatility adjustment, unlike any stresses in this report."
    steps = {
        name: amount for name, amount in lines[-1].items() if name.lower() in (*RISKS, "diversification")
    }
    steps |= {"Life": lines[-1]["Life"]}
    growth = "on which they earn the forward rates" if "guarantees" in source.summary else "their fund_growth"
    which = ", net of reinsurance" * ("net" in capital)
    parts: list[str | Table | Chart] = [
        Chart(
            "bar",
            f"From the charges to the life capital{which}",
            Column("Charge", list(steps)),
            [Column("Amount", list(steps.values()), "money")],
        ),
        Table("Capital", [Column("Charge", list(lines[0])), *columns], note),
        *_run_off(source, which),
        "Shocks that apply only where they raise the reserve are tested on each policy's gross reserve, and not "
        "option by option as the regulation words it. The operational charge is an approximation for a book in "
        f"run-off. Funds follow one path, {growth}, so no charge allows for the time value of guarantees.",
        table_of(
            "Capital parameters",
            {"Parameter": "text", "Value": "text", "Source": "text"},
            [(name, plain(each["value"]), each["source"]) for name, each in capital["parameters"].items()],
            note=f"The correlations are in the order {', '.join(RISKS)}.",
            folded=True,
        ),
    ]
    return Section("Life capital", parts)


def _lines(side: dict[str, Any]) -> dict[str, float]:
    charges, lines = side["charges"], {}
    for risk in RISKS:
        lines[risk.capitalize()] = charges[risk]
        if risk == "lapse":
            lines |= {f"Lapse test: {said}": charges[name] for name, said in _LAPSES.items()}
    return lines | {
        "Diversification": side["life"] - sum(charges[risk] for risk in RISKS),
        "Life": side["life"],
        "Operational": side["operational"],
        "Life and operational": side["life"] + side["operational"],
    }


def _run_off(source: Source, which: str) -> list[Table | Chart]:
    years = source.csv("capital.csv")
    wanted: dict[str, tuple[str, Kind]] = {"year": ("Year", "year")}
    wanted |= {risk: (risk.capitalize(), "money") for risk in RISKS if years[risk].any()}
    drawn = years[years["scr"][::-1].cummax()[::-1] >= 0.002 * years["scr"].max()]
    year, *series = columns_of(drawn, wanted | {"scr": ("Life and operational", "money")})
    wanted |= {"life": ("Life", "money"), "operational": ("Operational", "money")}
    note = f"At the start of each year{which}, in that year's money. capital.csv has every year."
    in_full: dict[str, tuple[str, Kind]] = wanted | {
        "discount_factor": ("Discount to the year's end", "factor"),
        "cost": ("Its cost, valued today", "money"),
    }
    totals = {"year": "Total", "cost": float(years["cost"].sum())}
    return [
        Chart("line", f"The capital's run-off{which}", year, [series[-1], *series[:-1]], "Capital"),
        Table("Capital by year", columns_of(years[years["year"].isin(_YEARS_ON_PAGE)], wanted), note, "page"),
        Table(
            "Capital by year",
            columns_of(years, in_full, totals),
            f"{note} The costs add up to the risk margin.",
            "workbook",
        ),
    ]
