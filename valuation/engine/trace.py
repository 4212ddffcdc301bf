"""The engine's own workings for one policy, as plain arrays. Nothing here projects anything itself."""

from dataclasses import dataclass, replace

import numpy as np

from valuation.arrays import Flags, Floats
from valuation.engine import layout
from valuation.engine.accounts import growth_to_claim
from valuation.engine.basis import Basis
from valuation.engine.book import FIRST_ALIVE, SECOND_ALIVE, Book
from valuation.engine.decrements import has_one_state, yearly_rate
from valuation.engine.product import Product
from valuation.engine.projection import project_cell
from valuation.engine.schedule import benefit_factor, cover_years, first_year_share
from valuation.engine.streams import FLOWS, OUTGO_SIGNS
from valuation.engine.values import PRESENT_VALUES, Discount, monthly_discount, value_book


@dataclass(frozen=True)
class YearlyRates:
    """How one table's rates come about, by policy year from 0. They are NaN in a year that is not projected."""

    table: int
    issue_age: int
    factor: float
    is_select: Flags
    published: Floats
    improvement: Floats
    rates: Floats


@dataclass(frozen=True)
class Trace:
    """Months run from 0, the valuation date, to the policy month `last_month`. Rows are those of `layout`."""

    policy: Book
    basis: Basis
    product: Product
    duration: int
    last_month: int
    cover_years: int
    yearly: dict[int, YearlyRates]
    """By row of `rates`: for each living life, and each further decrement."""
    benefits: Floats  # (policy year,)
    rates: Floats  # (row, month)
    chances: Floats  # (row, month)
    amounts: Floats  # (schedule row, month): whole amounts for one policy, before inflation
    growth_to_claim: Floats  # (month,): of a fund
    inflation: Floats  # (month,)
    flows: dict[str, Floats]
    """`FLOWS` and `net_outgo` by month of payment, with count."""
    discount: Floats  # (month,)
    values: dict[str, float]
    """The `PRESENT_VALUES`."""


def trace_policy(policy: Book, basis: Basis, discount: Discount) -> Trace:
    """Value a book of one policy, and keep the workings."""
    if len(policy) != 1:
        raise ValueError(f"A trace is of one policy, and this book has {len(policy)}.")
    valuation, packed = value_book(policy, basis, discount), basis.packed
    cells, work = valuation.cells, layout.new_workspace(packed)
    end = project_cell(packed, cells.terms, cells.figures, 0, work)
    code, duration, term = cells.terms[[layout.PRODUCT, layout.DURATION, layout.TERM], 0].tolist()
    record, months, size = packed.products[code], slice(duration, end + 1), end - duration + 1

    chances, amounts = work.chances[:, months], work.schedule[:, months]
    if has_one_state(record, cells.terms, 0):
        chances[layout.INSTALMENT] = chances[layout.IN_FORCE]
    first_benefit = cells.amounts[1][0] * first_year_share(record, cells.terms, 0)
    amounts[[layout.SURVIVAL, layout.DEATH, layout.SURRENDER, layout.COVER]] *= first_benefit
    amounts[[layout.PREMIUM, layout.COMMISSION]] *= cells.amounts[2][0]
    if record["paid_now"]:
        amounts[layout.SURVIVAL, 0] = 0.0

    cover, deferment = cover_years(record, cells.terms, 0), int(cells.terms[layout.DEFERMENT, 0])
    years = np.arange(min(end // 12 + 1, cover))
    projected = (years >= duration // 12) & (12 * years < end)
    shape = [benefit_factor(record, max(year - deferment, 0), term) for year in years.tolist()]
    growth = [growth_to_claim(record, packed.yearly[code], duration, month) for month in range(duration, end)]
    flows = valuation.flows[:, :size]
    return Trace(
        policy,
        basis,
        basis.products[code],
        duration,
        end,
        cover,
        _yearly_rates(policy, basis, basis.products[code], projected),
        first_benefit * np.array(shape),
        work.rates[:, months],
        chances,
        amounts,
        np.array([*growth, 0.0]),
        packed.inflation[record["inflation_row"], :size],
        dict(zip(FLOWS, flows, strict=True)) | {"net_outgo": OUTGO_SIGNS @ flows},
        monthly_discount(discount, cells, basis),
        dict(zip(PRESENT_VALUES, valuation.values[:, 0].tolist(), strict=True)),
    )


def _yearly_rates(policy: Book, basis: Basis, product: Product, projected: Flags) -> dict[int, YearlyRates]:
    alive = FIRST_ALIVE if product.lives == "single" else policy.column("alive").item()
    issue_year, years = int(policy.column("issue_year").item()), np.arange(len(projected))

    def rates_of(table: int, age: int, factor: float, used: Flags) -> YearlyRates:
        adjusted = basis.tables[table]
        as_published = Basis([product], [replace(adjusted, multiplier=1.0, improvement=None)]).packed
        published = [yearly_rate(as_published, 0, age, issue_year, 1.0, year) for year in years.tolist()]
        rates = [yearly_rate(basis.packed, table, age, issue_year, factor, year) for year in years.tolist()]
        improvement = adjusted.improvement_factors(age + years, issue_year + years)
        select, row = adjusted.table.select, age + adjusted.age_shift - adjusted.table.first_select_age
        has_row = adjusted.select and 0 <= row < len(select)
        selected = np.flatnonzero(~np.isnan(select[row])) if has_row else years[:0]
        blanked = (np.where(used, each, np.nan) for each in (published, improvement, rates))
        return YearlyRates(table, age, factor, np.isin(years, selected), *blanked)

    found = {}
    for row, flag, life in ((layout.FIRST_DIES, FIRST_ALIVE, ""), (layout.SECOND_DIES, SECOND_ALIVE, "_2")):
        if alive & flag:
            table, age, factor = (
                policy.column(n + life).item() for n in ("table", "issue_age", "mortality_factor")
            )
            found[row] = rates_of(int(table), int(age), float(factor), projected)
    if product.type == "annuity":
        projected = projected & (years < policy.column("deferment").item())
    for other in range(len(product.decrements)):
        table, age = np.ravel(policy.decrement_tables[other]).item(), policy.column("issue_age").item()
        found[layout.OTHER_RATES + other] = rates_of(int(table), int(age), 1.0, projected)
    return found
