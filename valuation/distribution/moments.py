"""Exact moments and correlations of a present value under a Gaussian model."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.distribution.methods import require_gaussian
from valuation.interest import InterestModel
from valuation.interest.gaussian import GaussianModel
from valuation.interest.model import finite, merged_flows


class ThirdMoment(NamedTuple):
    raw: float
    """About 0."""
    central: float
    skewness: float | None
    """None where the value is certain."""


class ParkerCorrelations(NamedTuple):
    """How far Parker's recursion can be trusted in one year: it is sound where either is near 1."""

    year: int
    accumulated_force: float | None
    """Between y(year) and y(year − 1); None where either is certain."""
    present_value: float | None
    """Between v(year) and the present value of the flows up to then; None where either is certain."""


def third_moment(times: ArrayLike, flows: ArrayLike, model: GaussianModel) -> ThirdMoment:
    """Of Σ flows·v(times). The central moment is summed as such, so a small sigma loses no digits."""
    if not isinstance(model, GaussianModel):
        raise ValueError("This needs a Gaussian interest model. Any other offers present_value_moment.")
    when, amounts = merged_flows(times, flows)
    values = amounts * model.expected_discount(when)

    def moments() -> Floats:
        links = np.expm1(model.accumulated_covariance(when))
        linked, weighted = links @ values, links * values
        mean, variance = values.sum(), np.maximum(values @ linked, 0)
        central = 3 * values @ linked**2 + values @ np.einsum("ij,ij->i", weighted @ links, weighted)
        return np.array([central + 3 * mean * variance + mean**3, central, variance**1.5])

    raw, central, cubed_sd = finite(moments, when).tolist()
    return ThirdMoment(raw, central, central / cubed_sd if cubed_sd > 0 else None)


def parker_correlations(times: ArrayLike, flows: ArrayLike, model: InterestModel) -> list[ParkerCorrelations]:
    """Parker's two diagnostics, for each whole year up to the last flow."""
    gaussian = require_gaussian("parker", model)
    when, amounts = merged_flows(times, flows)
    years = np.arange(math.ceil(when.max(initial=0) - 1e-9) + 1, dtype=float)
    forces = gaussian.accumulated_covariance(years)
    discounts = model.covariance(np.concatenate([years, when]))
    paid = np.where(when <= years[:, None] + 1e-9, amounts, 0)
    joint = (discounts[: len(years), len(years) :] * paid).sum(axis=1)
    variances = (paid @ discounts[len(years) :, len(years) :] * paid).sum(axis=1)
    return [
        ParkerCorrelations(
            year,
            _correlation(forces[year, year - 1], forces[year, year], forces[year - 1, year - 1]),
            _correlation(joint[year], discounts[year, year], variances[year]),
        )
        for year in range(1, len(years))
    ]


def _correlation(covariance: float, first: float, second: float) -> float | None:
    if min(first, second) <= 0:
        return None
    return float(np.clip(covariance / math.sqrt(first) / math.sqrt(second), -1, 1))
