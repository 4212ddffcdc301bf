"""What the treaties cede, and the figures net of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run
from pipelines.inputs.treaties import TreatyRule
from pipelines.jobs.value.findings import Findings
from pipelines.jobs.value.flows import flow_columns, month_ends, monthly_flows
from pipelines.jobs.value.tally import Tally
from schemas.text import TEXT
from valuation.arrays import Floats
from valuation.engine.streams import FLOW_OF_KIND, FLOWS, OUTGO_SIGNS

_BENEFITS = [
    FLOWS.index(name) for name in ("death_benefits", "survival_benefits", "surrenders", "other_benefits")
]
_FAR_APART = 5


def describe_treaties(run: Run, tally: Tally, net: Tally) -> Findings:
    cashflows = monthly_flows(net.flows, run)
    months = max(len(cashflows), int(np.flatnonzero(tally.flows[1:].any(axis=0)).max(initial=0)) + 1)
    ceded = {rule.treaty.name: np.zeros_like(net.flows) for rule in run.treaties}
    for (product, name), amounts in net.payments.items():
        payment = run.full_basis.products[product].payments[name]
        if payment.treaty is not None:
            ceded[payment.treaty][FLOWS.index(FLOW_OF_KIND[payment.kind])] -= amounts
    discount, dates = run.discount(np.arange(months) / 12), month_ends(run.settings.valuation_date, months)
    treaties: dict[str, Any] = {}
    parts = []
    for name, flows in ceded.items():
        rows, count, sum_assured = tally.census.cessions[name].tolist()
        treaties[name] = {"rows": int(rows), "count": count, "sum_assured": sum_assured}
        treaties[name] |= _values(flows[:, :months] @ discount)
        columns = flow_columns(flows[:, :months]) | {
            "other_benefits": flows[FLOWS.index("other_benefits"), :months]
        }
        listed = {"treaty": pd.array([name] * months, dtype=TEXT), "month": np.arange(months), "date": dates}
        last = int(np.flatnonzero(flows.any(axis=0)).max(initial=0))
        parts.append(pd.DataFrame(listed | columns).drop(columns=["in_force", "expenses"])[: last + 1])
    tables = {"ceded_cashflows.csv": pd.concat(parts, ignore_index=True), "net_cashflows.csv": cashflows}
    doubts = [doubt for rule in run.treaties for doubt in _price_doubts(rule, treaties[rule.treaty.name])]
    return Findings({"reinsurance": treaties}, tables=tables, warnings=doubts)


def _price_doubts(rule: TreatyRule, values: dict[str, float]) -> Iterator[str]:
    """Only its results show that a formula gives a rate per 1,000, or one that is negative."""
    premiums, recoveries = values["pv_premiums"], values["pv_recoveries"]
    if rule.treaty.premium_rate and not recoveries / _FAR_APART <= premiums <= recoveries * _FAR_APART:
        yield (
            f"{rule.place}: its premiums are worth {premiums:,.0f}, and its recoveries {recoveries:,.0f}. Check that "
            "premium_rate is a yearly decimal, and what it is charged on."
        )


def _values(by_flow: Floats) -> dict[str, float]:
    return {
        "pv_recoveries": float(by_flow[_BENEFITS].sum()),
        "pv_commission": float(by_flow[FLOWS.index("commission")]),
        "pv_premiums": float(by_flow[FLOWS.index("premiums")]),
        "value": float(OUTGO_SIGNS @ by_flow),
    }


def with_net(gross: Findings, net: Findings) -> Findings:
    """Each of the gross sections with its net figures under `net`. Net files and columns have "net_" before them."""
    return Findings(
        {name: each | {"net": net.summary[name]} for name, each in gross.summary.items()},
        gross.totals,
        gross.groups | {f"net_{name}": column for name, column in net.groups.items()},
        gross.tables
        | {
            f"net_{name}": table
            for name, table in net.tables.items()
            if not table.equals(gross.tables.get(name))
        },
        gross.warnings
        + [f"Net of reinsurance, {each}" for each in net.warnings if each not in gross.warnings],
    )
