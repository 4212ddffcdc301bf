"""The products and tables on which a book is projected. Interest is no part of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.engine import layout
from valuation.engine.layout import MAX_YEARS, MONTHS, YEARS, Packed, Records
from valuation.engine.product import BenefitShape, Bonuses, DeathTiming, Fund, Lives, Product, ProductType
from valuation.mortality.basis import CERTAIN, MortalityBasis

FractionalAges = Literal["udd", "constant_force"]


@dataclass(frozen=True)
class Basis:
    """A book's `product` and table columns are positions in `products` and `tables`."""

    products: Sequence[Product]
    tables: Sequence[MortalityBasis]
    fractional_ages: FractionalAges = "udd"
    mortality_addition: float = 0.0
    """Added to the yearly rate of death in the twelve months after the valuation date."""

    def __getstate__(self) -> dict[str, Any]:
        # Workers rebuild the cached arrays, which are far larger than what they come from.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def packed(self) -> Packed:
        inflation_rates = sorted({product.expenses.inflation for product in self.products} - {0.0})
        inflation_rates.insert(0, 0.0)
        benefits = np.zeros((len(self.products), max(len(product.decrements) for product in self.products)))
        for row, product in zip(benefits, self.products, strict=True):
            row[: len(product.decrements)] = [decrement.benefit for decrement in product.decrements]
        rates, years = _tabulate(self.tables)
        improvement, first_year = _tabulate_improvement(self.tables)
        return Packed(
            products=_records(self.products, inflation_rates),
            yearly=np.array([_by_year(product) for product in self.products]),
            decrement_benefits=benefits,
            rates=rates,
            years=years,
            improved=np.array([table.improvement is not None for table in self.tables]),
            improvement=improvement,
            first_year=first_year,
            constant_force=self.fractional_ages == "constant_force",
            mortality_addition=float(self.mortality_addition),
            inflation=np.power.outer(1 + np.array(inflation_rates), np.arange(MONTHS) / 12),
        )

    @cached_property
    def _next_gap(self) -> Integers:
        gaps = np.where(np.isnan(self.packed.rates), np.arange(YEARS), YEARS)
        return np.minimum.accumulate(gaps[..., ::-1], axis=-1)[..., ::-1].copy()

    def covers(self, table: Integers, issue_age: Integers, first_year: Integers, end_year: Integers) -> Flags:
        """Whether a life can be in force in policy year `first_year`, with a rate up to `end_year`."""
        life = table * (MAX_YEARS + 1) + issue_age
        alive = np.minimum(first_year, end_year - 1) < self.packed.years.ravel()[life]
        return alive & (self._next_gap.ravel()[life * YEARS + first_year] >= end_year)


def _tabulate(tables: Sequence[MortalityBasis]) -> tuple[Floats, Integers]:
    rates = np.empty((len(tables), MAX_YEARS + 1, YEARS))
    years = np.zeros(rates.shape[:2], dtype=np.int64)
    for index, table in enumerate(tables):
        rates[index] = CERTAIN if table.closed else np.nan
        for age, row in enumerate(rates[index]):
            scaled = table.scaled_rates(age)
            if len(scaled) <= MAX_YEARS:
                row[: len(scaled)] = scaled
                years[index, age] = len(scaled) if table.closed else MAX_YEARS
            if not table.closed and len(scaled) and scaled[-1] == CERTAIN:
                row[len(scaled) :] = CERTAIN
            if table.until_age is not None:
                row[max(table.until_age - age, 0) :] = 0
    return rates, years


def _tabulate_improvement(tables: Sequence[MortalityBasis]) -> tuple[Floats, int]:
    base_years = [table.base_year for table in tables if table.improvement and table.base_year is not None]
    if not base_years:
        return np.ones((0, 0, 0)), 0
    ages = np.arange(MAX_YEARS + YEARS)[:, None]
    years = np.arange(min(base_years), max(*base_years, layout.LAST_ISSUE_YEAR) + YEARS)
    return np.array([table.improvement_factors(ages, years) for table in tables]), min(base_years)


