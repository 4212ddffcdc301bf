"""The profit kernel: a policy's chain on the experience basis, against its reserves on the reserving one."""

from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.engine import layout
from valuation.engine.chain import BY_LAPSE, ChainScratch, fill_chain, fill_reserves, take_out_units
from valuation.engine.layout import DURATION, PRODUCT, Packed, Terms
from valuation.engine.payments import WHILE_IN_FORCE
from valuation.engine.rolling import NOBODY, account_at, lives_in, settled_at, step_chances
from valuation.profit.measures import (
    BENEFITS,
    EXPENSES,
    IN_FORCE,
    INCREASE,
    INTEREST,
    PREMIUMS,
    PROFIT,
    RESERVE,
    ROUNDING,
    discounted_payback,
    sole_yield,
)

NO_FLOOR, ZERO_FLOOR, SURRENDER_FLOOR = range(3)
MEASURES = ("npv", "pv_premiums", "irr", "sign_changes", "payback_year")


class Side(NamedTuple):
    """The book on one basis."""

    packed: Packed
    terms: Terms
    figures: Floats
    of_policy: Integers
    scratch: ChainScratch
    discount: Floats  # by month: the valuation's, or at the interest earned


class Policies(NamedTuple):
    order: Integers
    counts: Floats
    benefit: Floats
    premium: Floats
    surrender_value: Floats  # now
    given: Floats  # (policy, LIVES, year): reserves to hold in place of the chain's; no policies for none


class Sheet(NamedTuple):
    """Scratch for one policy."""

    reserves: Floats  # (state, month)
    held: Floats  # (state, year)
    chances: Floats  # (state,)
    years: Floats  # (ITEMS, year)


@kernel
def _fill(side: Side, row: int, policies: Policies) -> tuple[int, int, float]:
    """The policy's chain from just after its initial expense, which is returned too. Units are taken out."""
    cell, amounts = side.of_policy[row], (1.0, policies.benefit[row], policies.premium[row])
    months, states = fill_chain(side.packed, side.terms, side.figures, cell, amounts, side.scratch)
    product = side.packed.products[side.terms[PRODUCT, cell]]
    if product.unit_linked:
        take_out_units(side.packed, side.terms, cell, months, side.scratch)
    initial = product.initial if side.terms[DURATION, cell] == 0 else 0.0
    side.scratch.chain.due[0, 0] -= initial
    side.scratch.payments[WHILE_IN_FORCE, 0] -= initial
    return months, states, initial


