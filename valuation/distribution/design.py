"""The draws of the assumptions on which policies are projected, and the coordinates that stand for any draw.

*Coordinates* have mean 0 and variance 1, and are uncorrelated. They are, in order: normal ones for the level of
mortality and for each walk; a normal one for lapses; the catastrophes'; and the expense factor. A walk or a run of
catastrophes has a coordinate for each of a few *hats*, which are broken lines over the years.
"""

import math
from functools import lru_cache

import numpy as np

from valuation.arrays import Floats
from valuation.distribution.assumptions import Assumptions, Drawn, Draws
from valuation.distribution.standard_normal import normal_quantile
from valuation.lanes import LANES
from valuation.limits import YEARS

BEST_ESTIMATE, CENTRE, FIRST_TRIAL = range(3)
"""Draws. At the centre, every rate has its expected value."""
_WALK_KNOTS = (0, 1, 2, 3, 4, 6, 8, 11, 14, 18, 23, 29, 36, 45, 57, 72, 90, YEARS - 1)
_CATASTROPHE_KNOTS = (*range(13), 14, 16, 18, 20, 23, 26, 30, 35, 40, 47, 55, 65, 80, 100, YEARS - 1)
_LEAST_TRIALS = 136
_WIDENING = 1.25
"""Trials reach further than true draws, so that a fit to them holds in the tail."""
_NUDGE = 0.001


def _hats(knots: tuple[int, ...]) -> Floats:
    """(year, hat)."""
    return np.column_stack([np.interp(np.arange(YEARS), knots, row) for row in np.eye(len(knots))])


