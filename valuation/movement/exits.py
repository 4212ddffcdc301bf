"""Taking recorded exits off the opening book, in the order of their dates."""

from typing import NamedTuple

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import kernel
from valuation.engine.rolling import ALL_ALIVE, LIVES, ONLY_FIRST, ONLY_SECOND
from valuation.movement.period import DeathCosts

DEATH, LAPSE, MATURITY, OTHER, CAUSES = range(5)


class ExitRecords(NamedTuple):
    """In order of date."""

    policy: Integers  # the row in the opening book
    month: Integers  # of the period, from 0
    cause: Integers
    counts: Floats
    life: Integers  # 1 or 2, or 0 where it is not given


class Actual(NamedTuple):
    """For each policy of the opening book, with its count."""

    held: Floats  # (policy, LIVES): still in force
    left: Floats  # (policy, CAUSES)
    death_cost: Floats  # as the expected one
    unpaid: Floats
    unused: Floats  # (exit,): the part of its count for which there was no such policy or life


def apply_exits(
    count: Floats,
    lives: Integers,
    couple: Flags,
    exits: ExitRecords,
    costs: DeathCosts,
    closing_count: Floats,
    closing_lives: Integers,
) -> Actual:
    """`couple` marks the last-survivor policies, and `costs` has a row for each death among the `exits`."""
    size = len(count)
    actual = Actual(
        np.zeros((size, LIVES)), np.zeros((size, CAUSES)), np.zeros(size), np.zeros(size), exits.counts.copy()
    )
    actual.held[np.arange(size), lives] = count
    _apply(couple, exits, costs, closing_count, closing_lives, actual)
    return actual


@kernel
def _end(
    policy: int, lives: int, most: float, cause: int, death: int, costs: DeathCosts, actual: Actual
) -> float:
    """End as many as `most` of the policies with these lives, and return how many that was."""
    ended = max(min(most, actual.held[policy, lives]), 0.0)
    actual.held[policy, lives] -= ended
    actual.left[policy, cause] += ended
    if cause == DEATH:
        actual.death_cost[policy] += ended * (costs.ending[death, lives] - costs.staying[death, lives])
        actual.unpaid[policy] += ended * costs.unpaid[death, lives]
    return ended


@kernel
def _bereave(policy: int, lives: int, most: float, death: int, costs: DeathCosts, actual: Actual) -> float:
    """Leave as many as `most` couples with only these lives, and return how many that was."""
    moved = max(min(most, actual.held[policy, ALL_ALIVE]), 0.0)
    actual.held[policy, ALL_ALIVE] -= moved
    actual.held[policy, lives] += moved
    actual.death_cost[policy] += moved * (costs.staying[death, lives] - costs.staying[death, ALL_ALIVE])
    return moved


@kernel
def _apply(
    couple: Flags,
    exits: ExitRecords,
    costs: DeathCosts,
    closing_count: Floats,
    closing_lives: Integers,
    actual: Actual,
) -> None:
    death = -1
    for row in range(len(exits.policy)):
        policy, cause, life, rest = exits.policy[row], exits.cause[row], exits.life[row], exits.counts[row]
        held, found = actual.held[policy], closing_lives[policy]
        death += cause == DEATH
        of_couple = cause == DEATH and couple[policy]
        if of_couple and life:
            alone, other = (ONLY_FIRST, ONLY_SECOND) if life == 1 else (ONLY_SECOND, ONLY_FIRST)
            # In a group, the closing count says whether these lives left a partner behind.
            gone = held[ONLY_FIRST] + held[ONLY_SECOND] + held[ALL_ALIVE] - closing_count[policy]
            rest -= _end(policy, alone, min(rest, gone), cause, death, costs, actual)
            rest -= _bereave(policy, other, rest, death, costs, actual)
            rest -= _end(policy, alone, rest, cause, death, costs, actual)
        else:
            if of_couple and found != ALL_ALIVE:
                rest -= _bereave(
                    policy, found, min(rest, closing_count[policy] - held[found]), death, costs, actual
                )
            for lives in range(LIVES):
                if lives != found:
                    rest -= _end(policy, lives, rest, cause, death, costs, actual)
            rest -= _end(policy, found, rest, cause, death, costs, actual)
        actual.unused[row] = rest
