"""The loss of a finite book, with random deaths, lapses and interest.

The largest policies are simulated life by life. On each interest path the rest get their exact conditional
mean, and a shifted gamma term with their conditional variance and their skewness.
"""

import hashlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Floats, Integers
from valuation.distribution.paths import CHUNK_PATHS, chunk_sizes, path_chunk
from valuation.engine import Basis, Book, value_book
from valuation.engine.chain import Chain, policy_chains
from valuation.engine.covariance import flow_covariance
from valuation.engine.outcomes import add_simulated_losses, leaving_hazard, loss_cumulants
from valuation.engine.streams import OUTGO_SIGNS
from valuation.interest import InterestModel

SAMPLED_POLICIES = 1000
"""How many policies, drawn by their ids, stand for the rest in its skewness."""
_SMALL_STAKE = 0.1
"""A policy with less at stake than this share of the rest's standard deviation is lost in the crowd."""
_REST_STREAM = 0x72657374


@dataclass(frozen=True)
class Shortlist:
    """The policies with the lowest `ranks`, ties going to the lowest `draws`. Shortlists of parts merge exactly."""

    book: Book
    ids: NDArray[np.object_]
    ranks: Floats
    draws: NDArray[np.uint64]

    @staticmethod
    def best(ranks: Floats, draws: NDArray[np.uint64], size: int) -> Integers:
        """The positions of the first `size`, in order."""
        near = (
            np.flatnonzero(ranks <= np.partition(ranks, size)[size])
            if size < len(ranks)
            else np.arange(len(ranks))
        )
        return near[np.lexsort((draws[near], ranks[near]))[:size]]

    def merged(self, other: Self, size: int) -> Self:
        ids, ranks, draws = (
            np.concatenate([getattr(self, n), getattr(other, n)]) for n in ("ids", "ranks", "draws")
        )
        kept = self.best(ranks, draws, size)
        return type(self)(Book.join([self.book, other.book]).take(kept), ids[kept], ranks[kept], draws[kept])


@dataclass(frozen=True)
class PortfolioSimulation:
    losses: Floats
    pooled: Floats
    """The expected loss on each of the same interest paths."""
    simulated_lives: int
    simulated_share: float
    """Of the insurance variance at the expected discount factors."""
    rest_skewness: float


class _Simulated(NamedTuple):
    chain: Chain
    hazard: Floats
    lives: int
    key: np.uint64


def simulate_portfolio(
    flows: Floats,
    covariance: Floats,
    largest: Shortlist,
    sample: Shortlist,
    basis: Basis,
    model: InterestModel,
    *,
    simulations: int,
    seed: int,
    budget: int,
    threads: int = 1,
) -> PortfolioSimulation:
    """`flows` and `covariance` are the whole book's, by month. `largest` is ranked by minus the stake.

    A row costs one of `budget` for each of its lives that is expected to leave early, and at least one.
    """
    times = np.arange(len(flows)) / 12
    discount = model.expected_discount(times)
    variance = rest_variance = float(discount @ covariance @ discount)
    simulated, lives = [], np.zeros(len(largest.book))
    listed, listed_variance, listed_third = 0, 0.0, 0.0
    for row, chain in enumerate(policy_chains(largest.book, basis)):
        if largest.ranks[row] ** 2 < _SMALL_STAKE**2 * rest_variance:
            break
        count, hazard = largest.book.column("count")[row], leaving_hazard(chain)
        _, own_variance, own_third = loss_cumulants(chain, discount)
        cost = max(1.0, int(count) * -np.expm1(-hazard[0, -1]))
        if count >= 1 and cost <= budget:
            lives[row], budget = int(count), budget - round(cost)
            simulated.append(_Simulated(chain, hazard, int(count), _key(seed, largest.ids[row])))
            rest_variance -= lives[row] * own_variance
        listed = row + 1
        listed_variance += (count - lives[row]) * own_variance
        listed_third += (count - lives[row]) * own_third

    own = value_book(replace(largest.book, count=lives), basis, model.expected_discount)
    rest_flows, own_covariance = (
        flows - (OUTGO_SIGNS @ own.flows)[: len(flows)],
        flow_covariance(own.cells, basis)[0],
    )
    rest_covariance = covariance.copy()
    rest_covariance[: len(own_covariance), : len(own_covariance)] -= own_covariance
    if rest_variance <= 1e-12 * variance:
        rest_covariance[:], rest_variance = 0.0, 0.0  # what is left is rounding
    unlisted = sample.book.take(~np.isin(sample.draws, largest.draws[:listed]))
    third = listed_third + max(rest_variance - listed_variance, 0) * _third_per_variance(
        unlisted, basis, discount
    )
    skewness = third / rest_variance**1.5 if rest_variance else 0.0
    knots, reduced = _at_year_ends(rest_covariance, discount)

    def chunk(index: int, size: int) -> tuple[Floats, Floats]:
        paths = path_chunk(model, times, seed, index, size)
        at_knots = paths[:, knots]
        spread = np.sqrt(np.maximum(np.einsum("pk,pk->p", at_knots @ reduced, at_knots), 0))
        losses = np.einsum("pt,t->p", paths, rest_flows) + spread * _standard_gamma(
            skewness, seed, index, size
        )
        for policy in simulated:
            add_simulated_losses(*policy, index * CHUNK_PATHS, paths, losses)
        return losses, np.einsum("pt,t->p", paths, flows)

    sizes = chunk_sizes(simulations)
    with ThreadPoolExecutor(threads) as pool:
        losses, pooled = map(np.concatenate, zip(*pool.map(chunk, range(len(sizes)), sizes), strict=True))
    share = 1 - rest_variance / variance if variance > 0 else 1.0
    return PortfolioSimulation(losses, pooled, int(lives.sum()), share, skewness)


def _key(seed: int, policy_id: str) -> np.uint64:
    return np.frombuffer(hashlib.blake2b(f"{seed}:{policy_id}".encode(), digest_size=8).digest(), "<u8")[0]


def _third_per_variance(book: Book, basis: Basis, discount: Floats) -> float:
    cumulants = np.array([loss_cumulants(chain, discount) for chain in policy_chains(book, basis)]).reshape(
        -1, 3
    )
    _, variance, third = book.column("count") @ cumulants
    return float(third / variance) if variance > 0 else 0.0


def _at_year_ends(covariance: Floats, discount: Floats) -> tuple[Sequence[int], Floats]:
    """The quadratic form on a path's year ends, with its ratio to the expected curve linear in between."""
    months = np.arange(len(discount))
    knots = sorted({*months[::12].tolist(), len(discount) - 1})
    hats = np.array([np.interp(months, knots, unit) for unit in np.eye(len(knots))])
    weights = hats * discount / discount[knots, None]
    return knots, weights @ covariance @ weights.T


def _standard_gamma(skewness: float, seed: int, chunk_index: int, size: int) -> Floats:
    """Draws with mean 0, variance 1 and this skewness; by inversion, so rounding cannot upset the stream."""
    from scipy.special import gammaincinv, ndtri

    uniform = np.random.default_rng(
        np.random.SeedSequence(seed, spawn_key=(_REST_STREAM, chunk_index))
    ).random(size)
    uniform = np.maximum(uniform, 2.0**-54)
    if abs(skewness) < 0.02:
        normal = ndtri(uniform)
        return normal + skewness / 6 * (normal**2 - 1)
    shape = 4 / skewness**2
    return (gammaincinv(shape, uniform) - shape) * skewness / 2
