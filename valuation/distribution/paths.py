"""The stream of interest paths that every simulation shares."""

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.interest import InterestModel

CHUNK_PATHS = 1000
_INTEREST_STREAM = 0x696E7472
"""Sets these draws apart from any others that are made from the same seed."""


def chunk_sizes(simulations: int) -> list[int]:
    """The number of paths in each chunk."""
    if simulations < 1:
        raise ValueError(f"simulations must be at least 1, not {simulations}.")
    return [min(CHUNK_PATHS, simulations - first) for first in range(0, simulations, CHUNK_PATHS)]


def path_chunk(model: InterestModel, times: ArrayLike, seed: int, chunk_index: int, size: int) -> Floats:
    """Discount factors, (size, len(times)). The same arguments give the same paths, on any thread."""
    key = np.random.SeedSequence(seed, spawn_key=(_INTEREST_STREAM, chunk_index))
    return model.sample(times, size, np.random.Generator(np.random.SFC64(key)))
