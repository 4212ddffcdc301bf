"""The law of one future lifetime T, in years from now: of a life, or until the first or last of two deaths."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.finance.numbers import ROUNDING
from valuation.mortality import MortalityLaw


class Lifetime(ABC):
    """Lifetimes compare by identity: one object is one person, however many contracts it is in."""

    @property
    @abstractmethod
    def limit(self) -> float:
        """The time by which death is certain; infinity under a law."""

    @abstractmethod
    def survival(self, times: Floats) -> Floats:
        """P(T ≥ t)."""

    @abstractmethod
    def force(self, times: Floats) -> Floats:
        """The force of mortality just after each time."""

    @abstractmethod
    def after(self, years: float) -> "Lifetime":
        """The lifetime that remains then, if every life is still alive."""

    def density(self, times: Floats) -> Floats:
        """Leaves out a death that is certain at one instant, as under a constant force with a rate of 1."""
        alive, force = self.survival(times), self.force(times)
        return alive * np.where(np.isfinite(force), force, 0)

    def birthdays(self, until: float) -> Floats:
        """The times at which the force may jump."""
        return np.empty(0)

    @property
    def lives(self) -> tuple["Lifetime", ...]:
        return (self,)

    def pick(self, deaths: dict["Lifetime", Integers]) -> Integers:
        """Which of its lives' `deaths` ends it."""
        return deaths[self]


@dataclass(frozen=True, eq=False)
class LawLifetime(Lifetime):
    law: MortalityLaw
    age: float

    @property
    def limit(self) -> float:
        return math.inf

    def survival(self, times: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(-self.law.integrated_force(self.age, times))

    def force(self, times: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            return self.law.force(self.age + times)

    def after(self, years: float) -> Lifetime:
        return replace(self, age=self.age + years)


@dataclass(frozen=True, eq=False)
class TableLifetime(Lifetime):
    """`rates` are for each year from the whole `age`, of whose first year the share `elapsed` has gone.

    They end at a rate of 1, or at the first that the table lacks.
    """

    rates: Floats
    age: int
    elapsed: float
    constant_force: bool
    name: str

    @property
    def limit(self) -> float:
        return len(self.rates) - self.elapsed

    def _locate(self, times: Floats) -> tuple[Integers, Floats]:
        """Each time's year and the share of it that has gone; the last year's end for any later time."""
        position = self.elapsed + times
        year = np.minimum(position + ROUNDING, len(self.rates) - 1).astype(np.int64)
        share = position - year
        return year, np.where(share < ROUNDING, 0, np.where(share > 1 - ROUNDING, 1, share))

    def _surviving(self, rates: Floats, first: Floats, last: Floats) -> Floats:
        """Between two shares of a year."""
        if self.constant_force:
            return np.where(last > first, (1 - rates) ** np.maximum(last - first, 0), 1)
        return np.where(last > first, (1 - rates * last) / (1 - rates * first), 1)

    def _known(self, values: Floats) -> Floats:
        if np.isnan(values).any():
            raise ValueError(
                f"{self.name} has no rate at age {self.age + len(self.rates) - 1}. "
                "End the term before that age, or complete the table."
            )
        return values

    def survival(self, times: Floats) -> Floats:
        year, share = self._locate(times)
        firsts = np.zeros(len(self.rates))
        firsts[0] = self.elapsed
        at_start = np.append(1, np.cumprod(self._surviving(self.rates, firsts, np.ones(1))))
        return self._known(at_start[year] * self._surviving(self.rates[year], firsts[year], share))

    def force(self, times: Floats) -> Floats:
        year, share = self._locate(times)
        rates = self._known(self.rates[year])
        with np.errstate(divide="ignore"):
            return -np.log1p(-rates) if self.constant_force else rates / (1 - rates * share)

    def birthdays(self, until: float) -> Floats:
        return np.arange(1 - self.elapsed, min(until, self.limit + 0.5))

    def after(self, years: float) -> Lifetime:
        if years >= self.limit - ROUNDING:
            self._known(self.rates)
            raise ValueError(
                f"The age {self.age + self.elapsed + years:g} is beyond {self.name}, in which nobody reaches "
                f"{self.age + len(self.rates)}."
            )
        year, share = self._locate(np.array(years))
        return replace(self, rates=self.rates[year:], age=self.age + int(year), elapsed=float(share))


@dataclass(frozen=True, eq=False)
class _OfTwo(Lifetime):
    """The two lives are independent."""

    first: Lifetime
    second: Lifetime

    def after(self, years: float) -> Lifetime:
        return type(self)(self.first.after(years), self.second.after(years))

    def birthdays(self, until: float) -> Floats:
        return np.append(self.first.birthdays(until), self.second.birthdays(until))

    @property
    def lives(self) -> tuple[Lifetime, ...]:
        return self.first, self.second


class FirstDeath(_OfTwo):
    @property
    def limit(self) -> float:
        return min(self.first.limit, self.second.limit)

    def survival(self, times: Floats) -> Floats:
        return self.first.survival(times) * self.second.survival(times)

    def force(self, times: Floats) -> Floats:
        return self.first.force(times) + self.second.force(times)

    def pick(self, deaths: dict[Lifetime, Integers]) -> Integers:
        return np.minimum(deaths[self.first], deaths[self.second])


class LastDeath(_OfTwo):
    @property
    def limit(self) -> float:
        return max(self.first.limit, self.second.limit)

    def survival(self, times: Floats) -> Floats:
        first, second = self.first.survival(times), self.second.survival(times)
        return first + second - first * second

    def density(self, times: Floats) -> Floats:
        first_dead, second_dead = 1 - self.first.survival(times), 1 - self.second.survival(times)
        return self.first.density(times) * second_dead + self.second.density(times) * first_dead

    def force(self, times: Floats) -> Floats:
        alive = self.survival(times)
        return np.divide(self.density(times), alive, out=np.full(alive.shape, np.inf), where=alive > 0)

    def pick(self, deaths: dict[Lifetime, Integers]) -> Integers:
        return np.maximum(deaths[self.first], deaths[self.second])
