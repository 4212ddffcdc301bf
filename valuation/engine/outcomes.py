"""A policy's loss over its outcomes: its moments at given discount factors, and simulated lives."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import inlined, inner, kernel, summing_kernel
from valuation.engine.basis import Basis, parts_of
from valuation.engine.book import Book
from valuation.engine.recorder import Recorder
from valuation.engine.routes import ENDED, NEXT_MONTH
from valuation.engine.tape import (
    EDGE_TO,
    EDGE_WAY,
    NODE_FIRST_EDGE,
    NODE_SLOT,
    NODE_SPAN,
    SPAN_BLOCK,
    SPAN_MONTH,
    SPAN_STATE,
    WAY_ROUTE,
    WAY_SPAN,
    Chains,
    Tape,
    months_paid,
)
from valuation.engine.values import Discount
from valuation.lanes import Lanes, add_to, each, load, new_rows, pick, weigh
from valuation.limits import YEARS

# Stands for a certain exit: no draw of an exponential from 53 bits reaches it.
_CERTAIN_HAZARD = 50.0
_STEP = np.uint64(0x9E3779B97F4A7C15)


class Cumulants(NamedTuple):
    """Of the loss on one of each row's policies, at given discount factors."""

    mean: Floats
    variance: Floats
    third: Floats
    fourth: Floats
    moving: Floats
    """The chance that the policy makes a move."""
    by_year: Floats
    """(row, year): the loss's covariance with the value of what arises in each year. They add up to the variance."""


Visit = Callable[[Tape, Floats, Integers, Floats], None]
"""Is shown a tape, its discount factors, its lanes' rows in the book, and the book's (moment, row) so far."""


def loss_cumulants(book: Book, basis: Basis, discount: Discount, visit: Visit | None = None) -> Cumulants:
    found, by_year = np.zeros((5, len(book))), np.zeros((len(book), YEARS))
    for product, rows, part in parts_of(book):
        recorder = Recorder(part, basis, product, discount)
        for tape in recorder.tapes():
            chains, first, is_real = tape.chains, tape.first_nodes, tape.is_real
            numbers = np.arange(len(book))[rows][tape.rows]
            moments, years = new_rows(5, len(chains.nodes)), new_rows(len(tape.rows) * YEARS)
            _add_moments(chains, recorder.discount, moments, years)
            for target, values in zip(found, (chains.reserves, *moments[:4]), strict=True):
                target[numbers[is_real]] = tape.at(values, first)[is_real]
            by_year[numbers[is_real]] = years.reshape(len(tape.rows), YEARS, -1).transpose(0, 2, 1)[is_real]
            if visit:
                visit(tape, recorder.discount, numbers, found)
    mean, variance, third, fourth, moving = found
    return Cumulants(mean, variance, third, fourth - 3 * variance**2, moving, by_year)


@kernel
def _add_moments(chains: Chains, discount: Floats, moments: Floats, years: Floats) -> None:
    """Fill, for each node, three central moments of the later loss, the chance of a move, and the news so far."""
    variances, thirds, fourths, moving, news = moments[0], moments[1], moments[2], moments[3], moments[4]
    for index in range(len(chains.edges) - 1, -1, -1):
        node, way, to = chains.edges[index]
        gap, chance = _gap(chains, discount, node, way, to), load(chains.way_chances, way)
        variance, third, fourth, moves = each(0.0), each(0.0), each(0.0), each(0.0)
        if to != ENDED:
            variance, third, fourth, moves = (
                load(variances, to),
                load(thirds, to),
                load(fourths, to),
                load(moving, to),
            )
        add_to(variances, node, weigh(chance, variance + gap * gap))
        add_to(thirds, node, weigh(chance, third + (variance * 3.0 + gap * gap) * gap))
        add_to(
            fourths, node, weigh(chance, fourth + (third * 4.0 + (variance * 6.0 + gap * gap) * gap) * gap)
        )
        add_to(moving, node, weigh(chance, each(1.0) if chains.ways[way, WAY_ROUTE] else moves))
    # A payment's covariance with the loss is that with the change so far in the expected loss.
    for index in range(len(chains.edges)):
        node, way, to = chains.edges[index]
        span = chains.nodes[node, NODE_SPAN]
        month, chance = chains.spans[span, SPAN_MONTH], load(chains.chances, node)
        year = chains.spans[span, SPAN_BLOCK] * YEARS + month // 12
        later = weigh(
            load(chains.way_chances, way), load(news, node) + chance * _gap(chains, discount, node, way, to)
        )
        later = pick(chance == 0.0, 0.0, later)
        add_to(years, year, weigh(later, load(chains.way_values, way)))
        if index == chains.nodes[node, NODE_FIRST_EDGE]:
            add_to(years, year, weigh(load(news, node), load(chains.dues, span) * discount[month]))
        if to != ENDED:
            add_to(news, to, later)


