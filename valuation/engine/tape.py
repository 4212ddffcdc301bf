"""Policies written out month by month as Markov chains, for whatever needs later values or single outcomes.

Arrays have a lane for each policy of a block. A *span* is a band in one month, a *way* is a span and one of its
state's routes, and an *edge* is a node and one of its span's ways.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import kernel
from valuation.engine.machine import (
    UNMOVED,
)
from valuation.engine.routes import ENDED
from valuation.lanes import LANES, add_to, each, load, new_rows, pick, store, weigh

SPAN_BLOCK, SPAN_MONTH, SPAN_STATE, SPAN_ANNIVERSARY, SPAN_FIRST_WAY = range(5)
NODE_SPAN, NODE_SLOT, NODE_FIRST_EDGE = range(3)
EDGE_NODE, EDGE_WAY, EDGE_TO = range(3)
WAY_SPAN, WAY_ROUTE = range(2)


class Chains(NamedTuple):
    """Each block's rows come in order of month. A value at time 0 is on the recorder's discount factors."""

    spans: Integers  # (span, SPAN_...): the anniversary is the month of the next one
    span_chances: Floats
    dues: Floats  # (span,): net outgo at the month's start
    channels: Floats  # (channel, span)
    ways: Integers  # (way, WAY_...)
    way_chances: Floats
    paid: Floats  # (date, way): net outgo beyond the dues
    way_values: Floats  # of that, at time 0
    nodes: Integers  # (node, NODE_...)
    chances: Floats  # (node,)
    reserves: Floats  # (node,): at time 0, of all that is paid from the month's start, given the node
    edges: Integers  # (edge, EDGE_...): it leads to a node, or to ENDED


@dataclass(frozen=True)
class Tape:
    """Some blocks of one product. It lasts until its recorder is next used."""

    chains: Chains
    channels: dict[str, Floats]
    rows: Integers  # (block, lane): in the recorder's book; a spare lane repeats the last
    is_real: Flags  # likewise
    months: Integers  # likewise: to the end of cover
    opening: Integers  # likewise: the state
    starts: Integers  # likewise: the first month, which is 0 but for a future issue
    entered: Flags  # (block, month): whether a clock can restart
    memory: Floats  # (block, month, remembered input): what is handed on to the next month

    @property
    def first_nodes(self) -> Integers:
        """Each policy's node at its start, shaped (block, lane)."""
        return self.nodes_at(self.starts, self.opening, UNMOVED)

    def nodes_at(self, month: Any, state: Any, slot: Any, block: Any = None) -> Integers:
        """−1 where there is no such node. By default the arguments are by block and lane."""
        spans, nodes = self.chains.spans, self.chains.nodes
        among = np.flatnonzero(np.isin(spans[:, SPAN_MONTH], month)[nodes[:, NODE_SPAN]])
        own = spans[nodes[among, NODE_SPAN]].T
        known = _address(own[SPAN_BLOCK], own[SPAN_MONTH], own[SPAN_STATE], nodes[among, NODE_SLOT])
        wanted = _address(np.arange(len(self.rows))[:, None] if block is None else block, month, state, slot)
        order = np.argsort(known)
        place = np.searchsorted(known[order], wanted)
        return np.where(np.append(known[order], -1)[place] == wanted, np.append(among[order], -1)[place], -1)

    def at(self, values: Floats, rows: Integers) -> Floats:
        """Each lane's own row of `values`; 0 for a row of −1."""
        return np.where(rows < 0, 0.0, values[rows, np.arange(LANES)])

    def put(self, target: Any, values: Any) -> None:
        """From (block, lane) to the policies of the recorder's book."""
        target[self.rows[self.is_real]] = values[self.is_real]


def _address(block: Any, month: Any, state: Any, slot: Any) -> Any:
    return ((block * 4096 + month) * 64 + state) * 4096 + slot


def months_paid(spans: Integers) -> Integers:
    """When what arises in each span is paid, shaped (date, span)."""
    return np.stack([spans[:, SPAN_MONTH], spans[:, SPAN_MONTH] + 1, spans[:, SPAN_ANNIVERSARY]])


def times(chance: Any, value: Any) -> Floats:
    """The product, but 0 where the chance is 0, even if the value is missing."""
    return np.where(chance == 0, 0.0, chance * value)


def sum_by(index: Integers, values: Floats, size: int) -> Floats:
    """Add up the rows of `values` that share an index."""
    sums = new_rows(size)
    _add_rows(np.ascontiguousarray(index), np.ascontiguousarray(values, dtype=float), sums)
    return sums


def recurse(chains: Chains, own: Floats, way_chances: Floats, way_values: Floats) -> Floats:
    """For each node: `own`, and over its ways the chance times the way's value and that of the node reached."""
    values = np.array(own, dtype=float)
    recurse_nodes(
        chains.nodes,
        chains.edges,
        0,
        len(values),
        len(chains.edges),
        way_chances,
        way_values,
        -np.inf,
        values,
    )
    return values


@kernel
def _add_rows(index: Integers, values: Floats, sums: Floats) -> None:
    for row in range(len(index)):
        add_to(sums, index[row], load(values, row))


@kernel
def recurse_nodes(
    nodes: Integers,
    edges: Integers,
    first: int,
    stop: int,
    last_edge: int,
    way_chances: Floats,
    way_values: Floats,
    least: float,
    values: Floats,
) -> None:
    """As `recurse`, in place, for a run of nodes whose edges end at `last_edge`. No value is left below `least`."""
    for node in range(stop - 1, first - 1, -1):
        value = load(values, node)
        for edge in range(nodes[node, NODE_FIRST_EDGE], last_edge):
            way, to = edges[edge, EDGE_WAY], edges[edge, EDGE_TO]
            later = each(0.0) if to == ENDED else load(values, to)
            value += weigh(load(way_chances, way), load(way_values, way) + later)
        store(values, node, pick(value < least, least, value))
        last_edge = nodes[node, NODE_FIRST_EDGE]
