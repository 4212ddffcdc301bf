"""The loss of a finite book, with random deaths, lapses, interest and assumptions.

Each simulation draws an interest path and the assumptions, and values the book's expected flows on them. To that it
adds the luck of the lives. A few policies are simulated life by life. The luck of the rest is drawn from its law on
the known curve, and scaled to the path and the assumptions; a normal remainder makes up their exact variance.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from valuation.arrays import Floats
from valuation.distribution.approximation import Approximation
from valuation.distribution.empirical import Empirical
from valuation.distribution.even import REMAINDER, REST, even_draws
from valuation.distribution.known_curve import KnownCurve
from valuation.distribution.lives import add_luck, choose_lives
from valuation.distribution.moved import Moved
from valuation.distribution.paths import Paths
from valuation.distribution.rare import Balanced, rare_lives, stop_losses, unseen
from valuation.distribution.response import Dispersion, Response
from valuation.distribution.standard_normal import normal_quantile
from valuation.distribution.work import Work
from valuation.engine import Basis

TAIL_LEVEL = 0.995
_ASSUMPTION_STREAM, _ORDER_STREAM = 0x61736D70, 0x6F726472
_CLASS_BOUNDS = np.array([-2.6, -1.8, -1.1, -0.35, 0.35, 1.1, 1.8, 2.6, 4, 7])
"""Single lives are simulated on the typical assumptions for each class of `Response.scores`."""
_LEAST_VARIANCE_RATIO = 0.05


@dataclass(frozen=True)
class Portfolio:
    flows: Floats
    """The expected net outgo, by month."""
    basis: Basis
    known: KnownCurve
    variances: Floats
    """For one of each of its sample's rows: the insurance variance on the best estimate."""
    response: Response | None = None
    dispersion: Dispersion | None = None

    def at_expected_discount(self) -> "Portfolio":
        centre = float(self.dispersion.ratio(self.dispersion.centres)) if self.dispersion else 1.0
        return replace(self, variances=self.known.cumulants.variance / (centre or 1.0))


@dataclass(frozen=True)
class PortfolioLoss:
    law: Approximation
    losses: Floats
    """Draws from it."""
    pooled: Floats
    """The expected loss given interest, on each of the same paths."""
    tail: dict[str, float]
    """Each source's part in the TVaR at `TAIL_LEVEL`, less the mean."""
    tail_errors: dict[str, float]
    """Their standard errors, as those of independent draws."""
    simulated_lives: int
    simulated_share: float
    """Of the insurance variance."""
    rest_skewness: float
    is_short_of_lives: bool
    """A larger budget would have simulated more."""


def portfolio_law(book: Portfolio, paths: Paths, budget: int, work: Work) -> Approximation:
    """Nothing is simulated unless interest or the assumptions are random."""
    if paths.is_random or book.response:
        return simulate_portfolio(book, paths, budget, work).law
    return book.known.law(float(book.flows @ paths.discount))


def simulate_pooled(flows: Floats, paths: Paths, work: Work) -> Floats:
    """The value of monthly flows on each path."""
    weights, chunks = paths.carried(flows), range(len(paths.sizes))
    return np.concatenate(work.map("simulate interest", lambda chunk: paths.ratios(chunk) @ weights, chunks))


