"""Lee-Carter and Cairns-Blake-Dowd: mortality whose period indices walk at random, fitted to deaths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats, Integers
from valuation.limits import MAX_YEARS
from valuation.mortality.basis import MortalityBasis
from valuation.mortality.improvement import ImprovementScale
from valuation.mortality.table import MortalityTable

CLOSING_AGE = 120
"""The age at which the best-estimate table has a rate of 1."""
_SLOPE_AGES = 15
_MOST_ITERATIONS, _TOLERANCE = 5000, 1e-10
_LOG_RATES = (-30.0, np.log(10))
"""A fit that leaves these is running off to a rate of 0; a projection is held within them."""


@dataclass(frozen=True, eq=False)
class MortalityFit:
    """ln m(x, t) = level(x) + Σⱼ loadings[x, j]·indices[j, t], where m is the central rate of death.

    `deaths` and `exposures` are shaped (age, year). The indices walk at random, with a drift.
    """

    model: str
    ages: Integers
    years: Integers
    deaths: Floats
    exposures: Floats
    level: Floats
    loadings: Floats
    indices: Floats
    parameters: int
    """How many are free."""

    @property
    def base_year(self) -> int:
        return int(self.years[-1])

    @property
    def trend_years(self) -> int:
        """The number of yearly steps, whose mean is the drift."""
        return len(self.years) - 1

    @property
    def drift(self) -> Floats:
        return np.diff(self.indices).mean(axis=1)

    @property
    def covariance(self) -> Floats:
        """Of the indices' yearly steps, dividing by n − 1."""
        return np.atleast_2d(np.cov(np.diff(self.indices)))

    @cached_property
    def fitted_deaths(self) -> Floats:
        return self.exposures * np.exp(self.level[:, None] + self.loadings @ self.indices)

    @property
    def log_likelihood(self) -> float:
        from scipy.special import gammaln

        fitted = self.fitted_deaths
        return float((self.deaths * np.log(fitted) - fitted - gammaln(self.deaths + 1)).sum())

    @property
    def residuals(self) -> Floats:
        """Deviance residuals, (age, year): about standard normal if the model is right."""
        excess = self.deaths - self.fitted_deaths
        ratios = np.where(self.deaths > 0, self.deaths / self.fitted_deaths, 1)
        return np.sign(excess) * np.sqrt(2 * np.maximum(self.deaths * np.log(ratios) - excess, 0))

    @property
    def deviance(self) -> float:
        return float((self.residuals**2).sum())

    def rates(self, years: ArrayLike, deviations: float = 0.0) -> Floats:
        """Yearly rates of death, q = 1 − exp(−m), shaped (age from the first fitted to 119, year).

        After the data the indices follow their drift. `deviations` moves ln m by that many of its standard
        deviations, which allow for the error in the drift.
        """
        when = np.array(years, ndmin=1)
        if (when < self.years[0]).any() or (when % 1).any():
            raise ValueError(f"The fit has rates for whole years from {self.years[0]}.")
        ahead = np.maximum(when - self.base_year, 0)
        indices = self.indices[:, (when - ahead - self.years[0]).astype(int)] + np.outer(self.drift, ahead)
        level, loadings = self._to_closing_age
        spread = np.outer(
            np.linalg.norm(loadings @ self._walks, axis=1), np.sqrt(ahead + ahead**2 / self.trend_years)
        )
        logs = level[:, None] + loadings @ indices + deviations * spread
        return -np.expm1(-np.exp(np.clip(logs, *_LOG_RATES)))

    def basis(self) -> MortalityBasis:
        """The best estimate: the base year's table, and the scale that improves it to each later year's."""
        rates, first_age = self.rates(self.base_year + np.arange(MAX_YEARS + 1)), int(self.ages[0])
        table = MortalityTable(np.append(rates[:, 0], 1), first_age, name=f"{self.model}, {self.base_year}")
        scale = ImprovementScale(1 - rates[:, 1:] / rates[:, :-1], first_age, self.base_year + 1)
        return MortalityBasis(table, improvement=scale, base_year=self.base_year)

    def trend(self, ages: ArrayLike) -> Floats:
        """The change in ln q from a standard normal step of each independent walk, shaped (age, walk).

        It is taken at the base year's rates. Past either end of the table, that end's value applies.
        """
        rates = self.rates(self.base_year)
        # The model moves ln m, and a run multiplies q: this is d ln q / d ln m.
        damping = -np.log1p(-rates) * (1 - rates) / rates
        rows = np.clip(np.array(ages, dtype=int, ndmin=1) - self.ages[0], 0, len(rates) - 1)
        return (damping * self._to_closing_age[1] @ self._walks)[rows]

    @property
    def _walks(self) -> Floats:
        """(index, walk): a square root of the covariance, the largest walk first."""
        variances, directions = np.linalg.eigh(self.covariance)
        directions = directions * np.where(np.diag(directions[:, ::-1])[::-1] < 0, -1, 1)
        return (directions * np.sqrt(np.maximum(variances, 0)))[:, ::-1]

    @cached_property
    def _to_closing_age(self) -> tuple[Floats, Floats]:
        """The level and loadings, continued past the oldest age fitted."""
        beyond = np.arange(1, CLOSING_AGE - self.ages[-1])
        if self.model == "cbd":
            level, loadings = np.zeros(len(beyond)), self.loadings[-1] + np.outer(beyond, [0, 1])
        else:
            # Lee-Carter knows no other ages: the base year goes on by Gompertz's law, and the trend fades.
            logs, oldest = self.level + self.loadings @ self.indices[:, -1], slice(-_SLOPE_AGES, None)
            weights = np.sqrt(self.deaths[oldest].sum(axis=1))
            slope = max(np.polyfit(self.ages[oldest], logs[oldest], 1, w=weights)[0], 0)
            loadings = np.outer(1 - beyond / (len(beyond) + 1), self.loadings[-1])
            level = logs[-1] + slope * beyond - loadings @ self.indices[:, -1]
        return np.append(self.level, level), np.vstack([self.loadings, loadings])


