"""The chances of staying and leaving, month by month.

In each month deaths come first, then each further decrement among the survivors, then lapses.
"""

import math
from typing import Any

from valuation.arrays import Floats
from valuation.compiled import inlined, kernel
from valuation.engine.book import FIRST_ALIVE, SECOND_ALIVE
from valuation.engine.layout import (
    ALIVE,
    ANNUITY,
    BOTH,
    DECREMENT_TABLES,
    DEFERMENT,
    DIES,
    DURATION,
    FACTOR,
    FACTOR_2,
    FIRST_DEATH,
    FIRST_DIES,
    FIRST_ONLY,
    GUARANTEE,
    GUARANTEE_ONLY,
    IN_FORCE,
    INSTALMENT,
    ISSUE_AGE,
    ISSUE_AGE_2,
    ISSUE_YEAR,
    LAPSE_BY_YEAR,
    LAPSE_RATE,
    LAPSES,
    LAST_SURVIVOR,
    OTHER_CLAIMS,
    OTHER_RATES,
    OTHER_SHARE,
    OTHER_SHARE_SQUARED,
    PRODUCT,
    SECOND_DIES,
    SECOND_ONLY,
    SECOND_UNGUARANTEED,
    SINGLE,
    TABLE,
    TABLE_2,
    Packed,
    Terms,
)
from valuation.mortality.basis import CERTAIN

_SERIES_LIMIT = 0.04
_SERIES = tuple(math.prod((k - 1 / 12) / (k + 1) for k in range(1, power)) / 12 for power in range(1, 13))


@inlined
def yearly_rate(
    packed: Packed, table: int, issue_age: int, issue_year: int, factor: float, year: int
) -> float:
    """The chance of the table's event in a policy year: scaled, improved and capped at 1."""
    rate = packed.rates[table, issue_age, year]
    if rate == CERTAIN:
        return 1.0
    if packed.improved[table]:
        rate *= packed.improvement[table, issue_age + year, max(issue_year + year - packed.first_year, 0)]
    return min(rate * factor, 1.0)


@inlined
def _at_constant_force(rate: float) -> float:
    """1 − (1 − rate)^(1/12). For small rates the binomial series is as exact, and much quicker."""
    if rate > _SERIES_LIMIT:
        return -math.expm1(math.log1p(-rate) / 12)
    square, odd, even = rate * rate, 0.0, 0.0
    for power in range(len(_SERIES) - 2, -1, -2):
        odd, even = odd * square + _SERIES[power], even * square + _SERIES[power + 1]
    return rate * (odd + rate * even)


@inlined
def _spread(rate: float, constant_force: bool, months: Floats) -> None:
    """Turn a yearly rate into those of the `months` at the start of a policy year."""
    if constant_force:
        months[:] = _at_constant_force(rate)
    else:
        for month in range(len(months)):
            months[month] = rate / (12 - rate * month)


