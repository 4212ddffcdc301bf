"""From each shock's cost in each year to the capital, the risk margin, and the groups' shares of those."""

from dataclasses import dataclass

import numpy as np

from valuation.arrays import Floats
from valuation.capital.parameters import RISKS, Parameters

LAPSES = ("lapse_up", "lapse_down", "mass_lapse")
SHOCKS = ("mortality", "longevity", "disability", "expense", "revision", *LAPSES, "catastrophe")
CHARGES = (*SHOCKS[:-1], "lapse", "catastrophe")
VOLUMES = ("reserve", "premiums", "unit_linked_expenses")
"""What the operational charge rests on. The first two leave out unit-linked business."""
MEASURES = (*SHOCKS, *VOLUMES)


@dataclass(frozen=True)
class Capital:
    """Amounts are by year, in the money of that year's start."""

    charges: dict[str, Floats]
    life: Floats
    operational: Floats
    slopes: Floats
    """(measure, year): of `life` + `operational`. That is proportional to the book, so these share it out whole."""


def combine(measures: Floats, parameters: Parameters, *, operational: bool = True) -> Capital:
    """`measures` are the whole book's, shaped (MEASURES, year)."""
    named = dict(zip(MEASURES, measures, strict=True))
    slopes = {name: np.zeros(measures.shape[1]) for name in MEASURES}
    charges = {name: np.maximum(named[name], 0.0) for name in SHOCKS}
    lapses = np.array([charges[name] for name in LAPSES])
    charges["lapse"] = lapses.max(axis=0)
    risks = np.array([charges[name] for name in RISKS])
    tied = np.array(parameters.correlations) @ risks
    life = np.sqrt(np.maximum((risks * tied).sum(axis=0), 0.0))
    for name, slope in zip(RISKS, tied / np.where(life > 0, life, np.inf) * (risks > 0), strict=True):
        if name == "lapse":
            slopes |= {each: slope * (lapses.argmax(axis=0) == index) for index, each in enumerate(LAPSES)}
        else:
            slopes[name] = slope

    charge = np.zeros(len(life))
    if operational:
        rates = {"premiums": parameters.operational_premiums, "reserve": parameters.operational_reserve}
        basic = np.array([*(rate * named[name] for name, rate in rates.items()), charge])
        is_capped = parameters.operational_cap * life < basic.max(axis=0)
        slopes = {
            name: slope * (1 + parameters.operational_cap * is_capped) for name, slope in slopes.items()
        }
        for index, (name, rate) in enumerate(rates.items()):
            slopes[name] = rate * (~is_capped & (basic.argmax(axis=0) == index))
        slopes["unit_linked_expenses"] = parameters.operational_unit_linked * (
            named["unit_linked_expenses"] > 0
        )
        charge = np.minimum(parameters.operational_cap * life, basic.max(axis=0))
        charge += slopes["unit_linked_expenses"] * named["unit_linked_expenses"]
    return Capital({name: charges[name] for name in CHARGES}, life, charge, np.array(list(slopes.values())))


def margin_weights(discount: Floats, parameters: Parameters) -> Floats:
    """The risk margin for a unit of capital held through each year from 0. `discount` is to each year's end."""
    tapered = np.maximum(parameters.taper ** np.arange(len(discount)), parameters.taper_floor)
    return parameters.cost_of_capital * tapered * discount