def fit_lee_carter(
    ages: ArrayLike, years: ArrayLike, deaths: ArrayLike, exposures: ArrayLike
) -> MortalityFit:
    """ln m = a(x) + b(x)·k(t), by Poisson likelihood, with Σb = 1 and Σk = 0.

    `deaths` and central `exposures` are shaped (age, year), for consecutive ages and years.
    """
    at, when, died, exposed = _checked(ages, years, deaths, exposures)
    for age in at[died.sum(axis=1) == 0][:1]:
        raise ValueError(f"There are no deaths at age {age} in any year. Choose other ages.")
    crude = np.log((died + 0.5) / exposed)
    level = crude.mean(axis=1)
    left, sizes, right = np.linalg.svd(crude - level[:, None], full_matrices=False)
    by_age, index = np.array([level, left[:, 0]]), sizes[0] * right[:1]
    for _ in range(_MOST_ITERATIONS):
        before = by_age[0][:, None] + by_age[1:].T @ index
        by_age += _newton_step(np.column_stack([np.ones(len(when)), index[0]]), before.T, died.T, exposed.T)
        index += _newton_step(by_age[1:].T, by_age[0][:, None] + by_age[1:].T @ index, died, exposed)
        if _has_settled(before, by_age[0][:, None] + by_age[1:].T @ index, at, when):
            break
    else:
        raise _no_convergence(f"it was still moving after {_MOST_ITERATIONS:,} iterations")
    level, loading = by_age
    if abs(loading.sum()) < 1e-6 * np.abs(loading).sum():
        raise ValueError(
            "Rises at some ages cancel falls at others, so b can't add up to 1. Choose other ages."
        )
    level, index = level + loading * index.mean(), (index - index.mean()) * loading.sum()
    loadings, free = loading[:, None] / loading.sum(), 2 * len(at) + len(when) - 2
    return MortalityFit("lee_carter", at, when, died, exposed, level, loadings, index, free)


