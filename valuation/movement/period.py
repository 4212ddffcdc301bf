"""What each policy is expected to do between the opening and closing dates, and what a death then costs.

Amounts are net outgo for one policy. A claim is counted in the period of the death, even if it is paid later,
and so are the guaranteed instalments that follow it: the closing book holds no record of a dead life.
"""

from typing import Any, NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.engine import Basis, Book
from valuation.engine.cells import Cells, gather_cells
from valuation.engine.chain import (
    BY_DEATH,
    BY_LAPSE,
    ChainScratch,
    exit_value,
    fill_chain_to,
    fill_reserves,
    new_chain_scratch,
)
from valuation.engine.decrements import opening_state
from valuation.engine.layout import (
    DEFERMENT,
    GUARANTEE,
    MONTHS,
    PRODUCT,
    SECOND_UNGUARANTEED,
    STATES,
    Packed,
    Terms,
)
from valuation.engine.payments import Amounts
from valuation.engine.projection import horizon_months
from valuation.engine.rolling import ALL_ALIVE, LIVES, NOBODY, account_at, lives_in, settled_at, step_chances
from valuation.engine.values import Discount

EXPECTED = np.dtype(
    [
        ("lasts", "?"),  # whether cover can reach the closing date
        ("paid", "f8"),  # up to the closing date
        ("interest", "f8"),  # on `paid`, from each payment to the closing date
        ("unpaid", "f8"),  # the value at the closing date of what is still owed for deaths
        ("deaths", "f8"),  # the chance of ending by death
        ("lapses", "f8"),
        ("others", "f8"),
        ("death_cost", "f8"),  # claims, less what those who die would have had in the period, with interest
        ("account", "f8"),  # the fund or declared bonus at the closing date
        ("unguaranteed", "f8"),  # the chance that only the second life is left, and has lost the guarantee
        ("unguaranteed_reserve", "f8"),  # in that case
    ]
)


class Period(NamedTuple):
    expected: Any  # (policy,) of EXPECTED
    chances: Floats  # (policy, LIVES): of being in force at the closing date


class DeathCosts(NamedTuple):
    """At the closing date, shaped (death, LIVES), by who was alive just before or is just after."""

    ending: Floats  # the claim, if the policy ends
    unpaid: Floats  # the part of it that is not yet paid
    staying: Floats  # the rest of the period's payments, if it does not


class _Scratch(NamedTuple):
    chain: ChainScratch
    reserves: Floats  # (state, month)
    staying: Floats  # (state, month): what is due from then to the closing date, were the state never left
    chances: Floats


def expect_period(book: Book, basis: Basis, discount: Discount, months: int) -> Period:
    period = Period(np.zeros(len(book), EXPECTED), np.zeros((len(book), LIVES)))
    cells = gather_cells(book, basis)
    _expect(cells.order, period, *_arguments(cells, basis, discount, months))
    return period


def death_costs(book: Book, basis: Basis, discount: Discount, months: int, died_in: Integers) -> DeathCosts:
    """`book` has a row for each death, and `died_in` is its month of the period, from 0."""
    costs = DeathCosts(*np.zeros((3, len(book), LIVES)))
    cells = gather_cells(book, basis)
    _cost(cells.order, died_in.astype(np.int64), costs, *_arguments(cells, basis, discount, months))
    return costs


def _arguments(cells: Cells, basis: Basis, discount: Discount, months: int) -> tuple[Any, ...]:
    factors = discount(np.arange(max(horizon_months(basis.packed, cells.terms, False), months) + 1) / 12)
    reserves, staying = np.zeros((2, STATES, MONTHS))
    scratch = _Scratch(new_chain_scratch(basis.packed), reserves, staying, np.zeros(STATES))
    policies = (cells.of_policy.astype(np.int64), *cells.amounts[1:])
    return basis.packed, cells.terms, cells.figures, policies, factors / factors[months], months, scratch


@kernel
def _prepare(
    packed: Packed,
    terms: Terms,
    figures: Floats,
    cell: int,
    amounts: Amounts,
    to_closing: Floats,
    months: int,
    scratch: _Scratch,
) -> tuple[int, int]:
    """Fill `scratch` for one policy. Return the period's months in which it can leave, and its states."""
    product, chain = packed.products[terms[PRODUCT, cell]], scratch.chain.chain
    reach = months
    if terms[GUARANTEE, cell]:
        # Only a lost guarantee needs a whole reserve from the chain.
        losable = product.survivor_share < 1 and terms[DEFERMENT, cell] > 0
        reach += MONTHS if losable else 12 * terms[GUARANTEE, cell] + 1
    last, states = fill_chain_to(packed, terms, figures, cell, amounts, reach, scratch.chain)
    if terms[GUARANTEE, cell]:
        fill_reserves(chain, last, states, to_closing, -np.inf, scratch.reserves)
    stop = min(last, months)
    for state in range(states):
        if last < months:
            ahead = chain.due[state, stop] * to_closing[stop]
        elif lives_in(product, terms, cell, state) == NOBODY:
            ahead = scratch.reserves[state, months]
        else:
            ahead = settled_at(product, state, months, scratch.chain)
        scratch.staying[state, stop] = ahead
        for month in range(stop - 1, -1, -1):
            ahead += chain.due[state, month] * to_closing[month]
            scratch.staying[state, month] = ahead
    return stop, states