@inlined
def _fill_table_rates(
    packed: Packed, terms: Terms, cell: int, life: tuple[int, int, float, float], end: int, row: Floats
) -> None:
    table, issue_age, factor, addition = life
    duration = terms[DURATION, cell]
    for year in range(duration // 12, (end + 11) // 12):
        rate = yearly_rate(packed, table, issue_age, terms[ISSUE_YEAR, cell], factor, year)
        first = 12 * year
        _spread(rate, packed.constant_force, row[first : first + 12])
        if addition != 0 and first < duration + 12 and rate < 1:
            raised = min(max(rate + addition, 0.0), 1.0)
            _spread(raised, packed.constant_force, row[first : min(first + 12, duration + 12)])


@inlined
def fill_rates(packed: Packed, terms: Terms, figures: Floats, cell: int, end: int, rates: Floats) -> None:
    """Monthly rates for the cell's policy months from its duration to `end`."""
    code, duration = terms[PRODUCT, cell], terms[DURATION, cell]
    product = packed.products[code]
    alive = FIRST_ALIVE if product.lives == SINGLE else terms[ALIVE, cell]
    for row, flag, table, age, factor in (
        (FIRST_DIES, FIRST_ALIVE, TABLE, ISSUE_AGE, FACTOR),
        (SECOND_DIES, SECOND_ALIVE, TABLE_2, ISSUE_AGE_2, FACTOR_2),
    ):
        if alive & flag:
            life = (terms[table, cell], terms[age, cell], figures[factor, cell], packed.mortality_addition)
            _fill_table_rates(packed, terms, cell, life, end, rates[row])
        else:
            rates[row, duration:end] = 0.0

    exits_end = min(12 * terms[DEFERMENT, cell], end) if product.type == ANNUITY else end
    for other in range(product.decrements):
        life = (terms[DECREMENT_TABLES + other, cell], terms[ISSUE_AGE, cell], 1.0, 0.0)
        _fill_table_rates(packed, terms, cell, life, exits_end, rates[OTHER_RATES + other])
        rates[OTHER_RATES + other, exits_end:end] = 0.0
    for year in range(duration // 12, (end + 11) // 12):
        lapse = packed.yearly[code, LAPSE_BY_YEAR, year] if 12 * year < exits_end else 0.0
        rates[LAPSE_RATE, 12 * year : 12 * year + 11] = 0.0 if product.yearly_lapses else lapse
        rates[LAPSE_RATE, 12 * year + 11] = lapse


@inlined
def guarantee_months(product: Any, terms: Terms, cell: int) -> tuple[int, int]:
    """The policy months whose instalments are guaranteed: from the first, and before the second."""
    first = 12 * terms[DEFERMENT, cell] + product.arrears
    return first, first + 12 * terms[GUARANTEE, cell]


@inlined
def has_one_state(product: Any, terms: Terms, cell: int) -> bool:
    """Whether, from the cell's duration on, a policy is simply in force or not."""
    guaranteed = (
        terms[GUARANTEE, cell] > 0 and terms[DURATION, cell] < guarantee_months(product, terms, cell)[1]
    )
    return product.lives != LAST_SURVIVOR and not guaranteed


@kernel
def opening_state(product: Any, terms: Terms, cell: int) -> int:
    """The state at the valuation date. A first life that is dead after the deferment died after it."""
    if product.lives == SINGLE or terms[ALIVE, cell] == FIRST_ALIVE:
        return FIRST_ONLY
    if terms[ALIVE, cell] != SECOND_ALIVE:
        return BOTH
    deferred = terms[DURATION, cell] <= 12 * terms[DEFERMENT, cell]
    return SECOND_UNGUARANTEED if deferred and product.survivor_share < 1 else SECOND_ONLY


@kernel
def instalment_share(product: Any, state: int, guaranteed: bool) -> float:
    """The share of a survival benefit that is paid in `state`."""
    if state <= FIRST_ONLY or (guaranteed and state != SECOND_UNGUARANTEED):
        return 1.0
    return 0.0 if state == GUARANTEE_ONLY else product.survivor_share


@kernel
def _other_exits(
    packed: Packed, code: int, rates: Floats, month: int, exposed: float, chances: Floats
) -> float:
    """Record the month's further decrements among `exposed`, and return the share that stays."""
    staying, claims, share, squared = 1.0, 0.0, 0.0, 0.0
    for other in range(packed.products[code].decrements):
        rate, benefit = rates[OTHER_RATES + other, month], packed.decrement_benefits[code, other]
        leaving = exposed * staying * rate
        claims += leaving * (benefit > 0)
        share += leaving * benefit
        squared += leaving * benefit * benefit
        staying *= 1 - rate
    chances[OTHER_CLAIMS, month], chances[OTHER_SHARE, month] = claims, share
    chances[OTHER_SHARE_SQUARED, month] = squared
    return staying


@inlined
def project_one_state(
    packed: Packed, code: int, rates: Floats, first: int, end: int, chances: Floats
) -> None:
    """`project_states` where `has_one_state`, without the rows of the states."""
    dies, second_dies, lapses = (
        rates[FIRST_DIES, first:end],
        rates[SECOND_DIES, first:end],
        rates[LAPSE_RATE, first:end],
    )
    in_force, deaths, surrenders = chances[IN_FORCE, first:], chances[DIES, first:], chances[LAPSES, first:]
    has_others = packed.products[code].decrements > 0
    staying = 1.0
    for step in range(end - first):
        rate = dies[step] + second_dies[step] * (1 - dies[step])
        surviving = 1 - rate
        if has_others:
            surviving *= _other_exits(packed, code, rates, first + step, staying * surviving, chances)
        in_force[step], deaths[step] = staying, staying * rate
        surrenders[step] = staying * (surviving * lapses[step])
        staying *= surviving * (1 - lapses[step])
    in_force[end - first] = staying
    chances[DIES:, end] = 0.0


@kernel
def project_states(
    packed: Packed, terms: Terms, cell: int, rates: Floats, state: int, first: int, end: int, chances: Floats
) -> None:
    """Fill `chances` from policy month `first` to `end`, for a policy in `state` at `first`."""
    code = terms[PRODUCT, cell]
    product = packed.products[code]
    guarantee_start, guarantee_stop = guarantee_months(product, terms, cell)
    chances[: GUARANTEE_ONLY + 1, first] = 0.0
    chances[state, first] = 1.0
    for month in range(first, end + 1):
        both, first_only = chances[BOTH, month], chances[FIRST_ONLY, month]
        second_only, unguaranteed = chances[SECOND_ONLY, month], chances[SECOND_UNGUARANTEED, month]
        chances[IN_FORCE, month] = both + first_only + second_only + unguaranteed
        guaranteed = guarantee_start <= month < guarantee_stop
        instalment = 0.0
        for each in range(GUARANTEE_ONLY + 1):
            instalment += chances[each, month] * instalment_share(product, each, guaranteed)
        chances[INSTALMENT, month] = instalment
        if month == end:
            break

        dies, second_dies = rates[FIRST_DIES, month], rates[SECOND_DIES, month]
        ended = both * dies * second_dies + first_only * dies + second_only * second_dies
        widowed, widower = both * dies * (1 - second_dies), both * (1 - dies) * second_dies
        if product.lives == FIRST_DEATH:
            ended, widowed, widower = ended + widowed + widower, 0.0, 0.0
        chances[DIES, month] = ended + unguaranteed * second_dies
        both *= (1 - dies) * (1 - second_dies)
        first_only = first_only * (1 - dies) + widower
        second_only *= 1 - second_dies
        unguaranteed *= 1 - second_dies
        deferred = month < 12 * terms[DEFERMENT, cell]
        if deferred and product.survivor_share < 1:
            unguaranteed += widowed
        else:
            second_only += widowed
        goes_on = not deferred and terms[GUARANTEE, cell] > 0
        chances[GUARANTEE_ONLY, month + 1] = chances[GUARANTEE_ONLY, month] + ended * goes_on

        survivors = both + first_only + second_only + unguaranteed
        staying = _other_exits(packed, code, rates, month, survivors, chances) if product.decrements else 1.0
        chances[LAPSES, month] = survivors * staying * rates[LAPSE_RATE, month]
        staying *= 1 - rates[LAPSE_RATE, month]
        chances[BOTH, month + 1], chances[FIRST_ONLY, month + 1] = both * staying, first_only * staying
        chances[SECOND_ONLY, month + 1] = second_only * staying
        chances[SECOND_UNGUARANTEED, month + 1] = unguaranteed * staying
    chances[DIES:, end] = 0.0