@kernel
def _surrender_value(side: Side, cell: int, month: int, account: float) -> float:
    code = side.terms[PRODUCT, cell]
    if side.packed.products[code].account != layout.FUND_ACCOUNT:
        return side.scratch.chain.later[month, BY_LAPSE]
    return account * (
        1 - side.packed.yearly[code, layout.PENALTY, (side.terms[DURATION, cell] + month) // 12]
    )


@kernel
def _hold(
    reserving: Side,
    actual: Side,
    row: int,
    policies: Policies,
    floor: int,
    months: int,
    held: Floats,
    work: Floats,
) -> None:
    """`held[state, year]`: the reserve at each year's end, for a policy that lasts `months` as experienced."""
    cell, own_cell = reserving.of_policy[row], actual.of_policy[row]
    product = reserving.packed.products[reserving.terms[PRODUCT, cell]]
    experienced = actual.packed.products[actual.terms[PRODUCT, own_cell]]
    last, states, _ = _fill(reserving, row, policies)
    least = 0.0 if product.unit_linked else -np.inf
    fill_reserves(reserving.scratch.chain, last, states, reserving.discount, least, work)
    for year in range(max((months + 11) // 12, 1)):
        month = 12 * year
        for state in range(states):
            lives, reserve = lives_in(product, reserving.terms, cell, state), 0.0
            if month <= last:
                reserve = work[state, month]
                if lives != NOBODY:
                    reserve -= settled_at(product, state, month, reserving.scratch)
            if len(policies.given) and lives != NOBODY and not np.isnan(policies.given[row, lives, year]):
                reserve = policies.given[row, lives, year]
            if floor != NO_FLOOR:
                reserve = max(reserve, 0.0)
            # Units already cover what a unit-linked policy would get.
            if floor == SURRENDER_FLOOR and month < months and lives != NOBODY and not product.unit_linked:
                account = account_at(
                    experienced, actual.terms, actual.figures, own_cell, month, actual.scratch
                )
                paid = _surrender_value(actual, own_cell, month, account)
                reserve = max(reserve, paid if year else policies.surrender_value[row])
            held[state, year] = reserve


@kernel
def _pay(years: Floats, year: int, amount: float, month: int, earned: Floats) -> None:
    """Net outgo. One that falls after the year's end is held back from its profit, at its value then."""
    years[BENEFITS, year] += amount
    years[INTEREST, year] -= amount * (earned[month] / earned[12 * year] - 1)


@kernel
def _emerge(
    actual: Side, row: int, premium: float, months: int, states: int, risk: Floats, sheet: Sheet
) -> float:
    """Fill the years from 1, and return the value of the premiums at the risk discount rate."""
    cell, scratch, earned = actual.of_policy[row], actual.scratch, actual.discount
    product, chain = actual.packed.products[actual.terms[PRODUCT, cell]], scratch.chain
    instalments = scratch.work.schedule[layout.PREMIUM, actual.terms[DURATION, cell] :]
    years, chances, last_year, pv_premiums = sheet.years, sheet.chances, max((months + 11) // 12, 1), 0.0
    chances[:] = 0.0
    chances[0] = 1.0
    for year in range(1, last_year + 1):
        start = 12 * year - 12
        years[:, year] = 0.0
        for month in range(start, months + 1 if year == last_year else 12 * year):
            for state in range(states):
                chance, due = chances[state], chain.due[state, month]
                if month == start:
                    years[IN_FORCE, year] += chance
                if lives_in(product, actual.terms, cell, state) != NOBODY:
                    received = chance * premium * instalments[month]
                    years[PREMIUMS, year] += received
                    years[EXPENSES, year] += chance * scratch.payments[WHILE_IN_FORCE, month] + received
                    pv_premiums += received * risk[month]
                    due -= settled_at(product, state, month, scratch) * (month == start)
                _pay(years, year, chance * due, month, earned)
                for way in range(chain.exits.shape[2] if month < months else 0):
                    leaving = chance * chain.exits[month, state, way]
                    _pay(years, year, leaving * chain.at_once[month, way], month, earned)
                    _pay(years, year, leaving * chain.later[month, way], chain.paid_in[month, way], earned)
            if month < months:
                step_chances(scratch, month, states, chances)
        for state in range(states if year < last_year else 0):
            years[RESERVE, year] += chances[state] * sheet.held[state, year]
            if lives_in(product, actual.terms, cell, state) != NOBODY:
                years[BENEFITS, year] += chances[state] * settled_at(product, state, 12 * year, scratch)
        years[BENEFITS, year] += years[PREMIUMS, year] - years[EXPENSES, year]
        years[INTEREST, year] += years[RESERVE, year - 1] * (earned[start] / earned[12 * year] - 1)
        years[INCREASE, year] = years[RESERVE, year] - years[RESERVE, year - 1]
    return pv_premiums


@kernel
def _strike_profits(years: Floats) -> None:
    size = 0.0
    for year in range(years.shape[1]):
        for item in (PREMIUMS, EXPENSES, BENEFITS, RESERVE):
            size = max(size, abs(years[item, year]))
    for year in range(years.shape[1]):
        income = years[PREMIUMS, year] + years[INTEREST, year]
        profit = income - years[EXPENSES, year] - years[BENEFITS, year] - years[INCREASE, year]
        years[PROFIT, year] = profit if abs(profit) > ROUNDING * size * years[IN_FORCE, year] else 0.0


@kernel
def add_profits(
    reserving: Side,
    actual: Side,
    policies: Policies,
    floor: int,
    risk: Floats,
    yearly_risk: Floats,
    sheet: Sheet,
    measures: Floats,
    totals: Floats,
) -> None:
    """Fill `measures[policy, MEASURES]` for one policy, and add its count's to `totals[product, ITEMS, year]`."""
    for row in policies.order:
        months, states, initial = _fill(actual, row, policies)
        _hold(reserving, actual, row, policies, floor, months, sheet.held, sheet.reserves)
        cell, stop = actual.of_policy[row], max((months + 11) // 12, 1) + 1
        years = sheet.years[:, :stop]
        years[:, 0] = 0.0
        years[IN_FORCE, 0], years[EXPENSES, 0], years[RESERVE, 0] = 1.0, initial, sheet.held[0, 0]
        # A policy in force already has its reserve.
        years[INCREASE, 0] = sheet.held[0, 0] * (actual.terms[DURATION, cell] == 0)
        pv_premiums = _emerge(actual, row, policies.premium[row], months, states, risk, sheet)
        _strike_profits(years)
        signature, npv = sheet.years[PROFIT, :stop], 0.0
        for year in range(stop):
            npv += signature[year] * yearly_risk[year]
            for item in range(len(years)):
                totals[actual.terms[PRODUCT, cell], item, year] += policies.counts[row] * years[item, year]
        measures[row, 0], measures[row, 1] = npv, pv_premiums
        measures[row, 2], measures[row, 3] = sole_yield(signature)
        measures[row, 4] = discounted_payback(signature, yearly_risk)


@kernel
def fill_accounts(actual: Side, policies: Policies, accounts: Floats) -> None:
    """`accounts[policy, year]`: the fund or declared bonus at each year's end before the policy's last."""
    for row in policies.order:
        months, cell = _fill(actual, row, policies)[0], actual.of_policy[row]
        product = actual.packed.products[actual.terms[PRODUCT, cell]]
        for year in range((months + 11) // 12):
            accounts[row, year] = account_at(
                product, actual.terms, actual.figures, cell, 12 * year, actual.scratch
            )
