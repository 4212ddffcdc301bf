"""Valuing one batch of rows. Workers, `--direct` and `value_frame` all come through here."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run, discount_of
from pipelines.inputs.screening import Screened, screen
from pipelines.jobs.value.capital import measure_capital
from pipelines.jobs.value.findings import Portion
from pipelines.jobs.value.groups import MOST_DETAILED_GROUPS, group_totals, number_groups
from pipelines.jobs.value.guarantees import ceded_market_values, measure_guarantees
from pipelines.jobs.value.risk import measure_risk
from pipelines.jobs.value.tally import Census, Tally, largest_rows
from pipelines.readers.policies import PolicyBatch
from pipelines.readers.policies.ids import frame_keys, id_columns
from schemas.checking import validate
from schemas.errors import InputError
from schemas.results import PRICING_COLUMNS, results_schema
from valuation.arrays import Floats
from valuation.engine import Book, value_book
from valuation.engine.faults import projection_faults
from valuation.engine.issue import unknown_at_issue
from valuation.engine.machine import CannotStartError
from valuation.engine.pricing import NoPremiumError, can_be_priced, price_book, why_not_priced
from valuation.engine.stress import stressed_reserves, surrender_values
from valuation.engine.unit_linked import unit_linked_reserves
from valuation.engine.values import PRESENT_VALUES, Valuation, present_values

FLOOR = "floor"
"""In a tally's groups: the least reserve that the group may hold."""


@dataclass(frozen=True)
class BatchResult:
    policies: pd.DataFrame
    others: dict[str, pd.DataFrame]
    """The rows that are expired, rejected and excluded."""
    tally: Tally


def exposure(book: Book) -> dict[str, Any]:
    """The control totals' amounts, for each policy with its count."""
    return {
        "count": book.count,
        "sum_assured": book.count * _or_nil(book.sum_assured),
        "annual_premium": book.count * _or_nil(book.annual_premium),
    }


def _or_nil(amounts: Any) -> Any:
    return np.nan_to_num(amounts) if np.isnan(np.sum(amounts)) else amounts


def value_batch(batch: PolicyBatch, run: Run) -> BatchResult:
    """Missing values are rare, so a batch is searched for them only once it has met one."""
    columns = {*id_columns(batch.frame), "product", *run.settings.report.group_by}
    screened = screen(batch, run, on_trust=True, columns=columns)
    try:
        return _value(screened, run)
    except MissingValueError:
        return _value(screen(batch, run, columns=columns), run)


class MissingValueError(InputError):
    pass


def refuse_missing(values: Floats, policies: pd.DataFrame, what: str) -> None:
    if not np.isfinite(values).all():
        policy_id = policies["policy_id"].iloc[np.isfinite(values).argmin()]
        raise MissingValueError(
            f"The {what} of policy {policy_id} overflows, or needs a value that is missing. "
            "Check its amounts, and the rates of growth."
        )


def _value(screened: Screened, run: Run) -> BatchResult:
    settings = run.settings
    numbers, groups = number_groups(screened.policies, settings.report.group_by)
    book = screened.book.replace(group=numbers if len(groups) > 1 else 0)
    by_year = len(groups) <= MOST_DETAILED_GROUPS
    by_month = by_year and bool(run.stresses or settings.distribution)
    runs = [run, run.net] if run.treaties else [run]
    valued = [value_book(book, each.basis, run.discount, by_year=by_year, by_month=by_month) for each in runs]
    for each in valued:
        refuse_missing(each.reserve, screened.policies, "value")
    named = {name: screened.policies[name] for name in (*id_columns(screened.policies), "product")}
    is_named = settings.distribution or settings.capital or settings.guarantees
    ids = frame_keys(screened.policies) if is_named else named["policy_id"]
    portions = [Portion(book, ids, groups, base) for base in valued]
    figures, floors = _policy_figures(screened, book, run, valued)
    guarantees = measure_guarantees(portions[0], run, run.paths) if run.paths else None
    if guarantees:
        figures |= guarantees.figures
        if run.treaties:
            figures["reinsurance_market_value"] = ceded_market_values(
                portions[1], run, figures, guarantees.rounds
            )
    policies = pd.DataFrame(named | figures | (guarantees.errors if guarantees else {}), copy=False)
    validate(results_schema(), policies)
    for name in PRICING_COLUMNS if run.pricing else ():
        figures[name] = np.nan_to_num(figures[name]) * (1 if name == "net_reserve" else book.count)

    layers = [(each.basis, base) for each, base in zip(runs, valued, strict=True)]
    stressed, census = stressed_reserves(book, layers, run.stresses), Census.of(screened)

    def tally_of(layer: int, figures: dict[str, Any]) -> Tally:
        base, stresses = valued[layer], pd.DataFrame(stressed[layer], index=groups)
        for name in stresses.columns[~np.isfinite(stresses).all()]:
            _refuse_stress(name, screened, runs[layer])
        return Tally(
            census,
            base.flows,
            base.payments,
            base.states,
            group_totals(numbers, groups, exposure(book) | figures),
            stresses,
            dict(zip(groups, base.group_flows, strict=True)) if by_year else None,
            _largest(policies, book, base.reserve),
            measure_risk(portions[layer], runs[layer]) if settings.distribution else None,
        )

    tally = replace(
        tally_of(0, figures | floors),
        guarantees=guarantees.totals if guarantees else None,
        shocks=measure_capital(portions[-1], run, settings.capital) if settings.capital else None,
        net=tally_of(1, {"reserve": valued[1].reserve}) if run.treaties else None,
    )
    return BatchResult(policies, screened.others, tally)