def fit_cbd(ages: ArrayLike, years: ArrayLike, deaths: ArrayLike, exposures: ArrayLike) -> MortalityFit:
    """Cairns-Blake-Dowd: ln m = k₁(t) + (x − mean age)·k₂(t). The arguments are those of `fit_lee_carter`."""
    at, when, died, exposed = _checked(ages, years, deaths, exposures)
    loadings = np.column_stack([np.ones(len(at)), at - at.mean()])
    indices = np.linalg.lstsq(loadings, np.log((died + 0.5) / exposed))[0]
    for _ in range(_MOST_ITERATIONS):
        before = loadings @ indices
        indices += _newton_step(loadings, before, died, exposed)
        if _has_settled(before, loadings @ indices, at, when):
            return MortalityFit(
                "cbd", at, when, died, exposed, np.zeros(len(at)), loadings, indices, indices.size
            )
    raise _no_convergence(f"it was still moving after {_MOST_ITERATIONS:,} iterations")


def _newton_step(design: Floats, logs: Floats, deaths: Floats, exposures: Floats) -> Floats:
    """For each column's own Poisson regression on `design`, from the log rates `logs`: (coefficient, column)."""
    fitted = exposures * np.exp(logs)
    information = np.einsum("rc,ri,rj->cij", fitted, design, design)
    step = np.einsum("cij,jc->ic", np.linalg.pinv(information, hermitian=True), design.T @ (deaths - fitted))
    # Far from the maximum a whole step overshoots, so no rate may change by more than a factor of e.
    return step / np.maximum(np.abs(design @ step).max(axis=0), 1)


def _has_settled(before: Floats, after: Floats, ages: Integers, years: Integers) -> bool:
    for row, column in np.argwhere(~(after > _LOG_RATES[0]))[:1]:
        raise _no_convergence(f"the rate at age {ages[row]} in {years[column]} runs off to 0")
    return bool(np.abs(after - before).max() < _TOLERANCE)


def _no_convergence(reason: str) -> ValueError:
    return ValueError(f"The fit did not converge: {reason}. Choose ages and years that have more deaths.")


def _checked(
    ages: ArrayLike, years: ArrayLike, deaths: ArrayLike, exposures: ArrayLike
) -> tuple[Integers, Integers, Floats, Floats]:
    at, when = np.array(ages, dtype=float, ndmin=1), np.array(years, dtype=float, ndmin=1)
    for name, values in (("ages", at), ("years", when)):
        if values.ndim != 1 or len(values) < 3:
            raise ValueError(f"A fit needs at least 3 {name}.")
        if values[0] % 1 or values[0] < 0:
            raise ValueError(f"The {name} are whole numbers from 0, and {values[0]:g} is not.")
        for gap in np.flatnonzero(np.diff(values) != 1)[:1]:
            raise ValueError(
                f"The {name} go from {values[gap]:g} to {values[gap + 1]:g}. Give every one, in order."
            )
    if at[-1] >= CLOSING_AGE:
        raise ValueError(
            f"The ages go up to {at[-1]:g}. Choose ages below {CLOSING_AGE}, where the table closes."
        )
    died, exposed = np.array(deaths, dtype=float), np.array(exposures, dtype=float)
    for name, values, is_usable, wanted in (
        ("deaths", died, died >= 0, "0 or more"),
        ("exposures", exposed, exposed > 0, "above 0"),
    ):
        if values.shape != (len(at), len(when)):
            raise ValueError(
                f"Give {name} a row for each of {len(at)} ages, and a column for each of {len(when)} years."
            )
        for row, column in np.argwhere(~(is_usable & np.isfinite(values)))[:1]:
            raise ValueError(
                f"The {name} at age {at[row]:g} in {when[column]:g} are {values[row, column]:g}, and must be {wanted}."
            )
    for year in when[died.sum(axis=0) == 0][:1]:
        raise ValueError(f"There are no deaths in {year:g} at any age. Choose other years.")
    if (died > exposed).mean() > 0.5:
        raise ValueError("The deaths mostly exceed the exposures. Check that the two are not swapped.")
    return at.astype(np.int64), when.astype(np.int64), died, exposed
