"""Quasi-random Brownian motion by months, whose first months are the same however far it is taken.

One normal sets a decade's whole move, the next how its halves share that, and so on down to months. The normals that
matter most come from a scrambled Sobol sequence, and the rest are pseudo-random.
"""

import math
from functools import cache

import numpy as np
from scipy.special import ndtri

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.limits import MONTHS

_DECADE, _SLOTS = 120, 128
_IS_MONTH = np.arange(_SLOTS) % 16 < 15
"""Halving needs a power of two, so some of a decade's slots are empty."""
_QUASI_RANDOM = 96
"""How many of each motion's normals are."""


@cache
def _ranks() -> Integers:
    """Each normal's place in order of importance, shaped (decade, normal)."""
    pieces = 2 ** np.floor(np.log2(np.maximum(np.arange(_SLOTS), 1)))
    lengths = _SLOTS / pieces
    ends = _SLOTS * np.arange(math.ceil(MONTHS / _DECADE))[:, None] + lengths * (
        np.arange(_SLOTS) % pieces + 1
    )
    # Its share of the variance of a policy that ends with it, weighted towards the longer policies.
    importance = lengths / ends * np.sqrt(lengths)
    importance[:, 0] *= 4
    return np.argsort(np.argsort(-importance, axis=None, kind="stable")).reshape(importance.shape)


@cache
def _halvings() -> Floats:
    """The square roots of each piece's two shares of its months, shaped (half, piece): the decade, its halves, ..."""
    levels = range(_SLOTS.bit_length() - 1)
    months = np.hstack([_IS_MONTH.reshape(2**level, 2, -1).sum(axis=2).T for level in levels])
    return np.sqrt(months / months.sum(axis=0))


@cache
def _sobol(dimensions: int, points: int) -> Integers:
    """Which of `points` equal strata each point is in, shaped (dimension, point)."""
    from scipy.stats import qmc  # slow to import

    return (qmc.Sobol(dimensions, scramble=False).random(points).T * points).astype(np.int64)


def _scrambled(strata: Integers, rng: np.random.Generator) -> Integers:
    """Owen's scrambling: the halves of each half swap at random. scipy's own takes longer than a small batch does."""
    places = rng.integers(2, size=strata.shape)
    _swap_halves(strata, np.zeros(2 * strata.shape[1], dtype=np.int64), places)
    return places


@kernel
def _swap_halves(strata: Integers, tree: Integers, swaps: Integers) -> None:
    """Replace each row of `swaps` by the places of its strata. Piece n of the `tree` has the halves 2n and 2n + 1."""
    points = strata.shape[1]
    for row in range(len(strata)):
        for piece in range(1, points):
            tree[2 * piece] = 2 * tree[piece] + swaps[row, piece]
            tree[2 * piece + 1] = tree[2 * piece] ^ 1
        for point in range(points):
            swaps[row, point] = tree[points + strata[row, point]]


@kernel
def _halve(normals: Floats, shares: Floats, tree: Floats, shocks: Floats) -> None:
    """Share out a decade's move among its months. `normals` are (slot, path), and `tree` is as in `_swap_halves`."""
    for first in range(0, normals.shape[1], tree.shape[1]):
        width, month = min(tree.shape[1], normals.shape[1] - first), 0
        for path in range(width):
            tree[1, path] = normals[0, first + path]
        for piece in range(1, _SLOTS):
            early, late, tilts = shares[0, piece - 1], shares[1, piece - 1], normals[piece, first:]
            for path in range(width):
                tree[2 * piece, path] = early * tree[piece, path] + late * tilts[path]
                tree[2 * piece + 1, path] = late * tree[piece, path] - early * tilts[path]
        for slot in range(_SLOTS):
            if _IS_MONTH[slot]:
                moves = shocks[month, first:]
                for path in range(width):
                    moves[path] = tree[_SLOTS + slot, path]
                month += 1


def monthly_shocks(
    motions: int, quasi_random: int, months: int, batches: int, size: int, seed: list[int]
) -> Floats:
    """Independent standard normals shaped (motion, month, path), for some batches whose `size` is a power of two.

    Over each batch, those of the first `quasi_random` motions are spread evenly.
    """
    paths, points = batches * size, _sobol(quasi_random * _QUASI_RANDOM, size).repeat(batches, axis=0)
    strata = _scrambled(points, np.random.default_rng([*seed, 0]))
    strata = strata.reshape(_QUASI_RANDOM, quasi_random, paths).swapaxes(0, 1)
    shocks = np.empty((motions, math.ceil(months / _DECADE), _DECADE, paths))
    for decade, ranks in enumerate(_ranks()[: shocks.shape[1]]):
        rng, chosen = np.random.default_rng([*seed, decade + 1]), np.flatnonzero(ranks < _QUASI_RANDOM)
        normals = rng.standard_normal((motions, _SLOTS, paths))
        within = rng.uniform(1e-12, 1 - 1e-12, (quasi_random, len(chosen), paths))
        within += strata[:, ranks[chosen]]
        within /= size
        normals[:quasi_random, chosen] = ndtri(within, out=within)
        for motion in range(motions):
            _halve(normals[motion], _halvings(), np.empty((2 * _SLOTS, 32)), shocks[motion, decade])
    return shocks.reshape(motions, shocks.shape[1] * _DECADE, paths)[:, :months]
