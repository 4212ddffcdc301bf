"""One life, and two."""

import math
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked, checked_choice, one_number
from valuation.arrays import Floats
from valuation.calculator.contracts import Contract
from valuation.calculator.lifetimes import FirstDeath, LastDeath, LawLifetime, Lifetime, TableLifetime
from valuation.calculator.status import Status
from valuation.engine.basis import FractionalAges
from valuation.finance.numbers import ROUNDING, each, figures
from valuation.mortality import MortalityBasis, MortalityLaw, MortalityTable
from valuation.mortality.laws import LAST_AGE


class LifeTable(NamedTuple):
    """An entry for each year of age: l, d and q."""

    age: Floats
    survivors: Floats
    deaths: Floats
    rate: Floats

    def __repr__(self) -> str:
        rows = [f"{age:>6g}{n:>16,.4f}{d:>16,.4f}{q:>12.8f}" for age, n, d, q in zip(*self, strict=True)]
        return "\n".join([f"{'age':>6}{'survivors':>16}{'deaths':>16}{'rate':>12}", *rows])


class Life(Status):
    """A life that was selected at `age`, `duration` years ago. Both may be fractions, and arrays.

    A select table counts selection from the last birthday at `age`. `multiplier` scales the yearly rates,
    `age_shift` adds whole years to the age, and improvement needs `issue_year`, the year of selection.

    A law applies exactly, with no last age. With a `multiplier` or `fractional_ages` it becomes its yearly
    table, as in a run. A table's `fractional_ages` are "udd" by default.
    """

    def __init__(
        self,
        mortality: MortalityTable | MortalityBasis | MortalityLaw,
        age: ArrayLike,
        *,
        duration: ArrayLike = 0,
        select: bool = True,
        multiplier: float = 1.0,
        age_shift: int = 0,
        fractional_ages: FractionalAges | None = None,
        issue_year: int | None = None,
    ) -> None:
        self.age = figures(checked(age, "age", least=0))
        self.duration = figures(checked(duration, "duration", least=0))
        self.basis = _basis(mortality, select, one_number(multiplier, "multiplier", least=0), age_shift)
        self.fractional_ages: FractionalAges = fractional_ages or "udd"
        checked_choice(self.fractional_ages, "fractional_ages", get_args(FractionalAges))
        if issue_year is not None and one_number(issue_year, "issue_year", least=0) % 1:
            raise ValueError(f"issue_year is {issue_year:g}, and must be a whole number.")
        self.issue_year = None if issue_year is None else int(issue_year)
        is_exact = multiplier == 1 and fractional_ages is None
        self._law = mortality if isinstance(mortality, MortalityLaw) and is_exact else None
        super().__init__(each(cache(self._lifetime), self.age, self.duration))

    def __repr__(self) -> str:
        ages = f"ages of shape {self.shape}" if self.shape else f"aged {self.age + self.duration:g}"
        if not self.shape and self._law is None and self.basis.select and self.basis.table.select_period:
            ages += f", selected at {math.floor(self.age)}"
        changes = {"multiplier": (self.basis.multiplier, 1), "age_shift": (self.basis.age_shift, 0)}
        words = [f"{name} {value:g}" for name, (value, usual) in changes.items() if value != usual]
        return f"<Life {', '.join([f'{ages} on {self.basis.table.name}', *words])}>"

    def _lifetime(self, age: float, duration: float) -> Lifetime:
        table, shift = self.basis.table, self.basis.age_shift
        if self._law is not None:
            return LawLifetime(self._law, one_number(age + shift, "The shifted age", least=0) + duration)
        issue_age, now = math.floor(age + ROUNDING), math.floor(age + duration + ROUNDING)
        rates = self.basis.rates(issue_age, self.issue_year)[now - issue_age :]
        if len(rates) == 0 or np.isnan(rates[0]):
            raise ValueError(
                f"{table.name} has no rate at age {age + duration + shift:g}. Its ultimate rates are for ages "
                f"{table.first_age} to {table.last_age}."
            )
        rates = rates[: np.argmax(~(rates < 1)) + 1]
        constant_force = self.fractional_ages == "constant_force"
        return TableLifetime(rates, now + shift, max(age + duration - now, 0), constant_force, table.name)

    def life_table(self, radix: float = 100_000) -> LifeTable:
        """The columns for `radix` such lives, by year from now to the table's end, or to age 130 for a law."""
        if self.shape:
            raise ValueError(f"A life table starts at one age, and these have the shape {self.shape}.")
        now, limit = self.age + self.duration, self._lifetimes.item().limit
        years = np.arange(max(LAST_AGE + 1 - now, 1) if math.isinf(limit) else limit - ROUNDING)
        alive = one_number(radix, "radix", above=0) * self.survival(np.append(years, len(years)))
        reached = alive[:-1] > 0
        survivors, deaths = alive[:-1][reached], (alive[:-1] - alive[1:])[reached]
        return LifeTable(now + years[reached], survivors, deaths, deaths / survivors)

    def reversionary_annuity(self, after: "Life", term: ArrayLike | None = None, **options: Any) -> Contract:
        """An annuity to this life, paid only once the life `after` has died. `options` are `annuity`'s.

        The term and the dates of payment count from now, not from that death.
        """
        if "guarantee" in options:
            raise ValueError("A reversionary annuity takes no guarantee.")
        return self.annuity(term, **options) - JointLife(self, after).annuity(term, **options)


def _basis(mortality: object, select: bool, multiplier: float, age_shift: int) -> MortalityBasis:
    if one_number(age_shift, "age_shift") % 1:
        raise ValueError(f"age_shift is {age_shift:g}, and must be a whole number of years.")
    table = mortality.table() if isinstance(mortality, MortalityLaw) else mortality
    basis = MortalityBasis(table) if isinstance(table, MortalityTable) else table
    if not isinstance(basis, MortalityBasis):
        raise ValueError(
            f"Mortality is a table, a basis or a law, not {mortality!r}. "
            "Read a table with pipelines.readers.tables.load_table."
        )
    if not basis.closed or basis.until_age is not None:
        raise ValueError("A life needs a basis in which everyone dies: leave out closed and until_age.")
    return replace(
        basis,
        select=basis.select and select,
        multiplier=basis.multiplier * multiplier,
        age_shift=basis.age_shift + int(age_shift),
    )


class TwoLives(Status):
    """Two independent lives, each on its own table. The same `Life` given twice is two people alike."""

    _ends_at: ClassVar[type[FirstDeath | LastDeath]]

    def __init__(self, first: Life, second: Life) -> None:
        if not (isinstance(first, Life) and isinstance(second, Life)):
            raise ValueError(f"{type(self).__name__} takes two Life objects, not {first!r} and {second!r}.")
        self.first, self.second = first, second

        def pair(one: Lifetime, other: Lifetime) -> Lifetime:
            return self._ends_at(one, copy(other) if other is one else other)

        super().__init__(each(pair, first._lifetimes, second._lifetimes))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.first!r}, {self.second!r})"


class JointLife(TwoLives):
    """Lasts until the first of two deaths."""

    _ends_at = FirstDeath


class LastSurvivor(TwoLives):
    """Lasts until the second of two deaths."""

    _ends_at = LastDeath
