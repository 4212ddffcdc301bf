"""Mean-reverting short rates: Ornstein-Uhlenbeck (Vasicek) and Hull-White."""

import math
from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.compiled import kernel
from valuation.interest.curves import Curve, as_interest
from valuation.interest.gaussian import GaussianModel
from valuation.interest.model import (
    InterestModel,
    checked_non_negative,
    checked_numbers,
    checked_times,
    finite,
)

_SERIES_BELOW = 0.5
_VARIANCE_SERIES = [(-1) ** (k + 1) * (2 ** (k - 1) - 2) / math.factorial(k) for k in range(22, 2, -1)]


def _decayed(speed: float, times: Floats) -> Floats:
    """∫ exp(−speed·u) du from 0 to each time."""
    x = speed * times
    return times * np.divide(-np.expm1(-x), x, out=np.ones_like(x), where=x > 0)


def _decayed_squared(speed: float, times: Floats) -> Floats:
    """∫ _decayed(u)² du from 0 to each time. The closed form cancels where speed·time is small."""
    x = speed * times
    small, large = np.minimum(x, _SERIES_BELOW), np.maximum(x, _SERIES_BELOW)
    closed = (large + 2 * np.expm1(-large) - np.expm1(-2 * large) / 2) / large**3
    return times**3 * np.where(x < _SERIES_BELOW, np.polyval(_VARIANCE_SERIES, small), closed)


def _decayed_summed(speed: float, times: Floats) -> Floats:
    """∫ _decayed(u) du from 0 to each time, in a form that does not cancel."""
    return _decayed(speed, times) ** 2 / 2 + speed * _decayed_squared(speed, times)


class ShortRateModel(GaussianModel):
    """A force of interest that is its expected path plus x, where dx = −mean_reversion·x dt + sigma·dW."""

    def __init__(self, mean_reversion: float, sigma: float) -> None:
        self.mean_reversion = checked_non_negative(mean_reversion, "mean_reversion").item()
        self.sigma = checked_non_negative(sigma, "sigma").item()

    @property
    def is_random(self) -> bool:
        return self.sigma > 0

    @abstractmethod
    def expected_force(self, times: Floats) -> Floats:
        """E[δ(t)]."""

    def bond_price(self, time: ArrayLike, maturity: ArrayLike, force: ArrayLike) -> Floats:
        """P(t, T): the price at `time` of 1 paid at `maturity`, if the force of interest then is `force`.

        The three arguments broadcast.
        """
        shape = np.broadcast_shapes(np.shape(time), np.shape(maturity), np.shape(force))
        start, end = (checked_times(np.broadcast_to(each, shape)) for each in (time, maturity))
        if (end < start).any():
            raise ValueError("A bond's maturity can't be before the time at which it is priced.")
        forces = checked_numbers(np.broadcast_to(force, shape).ravel(), "force", allow_empty=True)
        mean = self.accumulated_mean(end) - self.accumulated_mean(start)
        mean += (forces - self.expected_force(start)) * _decayed(self.mean_reversion, end - start)
        return finite(lambda: np.exp(self.accumulated_variance(end - start) / 2 - mean), end).reshape(shape)

    def accumulated_variance(self, times: Floats) -> Floats:
        return self.sigma**2 * _decayed_squared(self.mean_reversion, times)

    def accumulated_covariance(self, times: Floats) -> Floats:
        # After s, y goes on gathering the deviation x(s) as it dies away.
        gaps = times - times[:, None]
        from_row = self._covariance_with_force(times)[:, None] * _decayed(self.mean_reversion, np.abs(gaps))
        from_row += self.accumulated_variance(times)[:, None]
        return np.where(gaps >= 0, from_row, from_row.T)

    def _covariance_with_force(self, times: Floats) -> Floats:
        """Cov(y(t), δ(t))."""
        return (self.sigma * _decayed(self.mean_reversion, times)) ** 2 / 2

    def covariance_with_driver(self, times: Floats) -> Floats:
        """Cov(y(s), W(t)), with a row for each s and a column for each t. `times` are evenly spaced from 0."""
        summed, steps = self.sigma * _decayed_summed(self.mean_reversion, times), np.arange(len(times))
        return summed[:, None] - summed[np.maximum(steps[:, None] - steps, 0)]

    def deviations_driven_by(self, shocks: Floats, others: Floats, step: float) -> Floats:
        """y(t) − E[y(t)] at the end of each step of `step` years, exactly, for a given path of W.

        `shocks` are W's increments as standard normals, shaped (step, path). `others` are as many independent
        standard normals, for what W does within each step.
        """
        speed, length = self.mean_reversion, np.array([step])
        gathered, squared = _decayed(speed, length).item(), _decayed_squared(speed, length).item()
        with_shock = _decayed_summed(speed, length).item() / math.sqrt(step)
        gains = self.sigma * (with_shock * shocks + math.sqrt(max(squared - with_shock**2, 0)) * others)
        x = np.zeros(shocks.shape[1])
        for gain, shock in zip(gains, self.sigma * math.sqrt(step) * shocks, strict=True):
            gain += gathered * x
            x += shock - speed * gain
        return np.cumsum(gains, axis=0)

    def _deviations(self, times: Floats, paths: int, rng: np.random.Generator) -> Floats:
        steps = np.diff(times, prepend=0)
        normals = rng.standard_normal((paths, len(times)))
        decay, gathered = np.exp(-self.mean_reversion * steps), _decayed(self.mean_reversion, steps)
        x_noise = self.sigma**2 * _decayed(2 * self.mean_reversion, steps)
        noise = self.accumulated_variance(steps), self._covariance_with_force(steps), x_noise
        _filter_paths(normals, decay, gathered, *noise, *np.zeros((2, len(steps))))
        return normals


