"""Continuous payment as payments at Gauss-Legendre nodes, which any interest model can then value."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from valuation.arrays import Floats
from valuation.finance.numbers import distinct_times

NODES = 8
_NARROWEST = 1e-11
_MOST_PANELS = 1_000_000


class Rule(NamedTuple):
    """On the interval from 0 to 1."""

    nodes: Floats
    weights: Floats
    partial: Floats
    """`partial[k]` holds the weights of the integral from 0 to node k."""


@cache
def gauss_rule(count: int) -> Rule:
    if count == 0:
        return Rule(np.empty(0), np.empty(0), np.empty((0, 0)))
    nodes, weights = legendre.leggauss(count)
    interpolants = np.linalg.inv(legendre.legvander(nodes, count - 1))
    partial = legendre.legval(nodes, legendre.legint(interpolants, lbnd=-1)).T
    return Rule((nodes + 1) / 2, weights / 2, partial / 2)


@cache
def _lobatto_rule() -> tuple[Floats, Floats]:
    """A rule with nodes just inside both ends, so that no jump hides from it, and one at an end is no jump."""
    nodes = np.concatenate([[-1 + 2e-9], legendre.Legendre.basis(NODES).deriv().roots(), [1 - 2e-9]])
    return (nodes + 1) / 2, np.linalg.inv(legendre.legvander(nodes, NODES))[0]


def nodes_and_weights(edges: Floats, count: int = NODES) -> tuple[Floats, Floats]:
    """Both shaped (panel, node)."""
    rule, widths = gauss_rule(count), np.diff(edges)[:, None]
    return edges[:-1, None] + widths * rule.nodes, widths * rule.weights


def yearly_edges(start: float, end: float, *more: Floats) -> Floats:
    """From `start` to `end`, through each whole year and those of `more` that lie between."""
    edges = np.concatenate([[start, end], np.arange(np.ceil(start), end), *more])
    return distinct_times(edges[(edges >= start) & (edges <= end)])


def refined(
    function: Callable[[Floats], Floats], edges: Floats, count: int = NODES, tolerance: float = 1e-13
) -> Floats:
    """`edges`, with panels halved until `count` nodes integrate `function` on each.

    `function` may return several integrands along a new first axis. Each is held to `tolerance` of the
    integral of its size.
    """
    rule, (check_nodes, check_weights) = gauss_rule(count), _lobatto_rule()
    nodes = np.concatenate([rule.nodes, check_nodes])
    difference = np.concatenate([rule.weights, -check_weights])
    starts, widths, found, allowed = edges[:-1], np.diff(edges), [edges], None
    while len(starts):
        if len(starts) > _MOST_PANELS:
            raise ValueError("The function is too rough to integrate: it must be smooth between its jumps.")
        values = function(starts[:, None] + widths[:, None] * nodes).reshape(-1, len(starts), len(nodes))
        if allowed is None:
            allowed = tolerance * np.abs(values).mean(axis=2) @ widths
        rough = (np.abs(values @ difference) * widths > allowed[:, None]).any(axis=0) & (widths > _NARROWEST)
        starts, widths = starts[rough], widths[rough] / 2
        found.append(starts + widths)
        starts, widths = np.concatenate([starts, starts + widths]), np.tile(widths, 2)
    return np.unique(np.concatenate(found))
