"""The report of a valuation."""

from dataclasses import replace
from datetime import date
from typing import Any

from pipelines.reports.basis import basis_section
from pipelines.reports.curves import curve_section
from pipelines.reports.document import Document, Estimate, Headline, Kind, Section, table_of
from pipelines.reports.formats import shown
from pipelines.reports.sections import inputs_section, rows_section, status_of, subtitle, warnings_of
from pipelines.reports.source import Source
from pipelines.reports.units import Units
from pipelines.reports.value_book import groups_section, policies_section, reserve_section, run_off_section
from pipelines.reports.value_capital import capital_section, provisions_headlines, provisions_section
from pipelines.reports.value_earlier import earlier_section
from pipelines.reports.value_guarantees import guarantee_headlines, guarantees_section
from pipelines.reports.value_products import payments_section, states_section
from pipelines.reports.value_reinsurance import reinsurance_section
from pipelines.reports.value_risk import (
    distribution_section,
    interest_section,
    sources_of_risk_section,
    stresses_section,
)

_SECTIONS = (
    *(provisions_section, reserve_section, guarantees_section, earlier_section, groups_section),
    *(run_off_section, payments_section, states_section, reinsurance_section, capital_section),
    *(distribution_section, sources_of_risk_section, curve_section, interest_section),
    *(stresses_section, policies_section),
)


def value_report(source: Source) -> Document:
    summary, manifest = source.summary, source.manifest
    figures = [build(source) for build in _SECTIONS] if summary["rows"]["valued"] else []
    return Document(
        f"Valuation at {shown(source.valuation_date, 'date')}",
        subtitle(manifest),
        status_of(summary),
        _headlines(source),
        warnings_of(summary),
        [
            *(section for section in figures if section),
            rows_section(source, summary),
            basis_section(manifest, _limits(source)),
            inputs_section(manifest, manifest["versions"]),
            _signatures(),
        ],
    )


def _headlines(source: Source) -> list[Headline]:
    headlines = _headlines_of(source.summary, source.units)
    if not (earlier := source.earlier):
        return headlines
    day = shown(date.fromisoformat(earlier["valuation_date"]), "date")
    before = {
        each.label: source.units.said(each.value) if each.kind == "money" else shown(each.value, each.kind)
        for each in _headlines_of(earlier, source.units)
        if each.value is not None
    }
    points = [(each["distribution"] or {}).get("headline") or {} for each in (source.summary, earlier)]
    if points[0].get("method") != points[1].get("method"):
        before = {label: said for label, said in before.items() if "point of the loss" not in label}
    return [
        replace(each, note=f"Earlier, at {day}: {before[each.label]}. {each.note}".strip())
        if each.label in before
        else each
        for each in headlines
    ]


def _headlines_of(summary: dict[str, Any], units: Units) -> list[Headline]:
    totals, is_valued = summary["totals"], summary["rows"]["valued"] > 0
    meaning = "Present value of expected benefits and expenses, less premiums."
    if round(totals["reserve"], 2) < 0:
        meaning = "Negative: expected premiums are worth more than benefits and expenses."
    headlines = [
        *provisions_headlines(summary, units),
        Headline("Reserve", totals["reserve"], note=meaning if is_valued else "No policy was valued."),
    ]
    if "reinsurance_asset" in totals:
        note = "The reserve is gross of it."
        if totals.get("reinsurance_market_value", totals["reinsurance_asset"]) != totals["reinsurance_asset"]:
            note += f" Its market value is {units.said(totals['reinsurance_market_value'])}."
        headlines.append(Headline("Reinsurance asset", totals["reinsurance_asset"], note=note))
    if "floored_reserve" in totals:
        headlines.append(Headline("Reserve after the floor", totals["floored_reserve"]))
    headlines += guarantee_headlines(summary, units)
    if is_valued and (point := (summary["distribution"] or {}).get("headline")):
        note = f"A run-off figure, not one-year capital. By the {point['method']} method"
        if point["method"] != "portfolio":
            note += ", since the portfolio method was not run"
        if error := point["standard_error"]:
            note += f"; standard error {units.said(Estimate(error, error))}"
        headlines.append(
            Headline(
                f"{point['level']:.1%} point of the loss", Estimate(point["quantile"], error), note=note + "."
            )
        )
    assured = f"Sum assured {units.said(totals['sum_assured'])}."
    return [*headlines, Headline("Policies valued", totals["count"], "count", assured)]


def _limits(source: Source) -> list[str]:
    settings = source.manifest["settings"]
    floor = "" if "reserve" in settings else " A negative reserve is not set to zero, so it offsets others."
    has_future = source.summary.get("future_issues", {}).get("count")
    beyond = " beyond the extract's future issues" if has_future else ""
    limits = [
        "The reserve is an expected value on this basis, with no margin beyond any in the assumptions. It is "
        "gross of reinsurance, before any tax that is not among the products' payments, and takes no account of assets "
        f"or of future new business{beyond}.{floor}",
        "Policies are independent of each other. In the reserve, no rate or amount responds to random interest: a "
        "fund, or a formula that reads interest, follows one path of rates, so a guarantee has no time value there.",
    ]
    if "assumption_variances" in (source.summary["distribution"] or {}):
        limits.append(
            "The loss distribution covers only the uncertainty stated in distribution.assumptions. It takes every "
            "other assumption as true, including the rates of sickness and recovery."
        )
    elif source.summary["distribution"]:
        limits.append(
            "The loss distribution takes the assumptions as true. It covers chance in interest and in deaths, "
            "lapses and other moves, and not a wrong table, a change of trend or a catastrophe."
        )
    return limits


def _signatures() -> Section:
    headings: dict[str, Kind] = dict.fromkeys(("Step", "Name", "Signature", "Date"), "text")
    rows = [(step, "", "", "") for step in ("Prepared", "Reviewed", "Approved")]
    return Section("Sign-off", [table_of("Sign-off", headings, rows)])
