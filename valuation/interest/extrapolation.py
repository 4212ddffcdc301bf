"""The regulators' two ways from the market's quotes to an ultimate forward rate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats
from valuation.interest.curves import SpotCurve
from valuation.interest.model import checked_numbers, checked_weights, forces_of
from valuation.interest.quotes import SAME_TERM, Quotes
from valuation.limits import MONTHS

_MILLIONTHS = range(50_000, 1_000_001, 10_000)
"""The values of alpha that are tried, before the step that first converges is bisected."""
_CONVERGED = 1e-4
_LEAST_ALPHA = 0.001


class Extrapolated(NamedTuple):
    curve: SpotCurve
    market_ends: float
    alpha: float | None = None
    last_liquid_forward_rate: float | None = None
    """Continuously compounded."""


def with_terms(grid: Floats, terms: Floats) -> Floats:
    """The `grid`, and those of `terms` that are not on it, in order."""
    return np.union1d(grid, terms[np.abs(terms[:, None] - grid).min(axis=1, initial=1) > SAME_TERM])


def every_month(terms: Floats) -> Floats:
    """In years, as far as any projection goes, with `terms` among them."""
    return with_terms(np.arange(1, MONTHS + 1) / 12, terms)


def _check(ultimate_forward_rate: float, alpha: float | None, **terms: float | None) -> None:
    forces_of(ultimate_forward_rate, "ultimate_forward_rate")
    if alpha is not None and not _LEAST_ALPHA <= alpha < np.inf:
        raise ValueError(f"alpha is {alpha:g}, and must be at least {_LEAST_ALPHA}.")
    for name, term in terms.items():
        if term is not None and not 0 < checked_numbers(term, name).item() <= MONTHS / 12:
            raise ValueError(f"{name} is {term:g}. It is a term in years, above 0 and up to {MONTHS // 12}.")


@dataclass(frozen=True)
class SmithWilson:
    """Quotes past `last_liquid_point` are left out.

    Without `alpha`, it is the least from 0.05, to six decimals, that brings the forward rate within a basis point
    of the ultimate at `convergence_point`. That defaults to 40 years past the last liquid point, and at least 60.
    """

    ultimate_forward_rate: float
    last_liquid_point: float
    convergence_point: float | None = None
    alpha: float | None = None

    def __post_init__(self) -> None:
        liquid, converges = self.last_liquid_point, self.convergence_point
        _check(self.ultimate_forward_rate, self.alpha, last_liquid_point=liquid, convergence_point=converges)
        if converges is not None and converges <= liquid:
            raise ValueError(
                f"convergence_point is {converges:g}, and no alpha converges by then: it must lie past "
                f"last_liquid_point, {liquid:g}. Both count from the valuation date."
            )

    def extrapolate(self, quotes: Quotes, volatility_adjustment: float = 0.0) -> Extrapolated:
        """The adjustment goes on the fitted spot rates of the liquid years, which are then fitted again."""
        liquid = quotes.up_to(self.last_liquid_point)
        if not len(liquid.terms):
            raise ValueError(
                f"last_liquid_point is {self.last_liquid_point:g}, before the first quote, at {quotes.terms[0]:g}."
            )
        fit = self._fit(liquid)
        if volatility_adjustment:
            terms = with_terms(np.arange(1, self.last_liquid_point + SAME_TERM), liquid.terms)
            fit = self._fit(Quotes(terms, fit.spot_rates(terms) + volatility_adjustment))
        terms = every_month(liquid.terms)
        return Extrapolated(SpotCurve(terms, fit.spot_rates(terms)), float(liquid.terms[-1]), fit.alpha)

    def _fit(self, quotes: Quotes) -> "_WilsonFit":
        force = float(np.log1p(self.ultimate_forward_rate))
        payments = [quotes.payments(index) for index in range(len(quotes.terms))]
        dates = np.unique(np.concatenate([times for times, _ in payments]).round(9))
        values = np.zeros((len(payments), len(dates)))
        for row, (times, amounts) in zip(values, payments, strict=True):
            row[np.searchsorted(dates, times.round(9))] = amounts * np.exp(-force * times)

        def fitted(alpha: float) -> _WilsonFit:
            system = values @ _wilson(dates, dates, alpha) @ values.T
            weights = np.linalg.solve(system, 1 - values.sum(axis=1)) @ values
            return _WilsonFit(force, alpha, dates, weights)

        if self.alpha is not None:
            return fitted(self.alpha)
        point = self.convergence_point or max(self.last_liquid_point + 40, 60)

        def converges(millionths: int) -> bool:
            return fitted(millionths / 1e6).gap(point) <= _CONVERGED

        high = next(filter(converges, _MILLIONTHS), None)
        if high is None:
            fitted(1.0).spot_rates(dates)  # quotes that admit no curve are the likelier cause
            raise ValueError(
                f"alpha never converges: none from 0.05 to 1 brings the forward rate at {point:g} years within a "
                "basis point of ultimate_forward_rate. Check the last quotes, move convergence_point out, "
                "or give alpha."
            )
        low = max(high - _MILLIONTHS.step, _MILLIONTHS.start - 1)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if converges(middle) else (middle, high)
        return fitted(high / 1e6)


def _wilson(times: Floats, dates: Floats, alpha: float) -> Floats:
    """α·min − exp(−α·max)·sinh(α·min), in a form that can't overflow: (time, date)."""
    least, apart = alpha * np.minimum.outer(times, dates), alpha * np.abs(np.subtract.outer(times, dates))
    return least + np.exp(-apart) * np.expm1(-2 * least) / 2


