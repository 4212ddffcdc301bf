"""Quasi-random Brownian motion by months, whose first months are the same however far it is taken.

One normal sets a decade's whole move, the next how its halves share that, and so on down to months. The normals that
matter most come from a scrambled Sobol sequence, and the rest are pseudo-random.
"""

import math
from functools import cache

import numpy as np
from scipy.special import ndtri

from valuation.arrays import Floats, Integers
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
def _halvings() -> list[Floats]:
    """For each level, the square roots of each piece's two shares of its months, shaped (half, piece, 1)."""
    halves = [
        _IS_MONTH.reshape(2**level, 2, -1).sum(axis=2).T[..., None]
        for level in range(_SLOTS.bit_length() - 1)
    ]
    return [np.sqrt(months / months.sum(axis=0)) for months in halves]


@cache
def _sobol(dimensions: int, points: int) -> Integers:
    """Which of `points` equal strata each point is in, shaped (dimension, point)."""
    from scipy.stats import qmc  # slow to import

    return (qmc.Sobol(dimensions, scramble=False).random(points).T * points).astype(np.int64)


def _scrambled(strata: Integers, rng: np.random.Generator) -> Integers:
    """Owen's scrambling: the halves of each half swap at random. scipy's own takes longer than a small batch does."""
    swaps, places = rng.integers(2, size=strata.shape), np.zeros((len(strata), 1), dtype=np.int64)
    while (count := places.shape[1]) < strata.shape[1]:
        first = 2 * places + swaps[:, count : 2 * count]
        places = np.stack([first, first ^ 1], axis=2).reshape(len(strata), -1)
    return np.take_along_axis(places, strata, axis=1)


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
        normals[:quasi_random, chosen] = ndtri((strata[:, ranks[chosen]] + within) / size)
        for first, second in _halvings():
            count = len(first)
            moves, tilts = normals[:, :count], normals[:, count : 2 * count]
            halves = first * moves + second * tilts, second * moves - first * tilts
            normals[:, : 2 * count : 2], normals[:, 1 : 2 * count : 2] = halves
        shocks[:, decade] = normals[:, _IS_MONTH]
    return shocks.reshape(motions, shocks.shape[1] * _DECADE, paths)[:, :months]
