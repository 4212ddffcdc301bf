"""The moments and the law of one contract's present value. Lives are independent of interest."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from valuation.arrays import Floats
from valuation.calculator.legs import Leg
from valuation.calculator.outcomes import Outcomes, check_size, panel_edges, refined_edges
from valuation.distribution import Distribution
from valuation.distribution.empirical import Empirical
from valuation.finance.quadrature import NODES, yearly_edges
from valuation.interest import InterestModel

_MOST_WORK = 5e12


def _edges(legs: Sequence[Leg], model: InterestModel, at: float, order: int) -> Floats:
    return panel_edges(legs, at, max(leg.horizon(model, at, order) for leg in legs))


def _precise(
    legs: Sequence[Leg], model: InterestModel, at: float, order: int, arrears_paid: bool = False
) -> Outcomes:
    edges = _edges(legs, model, at, order)
    if not any(leg.is_smooth for leg in legs):
        return Outcomes(legs, edges, 0, arrears_paid=arrears_paid)
    return Outcomes(legs, refined_edges(legs, edges, model, NODES, 1e-13), NODES, arrears_paid=arrears_paid)


def _over_pairs(
    legs: Sequence[Leg], model: InterestModel, at: float, order: int, figure: Callable[[Outcomes], Floats]
) -> Floats:
    """A `figure` whose cost may be the square of the times: it pairs two payments, or two deaths."""
    if not any(leg.is_smooth for leg in legs) or (
        not model.is_random and len({x.lifetime for x in legs}) == 1
    ):
        return figure(_precise(legs, model, at, order))
    edges = _edges(legs, model, at, order)
    if np.diff(edges).max(initial=0) < 0.1:
        return figure(Outcomes(legs, refined_edges(legs, edges, model, 2, 1e-9), 2))
    # There is a kink where two times meet. Its error falls as the square of the panels, so extrapolate.
    edges = refined_edges(legs, edges, model, 3, 1e-10)
    halved = np.union1d(edges, (edges[:-1] + edges[1:]) / 2)
    return (4 * figure(Outcomes(legs, halved, 3)) - figure(Outcomes(legs, edges, 3))) / 3


def _discount(outcomes: Outcomes, model: InterestModel) -> Floats:
    factors = model.expected_discount(outcomes.times)
    return factors / factors[0]


def mean(legs: Sequence[Leg], model: InterestModel, at: float = 0.0, arrears_paid: bool = False) -> float:
    outcomes = _precise(legs, model, at, 1, arrears_paid)
    return float(outcomes.expected_flows() @ _discount(outcomes, model))


def variance(legs: Sequence[Leg], model: InterestModel, at: float = 0.0, policies: float = 1) -> float:
    """Of the average over `policies` independent copies, which share one path of interest."""

    def figure(outcomes: Outcomes) -> Floats:
        chances, cases = outcomes.joint
        values = outcomes.values(_discount(outcomes, model))
        single = chances @ (values - chances @ values) ** 2
        if not model.is_random:
            return single / policies
        check_size(len(outcomes.times) ** 2)
        covariance = model.covariance(outcomes.times)
        for (one, rows), (other, columns) in product(zip(outcomes.payoffs, cases, strict=True), repeat=2):
            single += chances @ one.times(other.times(covariance).T)[rows, columns]
        flows = outcomes.expected_flows()
        shared = flows @ covariance @ flows
        return shared + (single - shared) / policies

    return max(float(_over_pairs(legs, model, at, 2, figure)), 0.0)


def moment(legs: Sequence[Leg], model: InterestModel, order: int) -> float:
    """About 0, at time 0."""
    if order <= 1:
        return mean(legs, model) ** order
    precise = _precise(legs, model, 0.0, order)
    if precise.pays_once:
        powers = precise.payoffs[0].raised(order).times(model.discount_moment(precise.times, order))
        return float(precise.chances(legs[0].lifetime) @ powers)
    if order == 2:
        return variance(legs, model) + mean(legs, model) ** 2

    def figure(outcomes: Outcomes) -> Floats:
        chances = outcomes.joint[0]
        if not model.is_random:
            return chances @ outcomes.values(_discount(outcomes, model)) ** order
        flows = outcomes.flows()
        if len(flows) * float(flows.any(axis=0).sum()) ** 3 > _MOST_WORK:
            raise ValueError(
                f"The exact moment of order {order} has too many terms. Use a shorter term, fewer payments a "
                "year, or distribution()."
            )
        return chances @ np.array([model.present_value_moment(outcomes.times, row, order) for row in flows])

    return float(_over_pairs(legs, model, 0.0, order, figure))


def pooled_premium(
    benefits: Sequence[Leg],
    loss: Callable[[float], Sequence[Leg]],
    fair: float,
    model: InterestModel,
    policies: float,
    deviations: float,
) -> float:
    """The premium P whose expected gain is `deviations` standard deviations of the average `loss(P)`.

    `fair` is the net premium. The variance is a quadratic in P, which three values of it settle.
    """
    step = abs(fair) or 1.0
    below, level, above = (variance(loss(fair + k * step), model, policies=policies) for k in (-1, 0, 1))
    if level == 0:
        return fair
    income = mean(benefits, model) - mean(loss(step), model)
    linked, curved = (below - above) / 4, (below + above) / 2 - level
    square = (deviations * linked) ** 2 + (income**2 - deviations**2 * curved) * level
    divisor = math.sqrt(square) + deviations * linked if square >= 0 else 0.0
    if divisor <= 0:
        raise ValueError(
            f"No premium is enough for {policies:g} policies: the premiums' own value is too uncertain. "
            "Pool more policies, or accept a higher chance of a loss."
        )
    return fair + step * deviations * level / divisor


def law(
    legs: Sequence[Leg], model: InterestModel, build: Callable[[Floats, Floats, Floats], Distribution]
) -> Distribution:
    """What `build` makes of the chances, times and flows. An instant of death goes to its month's middle."""
    edges, smooth = _edges(legs, model, 0.0, 2), any(leg.is_smooth for leg in legs)
    if smooth:
        edges = yearly_edges(0, edges[-1], edges, np.arange(12 * edges[-1]) / 12)
    outcomes = Outcomes(legs, edges, int(smooth))
    chances = outcomes.joint[0]
    if not model.is_random:
        return Empirical(outcomes.values(_discount(outcomes, model)), chances)
    flows = outcomes.flows()
    used = flows.any(axis=0) | (outcomes.times == 0)
    return build(chances, outcomes.times[used], flows[:, used])
