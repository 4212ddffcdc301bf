"""A yearly force of interest that follows an ARIMA process."""

import math

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.interest.gaussian import GaussianModel
from valuation.interest.model import accumulate_yearly, checked_non_negative, checked_numbers


class Arima(GaussianModel):
    """The force of each year, constant within it. With w the force after `d` differences,

        w[k] − mean = Σ ar[i]·(w[k−1−i] − mean) + shock[k] + Σ ma[j]·shock[k−1−j],

    and the shocks are independent normals of standard deviation `sigma`. `history` holds past yearly
    forces, the latest last. Past shocks are 0, and w is at `mean` where the history doesn't reach.
    """

    def __init__(
        self,
        mean: float,
        sigma: float,
        ar: ArrayLike = (),
        ma: ArrayLike = (),
        d: int = 0,
        history: ArrayLike = (),
    ) -> None:
        self.mean = checked_numbers(mean, "mean").item()
        self.sigma = checked_non_negative(sigma, "sigma").item()
        self.ar = checked_numbers(ar, "ar", allow_empty=True)
        self.ma = checked_numbers(ma, "ma", allow_empty=True)
        self.history = checked_numbers(history, "history", allow_empty=True)
        if d < 0 or d != int(d):
            raise ValueError(f"d is a number of differences, 0 or more, not {d}.")
        self.d = int(d)
        if len(self.history) < d:
            raise ValueError(f"With d = {d}, history must hold at least the last {d} yearly force(s).")

    @property
    def is_random(self) -> bool:
        return self.sigma > 0

    @property
    def is_explosive(self) -> bool:
        """Whether the `ar` terms make a shock grow geometrically."""
        return bool(np.abs(np.roots([1, *-self.ar])).max(initial=0) > 1 + 1e-6)

    def accumulated_mean(self, times: Floats) -> Floats:
        past = np.diff(self.history, self.d) - self.mean
        forces = self.mean + self._autoregress(np.zeros(_years(times)), past)
        for differences in reversed(range(self.d)):
            forces = np.diff(self.history, differences)[-1] + np.cumsum(forces)
        return accumulate_yearly(forces, times)

    def accumulated_variance(self, times: Floats) -> Floats:
        return (self._loadings(times) ** 2).sum(axis=0)

    def accumulated_covariance(self, times: Floats) -> Floats:
        loadings = self._loadings(times)
        return loadings.T @ loadings

    def _deviations(self, times: Floats, paths: int, rng: np.random.Generator) -> Floats:
        loadings = self._loadings(times)
        return rng.standard_normal((paths, len(loadings))) @ loadings

    def _loadings(self, times: Floats) -> Floats:
        """What a standard shock in each year adds to y(t): (years, len(times))."""
        years = _years(times)
        impulse = np.concatenate([[1], self.ma, np.zeros(years)])[:years]
        response = self._autoregress(self.sigma * impulse, np.zeros(0))
        for _ in range(self.d):
            response = np.cumsum(response)
        lag = np.arange(years) - np.arange(years)[:, None]
        return accumulate_yearly(np.where(lag >= 0, response[lag], 0), times)

    def _autoregress(self, inputs: Floats, past: Floats) -> Floats:
        """x[k] = inputs[k] + Σ ar[i]·x[k−1−i], going on from `past`."""
        order = len(self.ar)
        series = np.concatenate([np.zeros(order), past, inputs])
        first = len(series) - len(inputs)
        for k in range(first, len(series)):
            series[k] += series[k - order : k] @ self.ar[::-1]
        return series[first:]


def _years(times: Floats) -> int:
    return math.ceil(times.max(initial=1))
