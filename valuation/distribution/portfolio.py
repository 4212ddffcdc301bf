"""The loss of a finite book, with random deaths, lapses and interest.

The largest policies are simulated life by life. On each interest path the rest get their exact conditional
mean, and a shifted gamma term with their conditional variance and their skewness.
"""

import hashlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Floats, Integers
from valuation.distribution.paths import CHUNK_PATHS, chunk_sizes, path_chunk
from valuation.engine import Basis, Book, value_book
from valuation.engine.history import History
from valuation.engine.outcomes import Chain, add_simulated_losses, loss_cumulants, policy_chains
from valuation.engine.streams import OUTGO_SIGNS
from valuation.engine.values import Discount
from valuation.engine.variance import Spread, measure_spread
from valuation.interest import InterestModel

SAMPLED_POLICIES = 1000
"""How many policies, drawn by their ids, stand for the rest in its skewness."""
_SMALL_STAKE = 0.1
"""A policy with less at stake than this share of the rest's standard deviation is lost in the crowd."""
_CHAIN_BYTES = 2**28
"""How much of the simulated policies' chains is held at once. The paths are drawn again for each lot."""
_CANDIDATES_AT_ONCE = 1000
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
    lives: int
    key: np.uint64


def simulate_portfolio(
    flows: Floats,
    spread: Spread,
    largest: Shortlist,
    sample: Shortlist,
    basis: Basis,
    model: InterestModel,
    history: History,
    *,
    simulations: int,
    seed: int,
    budget: int,
    threads: int = 1,
) -> PortfolioSimulation:
    """`flows` are the whole book's, by month, and `spread` too. `largest` is ranked by minus the stake.

    A row costs one of `budget` for each of its lives that is expected to leave early, and at least one.
    """
    times, discount = np.arange(len(flows)) / 12, model.expected_discount
    variance = rest_variance = float(spread.on_shapes.sum())
    lives, listed, listed_variance, listed_third = np.zeros(len(largest.book)), 0, 0.0, 0.0
    for row, count, own_variance, own_third, leaving in _candidates(largest.book, basis, discount):
        if max(largest.ranks[row] ** 2, own_variance) < _SMALL_STAKE**2 * rest_variance:
            break
        cost = max(1.0, int(count) * leaving)
        if count >= 1 and cost <= budget:
            lives[row], budget = int(count), budget - round(cost)
            rest_variance -= lives[row] * own_variance
        listed = row + 1
        listed_variance += (count - lives[row]) * own_variance
        listed_third += (count - lives[row]) * own_third

    chosen = np.flatnonzero(lives)
    book = largest.book.replace(count=lives, group=0).take(chosen)
    own = value_book(book, basis, discount)
    rest_flows, rest = (
        flows - (OUTGO_SIGNS @ own.flows)[: len(flows)],
        spread - measure_spread(own.cells, basis, history),
    )
    if rest_variance <= 1e-9 * variance:
        rest, rest_variance = spread - spread, 0.0  # what is left is rounding
    unlisted = sample.book.take(~np.isin(sample.draws, largest.draws[:listed]))
    _, sampled_variance, sampled_third, _ = loss_cumulants(unlisted, basis, discount) @ unlisted.column(
        "count"
    )
    third = listed_third + max(rest_variance - listed_variance, 0) * sampled_third / (
        sampled_variance or np.inf
    )
    skewness = float(third / rest_variance**1.5) if rest_variance else 0.0
    to_shapes, quadratic = _on_shapes(rest, history)

    def chunk(index: int, size: int, simulated: list[_Simulated], is_first: bool) -> tuple[Floats, Floats]:
        paths, losses = path_chunk(model, times, seed, index, size), np.zeros(size)
        if is_first:
            heights = paths @ to_shapes
            deviation = np.sqrt(np.maximum(np.einsum("pk,pk->p", heights @ quadratic, heights), 0))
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
    share = 1 - rest_variance / variance if variance > 0 else 1.0
    return PortfolioSimulation(losses, pooled, int(lives.sum()), share, skewness)


def _candidates(
    book: Book, basis: Basis, discount: Discount
) -> Iterator[tuple[int, float, float, float, float]]:
    """Each row's count; and one policy's variance, third moment and chance of leaving early."""
    for first in range(0, len(book), _CANDIDATES_AT_ONCE):
        part = book.take(slice(first, first + _CANDIDATES_AT_ONCE))
        _, variance, third, leaving = loss_cumulants(part, basis, discount)
        yield from zip(
            range(first, first + len(part)), part.column("count"), variance, third, leaving, strict=True
        )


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


def _on_shapes(spread: Spread, history: History) -> tuple[Floats, Floats]:
    """A matrix that fits a path with the history's shapes, and the variance as a quadratic form in that fit.

    The form is scaled to make up for what the shapes miss, so that its mean is the exact insurance variance.
    """
    # Each month counts by its discount factor's square root: less when far off, but never for nothing.
    weights = history.discount**-0.5
    to_shapes = weights[:, None] * np.linalg.pinv(history.shapes * weights)
    mean = float(np.sum(spread.on_shapes * (to_shapes.T @ history.products @ to_shapes)))
    return to_shapes, spread.on_shapes * (spread.insurance_variance / mean if mean > 0 else 0.0)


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
