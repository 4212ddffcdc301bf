"""What-if changes to the basis, and today's surrender values, which a mass lapse and a floor need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from valuation.arrays import Flags, Floats
from valuation.engine.basis import Basis, values_today
from valuation.engine.book import Book
from valuation.engine.cells import count_groups, horizon_months
from valuation.engine.streams import BENEFITS, EXPENSES, PREMIUMS
from valuation.engine.values import Discount, Valuation, monthly_discount, policy_values, unit_values
from valuation.engine.variation import STRESS_DEFAULTS, Shocked
from valuation.formulas.nodes import INTEREST

ROUNDING = 1e-12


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
    """Apply the stress only to the policies whose gross reserve it raises."""
    decrements_first_year: float | None = None
    lapse_most_fall: float | None = None
    revision: float = 1.0
    group_pension_mass_lapse: float | None = None

    def apply(self, basis: Basis) -> Basis:
        rates = [each.inflation for product in basis.products for each in product.payments.values()]
        if (
            min((rate for rate in rates if isinstance(rate, int | float)), default=0) + self.expense_inflation
            <= -1
        ):
            raise ValueError(
                f"An expense_inflation of {self.expense_inflation:g} takes inflation to -100% or below."
            )
        shocked = Shocked((), None, self.decrements_first_year, self.lapse_most_fall, self.revision)
        variation = basis.variation if shocked == Shocked() else shocked
        return replace(
            basis, stress={name: getattr(self, name) for name in STRESS_DEFAULTS}, variation=variation
        )

    @property
    def has_mass_lapse(self) -> bool:
        return bool(self.mass_lapse or self.group_pension_mass_lapse)

    def surrendering(self, book: Book, basis: Basis) -> Floats:
        """The share of each row that surrenders at once."""
        own = self.mass_lapse if self.group_pension_mass_lapse is None else self.group_pension_mass_lapse
        shares = np.array([own if each.group_pension_fund else self.mass_lapse for each in basis.products])
        return shares[book.product] * (values_today(book, basis, "can_lapse") != 0)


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
    book: Book, layers: Sequence[tuple[Basis, Valuation]], stresses: Mapping[str, Stress]
) -> list[dict[str, Floats]]:
    """Each stress's reserve by group, for each layer: gross, and then any that is net of reinsurance.

    One of interest alone costs almost nothing if a valuation has its `group_outgo`.
    """
    results: list[dict[str, Floats]] = [{} for _ in layers]
    for name, stress in stresses.items():
        is_spared = None
        for (basis, base), found in zip(layers, results, strict=True):
            if not (stress.has_mass_lapse or stress.only_increases):
                found[name] = _by_group(basis, base, stress)
                continue
            reserves = _by_policy(book, basis, base, stress)
            if is_spared is None:
                is_spared = stress.only_increases & ~raises(reserves, base.reserve) & ~np.isnan(reserves)
            reserves = np.where(is_spared, base.reserve, reserves)
            found[name] = np.bincount(book.column("group"), reserves, count_groups(base.cells)).astype(float)
    return results


def raises(stressed: Floats, base: Floats) -> Flags:
    """By more than rounding, which must not decide whether a shock reaches the ceded side."""
    return stressed - base > ROUNDING * np.abs(base)


def _units(basis: Basis, base: Valuation, stress: Stress) -> list[Floats]:
    factors = monthly_discount(stress.discount, horizon_months(base.cells, basis))
    return [unit_values(part, stress.apply(basis), factors) for part in base.cells]


def _by_group(basis: Basis, base: Valuation, stress: Stress) -> Floats:
    cells, groups = base.cells, count_groups(base.cells)
    reads_interest = any(basis.model(part.product).reads & INTEREST for part in cells)
    if len(base.group_outgo) and not reads_interest and stress == Stress(stress.discount):
        return np.einsum(
            "gt,t->g", base.group_outgo, monthly_discount(stress.discount, horizon_months(cells, basis))
        )
    totals, signs = np.zeros(groups), np.zeros(3)
    signs[[BENEFITS, EXPENSES, PREMIUMS]] = 1, 1, -1
    for part, found in zip(cells, _units(basis, base, stress), strict=True):
        reserves = np.einsum("cvs,v,cs->c", found[:, :-1].reshape(len(found), 3, -1), signs, part.weights)
        totals += np.bincount(part.groups, reserves + found[:, -1], groups)
    return totals


def _by_policy(book: Book, basis: Basis, base: Valuation, stress: Stress) -> Floats:
    reserves = policy_values(base.cells, _units(basis, base, stress))[-1]
    if stress.has_mass_lapse:
        paid = book.count * surrender_values(book, basis) * values_today(book, basis, "surrender_kept")
        shares = stress.surrendering(book, basis)
        reserves += np.where(shares != 0, shares * (paid - reserves), 0.0)
    return reserves


def surrender_values(book: Book, basis: Basis) -> Floats:
    """What one of each policy would get today: the book's own `surrender_value`, or else the product's.

    One that has yet to start cannot be surrendered, whatever its own column says.
    """
    own = np.where(book.duration_months < 0, 0.0, book.surrender_value)
    return np.where(np.isnan(own), values_today(book, basis, "surrender_value"), own)
