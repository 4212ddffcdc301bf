"""The summary and the portfolio's tables, from the tally of the whole book."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run
from pipelines.jobs.value.batch import FLOOR
from pipelines.jobs.value.distribution import describe_risk
from pipelines.jobs.value.groups import in_order, with_key_columns
from pipelines.jobs.value.tally import MOST_GROUPS_WITH_FLOWS, Census, Tally
from pipelines.readers.tabular.numbers import are_one_currency, is_currency
from schemas.errors import InputError
from schemas.settings.run import FORMAT
from schemas.text import TEXT
from valuation.arrays import Floats
from valuation.engine.streams import FLOWS, OUTGO_SIGNS
from valuation.engine.stress import spot_growth
from valuation.limits import MONTHS

LARGEST_GROUPS = 1_000
"""Past this many groups, the largest get a file of their own, so that a report need not read them all."""
_LISTED_FLOWS = [name for name in FLOWS if name != "other_benefits"]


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
    groups, warnings = in_order(tally.groups), list(warnings)
    if FLOOR in groups:
        groups["floored_reserve"] = np.maximum(groups["reserve"], groups.pop(FLOOR))
    totals = {name: float(groups[name].sum(skipna=False)) for name in groups.columns.drop("rows")}
    cashflows = _cashflows(tally.flows, run)
    has_funds = any(product and product.fund for code, _ in tally.states for product in [run.built_in[code]])
    if run.pricing and has_funds:
        warnings.append(
            "pricing: policies with a fund have no net or office premium, and are not in those totals."
        )
    warnings += run.check_horizon(len(cashflows) - 1)
    found = [describe_risk(run, tally, groups, threads)]
    for each in found:
        totals, groups = totals | each.totals, groups.assign(**each.groups)
    largest = tally.largest.astype({"product": TEXT})
    tables = {
        "cashflows.csv": cashflows,
        "groups.csv": with_key_columns(groups),
        "largest_policies.csv": largest,
        "payments.csv": _payments(tally.payments, run),
        "states.csv": _by_month(tally.states, "state", "policies", run),
    }
    if len(groups) > LARGEST_GROUPS:
        by_size = np.argsort(-groups["reserve"].abs().to_numpy(), kind="stable")
        tables["largest_groups.csv"] = with_key_columns(groups.iloc[by_size[:LARGEST_GROUPS]])
    if tally.group_flows is None:
        warnings.append(
            f"There are over {MOST_GROUPS_WITH_FLOWS:,} groups, so their yearly cash flows are left out."
        )
    else:
        flows = np.array([tally.group_flows[key] for key in groups.index])
        tables["group_cashflows.csv"] = _group_cashflows(flows, groups.index)
    if run.stresses:
        tables["stresses.csv"] = _stresses(tally.stresses.loc[groups.index], groups["reserve"])

    for each in found:
        tables, warnings = tables | each.tables, warnings + each.warnings
    stressed = {
        name: float(tally.stresses[name].loc[groups.index].sum(skipna=False)) for name in run.stresses
    }
    summary = row_summary(run, tally.census, warnings) | {
        "totals": totals,
        "groups": len(groups),
        "interest_sensitivity": _sensitivity(cashflows),
        "distribution": None,
        "stresses": {
            name: {"reserve": value, "change": value - totals["reserve"]} for name, value in stressed.items()
        },
    }
    for each in found:
        summary |= each.summary
    return Figures(summary, tables)


def month_ends(start: date, months: int) -> list[date]:
    following = np.datetime64(start, "M") + np.arange(1, months + 1).astype("timedelta64[M]")
    return (following.astype("datetime64[D]") - np.timedelta64(1, "D")).tolist()


def _flow_columns(flows: Floats) -> dict[str, Floats]:
    return {name: flows[FLOWS.index(name)] for name in _LISTED_FLOWS} | {"net_outgo": OUTGO_SIGNS @ flows}


def _cashflows(flows: Floats, run: Run) -> pd.DataFrame:
    months = int(np.flatnonzero(flows[1:].any(axis=0)).max(initial=0)) + 1
    flows, discount = flows[:, :months], run.discount(np.arange(months) / 12)
    columns = _flow_columns(flows)
    return pd.DataFrame(
        {"month": np.arange(months), "date": month_ends(run.settings.valuation_date, months)}
        | columns
        | {
            "discount_factor": discount,
            "other_benefits": flows[FLOWS.index("other_benefits")],
            "reserve": np.cumsum((columns["net_outgo"] * discount)[::-1])[::-1] / discount,
        }
    )


def _by_month(series: dict[tuple[int, str], Floats], name: str, figure: str, run: Run) -> pd.DataFrame:
    """A row for each product, name and month that is not nil."""
    keys = sorted(series, key=lambda key: key[0])
    amounts = np.array([series[key] for key in keys]).reshape(len(keys), MONTHS)
    rows, months = np.nonzero(amounts)
    dates = pd.Series(month_ends(run.settings.valuation_date, int(months.max(initial=0)) + 1))
    products, names = [list(run.products)[code] for code, _ in keys], [each for _, each in keys]
    labels = {
        "product": pd.array(products, dtype=TEXT).take(rows),
        name: pd.array(names, dtype=TEXT).take(rows),
    }
    return pd.DataFrame(
        labels | {"month": months, "date": dates.to_numpy()[months], figure: amounts[rows, months]}
    )


def _payments(payments: dict[tuple[int, str], Floats], run: Run) -> pd.DataFrame:
    listed = _by_month(payments, "payment", "amount", run)
    keys = sorted(payments, key=lambda key: key[0])
    kinds = pd.array([run.basis.products[code].payments[name].kind for code, name in keys], dtype=TEXT)
    listed.insert(2, "kind", kinds.repeat([np.count_nonzero(payments[key]) for key in keys]))
    return listed


def _group_cashflows(flows: Floats, groups: pd.MultiIndex) -> pd.DataFrame:
    """`flows` is (group, flow, year). Each group is listed to its last payment."""
    flows = flows.reshape(len(groups), len(FLOWS), -1) if len(groups) else np.zeros((0, len(FLOWS), 1))
    listed = np.logical_or.accumulate(flows[:, 1:, ::-1].any(axis=1), axis=1)[:, ::-1]
    listed[:, 0] = True
    group, year = np.nonzero(listed)
    rows = flows[group, :, year].T
    columns = (
        {"year": year + 1} | _flow_columns(rows) | {"other_benefits": rows[FLOWS.index("other_benefits")]}
    )
    return with_key_columns(pd.DataFrame(columns, index=groups[group]))


def _stresses(stressed: pd.DataFrame, base: pd.Series) -> pd.DataFrame:
    parts = [
        pd.DataFrame({"stress": name, "reserve": reserves, "change": reserves - base}, index=base.index)
        for name, reserves in stressed.items()
    ]
    return with_key_columns(pd.concat(parts))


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
