"""Profit testing one batch of rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pipelines.inputs.run import discount_of
from pipelines.inputs.screening import Screened, screen
from pipelines.inputs.screening.surrenders import missing_surrender_value
from pipelines.jobs.profit.basis import ProfitRun
from pipelines.jobs.value.batch import MissingValueError, refuse_missing
from pipelines.jobs.value.tally import Census
from pipelines.readers.policies import PolicyBatch
from pipelines.readers.policies.ids import frame_keys, id_columns
from schemas.errors import blamed_on
from valuation.arrays import Floats
from valuation.engine import Book
from valuation.engine.issue import as_new, is_known_at_issue
from valuation.engine.pricing import can_be_priced, price_book
from valuation.profit.book import book_profits

_NOT_AT_ISSUE = "a test from issue needs its accounts as they were then: give them in the product's at_issue"
_NOT_STARTED = (
    'a future issue can only be tested from its issue: set profit.start = "issue", '
    'or policies.future_issues = "exclude"'
)
_NO_PREMIUM = (
    "blank, and a test from issue needs it: give the premium, or add [pricing] for an office premium"
)


@dataclass(frozen=True)
class ProfitTally:
    """By product, in the order of the run's basis."""

    census: Census
    years: Floats
    """(product, ITEMS, year)."""
    rows: Floats
    pv_premiums: Floats
    new: float
    """How many of the policies are tested from their issue."""
    priced: int
    """How many rows were given their office premium."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in self.__dataclass_fields__))


def profit_batch(batch: PolicyBatch, run: ProfitRun) -> tuple[pd.DataFrame, Screened, ProfitTally]:
    """Each policy's measures, what became of the rows, and the totals."""
    screened, experienced = screen_for_both(batch, run)
    book, priced = screened.book, 0
    if run.settings.start == "issue":
        unpriced = _lacks_premium(book, run)
        premium, priced = _premiums(book, unpriced, run), int(unpriced.sum())
        book, experienced = (
            as_new(each.replace(annual_premium=premium), basis)
            for each, basis in ((book, run.basis.reserving), (experienced, run.basis.experience))
        )
    profits = book_profits(book, experienced, run.basis)
    npv, pv_premiums, payback = (profits.measures[name] for name in ("npv", "pv_premiums", "payback_year"))
    if run.basis.floor == "surrender_value" and np.isnan(npv).any():
        row, basis = int(np.isnan(npv).argmax()), run.basis
        if fault := missing_surrender_value(
            book, row, basis.reserving, basis.valuation, run.reserving.products
        ):
            raise MissingValueError(f"profit: policy {screened.policies['policy_id'].iloc[row]} {fault}")
    refuse_missing(npv, screened.policies, "profit")
    figures = {
        "npv": npv,
        "pv_premiums": pv_premiums,
        "margin": npv / np.where(pv_premiums > 0, pv_premiums, np.nan),
        "irr": profits.measures["irr"],
        "sign_changes": profits.measures["sign_changes"].astype(np.int64),
        "payback_year": np.where(payback < 0, np.nan, payback),
    }
    policies = screened.policies[[*id_columns(screened.policies), "product"]].assign(**figures)
    product, products = book.column("product"), len(profits.years)
    tally = ProfitTally(
        Census.of(screened),
        profits.years,
        np.bincount(product, minlength=products).astype(float),
        np.bincount(product, pv_premiums, products).astype(float),
        float(book.column("count")[book.column("duration_months") == 0].sum()),
        priced,
    )
    return policies, screened, tally


def screen_for_both(batch: PolicyBatch, run: ProfitRun) -> tuple[Screened, Book]:
    """A row that either basis cannot value is rejected. The book is that on the experience tables."""
    from_issue = run.settings.start == "issue"
    # Screening asks for rates from issue wherever there is a pricing basis.
    runs = [
        replace(each, pricing=each.interest if from_issue else None)
        for each in (
            run.reserving,
            replace(run.experience, basis=replace(run.experience.basis, stress=run.basis.experience.stress)),
        )
    ]
    screened = screen(batch, runs[0])
    differs = run.settings.experience.tables or any(
        map(run.experience.has_formulas, range(len(run.experience.products)))
    )
    experienced = screen(batch, runs[1]) if differs else screened
    refused = [] if experienced is screened else [screened.rejected, experienced.rejected]
    book, basis = screened.book, run.basis.reserving
    lacking = [("duration_months", _NOT_STARTED, book.column("duration_months") < 0)]
    if from_issue:
        unpriced = _lacks_premium(book, run) & ~(can_be_priced(book, basis) & bool(run.reserving.pricing))
        lacking = [
            ("product", _NOT_AT_ISSUE, ~is_known_at_issue(book, basis)),
            ("annual_premium", _NO_PREMIUM, unpriced),
        ]
    for column, reason, lacks in lacking:
        if lacks.any():
            rows = np.flatnonzero(frame_keys(batch.frame).isin(frame_keys(screened.policies)[lacks]))
            refused.append(batch.places(rows).assign(column=column, value="", reason=reason))
    if any(len(each) for each in refused):
        found = pd.concat(refused)
        found["position"] = batch.positions(found)
        batch = replace(
            batch, problems=pd.concat([batch.problems, found[batch.problems.columns]], ignore_index=True)
        )
        screened, experienced = (screen(batch, each) for each in runs)
    return screened, experienced.book


def _lacks_premium(book: Book, run: ProfitRun) -> np.ndarray:
    lacks, basis = np.isnan(book.column("annual_premium")), run.basis.reserving
    readers = [
        code
        for code in np.unique(book.product[lacks]).tolist()
        if "annual_premium" in basis.model(code).columns
    ]
    return lacks & np.isin(book.product, readers)


def _premiums(book: Book, unpriced: np.ndarray, run: ProfitRun) -> Floats:
    premiums, pricing = book.column("annual_premium").astype(float), run.reserving.pricing
    if pricing and unpriced.any():
        with blamed_on("pricing"):
            prices = price_book(
                book.take(unpriced), run.basis.reserving, discount_of(pricing.model, "pricing")
            )
        premiums[unpriced] = prices["office_premium"]
    return premiums