def simulate_portfolio(book: Portfolio, paths: Paths, budget: int, work: Work) -> PortfolioLoss:
    """At most `budget` lives are simulated one by one: see `choose_lives`."""
    known, response, mean = book.known, book.response, float(book.flows @ paths.discount)
    is_random = paths.is_random or response is not None
    shared = float(
        book.flows @ paths.covariance @ book.flows + (response.values @ response.values if response else 0)
    )
    by_assumptions = book.dispersion.ratio(book.dispersion.coefficients) if book.dispersion else np.zeros(0)
    variance = float(known.sample.copies @ book.variances)
    sd = math.sqrt(max(shared + variance, 0.0))
    beyond = stop_losses(known, sd) * is_random
    lives, misfit, is_short = choose_lives(
        known,
        book.variances,
        book.at_expected_discount().variances,
        shared,
        float(by_assumptions @ by_assumptions) / 4 if is_random else None,
        beyond > 0,
        budget,
    )
    rare = rare_lives(known, lives, beyond, sd)
    rest = _Rest(book, lives, paths)
    weights = paths.carried(np.vstack([book.flows, rest.scaling, *(response.flows if response else ())])).T
    direction = response.direction if response else np.zeros(0)
    classes = np.zeros(paths.simulations, dtype=np.int8)
    moved = Moved.of(response, known, lives, book.basis, paths, work) if response and lives.any() else None

    def simulate(chunk: int) -> tuple[Floats, Floats]:
        """By (source, path): interest, the assumptions and the rest's luck. And each class's sum of coordinates."""
        values, numbers = paths.ratios(chunk) @ weights, paths.numbers(chunk)
        terms = coordinates = np.zeros((len(numbers), 0))
        if response:
            rng = np.random.default_rng(
                np.random.SeedSequence(paths.seed, spawn_key=(_ASSUMPTION_STREAM, chunk))
            )
            levels = (numbers + rng.uniform(1e-6, 1 - 1e-6, len(numbers))) / paths.simulations
            coordinates = response.design.simulate(rng, direction, normal_quantile(levels))
            terms = response.polynomials.terms(coordinates)
            classes[numbers] = np.searchsorted(_CLASS_BOUNDS, response.scores(coordinates))
        if moved:
            moved.note(numbers, terms)
        luck = rest.draw(
            values[:, 1], terms, *(even_draws(paths.seed, each, numbers) for each in (REST, REMAINDER))
        )
        by_source = np.stack([values[:, 0], np.einsum("pt,pt->p", terms, values[:, 2:]), luck])
        return by_source, np.eye(len(_CLASS_BOUNDS) + 1)[classes[numbers]].T @ coordinates

    by_source, sums = zip(*work.map("simulate the loss", simulate, range(len(paths.sizes))), strict=True)
    pooled, assumed, luck = np.hstack(by_source)
    del by_source
    slip = 0.0
    if lives.any():
        basis, sizes = book.basis, np.bincount(classes, minlength=len(_CLASS_BOUNDS) + 1)
        if response:
            typical = response.design.typical(sum(sums) / np.maximum(sizes, 1)[:, None], sizes / sizes.sum())
            basis = replace(basis, variation=typical, _models={})
        means = add_luck(luck, known, lives, rare, basis, classes, paths, work)
        if moved:
            slip = moved.settle(assumed, pooled + luck, classes, means)

    losses, copies = pooled + assumed + luck, known.sample.copies
    tail, errors = (dict.fromkeys(("investment", "assumption", "insurance"), 0.0) for _ in range(2))
    if is_random:
        blur = math.hypot(
            slip,
            rest.error(shared),
            response.error(shared + variance) if response else 0.0,
            unseen(known, lives, beyond, paths.simulations) / (1 - TAIL_LEVEL),
        )
        balanced = Balanced(losses, rare, paths.seed) if rare else None
        law = Approximation(balanced or Empirical(losses), blur=blur, share=misfit)
        draws = balanced.draws if balanced else losses
        worst = draws >= law.quantile(TAIL_LEVEL)
        shares = balanced.weights[worst] if balanced else np.ones(worst.sum())
        for name, part in zip(tail, (pooled - mean, assumed, draws - pooled - assumed), strict=True):
            tail[name] = float(np.average(part[worst], weights=shares))
            errors[name] = float(np.linalg.norm(shares * (part[worst] - tail[name])) / shares.sum())
    else:
        law = known.law(mean)
    tail["insurance"] = (law.tvar(TAIL_LEVEL) or 0.0) - mean - tail["investment"] - tail["assumption"]
    # Even draws follow a pattern, which a user's part of the simulations should not.
    order = np.random.default_rng(np.random.SeedSequence(paths.seed, spawn_key=(_ORDER_STREAM,))).permutation(
        len(losses)
    )
    share = float(lives @ book.variances) / variance if (copies > lives).any() and variance > 0 else 1.0
    return PortfolioLoss(
        law, losses[order], pooled[order], tail, errors, int(lives.sum()), share, rest.skewness, is_short
    )


class _Rest:
    """The policies that are not simulated life by life."""

    def __init__(self, book: Portfolio, lives: Floats, paths: Paths) -> None:
        known, dispersion = book.known, book.dispersion
        left, own, self._law = known.sample.copies - lives, known.cumulants, known.law(0.0, lives)
        self._variance, fixed = float(left @ book.variances), float(left @ own.variance)
        self._slopes = np.zeros(0)
        if dispersion:
            taken = dict(zip(known.sample.rows.ids, lives, strict=True))
            sample = dispersion.sample
            counts = sample.rows.book.column("count")
            copies = sample.copies * (
                1 - np.array([taken.get(each, 0.0) for each in sample.rows.ids]) / counts
            )
            ratio = float(dispersion.ratio(dispersion.means, copies))
            self._variance *= ratio
            self._slopes = dispersion.ratio(dispersion.coefficients, copies) / (ratio or 1.0)
        is_spread = fixed > 1e-9 * self._variance
        self.skewness = float(left @ own.third) / fixed**1.5 if is_spread else 0.0
        # The regression of their luck on any path on their luck at the expected discount factors.
        years = np.arange(len(paths.discount)) // 12
        by_month = (left @ own.by_year)[years] / np.bincount(years)[years] / (fixed if is_spread else np.inf)
        scaling = np.divide(by_month, paths.discount, out=np.zeros(len(years)), where=paths.discount > 0)
        explained = fixed * float(scaling @ paths.covariance @ scaling + by_month.sum() ** 2)
        self.scaling = scaling * (
            math.sqrt(self._variance / explained) if explained > self._variance else 1.0
        )
        """By month: on a path, these flows are worth the factor on their luck."""
        self._remainder = math.sqrt(max(self._variance - explained, 0.0))

    def draw(self, factors: Floats, terms: Floats, levels: Floats, other_levels: Floats) -> Floats:
        """Their loss less its mean, given the assumptions' `terms`. The levels are uniform draws."""
        luck = factors * self._law.law.quantiles(levels) + self._remainder * normal_quantile(other_levels)
        return luck * np.sqrt(np.maximum(1 + terms @ self._slopes, _LEAST_VARIANCE_RATIO))

    def error(self, shared: float) -> float:
        """What their law's own error leaves in the tail, once risks with the variance `shared` are added."""
        errors = self._law.quantile_error(TAIL_LEVEL) or 0.0, self._law.tvar_error(TAIL_LEVEL) or 0.0
        return max(errors) * self._variance / (self._variance + shared or 1.0)
