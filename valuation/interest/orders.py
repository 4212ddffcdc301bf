"""Averages over all n! orders of n numbers, in polynomial time.

Mark a few places of the order. Between two marks every number is raised to the same power, so only which
numbers fall in which run matters. The sum over all such choices is a coefficient of a product with one
factor for each number: an elementary symmetric polynomial, in several variables.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from valuation.arrays import Floats, Integers

MOST_NUMBERS = 170
"""The largest n whose factorial is a float."""

_MOST_CELLS = 3e7
_RANK_TOLERANCE = 1e-14


def factorise(functions: Floats) -> tuple[Floats, Floats]:
    """Write `functions[row, number]` as `coefficients @ basis`, to rounding error, with a short basis.

    Part-year powers of discount factors are so alike that about eight rows span them all.
    """
    sizes = np.abs(functions).max(axis=1, keepdims=True)
    _, strengths, directions = np.linalg.svd(functions / np.where(sizes > 0, sizes, 1), full_matrices=False)
    basis = directions[strengths >= _RANK_TOLERANCE * strengths[0]]
    return functions @ basis.T, basis


def mean_over_orders(
    numbers: Floats, powers: Sequence[float], bases: Sequence[Floats], places: int
) -> tuple[Integers, Floats]:
    """The mean, over orders x of `numbers`, of Π_j (x[0]···x[k_j − 1])^powers[j] · g_j(x[k_j]).

    `bases[j]` holds the functions g_j, a row each, as their values on `numbers`. Returns every
    k_0 < k_1 < ... below `places`, as (choices, marks), and the means, as (choices, rows of each basis...).
    """
    count, marks = len(numbers), len(powers)
    shape = [len(basis) + 1 for basis in bases]
    if math.comb(places, marks) * math.prod(shape) > _MOST_CELLS:
        raise ValueError(
            f"The exact moment of order {sum(powers):g} over {count} returns has too many terms. "
            "Ask for a lower order, or estimate it from sampled paths."
        )
    chosen = np.array(list(combinations(range(places), marks)), dtype=np.int64).reshape(-1, marks)
    chosen = chosen[np.argsort(chosen[:, -1], kind="stable")]
    runs = np.diff(chosen, prepend=-1) - 1
    in_runs = runs.sum(axis=1)
    shorter = _one_shorter(runs, places)
    run_powers = np.cumsum([0, *powers[::-1]])[::-1]

    # Index 0 on a mark's axis means that no number has taken that mark yet. The last row stays 0.
    sums = np.zeros((len(runs) + 1, *shape))
    sums.flat[0] = 1
    for index, number in enumerate(numbers):
        reached = np.searchsorted(in_runs, index + 1, side="right")
        grown = sums[:reached].copy()
        for mark, basis in enumerate(bases):
            joined = sums[shorter[mark][:reached]]
            joined *= number ** run_powers[mark]
            grown += joined
            untaken = np.moveaxis(sums[:reached], mark + 1, -1)[..., :1]
            value = basis[:, index] * number ** run_powers[mark + 1]
            np.moveaxis(grown, mark + 1, -1)[..., 1:] += untaken * value
        sums[:reached] = grown

    factorials = np.array([float(math.factorial(k)) for k in range(count + 1)])
    chance = factorials[runs].prod(axis=1) * factorials[count - marks - in_runs] / factorials[count]
    all_taken = sums[(slice(-1), *[slice(1, None)] * marks)]
    return chosen, all_taken * chance.reshape(-1, *[1] * marks)


def _one_shorter(runs: Integers, places: int) -> list[Integers]:
    """For each run, the row of `runs` in which it is one shorter, or −1 where it is empty."""
    digits = places ** np.arange(runs.shape[1])
    codes = runs @ digits
    by_code = np.argsort(codes)
    return [
        np.where(run > 0, by_code[np.searchsorted(codes[by_code], codes - digit)], -1)
        for run, digit in zip(runs.T, digits, strict=True)
    ]
