"""Taking recorded exits off the opening book, in the order of their dates."""

from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import inner, kernel
from valuation.movement.causes import CAUSES, DEATH, NO_CAUSE, Causes
from valuation.movement.period import DeathCosts


class ExitRecords(NamedTuple):
    """In order of date."""

    policy: Integers  # the row in the opening book
    month: Integers  # of the period, from 0
    cause: Integers
    counts: Floats
    life: Integers  # 1 or 2, or 0 where it is not given


class Actual(NamedTuple):
    """For each policy of the opening book, with its count."""

    held: Floats  # (policy, state): still in force
    left: Floats  # (policy, CAUSES)
    death_cost: Floats  # as the expected one
    unpaid: Floats
    unused: Floats  # (exit,): the part of its count for which there was no such policy or life


def apply_exits(
    count: Floats,
    opening_state: Integers,
    causes: Causes,
    exits: ExitRecords,
    costs: DeathCosts,
    closing_count: Floats,
    closing_state: Integers,
) -> Actual:
    """For one product. `costs` has a row for each death among the `exits`."""
    size, states = len(count), len(causes.in_force)
    actual = Actual(
        np.zeros((size, states)),
        np.zeros((size, CAUSES)),
        np.zeros(size),
        np.zeros(size),
        exits.counts.copy(),
    )
    actual.held[np.arange(size), opening_state] = count
    _apply(causes, exits, costs, closing_count, closing_state, actual)
    return actual


@inner
def _move(
    policy: int, state: int, to: int, most: float, cause: int, death: int, costs: DeathCosts, actual: Actual
) -> float:
    """Take as many as `most` of the policies in a state to another, or off the books. Return how many that was."""
    moved = max(min(most, actual.held[policy, state]), 0.0)
    actual.held[policy, state] -= moved
    if to < actual.held.shape[1]:
        actual.held[policy, to] += moved
    else:
        actual.left[policy, cause] += moved
    if cause == DEATH and moved:
        actual.death_cost[policy] += moved * costs.strain[death, state, to]
        actual.unpaid[policy] += moved * costs.unpaid[death, state, to]
    return moved


@kernel
def _apply(
    causes: Causes,
    exits: ExitRecords,
    costs: DeathCosts,
    closing_count: Floats,
    closing_state: Integers,
    actual: Actual,
) -> None:
    death, ended = -1, actual.held.shape[1]
    for row in range(len(exits.policy)):
        policy, cause, life, rest = exits.policy[row], exits.cause[row], exits.life[row], exits.counts[row]
        held, found = actual.held[policy], closing_state[policy]
        death += cause == DEATH
        after = causes.after_death[:, max(life, 1) - 1]
        outlives = False
        for state in range(ended if cause == DEATH else 0):
            outlives |= (
                NO_CAUSE < causes.after_death[state, 0] < ended
                or NO_CAUSE < causes.after_death[state, 1] < ended
            )
        if outlives and life:
            # In a group, the closing count says whether these lives left a partner behind.
            gone = held.sum() - closing_count[policy]
            for turn in range(3):
                for state in range(ended):
                    to = after[state]
                    if to != NO_CAUSE and (to < ended) == (turn == 1):
                        # The closing book may show a state that follows from that one, with no further death.
                        to = found if to < ended and causes.between[to, found] > DEATH else to
                        moved = _move(
                            policy,
                            state,
                            to,
                            min(rest, gone) if turn == 0 else rest,
                            cause,
                            death,
                            costs,
                            actual,
                        )
                        rest, gone = rest - moved, gone - moved
        else:
            for state in range(ended if outlives else 0):
                if causes.between[state, found] == DEATH:
                    most = min(rest, closing_count[policy] - held[found])
                    rest -= _move(policy, state, found, most, cause, death, costs, actual)
            for turn in range(ended + 1):
                # Those who have had a death already are the likelier to go, and those in the closing state the last.
                state = found if turn == ended else ended - 1 - turn
                if state != found or turn == ended:
                    rest -= _move(policy, state, ended, rest, cause, death, costs, actual)
        actual.unused[row] = rest
