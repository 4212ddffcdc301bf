"""The law of one policy's loss at given discount factors, for any product, with nothing simulated.

Each node of its chain holds the law of the expected loss so far, on a lattice. A node's lattice is aligned with the
likeliest way into it, so a chance is split between two points only when a policy takes some other way.
"""

import math
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import inner, kernel
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.outcomes import Cumulants, loss_cumulants
from valuation.engine.routes import ENDED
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
        most = len(chains.edges) + len(chains.nodes)
        ends, figures = np.empty((most, 2), np.int64), np.empty((most, 3))
        for block, lane in np.argwhere(tape.is_real).tolist():
            _, variance, _, fourth, _ = moments[:, rows[block, lane]]
            if not (variance > 0 and fourth > 0):
                continue
            first, stop = firsts[block : block + 2]
            count = _list_ways(chains, factors, first, stop, lane, ends, figures)
            wanted = min(step, math.sqrt(fourth / variance) / _STEPS_IN_A_JUMP)
            lowest, used, chances = _law(ends[:count], figures[:count], stop - first, wanted)
            points = np.flatnonzero(chances)
            values, chances = lowest + used * points, chances[points] / chances.sum()
            values -= chances @ values
            if (blurred := chances @ values**2) > 0:
                scale = math.sqrt(variance / blurred)
                laws[rows[block, lane]] = Atoms(values * scale, chances, used * scale)

    return loss_cumulants(book, basis, discount, visit), laws


@kernel
def _list_ways(
    chains: Chains, discount: Floats, first: int, stop: int, lane: int, ends: Integers, figures: Floats
) -> int:
    """Return how many ways one lane can take. Nodes count from `first`, and `stop` stands for the policy's end.

    A way's `ends` are from and to. Its `figures` are its chance there, the change in the expected loss, and its
    chance at all.
    """
    last_edge = chains.nodes[stop, NODE_FIRST_EDGE] if stop < len(chains.nodes) else len(chains.edges)
    end, count = stop - first, 0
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
    return count


def _law(ends: Integers, figures: Floats, end: int, wanted: float) -> tuple[float, float, Floats]:
    """The lattice's lowest value, its step, and its chances."""
    (low, high), (likeliest, heaviest) = (
        np.repeat([[np.inf], [-np.inf]], end + 1, axis=1),
        np.zeros((2, end + 1)),
    )
    lowest, highest, slots = _survey(ends, figures, low, high, likeliest, heaviest)
    if not highest > lowest:
        return 0.0, 0.0, np.ones(1)
    points = _LEAST_POINTS
    while (
        points < _MOST_POINTS and points * wanted < highest - lowest and 2 * points * len(ends) < _MOST_WORK
    ):
        points *= 2
    step, width, start = (highest - lowest) / points, points + 2 * _MARGIN + 2, ends[0, 0]
    origins = likeliest - step * (np.ceil((likeliest - lowest) / step) + _MARGIN)
    laws, (firsts, stops) = np.zeros((slots + 1, width)), np.repeat([[width], [0]], slots + 1, axis=1)
    place = round(-origins[start] / step)
    laws[start % slots, place], firsts[start % slots], stops[start % slots] = 1.0, place, place + 1
    _pass_on(ends, figures, origins, step, laws, firsts, stops)
    return origins[end], step, laws[slots]


@kernel
def _survey(
    ends: Integers, figures: Floats, low: Floats, high: Floats, likeliest: Floats, heaviest: Floats
) -> tuple[float, float, int]:
    """Fill in the loss so far at each node. Return its range over all of them, and the most nodes that a way spans."""
    low[ends[0, 0]] = high[ends[0, 0]] = lowest = highest = 0.0
    slots = 1
    for way in range(len(ends)):
        node, to, gap = ends[way, 0], ends[way, 1], figures[way, 1]
        low[to], high[to] = min(low[to], low[node] + gap), max(high[to], high[node] + gap)
        lowest, highest = min(lowest, low[to]), max(highest, high[to])
        slots = max(slots, to - node + 1 if to < len(low) - 1 else 1)
        if figures[way, 2] > heaviest[to]:
            heaviest[to], likeliest[to] = figures[way, 2], likeliest[node] + gap
    return lowest, highest, slots


@kernel
def _pass_on(
    ends: Integers,
    figures: Floats,
    origins: Floats,
    step: float,
    laws: Floats,
    firsts: Integers,
    stops: Integers,
) -> None:
    """Nodes come in order of month, so they can take turns in a few slots of `laws`. The last slot is the end's."""
    end, slots, width = len(origins) - 1, len(laws) - 1, laws.shape[1]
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


@inner
def _add(target: Floats, source: Floats, weight: float) -> None:
    for point in range(len(target)):
        target[point] += weight * source[point]
