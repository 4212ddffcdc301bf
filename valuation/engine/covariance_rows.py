"""The covariance of one policy's net outgo between any two months, in a form that matrix products can add.

For s < t, Cov(X(s), X(t)) = Σ_k g_k(s)·h_k(t), where h_k is the expected outgo of a policy that is in state
k at time 0, and g solves g·Φ(s) = E[X(s); state at s], less the mean at the opening state. Φ, the chance of
each state from each state, is triangular. With one state, g is the payment due less its mean, and h the mean.
The diagonal, and claims that wait for payment, need corrections at lags of under a year: the band.
"""

from typing import Any

from valuation.arrays import Floats
from valuation.compiled import inlined, kernel
from valuation.engine.decrements import instalment_share
from valuation.engine.layout import (
    DIES,
    END_OF_YEAR,
    GUARANTEE_ONLY,
    IMMEDIATE,
    IN_FORCE,
    LAPSES,
    OTHER_CLAIMS,
    OTHER_SHARE,
    OTHER_SHARE_SQUARED,
    START_OF_MONTH,
    STATES,
)
from valuation.engine.payments import (
    DEATH_AT_ONCE,
    DEATH_LATER,
    ON_LAPSE,
    ON_SURVIVAL,
    OTHER_COVER,
    OTHER_EXPENSE,
    WHILE_IN_FORCE,
)
from valuation.engine.timing import payment_month

Window = tuple[int, int, float]
"""The policy month of time 0, the months that follow it, and what to multiply the chances by."""


@inlined
def fill_dues(payments: Floats, months: int, factors: Floats) -> None:
    """g, before the mean is taken off, for a policy with one state."""
    in_force, survival = payments[WHILE_IN_FORCE], payments[ON_SURVIVAL]
    for month in range(months + 1):
        factors[month] = in_force[month] + survival[month]


@kernel
def solve_dues(
    product: Any,
    guarantee: tuple[int, int],
    payments: Floats,
    from_state: Floats,
    opening: int,
    window: Window,
    factors: Floats,
) -> None:
    """g, before the mean is taken off. `from_state[k]` holds the chances for a policy that starts in k."""
    duration, months, _ = window
    for month in range(months + 1):
        at = duration + month
        for state in range(opening, STATES):
            share = instalment_share(product, state, guarantee[0] <= at < guarantee[1])
            due = (
                payments[WHILE_IN_FORCE, month] * (state != GUARANTEE_ONLY)
                + payments[ON_SURVIVAL, month] * share
            )
            left = from_state[opening, state, at] * due
            for earlier in range(opening, state):
                left -= factors[earlier, month] * from_state[earlier, state, at]
            staying = from_state[state, state, at]
            factors[state, month] = left / staying if staying > 1e-200 else 0.0


@inlined
def fill_expected(
    payments: Floats,
    chances: Floats,
    instalment_row: int,
    window: Window,
    timing: int,
    has_others: bool,
    factors: Floats,
    expected: Floats,
    band: Floats,
) -> None:
    """Fill h for one starting state, and add to `band[lag, s]` the corrections that go with its g."""
    duration, months, scale = window
    in_force, instalments = chances[IN_FORCE, duration:], chances[instalment_row, duration:]
    dies, lapses = chances[DIES, duration:], chances[LAPSES, duration:]
    due, survival, at_once = payments[WHILE_IN_FORCE], payments[ON_SURVIVAL], payments[DEATH_AT_ONCE]
    later, surrender = payments[DEATH_LATER], payments[ON_LAPSE]
    diagonal, following = band[0], expected[1:]
    for month in range(months + 1):
        paid = scale * (due[month] * in_force[month] + survival[month] * instalments[month])
        claimed = scale * dies[month] * at_once[month]
        expected[month] = paid + claimed
        diagonal[month] += factors[month] * (paid + 2 * claimed)
    next_month = 1.0 if timing < END_OF_YEAR else 0.0
    for month in range(months):
        following[month] += scale * (
            next_month * dies[month] * later[month] + lapses[month] * surrender[month]
        )
    if has_others:
        for month in range(months):
            paid = chances[OTHER_SHARE, duration + month] * payments[OTHER_COVER, month]
            following[month] += scale * (
                paid + chances[OTHER_CLAIMS, duration + month] * payments[OTHER_EXPENSE, month]
            )
    if timing >= END_OF_YEAR:
        waiting, anniversary = 0.0, payment_month(timing, 0)
        for month in range(months):
            if waiting != 0:
                band[anniversary - month, month] -= factors[month] * waiting
            waiting += scale * dies[month] * later[month]
            if month + 1 == anniversary:
                expected[anniversary] += waiting
                waiting, anniversary = 0.0, anniversary + 12


@inlined
def add_exit_squares(
    payments: Floats, chances: Floats, window: Window, timing: int, has_others: bool, band: Floats
) -> None:
    """Add the second moments of what is paid on leaving. A policy leaves only once."""
    duration, months, scale = window
    dies, lapses = chances[DIES, duration:], chances[LAPSES, duration:]
    at_once, later, surrender = payments[DEATH_AT_ONCE], payments[DEATH_LATER], payments[ON_LAPSE]
    diagonal, following, lag_one = band[0], band[0, 1:], band[1]
    next_month = 1.0 if timing < END_OF_YEAR else 0.0
    if timing in (START_OF_MONTH, IMMEDIATE):
        for month in range(months):
            diagonal[month] += scale * dies[month] * at_once[month] ** 2
    for month in range(months):
        following[month] += scale * (
            next_month * dies[month] * later[month] ** 2 + lapses[month] * surrender[month] ** 2
        )
    if timing == IMMEDIATE:
        for month in range(months):
            lag_one[month] += scale * dies[month] * at_once[month] * later[month]
    if timing >= END_OF_YEAR:
        for month in range(months):
            diagonal[payment_month(timing, month)] += scale * dies[month] * later[month] ** 2
    if has_others:
        for month in range(months):
            cover, expense, at = (
                payments[OTHER_COVER, month],
                payments[OTHER_EXPENSE, month],
                duration + month,
            )
            following[month] += scale * (
                chances[OTHER_SHARE_SQUARED, at] * cover**2
                + 2 * chances[OTHER_SHARE, at] * cover * expense
                + chances[OTHER_CLAIMS, at] * expense**2
            )


@inlined
def take_off_mean(mean: Floats, months: int, factors: Floats, diagonal: Floats) -> None:
    for month in range(months + 1):
        factors[month] -= mean[month]
        diagonal[month] -= mean[month] ** 2
