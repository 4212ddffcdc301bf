"""What-if changes to the basis, and today's surrender values, which a mass lapse and a floor need."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from valuation.arrays import Floats
from valuation.engine.basis import Basis, parts_of
from valuation.engine.book import Book
from valuation.engine.cells import count_groups, horizon_months
from valuation.engine.streams import BENEFITS, EXPENSES, PREMIUMS
from valuation.engine.values import Discount, Valuation, monthly_discount, policy_values, unit_values
from valuation.engine.variation import STRESS_DEFAULTS
from valuation.formulas.nodes import INTEREST


@dataclass(frozen=True)
class Stress:
    """`mortality`, `decrements`, `recovery`, `lapse` and `expenses` are factors; the other numbers are added."""

    discount: Discount
    mortality: float = 1.0
    decrements: float = 1.0
    recovery: float = 1.0
    lapse: float = 1.0
    expenses: float = 1.0
    expense_inflation: float = 0.0
    mortality_addition: float = 0.0
    mass_lapse: float = 0.0
    only_increases: bool = False
    """Apply the stress only to the policies whose reserve it raises."""

    def apply(self, basis: Basis) -> Basis:
        rates = [each.inflation for product in basis.products for each in product.payments.values()]
        if (
            min((rate for rate in rates if isinstance(rate, int | float)), default=0) + self.expense_inflation
            <= -1
        ):
            raise ValueError(
                f"An expense_inflation of {self.expense_inflation:g} takes inflation to -100% or below."
            )
        return replace(basis, stress={name: getattr(self, name) for name in STRESS_DEFAULTS})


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


def stressed_reserves(
    book: Book, basis: Basis, base: Valuation, stresses: Mapping[str, Stress]
) -> dict[str, Floats]:
    """Each stress's reserve by group. One of interest alone costs almost nothing if `base` has its `group_outgo`."""
    cells, groups, results = base.cells, count_groups(base.cells), {}
    keeps_flows = len(base.group_outgo) and not any(
        basis.model(part.product).reads & INTEREST for part in cells
    )
    for name, stress in stresses.items():
        factors = monthly_discount(stress.discount, horizon_months(cells, basis))
        if keeps_flows and stress == Stress(stress.discount):
            results[name] = np.einsum("gt,t->g", base.group_outgo, factors)
            continue
        units = [unit_values(part, stress.apply(basis), factors) for part in cells]
        results[name] = np.zeros(groups)
        if stress.mass_lapse == 0 and not stress.only_increases:
            for part, found in zip(cells, units, strict=True):
                signs = np.zeros(3)
                signs[[BENEFITS, EXPENSES, PREMIUMS]] = 1, 1, -1
                reserves = np.einsum(
                    "cvs,v,cs->c", found[:, :-1].reshape(len(found), 3, -1), signs, part.weights
                )
                results[name] += np.bincount(part.groups, reserves + found[:, -1], groups)
            continue
        reserves = policy_values(cells, units)[-1]
        if stress.mass_lapse:
            paid = book.count * surrender_values(book, basis)
            reserves += np.where(
                _today(book, basis, "can_lapse") != 0, stress.mass_lapse * (paid - reserves), 0.0
            )
        if stress.only_increases:
            reserves = np.maximum(reserves, base.reserve)
        results[name] += np.bincount(book.column("group"), reserves, groups)
    return results


def _today(book: Book, basis: Basis, name: str) -> Floats:
    values = np.zeros(len(book))
    for product, rows, part in parts_of(book):
        values[rows] = basis.evaluate([basis.model(product).today[name]], part)[0]
    return values


def surrender_values(book: Book, basis: Basis) -> Floats:
    """What one of each policy would get today: the book's own `surrender_value`, or else the product's.

    One that has yet to start cannot be surrendered, whatever its own column says.
    """
    own = np.where(book.duration_months < 0, 0.0, book.surrender_value)
    return np.where(np.isnan(own), _today(book, basis, "surrender_value"), own)