class _WilsonFit(NamedTuple):
    force: float
    alpha: float
    dates: Floats
    weights: Floats

    def _relative_discount(self, times: Floats) -> Floats:
        """Over that at the ultimate forward rate."""
        return 1 + _wilson(times, self.dates, self.alpha) @ self.weights

    def spot_rates(self, times: Floats) -> Floats:
        relative = self._relative_discount(times)
        for time in times[~(relative > 0)][:1]:
            raise ValueError(
                f"The quotes admit no Smith-Wilson curve with alpha = {self.alpha:g}: the discount factor falls to 0 "
                f"by term {time:.4g}. Check the quotes and their unit, or give a higher alpha."
            )
        return np.expm1(self.force - np.log(relative) / times)

    def gap(self, point: float) -> float:
        """Between the instantaneous forward rate and the ultimate, at a term past every date."""
        level = self._relative_discount(np.array([point]))[0]
        slopes = (
            -self.alpha
            * np.exp(-self.alpha * (point - self.dates))
            * np.expm1(-2 * self.alpha * self.dates)
            / 2
        )
        return float(abs(slopes @ self.weights) / level) if level > 0 else np.inf


@dataclass(frozen=True)
class FirstSmoothingPoint:
    """The EU's method from 2027: forward rates fade from the last liquid forward rate to the ultimate.

    `weights`, by quoted term from the first smoothing point on, make the last liquid forward rate. They are
    scaled to add up to 1. Without them, it is the forward rate that ends at the first smoothing point.
    """

    ultimate_forward_rate: float
    first_smoothing_point: float
    alpha: float = 0.11
    weights: Mapping[float, float] | None = None

    def __post_init__(self) -> None:
        _check(self.ultimate_forward_rate, self.alpha, first_smoothing_point=self.first_smoothing_point)

    def weighted_terms(self, quoted: Floats) -> tuple[Floats, Floats]:
        """The terms that have a weight, and their weights."""
        point = self.first_smoothing_point
        given = {point: 1.0} if self.weights is None else {at: w for at, w in self.weights.items() if w}
        if np.abs(quoted - point).min() > SAME_TERM:
            raise ValueError(
                f"There is no quote at first_smoothing_point, {point:g}. It must be a quoted term."
            )
        if not given:
            raise ValueError(
                "The weights of the last liquid forward rate are all 0. Give one at first_smoothing_point."
            )
        for term, weight in given.items():
            if term < point - SAME_TERM or np.abs(quoted - term).min() > SAME_TERM:
                raise ValueError(
                    f"Term {term:g} has a weight of {weight:g} in the last liquid forward rate. Only quoted terms "
                    f"from first_smoothing_point, {point:g}, can have one."
                )
        return np.array(list(given), dtype=float), checked_weights(list(given.values()), len(given))

    def extrapolate(self, quotes: Quotes, volatility_adjustment: float = 0.0) -> Extrapolated:
        needed = quotes.up_to(self.weighted_terms(quotes.terms)[0].max())
        return self.extend(needed.bootstrap(), needed.terms, volatility_adjustment)

    def extend(self, market: SpotCurve, quoted: Floats, volatility_adjustment: float) -> Extrapolated:
        """The adjustment is on every forward rate up to the first smoothing point, and on none after it."""
        point, spread = self.first_smoothing_point, np.log1p(volatility_adjustment)

        def accumulated(times: Floats) -> Floats:
            return market.accumulated_force(times) + spread * np.minimum(times, point)

        ends, weights = self.weighted_terms(quoted)
        starts = np.where(ends > point + SAME_TERM, point, quoted[quoted < point - SAME_TERM].max(initial=0))
        last_liquid = float(weights @ ((accumulated(ends) - accumulated(starts)) / (ends - starts)))
        terms, ultimate = every_month(quoted[quoted <= point]), np.log1p(self.ultimate_forward_rate)
        beyond = np.maximum(terms - point, 0)
        faded = ultimate * beyond - (last_liquid - ultimate) * np.expm1(-self.alpha * beyond) / self.alpha
        rates = np.expm1((accumulated(np.minimum(terms, point)) + faded) / terms)
        return Extrapolated(SpotCurve(terms, rates), float(point), self.alpha, last_liquid)
