"""One policy as a Markov chain: the form for whatever needs a policy's value at later dates, or its outcomes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.engine.accounts import growth_to_claim
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import gather_cells
from valuation.engine.decrements import (
    guarantee_months,
    has_one_state,
    instalment_share,
    opening_state,
    project_one_state,
    project_states,
)
from valuation.engine.layout import (
    CHANCE_ROWS,
    DIES,
    DURATION,
    FUND_AFTER,
    FUND_BEFORE,
    GUARANTEE_ONLY,
    IN_FORCE,
    LAPSES,
    MONTHS,
    OTHER_RATES,
    PRODUCT,
    STATES,
    Packed,
    Terms,
    Workspace,
    new_workspace,
)
from valuation.engine.payments import (
    DEATH_AT_ONCE,
    DEATH_LATER,
    ON_LAPSE,
    ON_SURVIVAL,
    OTHER_COVER,
    OTHER_EXPENSE,
    WHILE_IN_FORCE,
    Amounts,
    fill_payments,
    new_payments,
)
from valuation.engine.projection import project_cell
from valuation.engine.timing import death_timing, paid_at_once, payment_month

BY_DEATH, BY_LAPSE, BY_OTHER = range(3)


class Chain(NamedTuple):
    """By month from the valuation date. State 0 is the opening state; amounts are net outgo for one policy."""

    due: Floats  # (state, month): paid at the month's start
    moves: Floats  # (month, state, next state)
    exits: Floats  # (month, state, way out): with `moves`, these add to 1
    at_once: Floats  # (month, way out): paid at the month's start
    later: Floats  # (month, way out): paid in the month `paid_in`
    paid_in: Integers


class ChainScratch(NamedTuple):
    chain: Chain
    work: Workspace
    payments: Floats
    step: Floats


def new_chain_scratch(packed: Packed) -> ChainScratch:
    ways = BY_OTHER + packed.decrement_benefits.shape[1]
    chain = Chain(
        np.zeros((STATES, MONTHS)),
        np.zeros((MONTHS, STATES, STATES)),
        np.zeros((MONTHS, STATES, ways)),
        np.zeros((MONTHS, ways)),
        np.zeros((MONTHS, ways)),
        np.zeros((MONTHS, ways), dtype=np.int64),
    )
    return ChainScratch(chain, new_workspace(packed), new_payments(), np.zeros((CHANCE_ROWS, MONTHS)))


def policy_chains(book: Book, basis: Basis) -> Iterator[Chain]:
    """Each row's chain, for one of its `count` policies, cut to its own months and states."""
    cells, scratch = gather_cells(book, basis), new_chain_scratch(basis.packed)
    for cell, benefit, premium in zip(cells.of_policy.tolist(), *cells.amounts[1:], strict=True):
        months, states = fill_chain(
            basis.packed, cells.terms, cells.figures, cell, (1.0, benefit, premium), scratch
        )
        due, moves, exits, *by_way = scratch.chain
        cut = (due[:states, : months + 1], moves[:months, :states, :states], exits[:months, :states])
        yield Chain._make(array.copy() for array in (*cut, *(amounts[:months] for amounts in by_way)))


@kernel
def fill_chain(
    packed: Packed, terms: Terms, figures: Floats, cell: int, amounts: Amounts, scratch: ChainScratch
) -> tuple[int, int]:
    """Fill `scratch.chain`, and return its last month and its number of states."""
    return fill_chain_to(packed, terms, figures, cell, amounts, scratch.step.shape[1], scratch)


