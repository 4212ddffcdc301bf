"""Models estimated from a history of annual effective rates, oldest first, `step_years` apart."""

import math

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.interest.arima import Arima
from valuation.interest.gaussian import NormalForce
from valuation.interest.model import forces_of
from valuation.interest.short_rate import OrnsteinUhlenbeck


def fit_normal(rates: ArrayLike, step_years: float = 1.0) -> NormalForce:
    """White noise, from the sample mean and variance. Each rate is taken as earned over its step."""
    forces = _history(rates, step_years)
    _require(len(forces), 2, "rates")
    return NormalForce(forces.mean(), forces.std(ddof=1) * math.sqrt(step_years))


def fit_ar1(rates: ArrayLike, step_years: float = 1.0) -> Arima:
    """AR(1) by least squares. Shorter steps are first averaged into years, counting back from the latest."""
    forces = _history(rates, step_years)
    steps = round(1 / step_years)
    if not math.isclose(steps * step_years, 1, rel_tol=0.01):
        raise ValueError(
            f"AR(1) steps by years, which rates {step_years:g} years apart don't make up. "
            "Fit ornstein_uhlenbeck instead."
        )
    yearly = forces[len(forces) % steps :].reshape(-1, steps).mean(axis=1)
    _require(len(yearly), 4, "whole years of rates")
    mean, slope, sigma = _regress_on_previous(yearly)
    return Arima(mean, sigma, ar=[slope], history=yearly[-1:])


def fit_ornstein_uhlenbeck(rates: ArrayLike, step_years: float = 1.0) -> OrnsteinUhlenbeck:
    """Least squares on the exact transition. Each rate is taken as the short rate at its date."""
    forces = _history(rates, step_years)
    _require(len(forces), 4, "rates")
    mean, slope, residual = _regress_on_previous(forces)
    if slope <= 0:
        raise ValueError(
            f"Each rate's slope on the one before is {slope:.3g}, and Ornstein-Uhlenbeck needs it above 0. "
            "Fit normal or ar1 instead."
        )
    reversion = -math.log(slope) / step_years
    return OrnsteinUhlenbeck(
        mean, forces[-1], reversion, residual * math.sqrt(2 * reversion / (1 - slope**2))
    )


def _history(rates: ArrayLike, step_years: float) -> Floats:
    if not 0 < step_years < math.inf:
        raise ValueError(f"The step between rates must be above 0 years, not {step_years:g}.")
    return forces_of(rates, "rates")


def _require(count: int, least: int, what: str) -> None:
    if count < least:
        raise ValueError(f"The fit needs at least {least} {what}, and the history has {count}.")


def _regress_on_previous(forces: Floats) -> tuple[float, float, float]:
    """The long-run mean, the slope on the previous force, and the residuals' standard deviation."""
    before, after = forces[:-1], forces[1:]
    if np.ptp(before) == 0:
        raise ValueError("The rates don't vary, so they say nothing of mean reversion. Use a flat rate.")
    slope, intercept = np.polyfit(before, after, 1)
    if abs(slope) >= 1 - 1e-9:
        raise ValueError(
            f"The history doesn't revert to a mean: each rate's slope on the one before is {slope:.4g}. "
            "Use a longer history, or fit normal."
        )
    residuals = after - intercept - slope * before
    return intercept / (1 - slope), slope, math.sqrt(residuals @ residuals / (len(after) - 2))
