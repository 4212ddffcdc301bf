"""Valuing one batch of rows. Workers, `--direct` and `value_frame` all come through here."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run, discount_of
from pipelines.inputs.screening import Screened, screen
from pipelines.jobs.value.groups import group_totals, number_groups
from pipelines.jobs.value.risk import measure_risk
from pipelines.jobs.value.tally import MOST_GROUPS_WITH_FLOWS, Census, Tally, largest_rows
from pipelines.readers.policies import PolicyBatch
from schemas.checking import validate
from schemas.errors import InputError
from schemas.results import PRICING_COLUMNS, results_schema
from valuation.arrays import Floats
from valuation.engine import Book, value_book
from valuation.engine.pricing import NoPremiumError, price_book
from valuation.engine.stress import interest_only_curves, stressed_reserves, surrender_values
from valuation.engine.unit_linked import unit_linked_reserves
from valuation.engine.values import PRESENT_VALUES, Valuation

FLOOR = "floor"
"""In a tally's groups: the least reserve that the group may hold."""


@dataclass(frozen=True)
class BatchResult:
    policies: pd.DataFrame
    expired: pd.DataFrame
    rejected: pd.DataFrame
    tally: Tally


def exposure(book: Book) -> dict[str, Any]:
    """The control totals' amounts, for each policy with its count."""
    return {
        "count": book.count,
        "sum_assured": book.count * book.sum_assured,
        "annual_premium": book.count * book.annual_premium,
    }


def value_batch(batch: PolicyBatch, run: Run) -> BatchResult:
    screened, settings = screen(batch, run), run.settings
    numbers, groups = number_groups(screened.policies, settings.report.group_by)
    book, by_year = replace(screened.book, group=numbers), len(groups) <= MOST_GROUPS_WITH_FLOWS
    base = value_book(
        book, run.basis, run.discount, other_curves=interest_only_curves(run.stresses), by_year=by_year
    )
    stresses = pd.DataFrame(stressed_reserves(book, run.basis, base, run.stresses), index=groups)

    figures = dict(zip(PRESENT_VALUES, base.values, strict=True)) | _prices(screened, book, base, run)
    if any(product.is_unit_linked for product in run.basis.products):
        figures |= unit_linked_reserves(book, run.basis, base.cells, run.discount)
    amounts = exposure(book)
    floors = {}
    if reserve := settings.reserve:
        floor = 0.0 if reserve.floor == "zero" else book.count * surrender_values(book, run.basis, base)
        if reserve.floor_by == "policy":
            figures["floored_reserve"] = np.maximum(base.reserve, floor)
        else:
            floors[FLOOR] = floor
    if not np.isfinite(base.reserve).all():
        policy_id = screened.policies["policy_id"].iloc[np.isfinite(base.reserve).argmin()]
        raise InputError(
            f"The value of policy {policy_id} overflows. Check its amounts, and the rates of growth."
        )
    for name in stresses.columns[~np.isfinite(stresses).all()]:
        raise InputError(
            f"stresses.{name}: the stressed reserve overflows. Check that its rates are decimals."
        )
    named = {name: screened.policies[name] for name in ("policy_id", "product")}
    policies = pd.DataFrame(named | figures, copy=False)
    validate(results_schema(), policies)

    for name in PRICING_COLUMNS if run.pricing else ():
        figures[name] = np.nan_to_num(figures[name]) * (1 if name == "net_reserve" else book.count)
    rows = largest_rows(base.reserve)
    largest = policies.iloc[rows].reset_index(drop=True)
    largest = largest.assign(**{name: book.column(name)[rows] for name in ("count", "sum_assured")})
    risk = None
    if settings.distribution:
        listed = settings.distribution.simulated_lives
        risk = measure_risk(book, policies["policy_id"], run.basis, base.cells, listed)
    tally = Tally(
        Census.of(screened),
        base.flows,
        group_totals(numbers, groups, amounts | figures | floors),
        stresses,
        dict(zip(groups, base.group_flows, strict=True)) if by_year else None,
        largest,
        risk,
    )
    return BatchResult(policies, screened.expired, screened.rejected, tally)


def _prices(screened: Screened, book: Book, base: Valuation, run: Run) -> dict[str, Floats]:
    if run.pricing is None:
        return {}
    try:
        return price_book(book, run.basis, discount_of(run.pricing.model, "pricing"), base.cells)
    except NoPremiumError as error:
        policy = screened.policies.iloc[error.row]
        raise InputError(f"products.{policy['product']}, policy {policy['policy_id']}: {error}") from None