def _policy_figures(
    screened: Screened, book: Book, run: Run, valued: list[Valuation]
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """The columns of the policies' results, and any that only groups add up. `valued` is gross, and then net."""
    figures = dict(zip(PRESENT_VALUES, valued[0].values, strict=True)) | _prices(screened, book, run)
    if any(product.unit_fund is not None for product in run.basis.products):
        figures |= unit_linked_reserves(book, run.basis, run.discount)
        refuse_missing(figures["non_unit_reserve"], screened.policies, "non-unit reserve")
    floors = {}
    if reserve := run.settings.reserve:
        floor = 0.0 if reserve.floor == "zero" else book.count * surrender_values(book, run.basis)
        if reserve.floor_by == "policy":
            figures["floored_reserve"] = np.maximum(figures["reserve"], floor)
        else:
            floors[FLOOR] = floor
    if run.treaties:
        figures["reinsurance_asset"] = np.where(
            run.is_ceded(book), valued[0].reserve - valued[1].reserve, 0.0
        )
    return figures, floors


def _largest(policies: pd.DataFrame, book: Book, reserves: Floats) -> pd.DataFrame:
    rows = largest_rows(reserves)
    amounts = {
        name: np.nan_to_num(book.column(name)[rows].astype(float)) for name in ("count", "sum_assured")
    }
    return policies.iloc[rows].reset_index(drop=True).assign(**amounts)


def _prices(screened: Screened, book: Book, run: Run) -> dict[str, Floats]:
    if run.pricing is None:
        return {}
    try:
        prices = price_book(book, run.basis, discount_of(run.pricing.model, "pricing"))
    except NoPremiumError as error:
        policy = screened.policies.iloc[error.row]
        remedy = " To leave the product out, set priced = false." * (
            not run.built_in[book.product[error.row]]
        )
        raise InputError(
            f"products.{policy['product']}, policy {policy['policy_id']}: {error}{remedy}"
        ) from None
    except CannotStartError:
        raise MissingValueError("pricing: a policy lacks its months of cover at issue.") from None
    is_priced = can_be_priced(book, run.basis)
    refuse_missing(np.where(is_priced, sum(prices.values()), 0.0), screened.policies, "price")
    for product in filter(
        lambda product: not run.built_in[product], np.unique(book.product[~is_priced]).tolist()
    ):
        model, rows = run.basis.model(product), np.flatnonzero(~is_priced & (book.product == product))
        reason = why_not_priced(model) or f"at_issue does not give {', '.join(unknown_at_issue(model))}"
        place = f"products.{list(run.products)[product]}"
        what = f"no net or office premium, and so no part in those totals: in {place}, {reason}"
        screened.suspects[what] = len(rows), screened.policies["policy_id"].iloc[rows[0]]
    return prices


def _refuse_stress(name: str, screened: Screened, run: Run) -> None:
    """A stress can reach a month or a state that the base never does."""
    stress, book = run.stresses[name], screened.book
    basis, problem = stress.apply(run.basis), "overflows. Check that its rates are decimals"
    for row in np.flatnonzero(np.isnan(present_values(book, basis, stress.discount)[-1]))[:1]:
        for fault in projection_faults(book.take([row]), basis, int(book.product[row]), stress.discount):
            if fault.cause != "not_finite":
                policy = screened.policies.iloc[row]
                problem = (
                    f"of policy {policy['policy_id']} needs a value that is missing, in "
                    f"products.{policy['product']}.{fault.place}. Give it for the months that only this stress reaches"
                )
    raise InputError(f"stresses.{name}: the stressed reserve {problem}.")
