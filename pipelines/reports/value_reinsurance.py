"""Each treaty's value, the ceded cash flows, and the risks net of them."""

from typing import Any

import pandas as pd

from pipelines.reports.basis import changes
from pipelines.reports.document import Estimate, Kind, Section, Table, columns_of, table_of
from pipelines.reports.estimates import adjustment_error
from pipelines.reports.sections import listed
from pipelines.reports.source import Source
from schemas.settings.reinsurance import TreatySettings

_BENEFITS = ["death_benefits", "survival_benefits", "surrenders", "other_benefits"]
_YEARS_ON_PAGE = 10


def reinsurance_section(source: Source) -> Section | None:
    if not (treaties := source.summary.get("reinsurance")):
        return None
    settings, totals = source.manifest["settings"]["reinsurance"], source.summary["totals"]
    keys = ("count", "sum_assured", "pv_recoveries", "pv_commission", "pv_premiums", "value")
    headings: dict[str, Kind] = {"Treaty": "text", "Policies": "count", "Sum assured ceded": "money"}
    headings |= dict.fromkeys(("PV of recoveries", "PV of commission", "PV of premiums", "Value"), "money")
    asset, net = (
        source.units.said(each)
        for each in (totals["reinsurance_asset"], totals["reserve"] - totals["reinsurance_asset"])
    )
    terms = [(name, changes(each, TreatySettings)) for name, each in settings.items()]
    parts: list[str | Table] = [
        f"The reinsurance asset is {asset}, which leaves a reserve of {net} net. It is the value of recoveries and "
        "commission, less reinsurance premiums, with nothing taken off for a reinsurer's default. Every figure "
        "outside this section is gross unless it says otherwise.",
        *listed(
            "Treaties",
            headings,
            [(name, *(each[key] for key in keys)) for name, each in treaties.items()],
            "summary.json",
        ),
        *listed("Treaties' terms", {"Treaty": "text", "Terms": "text"}, terms, "manifest.json"),
        *_ceded_flows(source),
        *_net_stresses(source.summary["stresses"]),
        *_net_distribution(source.summary["distribution"]),
    ]
    return Section("Reinsurance", parts)


def _ceded_flows(source: Source) -> list[Table]:
    months = source.csv("ceded_cashflows.csv", ["treaty"])
    months = months.assign(recoveries=months[_BENEFITS].sum(axis=1), year=months["month"] // 12 + 1)
    paid = {
        "recoveries": "Recoveries",
        "commission": "Commission",
        "premiums": "Premiums",
        "net_outgo": "Received, net",
    }
    years = months.groupby("year", as_index=False)[list(paid)].sum()
    wanted: dict[str, tuple[str, Kind]] = {"year": ("Year", "year")}
    wanted |= {name: (heading, "money") for name, heading in paid.items()}
    note = "Expected, and not discounted. ceded_cashflows.csv has every month, by treaty."
    totals, later = years.sum().to_dict() | {"year": "Total"}, years[_YEARS_ON_PAGE:]
    on_page = years
    if len(later) > 1:
        rest = later.sum().to_dict() | {"year": f"{later['year'].min()}\N{EN DASH}{later['year'].max()}"}
        on_page = pd.concat([years[:_YEARS_ON_PAGE], pd.DataFrame([rest])])
    return [
        Table("Ceded cash flows", columns_of(on_page, wanted, totals), note, "page"),
        Table("Ceded cash flows", columns_of(years, wanted, totals), note, "workbook"),
    ]


def _net_stresses(stresses: dict[str, Any]) -> list[Table]:
    headings: dict[str, Kind] = {"Stress": "text", "Change, gross": "money", "Change, net": "money"}
    rows = [(name, each["change"], each["net"]["change"]) for name, each in stresses.items()]
    return listed("Stresses, gross and net", headings, rows, "summary.json")


def _net_distribution(gross: dict[str, Any] | None) -> list[Table]:
    if not gross:
        return []
    sides = gross, gross["net"]
    rows: list[Any] = [
        (label, *(side[key] for side in sides))
        for key, label in (("mean", "Mean"), ("sd", "Standard deviation"))
    ]
    if point := gross.get("headline"):
        points = (
            Estimate(side["headline"]["quantile"], side["headline"]["standard_error"]) for side in sides
        )
        rows.append((f"{point['level']:.1%} point, by the {point['method']} method", *points))
    if adjustment := gross.get("risk_adjustment"):
        amounts = (Estimate(side["risk_adjustment"]["amount"], adjustment_error(side)) for side in sides)
        rows.append((f"Risk adjustment at {100 * adjustment['level']:g}%", *amounts))
    return [table_of("The loss, gross and net", {"Figure": "text", "Gross": "money", "Net": "money"}, rows)]
