"""Independent rates, each of a cause acting alone, and dependent rates, of the causes competing."""

from collections.abc import Callable, Mapping
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked, checked_choice
from valuation.arrays import Floats
from valuation.finance.numbers import Figures, figures
from valuation.finance.quadrature import gauss_rule

Assumption = Literal["constant_force", "udd"]
_MOST_STEPS = 20_000


def dependent_rates(
    independent: Mapping[str, ArrayLike], assumption: Assumption = "constant_force"
) -> dict[str, Figures]:
    """Each cause's chance of being the way out in a year, from its yearly rate when it acts alone.

    Within the year, each force is constant, or with "udd" each cause alone is uniform. Exits that are uniform
    in the table of all causes give the same rates as constant forces.
    """
    return _convert(independent, assumption, _constant_dependent, lambda rates: rates * _exposure(rates))


def independent_rates(
    dependent: Mapping[str, ArrayLike], assumption: Assumption = "constant_force"
) -> dict[str, Figures]:
    """The inverse of `dependent_rates`."""
    return _convert(dependent, assumption, _constant_independent, _uniform_independent)


def _convert(
    given: Mapping[str, ArrayLike], assumption: Assumption, *conversions: Callable[[Floats], Floats]
) -> dict[str, Figures]:
    checked_choice(assumption, "assumption", get_args(Assumption))
    if not isinstance(given, Mapping) or not given:
        raise ValueError('Give the rates by cause, as in {"death": 0.01, "lapse": 0.1}.')
    columns = [checked(rates, f"The rate of {name}", least=0, most=1) for name, rates in given.items()]
    converted = conversions[get_args(Assumption).index(assumption)](np.array(np.broadcast_arrays(*columns)))
    return {name: figures(rates) for name, rates in zip(given, converted, strict=True)}


def _shares(sizes: Floats) -> Floats:
    total = sizes.sum(axis=0)
    return sizes / np.where(total > 0, total, 1)


def _constant_dependent(rates: Floats) -> Floats:
    certain = rates == 1
    if (certain.sum(axis=0) > 1).any():
        raise ValueError('Two causes have a rate of 1, which constant forces cannot share. Use "udd".')
    forces = -np.log1p(-np.where(certain, 0, rates))
    return np.where(certain.any(axis=0), certain, _shares(forces) * -np.expm1(-forces.sum(axis=0)))


def _total(rates: Floats) -> Floats:
    total = rates.sum(axis=0)
    if (total > 1 + 1e-12).any():
        raise ValueError(f"The dependent rates add up to {total.max():.10g}, and must add up to at most 1.")
    return np.minimum(total, 1)


def _constant_independent(rates: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return -np.expm1(_shares(rates) * np.where(rates > 0, np.log1p(-_total(rates)), 0))


def _exposure(rates: Floats) -> Floats:
    """For each cause, the average over the year of the chance that no other has struck."""
    rule = gauss_rule(len(rates) // 2 + 1)
    staying = 1 - rates[..., None] * rule.nodes
    return staying.prod(axis=0) / staying @ rule.weights


def _uniform_independent(rates: Floats) -> Floats:
    # Where nobody stays, the largest cause is certain. Saying so spares an iteration that would crawl.
    certain = (_total(rates) > 1 - 1e-15) & (rates == rates.max(axis=0))
    found = rates
    for _ in range(_MOST_STEPS):
        previous, found = found, np.where(certain, 1, np.minimum(rates / _exposure(found), 1))
        if np.allclose(found, previous, rtol=1e-14, atol=0):
            return found
    raise ValueError('Several independent rates are too near 1 to be told apart. Use "constant_force".')