@inlined
def _gap(chains: Chains, discount: Floats, node: int, way: int, to: int) -> Lanes:
    """How far the expected loss moves when a policy takes this way."""
    span = chains.nodes[node, NODE_SPAN]
    ahead = load(chains.reserves, node) - load(chains.dues, span) * discount[chains.spans[span, SPAN_MONTH]]
    return load(chains.way_values, way) - ahead + (each(0.0) if to == ENDED else load(chains.reserves, to))


class Chain(NamedTuple):
    """One policy's nodes, in *tracks*: runs of months in which it makes no move. It starts at node 0."""

    months: Integers  # (node,)
    flows: Floats  # (node,): net outgo then, for a policy that has stayed on the track
    dues: Floats  # (node,): the same, for one that has just come onto it
    stops: Integers  # (node,): where its track stops
    hazard: Floats  # (node + 1,): the running sum of −log of the chance of staying on the track
    first_exits: Integers  # (node + 1,)
    exit_chances: Floats  # (exit,): given that the policy leaves the track
    exit_to: Integers  # (exit,): a node, or ENDED
    exit_paid: Floats  # (exit, date)
    exit_months: Integers  # (exit, date)


def policy_chains(book: Book, basis: Basis, discount: Discount) -> Iterator[tuple[int, Chain]]:
    """Each row, in no set order, with the chain of one of its `count` policies."""
    for product, rows, part in parts_of(book):
        numbers = np.arange(len(book))[rows]
        for tape in Recorder(part, basis, product, discount).tapes():
            blocks = tape.chains.spans[tape.chains.nodes[:, NODE_SPAN], SPAN_BLOCK]
            for block, lane in np.argwhere(tape.is_real).tolist():
                first, stop = np.searchsorted(blocks, [block, block + 1])
                yield int(numbers[tape.rows[block, lane]]), _chain(tape, first, stop, lane)


def _chain(tape: Tape, first: int, stop: int, lane: int) -> Chain:
    chains = tape.chains
    nodes = first + np.flatnonzero(chains.chances[first:stop, lane])
    spans = chains.spans[chains.nodes[nodes, NODE_SPAN]]
    track = spans[:, SPAN_STATE] * 4096 + chains.nodes[nodes, NODE_SLOT]
    order = np.lexsort((spans[:, SPAN_MONTH], track, track != track[0]))
    nodes, track, months = nodes[order], track[order], spans[order, SPAN_MONTH]
    numbers = np.full(stop - first + 1, ENDED)
    numbers[nodes - first] = np.arange(len(nodes))

    first_edges = np.append(chains.nodes[first : stop + 1, NODE_FIRST_EDGE], len(chains.edges))
    sizes = np.diff(first_edges)[nodes - first]
    owner = np.repeat(np.arange(len(nodes)), sizes)
    edges = chains.edges[
        np.arange(len(owner)) + np.repeat(first_edges[nodes - first] - np.cumsum(sizes) + sizes, sizes)
    ]
    ways, to = (
        edges[:, EDGE_WAY],
        numbers[np.where(edges[:, EDGE_TO] == ENDED, -1, edges[:, EDGE_TO] - first)],
    )
    chances = chains.way_chances[ways, lane]
    stays = (
        (chains.ways[ways, WAY_ROUTE] == 0) & (to == owner + 1) & (track[to] == track[owner]) & (chances > 0)
    )
    exits = np.flatnonzero(~stays & (chances > 0))
    leaving = np.bincount(owner[exits], chances[exits], len(nodes)).astype(float)

    goes_on = np.bincount(owner[stays], minlength=len(nodes)) > 0
    with np.errstate(divide="ignore"):
        hazard = np.minimum(
            -np.log1p(-np.where(goes_on, np.minimum(leaving, 1), leaving > 0).astype(float)), _CERTAIN_HAZARD
        )
    ends = np.flatnonzero(~goes_on)
    dues = chains.dues[chains.nodes[nodes, NODE_SPAN], lane]
    return Chain(
        months,
        dues + np.bincount(to[stays], chains.paid[NEXT_MONTH, ways[stays], lane], len(nodes)),
        dues,
        ends[np.searchsorted(ends, np.arange(len(nodes)))] + 1,
        np.append(0.0, np.cumsum(hazard)),
        np.searchsorted(owner[exits], np.arange(len(nodes) + 1)),
        chances[exits] / leaving[owner[exits]],
        to[exits],
        np.ascontiguousarray(chains.paid[:, ways[exits], lane].T),
        np.ascontiguousarray(months_paid(chains.spans[chains.ways[ways[exits], WAY_SPAN]]).T),
    )


