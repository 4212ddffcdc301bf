"""Streams: each is one payment, on one date, for one of its scales. The kernels value streams, and post them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats
from valuation.compiled import inlined
from valuation.engine.model import Model
from valuation.engine.program import kept_with_model
from valuation.engine.routes import Due, Measure
from valuation.formulas.nodes import ZERO, Node

FLOW_OF_KIND = {
    **{"premium": "premiums", "death_benefit": "death_benefits", "survival_benefit": "survival_benefits"},
    **{
        "surrender": "surrenders",
        "other_benefit": "other_benefits",
        "expense": "expenses",
        "commission": "commission",
    },
}
FLOWS = ("in_force", *FLOW_OF_KIND.values())
FLOW_COUNT = len(FLOWS)
OUTGO_SIGNS = np.array([0.0, -1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0])
BENEFITS, EXPENSES, PREMIUMS = range(3)
_VALUE_OF_KIND = {"premium": PREMIUMS, "expense": EXPENSES, "commission": EXPENSES}


class Stream(NamedTuple):
    name: str
    unit: Measure
    weight: Node
    date: int
    scale: int
    value: int
    """Which of a cell's unit values it adds to."""
    flow: int

    def weighted(self, due: Due) -> Node:
        return ZERO if (unit := self.unit(due)) is ZERO else unit * self.weight


Streams = Callable[[Model], list[Stream]]


class Ledger(NamedTuple):
    """For one product's cash flows, and the whole book's groups."""

    by_stream: Floats  # (stream, month)
    by_state: Floats  # (state, month); no states where cash flows are not wanted
    group_flows: Floats  # (group, flow, year); no groups where they are not wanted
    group_outgo: Floats  # (group, month); likewise


def no_ledger() -> Ledger:
    return Ledger(*(np.zeros((0,) * size) for size in (2, 2, 3, 2)))


@inlined
def post_to_group(ledger: Ledger, group: int, flow: int, month: int, amount: float) -> None:
    if len(ledger.group_flows):
        ledger.group_flows[group, flow, month // 12] += amount
    if len(ledger.group_outgo) and month < ledger.group_outgo.shape[1]:
        ledger.group_outgo[group, month] += OUTGO_SIGNS[flow] * amount


@kept_with_model
def cash_streams(model: Model) -> list[Stream]:
    """Their values are by BENEFITS, EXPENSES and PREMIUMS, and within those by scale."""

    def unit(wanted: tuple[str, int, Node], scale: Node, due: Due) -> Node:
        return (
            model.splits[due.amount].get(scale, ZERO) if (due.name, due.date, due.weight) == wanted else ZERO
        )

    dues = (due for state in model.states for due in state.dues if due.payment.kind != "units")
    found = dict.fromkeys(
        (due.name, due.date, due.weight, scale) for due in dues for scale in model.splits[due.amount]
    )
    streams = []
    for name, date, weight, scale in found:
        kind, index = model.definition.payments[name].kind, model.scales.index(scale)
        value, flow = (
            _VALUE_OF_KIND.get(kind, BENEFITS) * len(model.scales) + index,
            FLOWS.index(FLOW_OF_KIND[kind]),
        )
        streams.append(
            Stream(name, partial(unit, (name, date, weight), scale), weight, date, index, value, flow)
        )
    return streams
