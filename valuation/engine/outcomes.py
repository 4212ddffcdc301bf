"""A policy's loss over its outcomes: its moments at given discount factors, and simulated lives."""

import math

import numpy as np

from valuation.arrays import Floats
from valuation.compiled import compiled, kernel, summing_kernel
from valuation.engine.chain import Chain, exit_value

# Stands for a certain exit: no draw of an exponential from 53 bits reaches it.
_CERTAIN_HAZARD = 50.0
_STEP = np.uint64(0x9E3779B97F4A7C15)


@compiled
def loss_cumulants(chain: Chain, discount: Floats) -> tuple[float, float, float]:
    """The mean, variance and third central moment of one policy's loss, at fixed monthly discount factors."""
    months, states = chain.moves.shape[:2]
    mean, variance, third = chain.due[:, months] * discount[months], np.zeros(states), np.zeros(states)
    for month in range(months - 1, -1, -1):
        # States move only onward, so each still finds next month's figures in those after it.
        for state in range(states):
            moves, exits = chain.moves[month, state], chain.exits[month, state]
            ahead, second_moment, third_moment = 0.0, 0.0, 0.0
            for later in range(state, states):
                ahead += moves[later] * mean[later]
            for way in range(len(exits)):
                ahead += exits[way] * exit_value(chain, month, way, discount)
            for later in range(state, states):
                gap = mean[later] - ahead
                second_moment += moves[later] * (variance[later] + gap**2)
                third_moment += moves[later] * (third[later] + 3 * variance[later] * gap + gap**3)
            for way in range(len(exits)):
                gap = exit_value(chain, month, way, discount) - ahead
                second_moment += exits[way] * gap**2
                third_moment += exits[way] * gap**3
            mean[state] = chain.due[state, month] * discount[month] + ahead
            variance[state], third[state] = second_moment, third_moment
    return mean[0], variance[0], third[0]


def leaving_hazard(chain: Chain) -> Floats:
    """−log of the chance of staying in each state from time 0 to each month, shaped (state, month)."""
    staying = np.maximum(np.diagonal(chain.moves, axis1=1, axis2=2).T, math.exp(-_CERTAIN_HAZARD))
    hazard = np.zeros(chain.due.shape)
    np.cumsum(-np.log(staying), axis=1, out=hazard[:, 1:])
    return hazard


@kernel
def _mix(bits: np.uint64) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood, 2014): a counter in, random bits out."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _uniform(counter: np.uint64) -> float:
    return (float(_mix(counter) >> np.uint64(11)) + 0.5) / 2.0**53


@summing_kernel
def _dot(amounts: Floats, discount: Floats) -> float:
    total = 0.0
    for month in range(len(amounts)):
        total += amounts[month] * discount[month]
    return total


@kernel
def _leaver_loss(chain: Chain, hazard: Floats, wait: float, counter: np.uint64, discount: Floats) -> float:
    """The loss on a policy that leaves its opening state once its hazard passes `wait`."""
    months, states = chain.moves.shape[:2]
    loss, state, first = 0.0, 0, 0
    while True:
        month = min(np.searchsorted(hazard[state], hazard[state, first] + wait, side="right") - 1, months)
        loss += _dot(chain.due[state, first : month + 1], discount[first:])
        if month == months:
            return loss
        moves, exits = chain.moves[month, state], chain.exits[month, state]
        counter += _STEP
        pick = _uniform(counter) * (1 - moves[state])
        for way in range(len(exits)):
            pick -= exits[way]
            if pick < 0:
                return loss + exit_value(chain, month, way, discount)
        while pick >= 0 and state + 1 < states:
            state += 1
            pick -= moves[state]
        if pick >= 0:
            return loss  # reached only by rounding
        counter += _STEP
        first, wait = month + 1, -math.log(_uniform(counter))


@kernel
def add_simulated_losses(
    chain: Chain, hazard: Floats, lives: int, key: np.uint64, first_path: int, paths: Floats, losses: Floats
) -> None:
    """Add the loss on `lives` independent copies of the policy, on each row of discount factors in `paths`.

    The draws depend only on `key` and the path's number. The cost grows with the lives that leave, not with
    those that stay: one exponential draw passes over all the stayers before the next leaver.
    """
    whole_term = hazard[0, -1]
    for path in range(len(paths)):
        counter = _mix(key + _STEP * np.uint64(first_path + path))
        undecided, staying = lives, 0
        while undecided > 0:
            counter += _STEP
            wait = -math.log(_uniform(counter))
            passed = undecided if wait >= undecided * whole_term else int(wait / whole_term)
            staying += passed
            undecided -= passed + 1
            if undecided >= 0:
                left = max(wait - passed * whole_term, 0.0)
                losses[path] += _leaver_loss(chain, hazard, left, _mix(~counter), paths[path])
        if staying:
            losses[path] += staying * _dot(chain.due[0], paths[path])
