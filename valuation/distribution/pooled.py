"""The present value of fixed flows: a book's loss once its insurance risk is pooled away."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.distribution.empirical import Empirical, point_mass
from valuation.distribution.paths import chunk_sizes, path_chunk
from valuation.interest import InterestModel, Scenarios
from valuation.interest.model import merged_flows


def limiting(
    times: ArrayLike,
    flows: ArrayLike,
    model: InterestModel,
    simulations: int = 100_000,
    seed: int = 1,
    *,
    threads: int = 1,
) -> Empirical:
    """The law of Σ flows·v(times): exact for scenarios and known interest, and otherwise simulated."""
    when, _ = merged_flows(times, flows)
    if not (model.is_random and when.any()):
        return point_mass(model.present_value_moment(times, flows, 1))
    if isinstance(model, Scenarios):
        return Empirical(model.present_values(times, flows), model.weights)
    amounts = np.asarray(flows, dtype=float)

    def values(chunk_index: int, size: int) -> Floats:
        return np.einsum("pt,t->p", path_chunk(model, times, seed, chunk_index, size), amounts)

    sizes = chunk_sizes(simulations)
    with ThreadPoolExecutor(threads) as pool:
        return Empirical(np.concatenate(list(pool.map(values, range(len(sizes)), sizes))))
