"""One policy over its random lifetime (Noviyanti, Syamsuddin and Sidarto).

An outcome, such as death in a given year, has a probability and pays `flows[outcome, time]`. Outcomes are
independent of interest.
"""

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.distribution.comonotonic import upper_bound_of_mixture
from valuation.distribution.empirical import Empirical
from valuation.distribution.interface import Distribution
from valuation.distribution.paths import chunk_sizes, path_chunk
from valuation.interest import InterestModel, Scenarios
from valuation.interest.model import checked_non_negative, checked_times


def lifetime_distribution(
    probabilities: ArrayLike,
    times: ArrayLike,
    flows: ArrayLike,
    model: InterestModel,
    simulations: int = 100_000,
    seed: int = 1,
) -> Empirical:
    """The law of the policy's present value: exact for scenarios and known interest, else simulated."""
    chances, when, amounts = _outcomes(probabilities, times, flows)
    if not model.is_random:
        return Empirical(amounts @ model.expected_discount(when), chances)
    if isinstance(model, Scenarios):
        values = model.discount_factors(when) @ amounts.T
        return Empirical(values.ravel(), np.outer(model.weights, chances).ravel())
    rng = np.random.default_rng(seed)
    draws = []
    for chunk_index, size in enumerate(chunk_sizes(simulations)):
        paid = amounts[rng.choice(len(chances), size, p=chances)]
        draws.append(np.einsum("pt,pt->p", path_chunk(model, when, seed, chunk_index, size), paid))
    return Empirical(np.concatenate(draws))


def lifetime_upper_bound(
    probabilities: ArrayLike, times: ArrayLike, flows: ArrayLike, model: InterestModel
) -> Distribution:
    """A convex upper bound of that law: the comonotonic bound within each outcome. Nothing is simulated."""
    return upper_bound_of_mixture(*_outcomes(probabilities, times, flows), model)


def _outcomes(probabilities: ArrayLike, times: ArrayLike, flows: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """The outcomes that can happen, with flows that share a time added up."""
    chances, when = checked_non_negative(probabilities, "probabilities"), checked_times(times)
    amounts = np.asarray(flows, dtype=float)
    if abs(chances.sum() - 1) > 1e-9:
        raise ValueError(f"The outcomes' probabilities add up to {chances.sum():.10g}, and must add up to 1.")
    if amounts.shape != (len(chances), len(when)) or not np.isfinite(amounts).all():
        raise ValueError(f"flows needs {len(chances)} rows (outcomes) of {len(when)} finite amounts (times).")
    distinct, position = np.unique(when, return_inverse=True)
    merged = np.zeros((len(chances), len(distinct)))
    np.add.at(merged.T, position, amounts.T)
    return chances[chances > 0] / chances.sum(), distinct, merged[chances > 0]