@inner
def _mix(bits: np.uint64) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood, 2014): a counter in, random bits out."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inner
def _fraction(bits: np.uint64) -> float:
    return (float(bits >> np.uint64(12)) + 0.5) / 2.0**52


@inner
def _uniform(counter: np.uint64) -> float:
    return _fraction(_mix(counter))


@summing_kernel
def _dot(amounts: Floats, discount: Floats) -> float:
    total = 0.0
    for month in range(len(amounts)):
        total += amounts[month] * discount[month]
    return total


@inner
def _leaver_loss(chain: Chain, wait: float, choice: float, counter: np.uint64, discount: Floats) -> float:
    """The loss on a policy that leaves its first track once its hazard passes `wait`, by the exit `choice` picks."""
    loss, first = 0.0, 0
    while first != ENDED:
        node, beyond = first, chain.stops[first]
        while beyond - node > 1:  # np.searchsorted is slow to compile
            middle = (node + beyond) // 2
            is_passed = chain.hazard[middle] <= chain.hazard[first] + wait
            node, beyond = (middle, beyond) if is_passed else (node, middle)
        loss += chain.dues[first] * discount[chain.months[first]]
        loss += _dot(chain.flows[first + 1 : node + 1], discount[chain.months[first] + 1 :])
        way, last = chain.first_exits[node], chain.first_exits[node + 1] - 1
        if last < way:
            break
        drawn = choice - chain.exit_chances[way]
        while drawn >= 0 and way < last:
            way += 1
            drawn -= chain.exit_chances[way]
        for date in range(chain.exit_paid.shape[1]):
            if chain.exit_paid[way, date] != 0:
                loss += chain.exit_paid[way, date] * discount[chain.exit_months[way, date]]
        counter += _STEP + _STEP
        first = chain.exit_to[way]
        if first != ENDED:
            wait, choice = -math.log(_uniform(counter)), _uniform(counter + _STEP)
    return loss


@kernel
def add_simulated_losses(
    chain: Chain,
    lives: int,
    key: np.uint64,
    first_path: int,
    paths: Floats,
    losses: Floats,
    strides: tuple[int, int] = (0, 0),
) -> None:
    """Add the loss on `lives` independent copies of the policy, on each row of discount factors in `paths`.

    The draws depend only on `key` and the path's number. The cost grows with the lives that leave, not with
    those that stay: one exponential draw passes over all the stayers before the next leaver.
    With `strides`, in units of 2⁻⁶³, the time and the cause of the first exit are spread evenly over the paths.
    """
    whole_term = chain.hazard[chain.stops[0]]
    for path in range(len(paths)):
        number = np.uint64(first_path + path)
        counter, undecided, staying = _mix(key + _STEP * number), lives, 0
        while undecided > 0:
            counter += _STEP
            when, choice = _uniform(counter), _uniform(_mix(~counter) + _STEP)
            if strides[0] and undecided == lives:
                when = _fraction(key + np.uint64(2) * np.uint64(strides[0]) * number)
                choice = _fraction(_mix(~key) + np.uint64(2) * np.uint64(strides[1]) * number)
            wait = -math.log(when)
            passed = undecided if wait >= undecided * whole_term else int(wait / whole_term)
            staying += passed
            undecided -= passed + 1
            if undecided >= 0:
                left = max(wait - passed * whole_term, 0.0)
                losses[path] += _leaver_loss(chain, left, choice, _mix(~counter), paths[path])
        if staying:
            losses[path] += staying * _dot(chain.flows[: chain.stops[0]], paths[path, chain.months[0] :])
