"""Parametric laws for the force of mortality."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked
from valuation.arrays import Floats
from valuation.mortality.table import MortalityTable

LAST_AGE = 130


class MortalityLaw(ABC):
    """A force of mortality, per year, as a formula of the exact age."""

    @abstractmethod
    def force(self, age: ArrayLike) -> Floats:
        """μ at each age."""

    @abstractmethod
    def integrated_force(self, age: ArrayLike, years: ArrayLike) -> Floats:
        """The integral of μ from `age` over `years`."""

    def table(self) -> MortalityTable:
        """The law's yearly rates from age 0, ending with a rate of 1 at age 130."""
        with np.errstate(over="ignore"):
            rates = -np.expm1(-self.integrated_force(np.arange(LAST_AGE + 1), 1))
        rates[-1] = 1
        return MortalityTable(rates, name=repr(self))


@dataclass(frozen=True)
class Makeham(MortalityLaw):
    """μ(x) = a + b·c^x."""

    a: float
    b: float
    c: float

    def __post_init__(self) -> None:
        checked(self.b, "b", above=0)
        checked(self.a, "a", least=0)
        checked(self.c, "c", above=0)

    def force(self, age: ArrayLike) -> Floats:
        return self.a + self.b * self.c ** np.asarray(age, dtype=float)

    def integrated_force(self, age: ArrayLike, years: ArrayLike) -> Floats:
        span, growth = np.asarray(years, dtype=float), np.log(self.c)
        growing = self.b * self.c ** np.asarray(age, dtype=float)
        return span * self.a + growing * (np.expm1(span * growth) / growth if growth else span)


class Gompertz(Makeham):
    """μ(x) = b·c^x."""

    def __init__(self, b: float, c: float) -> None:
        super().__init__(0.0, b, c)

    def __repr__(self) -> str:
        return f"Gompertz(b={self.b!r}, c={self.c!r})"


@dataclass(frozen=True)
class Weibull(MortalityLaw):
    """μ(x) = k·x^beta."""

    k: float
    beta: float

    def __post_init__(self) -> None:
        checked(self.k, "k", above=0)
        checked(self.beta, "beta", above=-1)

    def force(self, age: ArrayLike) -> Floats:
        return self.k * np.asarray(age, dtype=float) ** self.beta

    def integrated_force(self, age: ArrayLike, years: ArrayLike) -> Floats:
        start, power = np.asarray(age, dtype=float), self.beta + 1
        return self.k * ((start + np.asarray(years, dtype=float)) ** power - start**power) / power


@dataclass(frozen=True)
class Exponential(MortalityLaw):
    """μ(x) = mu."""

    mu: float

    def __post_init__(self) -> None:
        checked(self.mu, "mu", least=0)

    def force(self, age: ArrayLike) -> Floats:
        return np.full_like(age, self.mu, dtype=float)

    def integrated_force(self, age: ArrayLike, years: ArrayLike) -> Floats:
        return self.force(age) * np.asarray(years, dtype=float)
