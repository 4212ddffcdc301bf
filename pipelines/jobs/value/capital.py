"""The capital, the risk margin and the technical provisions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run, discount_of
from pipelines.inputs.screening.surrenders import missing_surrender_value
from pipelines.jobs.value.findings import Findings, Portion
from pipelines.jobs.value.groups import MOST_DETAILED_GROUPS, add_by_time, longer_sum
from schemas.errors import InputError
from schemas.settings.capital import CapitalSettings
from valuation.arrays import Floats
from valuation.capital.parameters import Parameters
from valuation.capital.shocks import MissingUnderShockError, shock_costs
from valuation.capital.standard_formula import MEASURES, VOLUMES, Capital, combine, margin_weights
from valuation.engine.cells import gather_cells
from valuation.engine.program import series_inputs
from valuation.engine.values import Discount, monthly_discount
from valuation.formulas import nodes
from valuation.formulas.evaluation import Evaluator

_FAR_FROM_FORWARDS = 0.005
_MONTHS_COMPARED = 240


@dataclass(frozen=True)
class ShockCosts:
    """Net of reinsurance, unless named gross. Each is shaped (MEASURES, year), to its own last year."""

    gross: Floats
    net: Floats
    by_group: dict[tuple[str, ...], Floats] | None
    """None past `MOST_DETAILED_GROUPS`."""

    def __add__(self, other: Self) -> Self:
        groups = None
        if self.by_group is not None and other.by_group is not None:
            groups = add_by_time(self.by_group, other.by_group)
        kept = groups if groups is not None and len(groups) <= MOST_DETAILED_GROUPS else None
        return type(self)(longer_sum(self.gross, other.gross), longer_sum(self.net, other.net), kept)


def _basic_curve(run: Run) -> Discount:
    return discount_of(run.interest.without_volatility_adjustment, "interest")


def measure_capital(portion: Portion, run: Run, settings: CapitalSettings) -> ShockCosts:
    """`portion` is net of any reinsurance."""
    is_grouped, parameters = len(portion.groups) <= MOST_DETAILED_GROUPS, Parameters.of(settings.parameters())
    basis = run.paths.forward if run.paths else run.full_basis
    cells = gather_cells(portion.book, basis) if run.paths else portion.base.cells
    try:
        costs = shock_costs(portion.book, cells, basis, _basic_curve(run), parameters, by_group=is_grouped)
    except MissingUnderShockError as error:
        fault = missing_surrender_value(portion.book, error.row, basis, _basic_curve(run), run.products) or (
            "overflows or needs a value that is missing, in a month or a state that only a shock reaches. "
            "Extend its product's tables. A stress with the same shock names the formula."
        )
        raise InputError(f"capital: policy {portion.ids.iloc[error.row]} {fault}") from None
    net = costs.sum(axis=1)
    by_group = dict(zip(portion.groups, net, strict=True)) if is_grouped else None
    return ShockCosts(costs[:, 0].sum(axis=0), net.sum(axis=0), by_group)


def describe_capital(
    run: Run, settings: CapitalSettings, costs: ShockCosts, groups: pd.DataFrame
) -> Findings:
    """`groups` has the totals, with `market_value` and `reinsurance_asset` where the run has those."""
    sourced = settings.parameters()
    parameters, years = Parameters.of(sourced), costs.net.shape[1]
    gross, net = (
        combine(each, parameters, operational=settings.operational) for each in (costs.gross, costs.net)
    )
    discount = _basic_curve(run)(np.arange(1.0, years + 1))
    weights = margin_weights(discount, parameters)
    margin = float(weights @ (net.life + net.operational))
    best_estimates = groups.get("market_value", groups["reserve"])

    def figures(capital: Capital, best_estimate: float) -> dict[str, Any]:
        return {
            "charges": {name: float(amounts[0]) for name, amounts in capital.charges.items()},
            "life": float(capital.life[0]),
            "operational": float(capital.operational[0]),
            "best_estimate": best_estimate,
            "risk_margin": margin,
            "technical_provisions": best_estimate + margin,
        }

    def listed(capital: Capital) -> pd.DataFrame:
        volumes = {f"operational_{name}": costs.gross[MEASURES.index(name)] for name in VOLUMES}
        totals = {
            "life": capital.life,
            "operational": capital.operational,
            "scr": capital.life + capital.operational,
        }
        return pd.DataFrame({"year": np.arange(years)} | capital.charges | totals | volumes)

    summary: dict[str, Any] = {"regime": settings.regime} | figures(gross, float(best_estimates.sum()))
    summary["on_basic_curve"] = run.interest.adjusted_file is None
    doubts = [*run.interest.basic_curve_doubts("the capital"), *settings.doubts()]
    found = Findings({"capital": summary}, warnings=doubts)
    found.tables["capital.csv"] = listed(net).assign(
        discount_factor=discount, cost=weights * (net.life + net.operational)
    )
    found.totals = {name: summary[name] for name in ("risk_margin", "technical_provisions")}
    if run.treaties:
        asset = groups.get("reinsurance_market_value", groups["reinsurance_asset"])
        summary["net"] = figures(net, float((best_estimates - asset).sum()))
        found.tables["gross_capital.csv"] = listed(gross)
    summary["parameters"] = {name: each._asdict() for name, each in sourced.items()}
    if costs.by_group is None:
        found.warnings.append(
            f"There are over {MOST_DETAILED_GROUPS:,} groups, so the risk margin is not shared among them."
        )
    else:
        costing, own = net.slopes * weights, (costs.by_group[key] for key in groups.index)
        shares = pd.Series([np.vdot(costing[:, : each.shape[1]], each) for each in own], groups.index, float)
        found.groups = {"risk_margin": shares, "technical_provisions": best_estimates + shares}
    return found


def growth_doubts(run: Run, products: set[int], months: int) -> Iterator[str]:
    """For a book of these `products`, that runs for so many `months` and is valued on one path."""
    months = min(max(months, 1), _MONTHS_COMPARED)
    factors = monthly_discount(run.discount, months)
    forward = factors[-1] ** (-12 / months) - 1
    for product in sorted(products):
        model, built_in = run.basis.model(product), run.built_in[product]
        if model.definition.fund_growth is None or (built_in and not built_in.is_unit_linked):
            continue
        growth, said = model.scope.fund_growth(), "depends on the policy, so it was not held against"
        if not growth.reads & ~(nodes.TIME | nodes.INTEREST):
            rates = Evaluator([growth])(series_inputs({}, factors), months)[0]
            mean = np.expm1(np.log1p(rates).mean())
            if abs(mean - forward) <= _FAR_FROM_FORWARDS:
                continue
            said = f"averages {mean:.2%} a year over the next {months / 12:.3g} years, far from"
        yield (
            f"capital: the fund_growth of products.{list(run.products)[product]} {said} the forward rates' "
            f"{forward:.2%}. Technical provisions need funds that earn those: add [guarantees]."
        )
