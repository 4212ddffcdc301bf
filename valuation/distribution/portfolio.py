"""The loss of a finite book, with random deaths, lapses and interest.

The policies that weigh most in the tail are simulated life by life. On each interest path the rest get their
exact conditional mean, and a shifted gamma term with their conditional variance and their skewness.
"""

import hashlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats
from valuation.distribution.paths import CHUNK_PATHS, chunk_sizes, path_chunk
from valuation.distribution.shortlist import Shortlist, rounded
from valuation.engine import Basis, value_book
from valuation.engine.history import history_of
from valuation.engine.outcomes import Chain, Cumulants, add_simulated_losses, loss_cumulants, policy_chains
from valuation.engine.spread import own_variances
from valuation.engine.streams import OUTGO_SIGNS
from valuation.interest import InterestModel

_SMALL_JUMP = 0.1
"""A policy whose loss moves by less than this share of the rest's standard deviation is lost in the crowd."""
_LEAST_LISTED = 1000
"""So many rows are in the skewness with their own cumulants, however few are simulated."""
_CHAIN_BYTES = 2**28
"""How much of the simulated policies' chains is held at once. The paths are drawn again for each lot."""
_REST_STREAM = 0x72657374


@dataclass(frozen=True)
class PortfolioSimulation:
    losses: Floats
    pooled: Floats
    """The expected loss on each of the same interest paths."""
    simulated_lives: int
    simulated_share: float
    """Of the insurance variance."""
    rest_skewness: float


class _Simulated(NamedTuple):
    chain: Chain
    lives: int
    key: np.uint64


def simulate_portfolio(
    flows: Floats,
    shortlist: Shortlist,
    basis: Basis,
    model: InterestModel,
    *,
    simulations: int,
    seed: int,
    budget: int,
    threads: int = 1,
) -> PortfolioSimulation:
    """`flows` are the whole book's, by month.

    A row costs one of `budget` for each of its lives that is expected to leave early, and at least one.
    """
    times, discount = np.arange(len(flows)) / 12, model.expected_discount
    history, variance = history_of(model, len(flows) - 1), max(shortlist.variance, 0.0)
    largest, variances = shortlist.standing_out(basis, history, max(budget, _LEAST_LISTED))
    listed, sample = largest.book, shortlist.sample
    cumulants = loss_cumulants(listed, basis, discount)
    lives = _lives_to_simulate(listed.column("count"), variances, cumulants, variance, budget)

    chosen = np.flatnonzero(lives)
    book = listed.replace(count=lives, group=0).take(chosen)
    rest_flows = flows - (OUTGO_SIGNS @ value_book(book, basis, discount).flows)[: len(flows)]
    rest = float(variance - lives @ variances)
    rest *= rest > 1e-9 * variance  # or what is left is rounding
    # The sample stands for the policies that are not listed.
    unlisted, left = sample.book.take(~np.isin(sample.draws, largest.draws)), listed.count - lives
    counts, sampled = unlisted.column("count"), loss_cumulants(unlisted, basis, discount)
    weights = (
        counts
        * max(rest - left @ variances, 0)
        / (counts @ own_variances(unlisted, basis, history) or np.inf)
    )
    _, second, third, _, _, by_year = (
        left @ own + weights @ drawn for own, drawn in zip(cumulants, sampled, strict=True)
    )
    skewness = float(third / second**1.5) if rest and second > 1e-9 * rest else 0.0
    to_deviation = _deviation_weights(by_year, rest, model, times)

    def chunk(index: int, size: int, simulated: list[_Simulated], is_first: bool) -> tuple[Floats, Floats]:
        paths, losses = path_chunk(model, times, seed, index, size), np.zeros(size)
        if is_first:
            deviation = np.abs(np.einsum("pt,t->p", paths, to_deviation))
            losses += np.einsum("pt,t->p", paths, rest_flows) + deviation * _standard_gamma(
                skewness, seed, index, size
            )
        for policy in simulated:
            add_simulated_losses(*policy, index * CHUNK_PATHS, paths, losses)
        return losses, np.einsum("pt,t->p", paths, flows)

    policies = (
        _Simulated(chain, int(lives[chosen[row]]), _key(seed, largest.ids[chosen[row]]))
        for row, chain in policy_chains(book, basis, discount)
    )
    sizes, losses = chunk_sizes(simulations), np.zeros(simulations)
    with ThreadPoolExecutor(threads) as pool:
        for number, lot in enumerate(_in_lots(policies)):
            found = pool.map(partial(chunk, simulated=lot, is_first=number == 0), range(len(sizes)), sizes)
            more, pooled = map(np.concatenate, zip(*found, strict=True))
            losses += more
    share = 1 - rest / variance if variance > 0 else 1.0
    return PortfolioSimulation(losses, pooled, int(lives.sum()), share, skewness)


def _lives_to_simulate(counts: Floats, variances: Floats, own: Cumulants, rest: float, budget: int) -> Floats:
    """For each row, out of a book whose variance is `rest`. Those that would fatten the tail most go first."""
    # For a rare claim, the fourth moment over the second is the claim's square.
    jumps = np.maximum(
        own.fourth / np.where(own.variance > 0, own.variance, np.inf) + 3 * own.variance, variances
    )
    lives = np.zeros(len(counts))
    for row in np.argsort(-rounded(jumps * variances), kind="stable"):
        cost = max(1.0, int(counts[row]) * own.moving[row])
        if jumps[row] >= _SMALL_JUMP**2 * rest and cost <= budget and counts[row] >= 1:
            lives[row], budget = int(counts[row]), budget - round(cost)
            rest -= lives[row] * variances[row]
    return lives


def _in_lots(policies: Iterator[_Simulated]) -> Iterator[list[_Simulated]]:
    lot: list[_Simulated] = []
    size = 0
    for policy in policies:
        if size > _CHAIN_BYTES:
            yield lot
            lot, size = [], 0
        lot.append(policy)
        size += sum(array.nbytes for array in policy.chain)
    yield lot


def _key(seed: int, policy_id: str) -> np.uint64:
    return np.frombuffer(hashlib.blake2b(f"{seed}:{policy_id}".encode(), digest_size=8).digest(), "<u8")[0]


def _deviation_weights(by_year: Floats, variance: float, model: InterestModel, times: Floats) -> Floats:
    """Weights on a path's discount factors that give the standard deviation on that path, to first order.

    `by_year` is as in `Cumulants`. They are scaled so that the mean square over all paths is `variance`.
    """
    years = np.arange(len(times)) // 12
    weights = (by_year[years] / np.bincount(years)[years]) / model.expected_discount(times)
    square = float(weights @ model.second_moments(times) @ weights)
    return weights * np.sqrt(variance / square if square > 0 else 0.0)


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
