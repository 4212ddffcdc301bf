"""The profit test's tables and summary, from the tally of the whole book."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pipelines.jobs.profit.basis import ProfitRun
from pipelines.jobs.profit.batch import ProfitTally
from pipelines.jobs.value.figures import Figures, row_summary
from valuation.profit import ProfitTest
from valuation.profit.book import profit_test_of
from valuation.profit.measures import IN_FORCE, ITEMS, RESERVE


def profit_figures(
    run: ProfitRun, tally: ProfitTally, warnings: Sequence[str], policy: str | None
) -> Figures:
    risk, warnings = run.basis.risk, [*run.warnings, *warnings]
    total = profit_test_of(tally.years.sum(axis=0), tally.pv_premiums.sum(), risk)
    tests = {
        code: profit_test_of(tally.years[index], tally.pv_premiums[index], risk)
        for index, code in sorted(enumerate(run.reserving.products), key=lambda each: each[1])
        if tally.rows[index]
    }
    products, totals = {code: _measures(tested) for code, tested in tests.items()}, _measures(total)
    warnings += run.reserving.check_horizon(12 * (len(total.signature) - 1))
    if tally.priced:
        warnings.append(f"Rows with no premium, which are tested at their office premium: {tally.priced:,}.")
    if tally.new < totals["count"] * (1 - 1e-12):
        warnings.append(
            "Policies in force are tested from the valuation date, with their reserves already held, so a rate of "
            'return means little for them. Set profit.start = "issue" to test them as new.'
        )
    by_product = [_by_year(tested).assign(product=code) for code, tested in tests.items()]
    by_year, columns = _by_year(total), [name for name in totals if name != "yields"]
    tables = {
        "profit.csv": by_year,
        "profit_by_product.csv": pd.concat(by_product or [by_year[:0].assign(product="")])[
            ["product", *by_year]
        ],
        "products.csv": pd.DataFrame(
            [{"product": code} | each for code, each in products.items()], columns=["product", *columns]
        ),
    }
    summary = row_summary(run.reserving, tally.census, warnings) | {
        "policy_id": policy,
        "start": run.settings.start,
        "risk_discount_rate": run.settings.risk_discount_rate,
        "totals": totals,
        "products": products,
    }
    if policy is not None:
        summary |= {"vector": total.vector.tolist(), "signature": total.signature.tolist()}
    return Figures(summary, tables)


def _measures(tested: ProfitTest) -> dict[str, Any]:
    yields = [rate for rate in tested.yields if np.isfinite(rate)]
    return {
        "count": float(tested.years[IN_FORCE, 0]),
        "opening_reserve": float(tested.years[RESERVE, 0]),
        "npv": tested.npv,
        "pv_premiums": tested.pv_premiums,
        "margin": tested.margin,
        "irr": yields[0] if len(yields) == 1 else None,
        "yields": yields,
        "irr_note": _irr_note(tested, yields),
        "payback_year": tested.payback_year,
    }


def _irr_note(tested: ProfitTest, yields: list[float]) -> str:
    profits = tested.signature[tested.signature != 0]
    if len(yields) > 1:
        return f"Several: {', '.join(f'{rate:z,.2%}' for rate in yields)}"
    if not len(profits):
        return "None: there is no profit or loss"
    if yields:
        return "Profits come before losses, so this is a cost of borrowing" if profits[0] > 0 else ""
    if (profits > 0).all() or (profits < 0).all():
        return f"None: no year makes a {'loss' if profits[0] > 0 else 'profit'}"
    return f"None: the value is {'positive' if profits[0] > 0 else 'negative'} at every rate"


def _by_year(tested: ProfitTest) -> pd.DataFrame:
    items = dict(zip(ITEMS, tested.years + 0.0, strict=True))
    signature, reserve = items.pop("profit"), items.pop("reserve")
    profits = {
        "signature": signature,
        "vector": tested.vector,
        "discount_factor": tested.discount,
        "npv_to_date": np.cumsum(signature * tested.discount),
        "reserve": reserve,
    }
    return pd.DataFrame({"year": np.arange(len(signature))} | items | profits)
