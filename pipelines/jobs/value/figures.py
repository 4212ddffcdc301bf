"""The summary and the portfolio's tables, from the tally of the whole book."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run
from pipelines.jobs.value.batch import FLOOR
from pipelines.jobs.value.capital import describe_capital, growth_doubts
from pipelines.jobs.value.distribution import describe_risk
from pipelines.jobs.value.findings import Findings
from pipelines.jobs.value.flows import by_month, group_flows_by_year, monthly_flows, named_payments
from pipelines.jobs.value.groups import MOST_DETAILED_GROUPS, in_order, with_key_columns
from pipelines.jobs.value.reinsurance import describe_treaties, with_net
from pipelines.jobs.value.tally import Census, Tally
from pipelines.jobs.value.time_value import describe_guarantees
from pipelines.readers.tabular.numbers import are_one_currency, is_currency
from schemas.errors import InputError
from schemas.settings.run import FORMAT
from schemas.text import TEXT
from valuation.arrays import Floats
from valuation.engine.stress import spot_growth

LARGEST_GROUPS = 1_000
"""Past this many groups, the largest get a file of their own, so that a report need not read them all."""


@dataclass(frozen=True)
class Figures:
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    """By file name."""


def row_summary(run: Run, census: Census, warnings: Sequence[str]) -> dict[str, Any]:
    """What every kind of summary starts with."""
    complete = census.rows["rejected"] <= run.settings.policies.max_rejected
    can_exclude, excluded = run.settings.policies.can_exclude, census.rows["excluded"]
    if excluded and excluded == census.rows["read"]:
        raise InputError(_nothing_kept(run, excluded))
    return {
        "format": FORMAT,
        "status": "complete" if complete else "incomplete",
        "valuation_date": run.settings.valuation_date.isoformat(),
        "warnings": [
            *dict.fromkeys(
                [
                    *run.warnings,
                    *warnings,
                    *_idle_tables(run, census),
                    *_idle_treaties(run, census),
                    *_wrong_label(run, census),
                    *census.warnings(),
                ]
            )
        ],
        "rows": census.row_counts() | ({"excluded": excluded} if can_exclude else {}),
        **{name: _amounts(totals) for name, totals in census.amounts.items()},
        "rejections": census.rejections(),
    }


def _amounts(totals: Floats) -> dict[str, float]:
    return dict(zip(("count", "sum_assured"), totals.tolist(), strict=True))


def _nothing_kept(run: Run, rows: int) -> str:
    policies = run.settings.policies
    keys = [f"policies.keep ({policies.keep})"] * (policies.keep is not None)
    keys += ['policies.future_issues = "exclude"'] * (policies.future_issues == "exclude")
    return (
        f"{run.file.path.name}: all {rows:,} rows are excluded by {' or '.join(keys)}, so nothing is left to value. "
        "Check that against the extract's codes and dates: makeham explain shows a row's."
    )


def _idle_tables(run: Run, census: Census) -> Iterator[str]:
    """A misspelt code in `where` sends its policies to a later table. A book may well lack a sex or product."""
    for rule in run.mortality_rules if census.rows["valued"] else ():
        if set(rule.where) - {"sex", "product"} and not census.table_use[rule.table]:
            yield f"{rule.place} applies to no policy's first life. Check its `where` against the extract's codes."


def _idle_treaties(run: Run, census: Census) -> Iterator[str]:
    for rule in run.treaties if census.rows["valued"] else ():
        if not census.cessions[rule.treaty.name][0]:
            yield (
                f"{rule.place} matches no policy, or takes no part of any. Check its `where`, its retention and the "
                "benefits that it covers, and whether an earlier treaty leaves it anything."
            )


def _wrong_label(run: Run, census: Census) -> Iterator[str]:
    label = (run.settings.report.currency or "").strip()
    for column, sign in sorted(census.currencies) if is_currency(label) else ():
        if not are_one_currency([label, sign]):
            yield (
                f'report.currency is "{label}", but {column} has {sign}, and the label converts nothing. '
                "Correct it, unless policies.derive converts the amounts."
            )
            return


def summarise(run: Run, tally: Tally, warnings: Sequence[str], threads: int = 1) -> Figures:
    groups = in_order(tally.groups)
    if FLOOR in groups:
        groups["floored_reserve"] = np.maximum(groups["reserve"], groups.pop(FLOOR))
    totals = {name: float(groups[name].sum(skipna=False)) for name in groups.columns.drop("rows")}
    figures: dict[str, Any] = {"totals": totals, "groups": len(groups), "distribution": None}
    tables: dict[str, pd.DataFrame] = {}
    warnings = list(warnings)
    for found in _findings(run, tally, groups, threads):
        figures, tables, warnings = figures | found.summary, tables | found.tables, warnings + found.warnings
        totals |= found.totals
        groups = groups.assign(**found.groups)
    tables["groups.csv"] = with_key_columns(groups)
    if len(groups) > LARGEST_GROUPS:
        by_size = np.argsort(-groups["reserve"].abs().to_numpy(), kind="stable")
        tables["largest_groups.csv"] = with_key_columns(groups.iloc[by_size[:LARGEST_GROUPS]])
    return Figures(row_summary(run, tally.census, warnings) | figures, tables)


def _findings(run: Run, tally: Tally, groups: pd.DataFrame, threads: int) -> Iterator[Findings]:
    """`groups` has the totals, in the order of groups.csv."""
    yield _expected(run, tally, groups.index)
    yield _stresses(run, tally, groups)
    risk, net = describe_risk(run, tally, groups, threads), tally.net
    if net and run.settings.distribution:
        risk = with_net(risk, describe_risk(run.net, net, net.groups.loc[groups.index], threads))
    yield risk
    yield describe_guarantees(run, tally.guarantees)
    if net:
        yield describe_treaties(run, tally, net)
    if (settings := run.settings.capital) and tally.shocks:
        yield describe_capital(run, settings, tally.shocks, groups)
    if settings and not run.paths:
        months = int(np.flatnonzero(tally.flows[0]).max(initial=0))
        yield Findings(warnings=list(growth_doubts(run, {code for code, _ in tally.states}, months)))


def _expected(run: Run, tally: Tally, groups: pd.MultiIndex) -> Findings:
    cashflows, warnings = monthly_flows(tally.flows, run), []
    has_funds = any(product and product.fund for code, _ in tally.states for product in [run.built_in[code]])
    if run.pricing and has_funds:
        warnings.append(
            "pricing: policies with a fund have no net or office premium, and are not in those totals."
        )
    warnings += run.check_horizon(len(cashflows) - 1)
    tables = {
        "cashflows.csv": cashflows,
        "largest_policies.csv": tally.largest.astype({"product": TEXT}),
        "payments.csv": named_payments(tally.payments, run),
        "states.csv": by_month(tally.states, "state", "policies", run),
    }
    if tally.group_flows is None:
        warnings.append(
            f"There are over {MOST_DETAILED_GROUPS:,} groups, so their yearly cash flows are left out."
        )
    else:
        flows = np.array([tally.group_flows[key] for key in groups])
        tables["group_cashflows.csv"] = group_flows_by_year(flows, groups)
    return Findings({"interest_sensitivity": _sensitivity(cashflows)}, tables=tables, warnings=warnings)


def _stresses(run: Run, tally: Tally, groups: pd.DataFrame) -> Findings:
    def changes(layer: Tally, name: str) -> pd.DataFrame:
        stressed, base = layer.stresses[name].loc[groups.index], layer.groups["reserve"].loc[groups.index]
        return pd.DataFrame({"reserve": stressed, "change": stressed - base})

    def totals(layer: Tally, name: str) -> dict[str, Any]:
        stressed = float(changes(layer, name)["reserve"].sum(skipna=False))
        return {
            "reserve": stressed,
            "change": stressed - float(layer.groups["reserve"].loc[groups.index].sum()),
        }

    summary, parts = {}, []
    for name in run.stresses:
        summary[name], part = totals(tally, name), changes(tally, name)
        if tally.net:
            summary[name]["net"] = totals(tally.net, name)
            part[["reserve_net", "change_net"]] = changes(tally.net, name).to_numpy()
        part.insert(0, "stress", name)
        parts.append(part)
    return Findings(
        {"stresses": summary}, tables={"stresses.csv": with_key_columns(pd.concat(parts))} if parts else {}
    )


def _sensitivity(cashflows: pd.DataFrame) -> dict[str, float | None]:
    """Modified duration and convexity: to a shift of every annual spot rate, as `interest_shift` makes."""
    times, discount = cashflows["month"].to_numpy() / 12, cashflows["discount_factor"].to_numpy()
    values, growth = cashflows["net_outgo"].to_numpy() * discount, spot_growth(discount, times)
    slope, curvature = values @ (times / growth), values @ (times * (times + 1) / growth**2)
    is_nil = abs(values.sum()) <= 1e-12 * np.abs(values).sum()
    return {
        "duration": None if is_nil else float(slope / values.sum()),
        "convexity": None if is_nil else float(curvature / values.sum()),
        "change_per_basis_point": float(-slope / 10_000),
    }