@kernel
def _filter_paths(
    normals: Floats,
    decay: Floats,
    gathered: Floats,
    y_noise: Floats,
    joint_noise: Floats,
    x_noise: Floats,
    spread: Floats,
    gain: Floats,
) -> None:
    """Turn standard normals into deviations of y, in place. `spread` and `gain` come as zeros.

    Over a step, y gains `gathered`·x and x shrinks by `decay`, each with noise of the given (co)variance.
    A Kalman filter carries the law of x given the y so far, so one normal a step is exact.
    """
    paths, steps = normals.shape
    x_variance = 0.0
    for k in range(steps):
        spread[k] = math.sqrt(gathered[k] * gathered[k] * x_variance + y_noise[k])
        if spread[k] > 0:
            gain[k] = (decay[k] * gathered[k] * x_variance + joint_noise[k]) / spread[k]
        x_variance = max(decay[k] * decay[k] * x_variance + x_noise[k] - gain[k] * gain[k], 0.0)
    for path in range(paths):
        y = x = 0.0
        for k in range(steps):
            y += gathered[k] * x + spread[k] * normals[path, k]
            x = decay[k] * x + gain[k] * normals[path, k]
            normals[path, k] = y


class OrnsteinUhlenbeck(ShortRateModel):
    """dδ = −mean_reversion·(δ − mean) dt + sigma·dW, from δ(0) = `initial`. Both are forces of interest."""

    def __init__(self, mean: float, initial: float, mean_reversion: float, sigma: float) -> None:
        super().__init__(mean_reversion, sigma)
        self.mean = checked_numbers(mean, "mean").item()
        self.initial = checked_numbers(initial, "initial").item()

    def expected_force(self, times: Floats) -> Floats:
        return self.mean + (self.initial - self.mean) * np.exp(-self.mean_reversion * times)

    def accumulated_mean(self, times: Floats) -> Floats:
        return self.mean * times + (self.initial - self.mean) * _decayed(self.mean_reversion, times)


class HullWhite(ShortRateModel):
    """The short rate whose expected discount factors are those of `curve`, or of a flat annual rate."""

    def __init__(self, curve: float | InterestModel, mean_reversion: float, sigma: float) -> None:
        super().__init__(mean_reversion, sigma)
        fitted = as_interest(curve)
        if not isinstance(fitted, Curve):
            raise ValueError("Hull-White is fitted to a rate, a SpotCurve or YearlyRates.")
        self.curve = fitted

    def expected_force(self, times: Floats) -> Floats:
        return self.curve.forward_force(times) + self._covariance_with_force(times)

    def accumulated_mean(self, times: Floats) -> Floats:
        return self.curve.accumulated_force(times) + self.accumulated_variance(times) / 2
