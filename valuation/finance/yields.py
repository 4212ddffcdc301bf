"""Every root of the equation of value."""

from itertools import pairwise

import numpy as np

from valuation.arrays import Floats

_ROUNDING = 1e-14


class NoUniqueYieldError(ValueError):
    """The equation of value has no root above −100%, or several. `yields` holds those that it has."""

    def __init__(self, message: str, yields: tuple[float, ...] = ()) -> None:
        super().__init__(message)
        self.yields = yields


def all_yields(times: Floats, amounts: Floats) -> tuple[float, ...]:
    """The annual effective rates at which flows, none 0, at increasing times have no value. Lowest first.

    Multiply the value by exp(δ·τ), for a τ at a change of sign, and differentiate in δ: the result is the
    value of flows with one change fewer, and its roots separate the first's (Rolle). So no root is missed.
    """
    changes = np.flatnonzero(np.diff(np.sign(amounts)))
    pivots = (times[changes] + times[changes + 1]) / 2
    levels = [(np.sign(amounts), np.log(np.abs(amounts)))]
    for pivot in pivots[:-1]:
        signs, sizes = levels[-1]
        levels.append((signs * np.sign(pivot - times), sizes + np.log(np.abs(pivot - times))))
    forces: list[float] = []
    for signs, sizes in reversed(levels[: len(pivots)]):
        forces = _roots_between(forces, times, signs, sizes)
    with np.errstate(over="ignore"):
        return tuple(np.expm1(forces).tolist())


def _roots_between(turns: list[float], times: Floats, signs: Floats, log_sizes: Floats) -> list[float]:
    from scipy.optimize import brentq

    def value(force: float) -> float:
        """As a share of the flows' gross value, which can't overflow."""
        exponents = log_sizes - force * times
        sizes = np.exp(exponents - exponents.max())
        return float(signs @ sizes / sizes.sum())

    def beyond(start: float, step: float, sign: float) -> float:
        while value(start + step) * sign < 0.5:
            step *= 2
        return start + step

    inner = turns or [0.0]
    points = [beyond(inner[0], -1, signs[-1]), *inner, beyond(inner[-1], 1, signs[0])]
    values = [0.0 if abs(found := value(point)) < _ROUNDING else found for point in points]
    roots = [point for point, found in zip(points, values, strict=True) if found == 0]
    for (low, high), (at_low, at_high) in zip(pairwise(points), pairwise(values), strict=True):
        if at_low * at_high < 0:
            roots.append(brentq(value, low, high, xtol=1e-16, maxiter=500))
    return sorted(roots)