class Design:
    """Its draws are the best estimate, the centre, the `trials` and the `nudges`.

    A nudge moves one level or hat a little from the centre. Trials are random.
    """

    def __init__(self, assumptions: Assumptions) -> None:
        self.assumptions = given = assumptions
        chance, steps = given.catastrophe_chance, np.arange(1.0, YEARS + 1)
        self._walks, self._has_level = len(given.mortality_trend), int(given.mortality_level > 0)
        self._strike_sd = given.catastrophe_addition * math.sqrt(chance * (1 - chance))
        self._expense_sd = math.sqrt(math.expm1(given.expense_level**2))
        # From a walk's steps and its drift to its place in each year.
        self._to_walk = np.column_stack([np.tri(YEARS), steps * math.sqrt(given.drift_variance)])
        self._walk_hats, self._strike_hats = _hats(_WALK_KNOTS), _hats(_CATASTROPHE_KNOTS)
        self._walk_axes, walk_slopes = np.linalg.qr((np.linalg.pinv(self._walk_hats) @ self._to_walk).T)
        self._strike_axes, strike_slopes = np.linalg.qr(np.linalg.pinv(self._strike_hats).T)
        blocks = {
            "mortality": [np.eye(1)] * self._has_level + [walk_slopes] * self._walks,
            "lapses": [np.eye(1)] * (given.lapse_level > 0),
            "catastrophe": [strike_slopes] * (self._strike_sd > 0),
            "expenses": [np.eye(1)] * (given.expense_level > 0),
        }
        self.sources = np.array(
            [name for name, each in blocks.items() for block in each for _ in block], dtype=str
        )
        """Of each coordinate."""
        self.normals = int(np.isin(self.sources, ("mortality", "lapses")).sum())
        self.slopes, first = np.zeros((len(self.sources),) * 2), 0
        """From the changes that the nudges make to a figure, to its slope in each coordinate."""
        for block in (block for each in blocks.values() for block in each):
            self.slopes[first : first + len(block), first : first + len(block)] = block / _NUDGE
            first += len(block)
        count = _LEAST_TRIALS + -(FIRST_TRIAL + _LEAST_TRIALS + len(self.sources)) % LANES
        trials, self.coordinates = self._trials(count)
        draws = Draws.best_estimate(1, given) + self._centres(1) + trials + self._nudges()
        self.trials, self.nudges = (
            slice(FIRST_TRIAL, FIRST_TRIAL + count),
            slice(FIRST_TRIAL + count, len(draws)),
        )
        self.variation = Drawn(given, draws)

    def _centres(self, count: int) -> Draws:
        draws = Draws.best_estimate(count, self.assumptions)
        draws.addition[:] = self.assumptions.catastrophe_chance * self.assumptions.catastrophe_addition
        return draws

    def _nudges(self) -> Draws:
        given, draws = self.assumptions, self._centres(len(self.sources))
        draws.level[: self._has_level] = _NUDGE * given.mortality_level
        for walk in range(self._walks):
            first = self._has_level + walk * len(_WALK_KNOTS)
            draws.walks[first : first + len(_WALK_KNOTS), walk] = _NUDGE * self._walk_hats.T
        draws.lapse[self.sources == "lapses"] += _NUDGE * given.lapse_level
        if self._strike_sd:
            draws.addition[self.sources == "catastrophe"] += _NUDGE * self._strike_sd * self._strike_hats.T
        draws.expense[self.sources == "expenses"] += _NUDGE * self._expense_sd
        return draws

    def _trials(self, count: int) -> tuple[Draws, Floats]:
        """And their coordinates. They are the same whatever a run's seed."""
        given, draws, rng = self.assumptions, self._centres(count), np.random.default_rng(0)
        scores = _WIDENING * normal_quantile((np.arange(count) + 0.5) / count)
        level, lapse, expense = (rng.permutation(scores) for _ in range(3))
        steps = _WIDENING * rng.standard_normal((count, self._walks, YEARS + 1))
        # A figure is almost linear in the catastrophes, so a mild smooth rise shows how they bear on the rest.
        strikes = (
            rng.random((count, len(_CATASTROPHE_KNOTS))) * (rng.random((count, 1)) < 0.5)
        ) @ self._strike_hats.T
        draws.level[:], draws.centring[:] = given.mortality_level * level, 1.0
        draws.walks[:] = steps @ self._to_walk.T
        draws.addition[:] += self._strike_sd * strikes / 2
        draws.lapse[:], draws.expense[:] = (
            _lognormal(given.lapse_level, lapse),
            _lognormal(given.expense_level, expense),
        )
        normals = [level] * self._has_level + [*(steps @ self._walk_axes).reshape(count, -1).T]
        normals += [lapse] * (given.lapse_level > 0)
        return draws, self._coordinates(np.reshape(normals, (-1, count)).T, strikes / 2, expense)

    def _coordinates(self, normals: Floats, strikes: Floats, expense_scores: Floats) -> Floats:
        """`strikes` are each year's catastrophe, standardised."""
        found = [normals] + [strikes @ self._strike_axes] * (self._strike_sd > 0)
        if self._expense_sd:
            found.append((_lognormal(self.assumptions.expense_level, expense_scores) - 1) / self._expense_sd)
        return np.column_stack(found)

    def simulate(self, rng: np.random.Generator, direction: Floats, scores: Floats) -> Floats:
        """True draws' coordinates, given their `scores` along a unit `direction` among the normal ones."""
        normals, chance = (
            rng.standard_normal((len(scores), self.normals)),
            self.assumptions.catastrophe_chance,
        )
        normals += np.outer(scores - normals @ direction, direction)
        strikes = np.zeros((len(scores), YEARS))
        if self._strike_sd:
            strikes = ((rng.random(strikes.shape) < chance) - chance) / math.sqrt(chance * (1 - chance))
        return self._coordinates(normals, strikes, rng.standard_normal(len(scores)))

    def typical(self, coordinates: Floats, shares: Floats) -> Drawn:
        """A draw for each of some classes of true draws, from their mean coordinates and their `shares` of all."""
        given, draws = self.assumptions, self._centres(len(coordinates))
        mortality, lapses = (coordinates[:, self.sources == name] for name in ("mortality", "lapses"))
        draws.level[:] = given.mortality_level * mortality[:, : self._has_level].sum(axis=1)
        walks = mortality[:, self._has_level :].reshape(len(draws), self._walks, len(_WALK_KNOTS))
        draws.walks[:] = walks @ (self._to_walk @ self._walk_axes).T
        draws.centring[:] = self._explained(draws, shares)
        draws.expense[:] += self._expense_sd * coordinates[:, self.sources == "expenses"].sum(axis=1)
        draws.lapse[:] = np.exp(given.lapse_level * lapses.sum(axis=1))
        draws.lapse[:] /= shares @ draws.lapse
        if self._strike_sd:
            strikes = coordinates[:, self.sources == "catastrophe"] @ self._strike_axes.T
            draws.addition[:] = np.maximum(draws.addition + self._strike_sd * strikes, 0)
        return Drawn(given, draws)

    def _explained(self, draws: Draws, shares: Floats) -> float:
        """The share of the variance of ln q that lies between some classes, at the ages and years that matter most."""
        ages, years, given = slice(40, 91), slice(0, 25), self.assumptions
        logs = draws.level[:, None, None] + given.loadings[:, ages].T @ draws.walks[:, :, years]
        whole = given.log_variances[ages, years].sum()
        return float(shares @ (logs**2).sum(axis=(1, 2)) / whole) if whole else 0.0

    def expense_square(self, coordinate: Floats) -> Floats:
        """The quadratic in the expense coordinate that has mean 0 and variance 1, and is uncorrelated with it."""
        w = 1 + self._expense_sd**2
        skewness, kurtosis = (w + 2) * self._expense_sd, w**4 + 2 * w**3 + 3 * w**2 - 3
        return (coordinate**2 - skewness * coordinate - 1) / math.sqrt(kurtosis - skewness**2 - 1)


def _lognormal(spread: float, scores: Floats) -> Floats:
    return np.exp(spread * scores - spread**2 / 2)


@lru_cache(maxsize=4)
def design_for(assumptions: Assumptions) -> Design:
    """Two calls share it, and so share their models."""
    return Design(assumptions)
