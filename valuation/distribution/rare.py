"""Rare, very large losses on single lives, of which the simulations hold too few or none.

Such a life's large outcomes are put in *bands*, by their value at the expected discount factors. Each band's chance
and mean are known exactly, and the simulations are weighted and moved to agree with them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.distribution.empirical import Empirical
from valuation.distribution.known_curve import KnownCurve
from valuation.distribution.shortlist import rounded
from valuation.engine.loss_laws import Atoms

_LARGE = 3.0
"""In standard deviations of the whole loss."""
_LEAST_STOP_LOSS = 1.5e-5
"""Likewise. It moves the 99.5% TVaR by about 0.1% of its excess over the mean."""
_MOST_LIVES, _LEAST_DRAWS = 32, 64
_STREAM = 0x72617265


@dataclass
class RareLife:
    """Losses here are the life's own, with its mean left in."""

    row: int
    copy: int
    """Which of the row's lives it is."""
    cuts: Floats
    """Where each band starts."""
    laws: list[Empirical] = field(default_factory=list)
    """On each class of the assumptions."""
    shares: list[float] = field(default_factory=list)
    """Of the simulations, in each class."""
    hits: list[tuple[Integers, Integers, Floats]] = field(default_factory=list)
    """Simulations that fell in a band, the band, and the loss on the simulation's own path."""

    def bands(self, losses: Floats) -> Integers:
        """From 0, or −1 below them all."""
        return np.searchsorted(self.cuts, losses) - 1


def stop_losses(known: KnownCurve, sd: float) -> Floats:
    """For one life of each row: the mean of its luck beyond what is large, or 0 where that is too small to matter."""
    found = np.zeros(len(known.laws))
    for row, law in enumerate(known.laws):
        if law.values[-1] > _LARGE * sd and known.sample.chances[row] == 1:
            found[row] = law.chances @ np.maximum(law.values - _LARGE * sd, 0)
    return found * (found * known.sample.copies > _LEAST_STOP_LOSS * sd)


def rare_lives(known: KnownCurve, lives: Floats, beyond: Floats, sd: float) -> list[RareLife]:
    """Those of the simulated `lives` that weigh most in the tail. `beyond` are their `stop_losses`."""
    found: list[RareLife] = []
    rows = np.flatnonzero(lives * beyond)
    for row in rows[np.argsort(-rounded(beyond[rows]), kind="stable")].tolist():
        if len(found) + lives[row] <= _MOST_LIVES:
            cuts = known.cumulants.mean[row] + _cuts(known.laws[row], sd)
            found += [RareLife(row, copy, cuts) for copy in range(int(lives[row]))]
    return found


def _cuts(law: Atoms, sd: float) -> Floats:
    """About a doubling apart, each where the lattice leaves the least doubt of an outcome's side."""
    cuts, start = [], _LARGE * sd / 1.5
    while start < law.values[-1]:
        places = start * np.linspace(1, 1.5, 9)
        near = (np.abs(law.values - places[:, None]) < 2 * law.step) @ law.chances
        cuts.append(places[rounded(near).argmin()])
        start *= 2
    return np.array(cuts)


class Balanced(Empirical):
    """Simulated `losses`, made to agree with what is known of the rare lives. The standard errors allow for that."""

    def __init__(self, losses: Floats, lives: Sequence[RareLife], seed: int) -> None:
        self.draws, self.weights = losses.copy(), np.full(len(losses), 1 / len(losses))
        self._bands: list[Integers] = []
        self._moves = np.zeros(len(losses))
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
        for life in lives:
            self._balance(life, rng)
        super().__init__(self.draws, self.weights)
        self.is_simulated, self.mean_error = True, self._error(self.draws - self.mean)

    def _balance(self, life: RareLife, rng: np.random.Generator) -> None:
        values = np.concatenate([law.values for law in life.laws])
        chances = np.concatenate(
            [law.probabilities * s for law, s in zip(life.laws, life.shares, strict=True)]
        )
        numbers, bands, losses = (np.concatenate(each) for each in zip(*life.hits, strict=True))
        known, is_free = life.bands(values), np.ones(len(self.draws), dtype=bool)
        is_free[numbers] = False
        usual, least = (
            np.average(values, weights=chances * (known < 0)),
            min(_LEAST_DRAWS, len(is_free) // 1000),
        )
        members: list[tuple[Integers, float]] = []
        for band in np.unique(known[known >= 0]).tolist():
            chance = float(chances[known == band].sum())
            law = Empirical(values[known == band], chances[known == band] / chance)
            own, amounts = numbers[bands == band], losses[bands == band]
            if (lacking := least - len(own)) > 0:  # so the claim is added to some simulations that had none
                added = rng.choice(np.flatnonzero(is_free), lacking, replace=False)
                claims = law.quantiles((np.arange(lacking) + 0.5) / lacking)
                is_free[added] = False
                self.draws[added] += claims - usual
                own, amounts = np.append(own, added), np.append(amounts, claims)
            if len(own):
                move = law.mean - np.average(amounts, weights=self.weights[own])
                self.draws[own] += move
                self._moves[own] += move
                members.append((own, chance))
        drawn = [float(self.weights[own].sum()) for own, _ in members]
        if sum(len(own) for own, _ in members) < len(self.draws):
            others = (1 - sum(chance for _, chance in members)) / (1 - sum(drawn))
            for (own, chance), share in zip(members, drawn, strict=True):
                self.weights[own] *= chance / share / others
                self._bands.append(own)
            self.weights *= others

    def _error(self, figures: np.ndarray) -> float:
        """Of their weighted mean. What a band adds on average is not in doubt."""
        figures = figures.astype(float)
        for own in self._bands:
            mean, share = self.weights @ figures, self.weights[own].sum()
            figures[own] -= (self.weights[own] @ figures[own] / share - mean) / (1 - share)
        return float(np.linalg.norm(self.weights * (figures - self.weights @ figures)))

    def quantile_error(self, level: float) -> float | None:
        point, least = self.quantile(level), 0.5 / len(self.draws)
        if not self.values[0] < point < self.values[-1]:
            return None
        reach = 2 * max(self._error(self.draws > point), least)
        low, high = self.quantiles(np.clip([level - reach, level + reach], 0, 1))
        # A band is moved as a whole to mend its mean, which may misplace the outcome that the quantile falls on.
        near = (low <= self.draws) & (self.draws <= high)
        return math.hypot((high - low) / 4, np.average(self._moves[near], weights=self.weights[near]))

    def stop_loss_error(self, retention: float) -> float | None:
        return self._error(np.maximum(self.draws - retention, 0))


def unseen(known: KnownCurve, lives: Floats, beyond: Floats, simulations: int) -> float:
    """The doubt in a stop-loss premium from large losses on the lives not simulated singly: a draw more or less."""
    rows = np.flatnonzero((left := known.sample.copies - lives) * beyond)
    return math.hypot(
        *(min(left[row] * beyond[row], known.laws[row].values[-1] / simulations) for row in rows)
    )
