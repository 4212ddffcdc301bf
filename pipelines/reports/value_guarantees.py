"""A valuation's market value: the time value of guarantees by product, its stresses, and the tests of the paths."""

from dataclasses import replace
from typing import Any

from pipelines.reports.document import Estimate, Headline, Kind, Section, Table
from pipelines.reports.formats import counted
from pipelines.reports.sections import listed
from pipelines.reports.source import Source
from pipelines.reports.units import Units

_TESTED_YEARS = (1, 2, 5, 10, 20, 30, 50)
_ONE_PATH = (
    "Only the market value follows the paths. The reserve and its stresses, the cash flows, the loss distribution "
    "and any capital stay on one path of fund growth and rates. A bonus or credited rate that is given as a "
    "number is the same on every path, so its guarantee has no time value here."
)


def guarantee_headlines(summary: dict[str, Any], units: Units) -> list[Headline]:
    if not (found := summary.get("guarantees")):
        return []
    totals, error = summary["totals"], found["standard_error"]
    note = f"With a time value of guarantees of {units.said(Estimate(totals['time_value'], error))}"
    note += f"; standard error {units.said(Estimate(error, error))}." if error else "."
    return [Headline("Market value", Estimate(totals["market_value"], error), note=note)]


def guarantees_section(source: Source) -> Section | None:
    if not (found := source.summary.get("guarantees")):
        return None
    origin = "from the scenario file" if found["seed"] is None else f"simulated with seed {found['seed']}"
    if found["refined_rows"]:
        origin += f", and over more for {counted(found['refined_rows'], 'row')} that needed them"
    return Section(
        "Time value of guarantees",
        [
            f"The market value is the mean of the discounted net outgo over {counted(found['simulations'], 'path')}, "
            f"{origin}. The time value is that, less the value on the one path where everything earns the forward "
            "rates. The rest of the difference from the reserve comes from assuming another growth of the funds.",
            *_market(source.manifest["settings"]),
            *_by_product(source),
            *_stresses(found["stresses"]),
            *_tests(source),
            _ONE_PATH,
        ],
    )


def _market(settings: dict[str, Any]) -> list[str]:
    if (volatility := settings["guarantees"].get("volatility")) is None:
        return []
    said = f"The funds' volatility is {100 * volatility:g}% a year"
    if settings["interest"]["model"] == "hull_white":
        said += f", and their correlation with the short rate is {settings['guarantees']['correlation']:g}"
    return [said + "."]


def _estimates(error: float, *values: float) -> list[Estimate]:
    return [Estimate(value, error) for value in (*values, error)]


def _by_product(source: Source) -> list[Table]:
    summary, products = source.summary, source.csv("guarantees.csv", ["product"])
    follows = products["rows_on_paths"] > 0
    rows = products[follows].to_dict("records")
    if not follows.all():
        rest = products[~follows].sum(numeric_only=True).to_dict()
        rows.append(rest | {"product": f"{counted((~follows).sum(), 'product')} with no row on the paths"})
    total = summary["totals"] | summary["guarantees"] | {"product": "Total"}
    headings: dict[str, Kind] = {"Product": "text", "Rows on the paths": "count"}
    headings |= dict.fromkeys(("Reserve", "Market value", "Time value", "Standard error"), "money")
    lines = [
        (
            *(row[name] for name in ("product", "rows_on_paths", "reserve")),
            *_estimates(row["standard_error"], row["market_value"], row["time_value"]),
        )
        for row in (*rows, total)
    ]
    note = "Products share the paths, so the total's standard error does not follow from theirs."
    return [
        replace(table, columns=[replace(c, total=t) for c, t in zip(table.columns, lines[-1], strict=True)])
        for table in listed("Time value by product", headings, lines[:-1], "guarantees.csv", note=note)
    ]


def _stresses(stresses: dict[str, dict[str, float]]) -> list[Table]:
    headings: dict[str, Kind] = {"Stress": "text"}
    headings |= dict.fromkeys(
        ("Market value", "Time value", "Standard error", "Change", "Its standard error"), "money"
    )
    lines = [
        (
            name,
            *_estimates(each["standard_error"], each["market_value"], each["time_value"]),
            *_estimates(each["change_standard_error"], each["change"]),
        )
        for name, each in stresses.items()
    ]
    note = "Each stress of interest, projected again on its own paths. The change is in the market value."
    return listed("Market value under stress", headings, lines, "summary.json", note=note)


def _tests(source: Source) -> list[Table]:
    tests = source.csv("path_tests.csv")[1:]
    tests = tests[(tests["month"] / 12).isin(_TESTED_YEARS) | (tests["month"] == tests["month"].max())]
    headings: dict[str, Kind] = {"Month": "count"}
    headings |= dict.fromkeys(
        ("Discount factor", "Its standard error", "Discounted fund", "The fund's standard error"), "percent"
    )
    note = (
        "How far the mean discount factor is from the curve's, and the mean discounted fund from its start. "
        "Both should be nil, within their errors."
    )
    return listed("Tests of the paths", headings, tests.to_numpy().tolist(), "path_tests.csv", note=note)
