"""The ways of quoting one rate, and a force of interest that varies."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked, one_number
from valuation.arrays import Floats
from valuation.finance.numbers import Figures, evaluate, figures
from valuation.finance.quadrature import nodes_and_weights, refined, yearly_edges
from valuation.interest import FlatRate, InterestModel

Interest = float | InterestModel
"""An annual effective rate, or any interest model."""


class Rate(FlatRate):
    """A flat rate, made from any way of quoting it and read in any other. `Rate(i)` is annual effective."""

    def __repr__(self) -> str:
        return f"Rate({self.rate!r})"

    @classmethod
    def from_force(cls, force: float) -> Self:
        return cls(math.expm1(one_number(force, "force", most=700)))

    @classmethod
    def from_nominal(cls, rate: float, frequency: float) -> Self:
        """From i(p), convertible `frequency` times a year."""
        times = one_number(frequency, "frequency", above=0)
        return cls.from_force(times * math.log1p(one_number(rate, "rate", above=-times) / times))

    @classmethod
    def from_discount(cls, discount: float, frequency: float = 1) -> Self:
        """From d, or from d(p)."""
        times = one_number(frequency, "frequency", above=0)
        if one_number(discount, "discount") >= times:
            raise ValueError(f"discount is {discount:g}, and must be below {times:g}.")
        return cls.from_force(-times * math.log1p(-discount / times))

    @property
    def force(self) -> float:
        """δ = ln(1 + i)."""
        return math.log1p(self.rate)

    @property
    def discount_factor(self) -> float:
        """v = 1 / (1 + i)."""
        return 1 / (1 + self.rate)

    def nominal(self, frequency: ArrayLike) -> Figures:
        """i(p), convertible `frequency` times a year."""
        times = checked(frequency, "frequency", above=0)
        return figures(times * np.expm1(self.force / times))

    def discount(self, frequency: ArrayLike = 1) -> Figures:
        """d, or d(p)."""
        times = checked(frequency, "frequency", above=0)
        return figures(-times * np.expm1(-self.force / times))

    def simple_interest(self, capital: ArrayLike, years: ArrayLike) -> Figures:
        return figures(checked(capital, "capital") * self.rate * checked(years, "years", least=0))

    def compound_interest(self, capital: ArrayLike, years: ArrayLike) -> Figures:
        return figures(checked(capital, "capital") * np.expm1(self.force * checked(years, "years", least=0)))


class VaryingForce(InterestModel):
    """A known force of interest δ(t), as a function of the time in years. It may jump."""

    def __init__(self, force: Callable[[Any], ArrayLike]) -> None:
        if not callable(force):
            raise ValueError(
                f"force must be a function of time. For a constant, use Rate.from_force({force})."
            )
        self.force = force

    def __repr__(self) -> str:
        return f"VaryingForce({getattr(self.force, '__name__', self.force)})"

    @property
    def is_random(self) -> bool:
        return False

    def _forces(self, times: Floats) -> Floats:
        return evaluate(self.force, times, "The force of interest")

    def _discount_moment(self, times: Floats, order: float) -> Floats:
        edges = np.union1d(refined(self._forces, yearly_edges(0, times.max(initial=0))), times)
        nodes, weights = nodes_and_weights(edges)
        accumulated = np.append(0, np.cumsum((self._forces(nodes) * weights).sum(axis=1)))
        return np.exp(-order * accumulated[np.searchsorted(edges, times)])
