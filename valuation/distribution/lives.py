"""The policies that are simulated life by life: choosing them, and drawing their luck."""

import hashlib
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.distribution.assumptions import DRAW
from valuation.distribution.even import FIRST_LIFE, STRIDES
from valuation.distribution.known_curve import KnownCurve
from valuation.distribution.paths import CHUNK_PATHS, Paths
from valuation.distribution.shortlist import Rows, rounded
from valuation.distribution.work import Work
from valuation.engine import Basis, value_book
from valuation.engine.outcomes import Chain, add_simulated_losses, policy_chains
from valuation.engine.streams import OUTGO_SIGNS

_TOLERANCE = 0.0075
"""The share of the tail's excess over the mean by which scaling the rest may be out."""
_LARGE_SHARE = 0.01
"""A life with this share of the whole variance is simulated in any case."""
_SMALL_BOOK, _TINY_BOOK = 100, 10
"""So many lives are all simulated: where anything else is random, and where only the draws are wanted."""
_CHAIN_BYTES = 2**28
"""How much of the simulated policies' chains is held at once. The paths are drawn again for each lot."""
_PATHS_AT_ONCE = 250
"""Their discount factors stay in the processor's cache from one policy to the next."""


class _Simulated(NamedTuple):
    chain: Chain
    lives: int
    key: np.uint64
    strides: tuple[int, int]


def choose_lives(
    known: KnownCurve,
    variances: Floats,
    fixed: Floats,
    shared: float,
    unsteadiness: float | None,
    budget: int,
) -> tuple[Floats, float]:
    """How many of each row to simulate, and the share of the tail's excess by which the rest may then be out.

    `variances` and `fixed` are each life's, with random interest and at its expected discount factors. `shared` is
    the variance from interest and the assumptions. `unsteadiness` is the relative variance that the assumptions give
    to the lives' standard deviation, or None where only the lives are random.
    A row costs one of `budget` for each simulated life that is expected to leave early, and at least one.
    """
    sample, own, lives = known.sample, known.cumulants, np.zeros(len(variances))
    copies = sample.copies
    if not (insurance := float(copies @ variances)) > 0:
        return lives, 0.0
    variance, misfits, doubts = insurance + shared, np.zeros(len(lives)), np.zeros(len(lives))
    is_wanted = np.full(len(lives), copies.sum() <= (_TINY_BOOK if unsteadiness is None else _SMALL_BOOK))
    if unsteadiness is not None:
        # One scale for all misses how a life's own spread moves. That bears on the tail through its cumulants.
        doubts = np.maximum(1 - fixed / np.maximum(variances, 1e-300), 0)
        doubts += copies @ (doubts * variances) / insurance + unsteadiness
        misfits = doubts * (np.abs(own.third) / variance**1.5 + np.abs(own.fourth) / variance**2)
        misfits += (doubts * variances / variance) ** 1.5
        is_wanted |= variances >= _LARGE_SHARE * variance
    left = float(copies @ misfits)
    for row in np.lexsort((-rounded(misfits), ~is_wanted)).tolist():
        if not is_wanted[row] and left <= _TOLERANCE:
            break
        needed = copies[row] if is_wanted[row] else math.ceil((left - _TOLERANCE) / (misfits[row] or np.inf))
        afforded = budget / max(own.moving[row], 1e-12) * (budget >= 1)
        lives[row] = math.floor(min(copies[row], needed, afforded) + 1e-9) * (sample.chances[row] == 1)
        budget -= max(1, round(lives[row] * own.moving[row])) if lives[row] else 0
        left -= lives[row] * misfits[row]
    # However lumpy the rest, a loss is not moved by much more than its scale is in doubt.
    rest = (copies - lives) * variances
    most = math.sqrt(rest @ doubts / rest.sum()) if rest.any() else 0.0
    return lives, min(float((copies - lives) @ misfits), most)


def add_luck(
    luck: Floats, rows: Rows, lives: Floats, basis: Basis, draws: np.ndarray, paths: Paths, work: Work
) -> None:
    """Add, for each simulation, the lives' loss less its mean. `draws` has each one's, of the basis's variation."""
    chosen, discount, done = np.flatnonzero(lives), paths.model.expected_discount, 0
    for draw in np.unique(draws).tolist():
        book, numbers = (
            rows.book.replace(count=lives, **{DRAW: draw}).take(chosen),
            np.flatnonzero(draws == draw),
        )
        flows = (OUTGO_SIGNS @ value_book(book, basis, discount).flows)[: len(paths.discount)]
        policies = (
            _Simulated(chain, int(lives[chosen[row]]), _key(paths.seed, rows.ids[chosen[row]]), _strides(row))
            for row, chain in policy_chains(book, basis, discount)
        )
        firsts = np.unique(numbers // CHUNK_PATHS, return_index=True)[1]
        pieces = list(zip((done + firsts).tolist(), np.split(numbers, firsts[1:]), strict=True))
        for number, lot in enumerate(_in_lots(policies)):
            simulate = partial(_simulate, luck, lot, paths.carried(flows) * (number == 0), paths)
            work.part(done, done + len(numbers), len(draws)).map("simulate single lives", simulate, pieces)
        done += len(numbers)


def _simulate(
    luck: Floats, policies: list[_Simulated], expected: Floats, paths: Paths, piece: tuple[int, Integers]
) -> None:
    """A piece is where it starts in the lives' own streams, and some simulations of one chunk."""
    start, numbers = piece
    ratios = paths.ratios(int(numbers[0]) // CHUNK_PATHS)[numbers % CHUNK_PATHS]
    months = 1 + max(max(each.chain.months.max(), each.chain.exit_months.max(initial=0)) for each in policies)
    for first in range(0, len(numbers), _PATHS_AT_ONCE):
        own = ratios[first : first + _PATHS_AT_ONCE]
        factors, losses = paths.discount_factors(own, min(months, len(paths.discount))), -(own @ expected)
        for chain, lives, key, strides in policies:
            add_simulated_losses(chain, lives, key, start + first, factors, losses, strides)
        luck[numbers[first : first + _PATHS_AT_ONCE]] += losses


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


def _strides(rank: int) -> tuple[int, int]:
    """The riskiest rows have even draws, and the others independent ones."""
    first, second, *_ = [*STRIDES[FIRST_LIFE + 2 * rank :], 0, 0]
    return (first, second) if second else (0, 0)
