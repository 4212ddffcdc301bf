"""Uniform draws that fill their range more evenly than independent ones, and so leave less noise.

In each dimension, simulation n has the fraction of n × an irrational stride + a shift that the seed sets. Any one
simulation's draws are then independent and exactly uniform.
"""

import math

import numpy as np

from valuation.arrays import Floats, Integers

INTEREST, REST, REMAINDER, FIRST_LIFE = range(4)
_ODD_PRIMES = [n for n in range(3, 200, 2) if all(n % d for d in range(3, n))]
STRIDES = [
    (math.isqrt(5 << 124) - (1 << 62)),  # the golden ratio, which is the most even
    *(math.isqrt(prime << 126) % (1 << 63) for prime in (2, *_ODD_PRIMES) if prime != 5),
]
"""In units of 2⁻⁶³."""
_STREAM = 0x6576656E


def even_draws(seed: int, dimension: int, numbers: Integers) -> Floats:
    """Strictly between 0 and 1, for the simulations with these numbers."""
    shift = np.random.SeedSequence(seed, spawn_key=(_STREAM, dimension)).generate_state(1, np.uint64)
    bits = shift + numbers.astype(np.uint64) * np.uint64(2 * STRIDES[dimension])
    return ((bits >> np.uint64(12)) + 0.5) / 2.0**52
