"""The law of one policy's loss at given discount factors, for any product, with nothing simulated.

Each node of its chain holds the law of the expected loss so far, on a lattice. A node's lattice is aligned with the
likeliest way into it, so a chance is split between two points only when a policy takes some other way.
"""

import math
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import compiled, inner
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.model import ENDED
from valuation.engine.outcomes import Cumulants, loss_cumulants
from valuation.engine.tape import NODE_FIRST_EDGE, NODE_SPAN, SPAN_BLOCK, SPAN_MONTH, Chains, Tape
from valuation.engine.values import Discount

_LEAST_CHANCE = 1e-15
_LEAST_POINTS, _MOST_POINTS, _MARGIN = 128, 16384, 6
_MOST_WORK = 1e8
"""Points times ways, for one policy."""
_STEPS_IN_A_JUMP = 32


class Atoms(NamedTuple):
    """A loss less its mean. It has the exact variance, and no value is further than about `step` from the truth."""

    values: Floats
    chances: Floats
    step: float


def policy_laws(book: Book, basis: Basis, discount: Discount, step: float) -> tuple[Cumulants, list[Atoms]]:
    """For one of each row's policies. No lattice is coarser than `step`, unless that takes too many points."""
    laws = [Atoms(np.zeros(1), np.ones(1), 0.0)] * len(book)

    def visit(tape: Tape, factors: Floats, rows: Integers, moments: Floats) -> None:
        chains = tape.chains
        blocks = chains.spans[chains.nodes[:, NODE_SPAN], SPAN_BLOCK]
        firsts = np.searchsorted(blocks, np.arange(len(rows) + 1))
        for block, lane in np.argwhere(tape.is_real).tolist():
            _, variance, _, fourth, _ = moments[:, rows[block, lane]]
            if not (variance > 0 and fourth > 0):
                continue
            ways = _ways(chains, factors, firsts[block], firsts[block + 1], lane)
            lowest, used, chances = _law(*ways, min(step, math.sqrt(fourth / variance) / _STEPS_IN_A_JUMP))
            points = np.flatnonzero(chances)
            values, chances = lowest + used * points, chances[points] / chances.sum()
            values -= chances @ values
            if (blurred := chances @ values**2) > 0:
                scale = math.sqrt(variance / blurred)
                laws[rows[block, lane]] = Atoms(values * scale, chances, used * scale)

    return loss_cumulants(book, basis, discount, visit), laws


@compiled
def _ways(chains: Chains, discount: Floats, first: int, stop: int, lane: int) -> tuple[Integers, Floats, int]:
    """Each way that one lane can take: (from, to), and (its chance there, the change in the expected loss, its
    chance at all). Nodes count from `first`. The last result is the node that stands for the policy's end."""
    last_edge = chains.nodes[stop, NODE_FIRST_EDGE] if stop < len(chains.nodes) else len(chains.edges)
    most, end = last_edge - chains.nodes[first, NODE_FIRST_EDGE] + stop - first, stop - first
    ends, figures, count = np.empty((most, 2), np.int64), np.empty((most, 3)), 0
    for node in range(first, stop):
        reached, span = chains.chances[node, lane], chains.nodes[node, NODE_SPAN]
        if not reached > _LEAST_CHANCE:
            continue
        ahead = (
            chains.reserves[node, lane] - chains.dues[span, lane] * discount[chains.spans[span, SPAN_MONTH]]
        )
        following, leaving = chains.nodes[node + 1, NODE_FIRST_EDGE] if node + 1 < stop else last_edge, 0.0
        for edge in range(chains.nodes[node, NODE_FIRST_EDGE], following):
            _, way, to = chains.edges[edge]
            chance = chains.way_chances[way, lane]
            leaving += chance
            if reached * chance > _LEAST_CHANCE:
                gap = (
                    chains.way_values[way, lane] - ahead + (0.0 if to == ENDED else chains.reserves[to, lane])
                )
                ends[count, 0], ends[count, 1] = node - first, end if to == ENDED else to - first
                figures[count, 0], figures[count, 1], figures[count, 2] = chance, gap, reached * chance
                count += 1
        if leaving == 0:  # the cover ends here
            ends[count, 0], ends[count, 1] = node - first, end
            figures[count, 0], figures[count, 1], figures[count, 2] = 1.0, 0.0, reached
            count += 1
    return ends[:count], figures[:count], end


@compiled
def _law(ends: Integers, figures: Floats, end: int, wanted: float) -> tuple[float, float, Floats]:
    """The lattice's lowest value, its step, and its chances."""
    low, high = np.full(end + 1, np.inf), np.full(end + 1, -np.inf)
    likeliest, heaviest, start = np.zeros(end + 1), np.zeros(end + 1), ends[0, 0]
    low[start] = high[start] = lowest = highest = 0.0
    slots = 1
    for way in range(len(ends)):
        node, to, gap = ends[way, 0], ends[way, 1], figures[way, 1]
        low[to], high[to] = min(low[to], low[node] + gap), max(high[to], high[node] + gap)
        lowest, highest = min(lowest, low[to]), max(highest, high[to])
        slots = max(slots, to - node + 1 if to < end else 1)
        if figures[way, 2] > heaviest[to]:
            heaviest[to], likeliest[to] = figures[way, 2], likeliest[node] + gap
    if not highest > lowest:
        return 0.0, 0.0, np.ones(1)
    points = _LEAST_POINTS
    while (
        points < _MOST_POINTS and points * wanted < highest - lowest and 2 * points * len(ends) < _MOST_WORK
    ):
        points *= 2
    step, width = (highest - lowest) / points, points + 2 * _MARGIN + 2
    origins = np.empty(end + 1)
    for node in range(end + 1):
        origins[node] = likeliest[node] - step * (math.ceil((likeliest[node] - lowest) / step) + _MARGIN)
    # Nodes come in order of month, so they can take turns in a few slots. The last slot is the end's.
    laws, firsts, stops = (
        np.zeros((slots + 1, width)),
        np.full(slots + 1, width),
        np.zeros(slots + 1, np.int64),
    )
    place = round(-origins[start] / step)
    laws[start % slots, place], firsts[start % slots], stops[start % slots] = 1.0, place, place + 1
    for way in range(len(ends)):
        node, to, chance = ends[way, 0], ends[way, 1], figures[way, 0]
        source, target = node % slots, to % slots if to < end else slots
        shift = (origins[node] + figures[way, 1] - origins[to]) / step
        whole = math.floor(shift + 1e-7)
        share = shift - whole if shift - whole > 1e-7 else 0.0
        for moved, weight in ((whole, chance * (1 - share)), (whole + 1, chance * share)):
            first, stop = max(firsts[source] + moved, 0), min(stops[source] + moved, width)
            if weight > 0 and first < stop:
                _add(laws[target, first:stop], laws[source, first - moved : stop - moved], weight)
                firsts[target], stops[target] = min(firsts[target], first), max(stops[target], stop)
        # A node that is too unlikely to have ways of its own must give up its slot too.
        for done in range(node, min(ends[way + 1, 0], node + slots) if way + 1 < len(ends) else node):
            laws[done % slots, firsts[done % slots] : stops[done % slots]] = 0.0
            firsts[done % slots], stops[done % slots] = width, 0
    return origins[end], step, laws[slots]


@inner
def _add(target: Floats, source: Floats, weight: float) -> None:
    for point in range(len(target)):
        target[point] += weight * source[point]