def _by_year(product: Product) -> Floats:
    fund = product.fund or Fund(growth=(0.0,))
    listed = {
        layout.LAPSE_BY_YEAR: product.lapse_rates,
        layout.SURRENDER_BY_YEAR: product.surrender_values,
        layout.ALLOCATION: [share * (1 - fund.bid_offer_spread) for share in fund.allocation],
        layout.CHARGE: fund.management_charge,
        layout.PENALTY: fund.surrender_penalty,
        layout.MONTHLY_GROWTH: [(1 + rate) ** (1 / 12) for rate in fund.growth],
    }
    rows = np.zeros((layout.YEARLY_ROWS, YEARS))
    for row, values in listed.items():
        if len(values):
            rows[row] = np.take(values, np.arange(YEARS), mode="clip")
    if product.lapse_timing == "monthly":
        with np.errstate(divide="ignore"):
            rows[layout.LAPSE_BY_YEAR] = -np.expm1(np.log1p(-rows[layout.LAPSE_BY_YEAR]) / 12)
    return rows


def _records(products: Sequence[Product], inflation_rates: list[float]) -> Records:
    rows = [_fields(product, inflation_rates.index(product.expenses.inflation)) for product in products]
    layout_of_record = [(name, "f8" if isinstance(value, float) else "i8") for name, value in rows[0].items()]
    return np.array([tuple(row.values()) for row in rows], dtype=layout_of_record)


def _fields(product: Product, inflation_row: int) -> dict[str, int | float]:
    expenses, fund = product.expenses, product.fund or Fund(growth=(0.0,))
    bonuses = product.bonuses or Bonuses("simple", 0.0)
    on_bonus = {"simple": 0.0, "compound": bonuses.bonus_rate, "super_compound": bonuses.bonus_on_bonus}
    arrears = product.type == "annuity" and product.annuity_timing == "arrears"
    account = layout.FUND_ACCOUNT if product.fund else layout.BONUS_ACCOUNT
    codes = {
        "type": get_args(ProductType).index(product.type),
        "shape": get_args(BenefitShape).index(product.benefit),
        "current_sum_assured": product.sum_assured_at == "valuation",
        "death_timing": get_args(DeathTiming).index(product.death_timing),
        "yearly_lapses": product.lapse_timing == "end_of_year",
        "annuity_frequency": product.annuity_frequency,
        "arrears": arrears,
        "paid_now": arrears and product.arrears_due_now == "paid",
        "lives": get_args(Lives).index(product.lives),
        "maintenance_frequency": expenses.maintenance_frequency,
        "maintenance_from_year": expenses.maintenance_from_year,
        "inflation_row": inflation_row,
        "decrements": len(product.decrements),
        "account": layout.NO_ACCOUNT if product.is_linear else account,
        "unit_linked": product.is_unit_linked,
        "bonus_in_advance": bonuses.vesting == "start_of_year",
        "charge_frequency": fund.charge_frequency,
        "growth_from_month": fund.growth_from_month,
    }
    figures = {
        "shape_rate": product.mortgage_rate if product.benefit == "mortgage" else product.benefit_growth,
        "survivor_share": product.survivor_share,
        "initial": expenses.initial,
        "initial_commission": expenses.initial_commission,
        "renewal_commission": expenses.renewal_commission,
        "maintenance": expenses.maintenance,
        "claim": expenses.claim,
        "fund_expense": expenses.fund,
        "bonus_rate": bonuses.bonus_rate,
        "bonus_on_bonus": on_bonus[bonuses.method],
        "death_multiple": fund.death_benefit + bonuses.terminal_bonus * bonuses.terminal_bonus_on_death,
        "maturity_multiple": fund.maturity_benefit + bonuses.terminal_bonus,
        "policy_fee": fund.policy_fee,
        "minimum_death_benefit": fund.minimum_death_benefit,
        "minimum_maturity_benefit": fund.minimum_maturity_benefit,
    }
    return {name: int(code) for name, code in codes.items()} | {k: float(v) for k, v in figures.items()}
