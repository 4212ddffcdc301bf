"""A law whose standard errors cover the shortcuts taken in finding it, as well as any simulation."""

import math
from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.distribution.empirical import Empirical
from valuation.distribution.interface import Distribution


class Approximation(Distribution):
    """`law`, with three more sources of error. They are taken as independent.

    `rough` are the same law by coarser means, and on other weightings of any sample. A loss may also be misplaced
    by `blur`, and by `share` of its distance from the mean.
    """

    def __init__(
        self, law: Empirical, rough: Sequence[Empirical] = (), blur: float = 0.0, share: float = 0.0
    ) -> None:
        self.law, self.rough, self.blur, self.share = law, rough, blur, share
        self.mean, self.mean_error = law.mean, law.mean_error or 0.0
        self._least_distance = (
            math.sqrt(law.probabilities @ (law.values - law.mean) ** 2) / 2 if share else 0.0
        )

    def cdf(self, x: ArrayLike) -> Floats:
        return self.law.cdf(x)

    def quantile(self, level: float) -> float:
        return self.law.quantile(level)

    def stop_loss(self, retention: float) -> float:
        return self.law.stop_loss(retention)

    def quantile_error(self, level: float) -> float | None:
        return self._with_simulation(self.law.quantile_error(level), self.shortcut_error(level))

    def tvar_error(self, level: float) -> float | None:
        shortcuts = self._shortcuts(lambda law: law.tvar(level) or 0.0, self.tvar(level) or 0.0)
        return self._with_simulation(self.law.tvar_error(level), shortcuts)

    def stop_loss_error(self, retention: float) -> float | None:
        beyond = 1 - float(self.cdf(retention))
        typical = retention + self.stop_loss(retention) / beyond if beyond > 0 else retention
        shortcuts = self._shortcuts(lambda law: law.stop_loss(retention), typical, beyond)
        return self._with_simulation(self.law.stop_loss_error(retention), shortcuts)

    def shortcut_error(self, level: float) -> float:
        """The part of a quantile's error that more simulations would not remove."""
        return self._shortcuts(lambda law: law.quantile(level), self.quantile(level))

    def _shortcuts(self, figure: Callable[[Empirical], float], loss: float, chance: float = 1.0) -> float:
        """The error in a figure that rests, with this chance, on losses near `loss`."""
        own = figure(self.law)
        spread = math.hypot(*(figure(law) - own for law in self.rough)) / math.sqrt(len(self.rough) or 1)
        distance = max(abs(loss - self.mean), self._least_distance)
        return math.hypot(spread, chance * self.blur, chance * self.share * distance)

    def _with_simulation(self, simulation: float | None, shortcuts: float) -> float | None:
        if not self.law.is_simulated:
            return shortcuts
        return None if simulation is None else math.hypot(simulation, shortcuts)
