"""Interest that is known in advance."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats, Integers
from valuation.interest.model import InterestModel, checked_non_negative, forces_of


class Curve(InterestModel):
    """A force of interest that changes only at `starts` (years, the first 0). The last one goes on."""

    def __init__(self, starts: Floats, forces: Floats) -> None:
        self._starts = starts
        self._forces = forces
        self._accumulated = np.concatenate([[0], np.cumsum(np.diff(starts) * forces[:-1])])

    @property
    def is_random(self) -> bool:
        return False

    def forward_force(self, times: Floats) -> Floats:
        """The force of interest just after each time."""
        return self._forces[self._piece(times)]

    def accumulated_force(self, times: Floats) -> Floats:
        """−ln v(t)."""
        piece = self._piece(times)
        return self._accumulated[piece] + self._forces[piece] * (times - self._starts[piece])

    def _piece(self, times: Floats) -> Integers:
        return np.searchsorted(self._starts, times, side="right") - 1

    def _discount_moment(self, times: Floats, order: float) -> Floats:
        return np.exp(-order * self.accumulated_force(times))


class FlatRate(Curve):
    """One annual effective rate for ever."""

    def __init__(self, rate: float) -> None:
        self.rate = float(rate)
        super().__init__(np.zeros(1), forces_of(rate, "rate"))

    def __repr__(self) -> str:
        return f"FlatRate({self.rate!r})"


class YearlyRates(Curve):
    """An annual effective rate for each future year. The last one repeats."""

    def __init__(self, rates: ArrayLike) -> None:
        forces = forces_of(rates, "rates")
        self.rates: Floats = np.array(rates, dtype=float, ndmin=1)
        super().__init__(np.arange(len(forces), dtype=float), forces)


class SpotCurve(Curve):
    """Annual effective spot rates by term in years.

    The discount factor is log-linear between terms, from 1 at term 0, and the last forward rate goes on.
    """

    def __init__(self, terms: ArrayLike, rates: ArrayLike) -> None:
        years, forces = checked_non_negative(terms, "terms"), forces_of(rates, "rates")
        if len(years) != len(forces):
            raise ValueError(f"There are {len(years)} terms and {len(forces)} rates: give one rate a term.")
        distinct, first, repeats = np.unique(years, return_index=True, return_counts=True)
        if repeats.max() > 1:
            raise ValueError(f"The term {distinct[repeats.argmax()]:g} is given more than once.")
        if not years.any():
            raise ValueError("A curve needs a term above 0.")
        kept = first[distinct > 0]
        self.terms: Floats = years[kept]
        self.rates: Floats = np.array(rates, dtype=float, ndmin=1)[kept]
        forwards = np.diff(self.terms * forces[kept], prepend=0) / np.diff(self.terms, prepend=0)
        super().__init__(np.concatenate([[0], self.terms[:-1]]), forwards)


def as_interest(interest: float | InterestModel) -> InterestModel:
    """A model as it is, or a number as a flat annual effective rate."""
    if isinstance(interest, InterestModel):
        return interest
    if isinstance(interest, Real) and not isinstance(interest, bool):
        return FlatRate(float(interest))
    raise ValueError(f"Interest is a rate, such as 0.04, or an interest model, not {interest!r}.")
