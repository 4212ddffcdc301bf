"""What-if changes to the basis, and today's surrender values, which a mass lapse and a floor need."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from valuation.arrays import Flags, Floats
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import first_year_sums
from valuation.engine.layout import GROUP, PENALTY, PER_BENEFIT, PER_POLICY, PER_PREMIUM, SURRENDER_BY_YEAR
from valuation.engine.product import Product
from valuation.engine.streams import BENEFITS, COMMISSION, EXPENSES, PREMIUMS
from valuation.engine.values import Discount, Valuation, policy_values, unit_values


@dataclass(frozen=True)
class Stress:
    """`mortality`, `decrements`, `lapse` and `expenses` are factors; the other numbers are added."""

    discount: Discount
    mortality: float = 1.0
    decrements: float = 1.0
    lapse: float = 1.0
    expenses: float = 1.0
    expense_inflation: float = 0.0
    mortality_addition: float = 0.0
    mass_lapse: float = 0.0
    only_increases: bool = False
    """Apply the stress only to the policies whose reserve it raises."""

    @property
    def changes_only_interest(self) -> bool:
        """Whether the base run's cash flows, on `discount`, give the stressed reserve."""
        return self == Stress(self.discount)

    def apply(self, basis: Basis) -> Basis:
        tables = [
            replace(
                table, multiplier=table.multiplier * (self.mortality if table.closed else self.decrements)
            )
            for table in basis.tables
        ]
        products = [self._stressed(product) for product in basis.products]
        return replace(basis, products=products, tables=tables, mortality_addition=self.mortality_addition)

    def _stressed(self, product: Product) -> Product:
        if product.expenses.inflation + self.expense_inflation <= -1:
            raise ValueError(
                f"An expense_inflation of {self.expense_inflation:g} takes inflation to -100% or below."
            )
        amounts = ("initial", "maintenance", "claim", "fund")
        expenses = replace(
            product.expenses,
            inflation=product.expenses.inflation + self.expense_inflation,
            **{name: getattr(product.expenses, name) * self.expenses for name in amounts},
        )
        lapse_rates = [min(rate * self.lapse, 1.0) for rate in product.lapse_rates]
        return replace(product, expenses=expenses, lapse_rates=lapse_rates)


def shift_spot_rates(factors: Floats, times: Floats, shift: float) -> Floats:
    """The discount factors once `shift` is added to each annual effective spot rate."""
    growth = spot_growth(factors, times) + shift
    if (growth <= 0).any():
        raise ValueError(f"An interest_shift of {shift:g} takes a spot rate to -100% or below.")
    with np.errstate(over="ignore"):  # the caller refuses a reserve that is not finite
        return growth**-times


def spot_growth(factors: Floats, times: Floats) -> Floats:
    """1 plus the annual effective spot rate; 1 at time 0."""
    return factors ** (-1 / np.where(times > 0, times, 1))


def interest_only_curves(stresses: Mapping[str, Stress]) -> list[Discount]:
    """The `other_curves` to give `value_book` before `stressed_reserves`."""
    return [stress.discount for stress in stresses.values() if stress.changes_only_interest]


def stressed_reserves(
    book: Book, basis: Basis, base: Valuation, stresses: Mapping[str, Stress]
) -> dict[str, Floats]:
    """Each stress's reserve by group."""
    cells, groups, on_other_curves = base.cells, len(base.group_values), iter(base.group_values.T)
    results = {}
    for name, stress in stresses.items():
        if stress.changes_only_interest:
            results[name] = next(on_other_curves)
            continue
        units = unit_values(cells, stress.apply(basis), stress.discount)
        if stress.mass_lapse == 0 and not stress.only_increases:
            weights = cells.weights
            reserves = weights[PER_BENEFIT] * units[:, BENEFITS] + weights[PER_POLICY] * units[:, EXPENSES]
            reserves += weights[PER_PREMIUM] * (units[:, COMMISSION] - units[:, PREMIUMS])
            results[name] = np.bincount(cells.terms[GROUP], reserves, groups).astype(float)
            continue
        reserves = policy_values(cells, units)[-1]
        if stress.mass_lapse:
            paid = book.count * surrender_values(book, basis, base)
            reserves += np.where(_can_lapse(book, basis), stress.mass_lapse * (paid - reserves), 0.0)
        if stress.only_increases:
            reserves = np.maximum(reserves, base.reserve)
        results[name] = np.bincount(book.column("group"), reserves, groups).astype(float)
    return results


def _can_lapse(book: Book, basis: Basis) -> Flags:
    """An annuity in payment cannot lapse, nor can a policy whose cover has just ended."""
    types = np.array([product.type for product in basis.products])
    annuity, for_life = ((types == kind)[book.column("product")] for kind in ("annuity", "whole_life"))
    return for_life | (book.duration_months < 12 * np.where(annuity, book.deferment, book.term))


def surrender_values(book: Book, basis: Basis, base: Valuation) -> Floats:
    """What one of each policy would get today: the book's own `surrender_value`, or else the product's."""
    product, year = book.column("product"), book.column("duration_months") // 12
    yearly = basis.packed.yearly
    values = yearly[product, SURRENDER_BY_YEAR, year] * (
        first_year_sums(book, basis, base.cells) + book.declared_bonus
    )
    values += book.fund_value * (1 - yearly[product, PENALTY, year])
    return np.where(np.isnan(book.surrender_value), values * _can_lapse(book, basis), book.surrender_value)
