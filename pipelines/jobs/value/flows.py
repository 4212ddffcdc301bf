"""The tables of expected cash flows."""

from datetime import date

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run
from pipelines.jobs.value.groups import with_key_columns
from schemas.text import TEXT
from valuation.arrays import Floats
from valuation.engine.streams import FLOWS, OUTGO_SIGNS
from valuation.limits import MONTHS

_LISTED_FLOWS = [name for name in FLOWS if name != "other_benefits"]


def month_ends(start: date, months: int) -> list[date]:
    following = np.datetime64(start, "M") + np.arange(1, months + 1).astype("timedelta64[M]")
    return (following.astype("datetime64[D]") - np.timedelta64(1, "D")).tolist()


def flow_columns(flows: Floats) -> dict[str, Floats]:
    return {name: flows[FLOWS.index(name)] for name in _LISTED_FLOWS} | {"net_outgo": OUTGO_SIGNS @ flows}


def monthly_flows(flows: Floats, run: Run) -> pd.DataFrame:
    months = int(np.flatnonzero(flows[1:].any(axis=0)).max(initial=0)) + 1
    flows, discount = flows[:, :months], run.discount(np.arange(months) / 12)
    columns = flow_columns(flows)
    return pd.DataFrame(
        {"month": np.arange(months), "date": month_ends(run.settings.valuation_date, months)}
        | columns
        | {
            "discount_factor": discount,
            "other_benefits": flows[FLOWS.index("other_benefits")],
            "reserve": np.cumsum((columns["net_outgo"] * discount)[::-1])[::-1] / discount,
        }
    )


def by_month(series: dict[tuple[int, str], Floats], name: str, figure: str, run: Run) -> pd.DataFrame:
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


def named_payments(payments: dict[tuple[int, str], Floats], run: Run) -> pd.DataFrame:
    listed = by_month(payments, "payment", "amount", run)
    keys = sorted(payments, key=lambda key: key[0])
    kinds = pd.array([run.basis.products[code].payments[name].kind for code, name in keys], dtype=TEXT)
    listed.insert(2, "kind", kinds.repeat([np.count_nonzero(payments[key]) for key in keys]))
    return listed


def group_flows_by_year(flows: Floats, groups: pd.MultiIndex) -> pd.DataFrame:
    """`flows` is (group, flow, year). Each group is listed to its last payment."""
    flows = flows.reshape(len(groups), len(FLOWS), -1) if len(groups) else np.zeros((0, len(FLOWS), 1))
    listed = np.logical_or.accumulate(flows[:, 1:, ::-1].any(axis=1), axis=1)[:, ::-1]
    listed[:, 0] = True
    group, year = np.nonzero(listed)
    rows = flows[group, :, year].T
    columns = (
        {"year": year + 1} | flow_columns(rows) | {"other_benefits": rows[FLOWS.index("other_benefits")]}
    )
    return with_key_columns(pd.DataFrame(columns, index=groups[group]))
