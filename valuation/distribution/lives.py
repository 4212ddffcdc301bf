"""The policies that are simulated life by life: choosing them, and drawing their luck."""

import hashlib
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.distribution.assumptions import DRAW
from valuation.distribution.empirical import Empirical
from valuation.distribution.even import FIRST_LIFE, STRIDES
from valuation.distribution.known_curve import KnownCurve
from valuation.distribution.paths import CHUNK_PATHS, Paths
from valuation.distribution.rare import RareLife
from valuation.distribution.shortlist import rounded
from valuation.distribution.work import Work
from valuation.engine import Basis, value_book
from valuation.engine.loss_laws import policy_laws
from valuation.engine.outcomes import Chain, add_simulated_losses, policy_chains
from valuation.engine.streams import OUTGO_SIGNS

_TOLERANCE = 0.0075
"""The share of the tail's excess over the mean by which scaling the rest may be out."""
_LARGE_SHARE = 0.01
"""A life with this share of the whole variance is simulated in any case."""
_SMALL_BOOK, _TINY_BOOK = 100, 10
"""So many lives are all simulated: where anything else is random, and where only the draws are wanted."""
_LEAST_CHANCE_OF_CEILING = 0.001
_CHAIN_BYTES = 2**28
"""How much of the simulated policies' chains is held at once. The paths are drawn again for each lot."""
_PATHS_AT_ONCE = 250
"""Their discount factors stay in the processor's cache from one policy to the next."""


class _Simulated(NamedTuple):
    chain: Chain
    lives: int
    key: np.uint64
    strides: tuple[int, int]
    rare: RareLife | None = None


class Choice(NamedTuple):
    lives: Floats
    """How many of each row's are simulated."""
    misfit: float
    """The share of the tail's excess over the mean by which the rest may be out."""
    is_short: bool
    """A larger budget would simulate more."""


def choose_lives(
    known: KnownCurve,
    variances: Floats,
    fixed: Floats,
    shared: float,
    unsteadiness: float | None,
    is_lumpy: np.ndarray,
    budget: int,
) -> Choice:
    """`variances` and `fixed` are each life's, with random interest and at its expected discount factors. `shared` is
    the variance from interest and the assumptions. `unsteadiness` is the relative variance that the assumptions give
    to the lives' standard deviation, or None where only the lives are random. Rows that are `is_lumpy` go first.
    A row costs one of `budget` for each simulated life that is expected to leave early, and at least one.
    """
    sample, own, lives = known.sample, known.cumulants, np.zeros(len(variances))
    copies = sample.copies
    if not (insurance := float(copies @ variances)) > 0:
        return Choice(lives, 0.0, False)
    variance, misfits, doubts = insurance + shared, np.zeros(len(lives)), np.zeros(len(lives))
    is_wanted = np.full(len(lives), copies.sum() <= (_TINY_BOOK if unsteadiness is None else _SMALL_BOOK))
    if unsteadiness is not None:
        # One scale for all misses how a life's own spread moves. That bears on the tail through its cumulants.
        doubts = np.maximum(1 - fixed / np.maximum(variances, 1e-300), 0)
        doubts += copies @ (doubts * variances) / insurance + unsteadiness
        misfits = doubts * (np.abs(own.third) / variance**1.5 + np.abs(own.fourth) / variance**2)
        misfits += (doubts * variances / variance) ** 1.5
        is_wanted |= is_lumpy | (variances >= _LARGE_SHARE * variance)
        is_wanted |= unsteadiness > 0 and _is_near_ceiling(known)
    left, is_short = float(copies @ misfits), False
    for row in np.lexsort((-rounded(misfits), ~is_wanted, ~is_lumpy)).tolist():
        if not is_wanted[row] and left <= _TOLERANCE:
            break
        needed = copies[row] if is_wanted[row] else math.ceil((left - _TOLERANCE) / (misfits[row] or np.inf))
        afforded = budget / max(own.moving[row], 1e-12) * (budget >= 1)
        lives[row] = math.floor(min(copies[row], needed, afforded) + 1e-9) * (sample.chances[row] == 1)
        is_short |= sample.chances[row] == 1 and afforded < math.floor(min(copies[row], needed))
        budget -= max(1, round(lives[row] * own.moving[row])) if lives[row] else 0
        left -= lives[row] * misfits[row]
    # However lumpy the rest, a loss is not moved by much more than its scale is in doubt.
    rest = (copies - lives) * variances
    most = math.sqrt(rest @ doubts / rest.sum()) if rest.any() else 0.0
    return Choice(lives, min(float((copies - lives) @ misfits), most), bool(is_short))