@kernel
def _pay(expected: Any, amount: float, month: int, months: int, to_closing: Floats) -> None:
    if month > months:
        expected.unpaid += amount * to_closing[month]
    else:
        expected.paid += amount
        expected.interest += amount * (to_closing[month] - 1)


@kernel
def _expect(
    order: Integers,
    period: Period,
    packed: Packed,
    terms: Terms,
    figures: Floats,
    policies: tuple[Integers, Floats, Floats],
    to_closing: Floats,
    months: int,
    scratch: _Scratch,
) -> None:
    chain, staying, chances = scratch.chain.chain, scratch.staying, scratch.chances
    for row in order:
        cell, amounts = policies[0][row], (1.0, policies[1][row], policies[2][row])
        stop, states = _prepare(packed, terms, figures, cell, amounts, to_closing, months, scratch)
        product, expected = packed.products[terms[PRODUCT, cell]], period.expected[row]
        chances[:] = 0.0
        chances[0] = 1.0
        for month in range(stop):
            for state in range(states):
                chance = chances[state]
                _pay(expected, chance * chain.due[state, month], month, months, to_closing)
                for way in range(chain.exits.shape[2]):
                    leaving = chance * chain.exits[month, state, way]
                    _pay(expected, leaving * chain.at_once[month, way], month, months, to_closing)
                    paid_in = chain.paid_in[month, way]
                    _pay(expected, leaving * chain.later[month, way], paid_in, months, to_closing)
                    if way == BY_DEATH:
                        claim = exit_value(chain, month, way, to_closing)
                        expected.deaths += leaving
                        expected.death_cost += leaving * (claim - staying[state, month + 1])
                    elif way == BY_LAPSE:
                        expected.lapses += leaving
                    else:
                        expected.others += leaving
                for later in range(state + 1, states):
                    moving = chance * chain.moves[month, state, later]
                    expected.death_cost += moving * (staying[later, month + 1] - staying[state, month + 1])
                    expected.deaths += moving * (lives_in(product, terms, cell, later) == NOBODY)
            step_chances(scratch.chain, month, states, chances)

        expected.lasts = stop == months
        if stop == months:
            expected.account = account_at(product, terms, figures, cell, months, scratch.chain)
        for state in range(states):
            chance, lives = chances[state], lives_in(product, terms, cell, state)
            if stop < months:
                _pay(expected, chance * chain.due[state, stop], stop, months, to_closing)
            elif lives == NOBODY:
                expected.unpaid += chance * staying[state, months]
            else:
                expected.paid += chance * staying[state, months]
                period.chances[row, lives] += chance
                if (
                    terms[GUARANTEE, cell]
                    and opening_state(product, terms, cell) + state == SECOND_UNGUARANTEED
                ):
                    expected.unguaranteed = chance
                    expected.unguaranteed_reserve = scratch.reserves[state, months] - staying[state, months]


@kernel
def _cost(
    order: Integers,
    died_in: Integers,
    costs: DeathCosts,
    packed: Packed,
    terms: Terms,
    figures: Floats,
    policies: tuple[Integers, Floats, Floats],
    to_closing: Floats,
    months: int,
    scratch: _Scratch,
) -> None:
    chain, staying = scratch.chain.chain, scratch.staying
    for row in order:
        cell, amounts = policies[0][row], (1.0, policies[1][row], policies[2][row])
        stop, states = _prepare(packed, terms, figures, cell, amounts, to_closing, months, scratch)
        product, month = packed.products[terms[PRODUCT, cell]], min(died_in[row], stop - 1)
        for state in range(states if stop else 0):
            lives = lives_in(product, terms, cell, state)
            lost = opening_state(product, terms, cell) + state == SECOND_UNGUARANTEED
            unreachable = state > 0 and (lives == ALL_ALIVE or (lost and chain.moves[month, 0, state] == 0))
            if lives == NOBODY or unreachable:
                continue
            costs.staying[row, lives] = staying[state, month + 1]
            if state < states - 1 and chain.moves[month, state, states - 1] > 0:
                costs.ending[row, lives] = staying[states - 1, month + 1]
                costs.unpaid[row, lives] = staying[states - 1, stop] * (stop == months)
            else:
                paid_in = chain.paid_in[month, BY_DEATH]
                costs.ending[row, lives] = exit_value(chain, month, BY_DEATH, to_closing)
                costs.unpaid[row, lives] = (
                    chain.later[month, BY_DEATH] * to_closing[paid_in] * (paid_in > months)
                )