@kernel
def fill_chain_to(
    packed: Packed,
    terms: Terms,
    figures: Floats,
    cell: int,
    amounts: Amounts,
    last: int,
    scratch: ChainScratch,
) -> tuple[int, int]:
    """As `fill_chain`, but no further than the payments due in the month `last`."""
    chain, work, payments, step = scratch
    end = min(project_cell(packed, terms, figures, cell, work), terms[DURATION, cell] + last)
    fill_payments(packed, terms, cell, work.schedule, end, amounts, payments)
    code, duration = terms[PRODUCT, cell], terms[DURATION, cell]
    product = packed.products[code]
    opening, one_state = opening_state(product, terms, cell), has_one_state(product, terms, cell)
    states, timing = 1 if one_state else STATES - opening, death_timing(product, duration)
    guarantee_start, guarantee_stop = guarantee_months(product, terms, cell)

    for month in range(end - duration + 1):
        at = duration + month
        for index in range(states):
            state = opening + index
            share = instalment_share(product, state, guarantee_start <= at < guarantee_stop)
            in_force = state != GUARANTEE_ONLY
            chain.due[index, month] = (
                payments[WHILE_IN_FORCE, month] * in_force + payments[ON_SURVIVAL, month] * share
            )
            if at == end:
                continue
            moves, exits = chain.moves[month, index], chain.exits[month, index]
            exits[:] = 0.0
            if one_state:
                project_one_state(packed, code, work.rates, at, at + 1, step)
                moves[0] = step[IN_FORCE, at + 1]
            else:
                project_states(packed, terms, cell, work.rates, state, at, at + 1, step)
                for later in range(states):
                    moves[later] = step[opening + later, at + 1]
                exits[BY_DEATH] = -step[GUARANTEE_ONLY, at + 1] * in_force
            exits[BY_DEATH] += step[DIES, at]
            exits[BY_LAPSE] = step[LAPSES, at]
            exposed = (1 - step[DIES, at]) * in_force
            for other in range(product.decrements):
                exits[BY_OTHER + other] = exposed * work.rates[OTHER_RATES + other, at]
                exposed -= exits[BY_OTHER + other]

        chain.at_once[month], chain.later[month], chain.paid_in[month] = 0.0, 0.0, month + 1
        chain.at_once[month, BY_DEATH] = payments[DEATH_AT_ONCE, month]
        chain.later[month, BY_DEATH] = payments[DEATH_LATER, month]
        chain.paid_in[month, BY_DEATH] = payment_month(timing, month)
        chain.later[month, BY_LAPSE] = payments[ON_LAPSE, month]
        for other in range(product.decrements):
            share = packed.decrement_benefits[code, other]
            paid = share * payments[OTHER_COVER, month] + (share > 0) * payments[OTHER_EXPENSE, month]
            chain.later[month, BY_OTHER + other] = paid
    return end - duration, states


@kernel
def take_out_units(packed: Packed, terms: Terms, cell: int, months: int, scratch: ChainScratch) -> None:
    """Turn a unit-linked policy's chain into its non-unit one: units bought are outgo, units released income."""
    chain, schedule = scratch.chain, scratch.work.schedule
    code, duration = terms[PRODUCT, cell], terms[DURATION, cell]
    product = packed.products[code]
    now = paid_at_once(death_timing(product, duration))
    for month in range(months + 1):
        at = duration + month
        chain.due[0, month] += schedule[FUND_AFTER, at] - schedule[FUND_BEFORE, at]
        if month < months:
            at_claim = schedule[FUND_AFTER, at] * growth_to_claim(product, packed.yearly[code], duration, at)
            chain.at_once[month, BY_DEATH] -= now * at_claim
            chain.later[month, BY_DEATH] -= (1 - now) * at_claim
            for way in range(BY_LAPSE, chain.later.shape[1]):
                chain.later[month, way] -= schedule[FUND_BEFORE, at + 1]


@kernel
def exit_value(chain: Chain, month: int, way: int, discount: Floats) -> float:
    """The value at time 0 of what is paid for leaving this way in this month."""
    return (
        chain.at_once[month, way] * discount[month]
        + chain.later[month, way] * discount[chain.paid_in[month, way]]
    )


@kernel
def fill_reserves(
    chain: Chain, months: int, states: int, discount: Floats, least: float, reserves: Floats
) -> None:
    """`reserves[state, month]`: the value then, before the payments due, by recursion from the end.

    None is below `least`. With 0, that zeroises every future negative cash flow.
    """
    for month in range(months, -1, -1):
        for state in range(states):
            ahead = 0.0
            if month < months:
                for later in range(state, states):
                    ahead += (
                        chain.moves[month, state, later] * reserves[later, month + 1] * discount[month + 1]
                    )
                for way in range(chain.exits.shape[2]):
                    ahead += chain.exits[month, state, way] * exit_value(chain, month, way, discount)
            reserves[state, month] = max(chain.due[state, month] + ahead / discount[month], least)