def _is_near_ceiling(known: KnownCurve) -> bool:
    """Whether the tail is where no life beats its mean, as when all savers survive. No scaling keeps that."""
    chances = np.array([law.chances @ (law.values >= -law.step) for law in known.laws])
    return bool(np.prod(np.minimum(chances, 1) ** known.sample.copies) > _LEAST_CHANCE_OF_CEILING)


def add_luck(
    luck: Floats,
    known: KnownCurve,
    lives: Floats,
    rare: list[RareLife],
    basis: Basis,
    draws: np.ndarray,
    paths: Paths,
    work: Work,
) -> dict[int, float]:
    """Add, for each simulation, the lives' loss less its mean. `draws` has each one's, of the basis's variation.

    The `rare` lives, which are among them, are told their laws and their hits. Return that mean on each draw.
    """
    means = {}
    rows, chosen, discount, done = known.sample.rows, np.flatnonzero(lives), paths.model.expected_discount, 0

    def simulated(rank: int, chain: Chain) -> list[_Simulated]:
        row, policy_id = chosen[rank], rows.ids[chosen[rank]]
        whole = _Simulated(chain, int(lives[row]), _key(paths.seed, policy_id), _strides(rank))
        return [
            _Simulated(chain, 1, _key(paths.seed, policy_id, life.copy), _strides(rank, life.copy), life)
            for life in rare
            if life.row == row
        ] or [whole]

    for draw in np.unique(draws).tolist():
        book, numbers = rows.book.replace(count=lives, **{DRAW: draw}), np.flatnonzero(draws == draw)
        if rare:
            step = min(known.laws[life.row].step for life in rare)
            own, laws = policy_laws(book.take(np.array([life.row for life in rare])), basis, discount, step)
            for life, mean, law in zip(rare, own.mean, laws, strict=True):
                life.laws.append(Empirical(mean + law.values, law.chances))
                life.shares.append(len(numbers) / len(draws))
        book = book.take(chosen)
        flows = (OUTGO_SIGNS @ value_book(book, basis, discount).flows)[: len(paths.discount)]
        means[draw] = float(flows @ paths.discount[: len(flows)])
        policies = (each for found in policy_chains(book, basis, discount) for each in simulated(*found))
        firsts = np.unique(numbers // CHUNK_PATHS, return_index=True)[1]
        pieces = list(zip((done + firsts).tolist(), np.split(numbers, firsts[1:]), strict=True))
        for number, lot in enumerate(_in_lots(policies)):
            simulate = partial(_simulate, luck, lot, paths.carried(flows) * (number == 0), paths)
            part = work.part(done, done + len(numbers), len(draws))
            for hits in part.map("simulate single lives", simulate, pieces):
                for life, hit in hits:
                    life.hits.append(hit)
        done += len(numbers)
    return means


def _simulate(
    luck: Floats, policies: list[_Simulated], expected: Floats, paths: Paths, piece: tuple[int, Integers]
) -> list[tuple[RareLife, tuple[Integers, Integers, Floats]]]:
    """A piece is where it starts in the lives' own streams, and some simulations of one chunk."""
    start, numbers = piece
    ratios, hits = paths.ratios(int(numbers[0]) // CHUNK_PATHS)[numbers % CHUNK_PATHS], []
    months = 1 + max(max(each.chain.months.max(), each.chain.exit_months.max(initial=0)) for each in policies)
    fixed = np.tile(paths.discount[:months], (_PATHS_AT_ONCE, 1))
    for first in range(0, len(numbers), _PATHS_AT_ONCE):
        own, these = ratios[first : first + _PATHS_AT_ONCE], numbers[first : first + _PATHS_AT_ONCE]
        factors, losses = paths.discount_factors(own, fixed.shape[1]), -(own @ expected)
        for chain, lives, key, strides, rare in policies:
            alone = np.zeros(len(own)) if rare else losses
            add_simulated_losses(chain, lives, key, start + first, factors, alone, strides)
            if rare:
                losses += alone
                twin = np.zeros(len(own))  # the same life, at the expected discount factors
                add_simulated_losses(chain, lives, key, start + first, fixed[: len(own)], twin, strides)
                is_hit = (bands := rare.bands(twin)) >= 0
                hits.append((rare, (these[is_hit], bands[is_hit], alone[is_hit])))
        luck[these] += losses
    return hits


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


def _key(seed: int, policy_id: str, copy: int = 0) -> np.uint64:
    digest = hashlib.blake2b(f"{seed}:{policy_id}".encode(), digest_size=8, salt=bytes([copy])).digest()
    return np.frombuffer(digest, "<u8")[0]


def _strides(rank: int, copy: int = 0) -> tuple[int, int]:
    """The riskiest rows' first lives have even draws, and the others independent ones."""
    first, second, *_ = [*STRIDES[FIRST_LIFE + 2 * rank :], 0, 0]
    return (first, second) if second and not copy else (0, 0)
