"""What every distribution of a loss answers."""

from abc import ABC, abstractmethod

from numpy.typing import ArrayLike

from valuation.arrays import Floats


class Distribution(ABC):
    """The law of a loss X. A figure that the method doesn't define is None.

    The `_error` members are standard errors of simulation, and None for a figure that wasn't simulated.
    """

    mean: float
    mean_error: float | None = None

    @abstractmethod
    def cdf(self, x: ArrayLike) -> Floats:
        """P(X ≤ x), in the shape of `x`."""

    @abstractmethod
    def quantile(self, level: float) -> float:
        """The least x with P(X ≤ x) ≥ level."""

    @abstractmethod
    def stop_loss(self, retention: float) -> float | None:
        """E[max(X − retention, 0)]."""

    def tvar(self, level: float) -> float | None:
        """The average of the quantiles above `level`."""
        quantile = self.quantile(level)
        excess = self.stop_loss(quantile)
        return None if excess is None else quantile + excess / (1 - level)

    def quantile_error(self, level: float) -> float | None:
        return None

    def stop_loss_error(self, retention: float) -> float | None:
        return None

    def tvar_error(self, level: float) -> float | None:
        error = self.stop_loss_error(self.quantile(level))
        return None if error is None or self.quantile_error(level) is None else error / (1 - level)


def check_level(level: float) -> float:
    if not 0 < level < 1:
        hint = f" Did you mean {level / 100:g}?" if 1 < level < 100 else ""
        raise ValueError(f"{level:g} is not a level: a level lies strictly between 0 and 1.{hint}")
    return level
