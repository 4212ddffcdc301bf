"""What a product pays in each policy month, per unit of sum assured or of yearly premium."""

import math
from typing import Any

from valuation.arrays import Floats, Integers
from valuation.compiled import inlined, kernel
from valuation.engine.layout import (
    ANNUITY,
    CLAIM,
    COMMISSION,
    COMPOUND,
    COVER,
    DEATH,
    DECREASING,
    DEFERMENT,
    DURATION,
    ENDOWMENT,
    EXPENSE,
    INCREASING,
    MAX_YEARS,
    MORTGAGE,
    ONE,
    OTHER_CLAIM,
    PREMIUM,
    PREMIUM_FREQUENCY,
    PREMIUM_TERM,
    PRODUCT,
    PURE_ENDOWMENT,
    SCHEDULE_ROWS,
    SURRENDER,
    SURRENDER_BY_YEAR,
    SURVIVAL,
    TERM,
    WHOLE_LIFE,
    Records,
    Terms,
)


@kernel
def benefit_factor(product: Any, year: int, term: int) -> float:
    """The benefit of `year` (from 0) of `term`, as a multiple of the first year's."""
    rate = product.shape_rate
    if product.shape == INCREASING:
        return year + 1.0
    if product.shape == COMPOUND:
        return (1 + rate) ** year
    if product.shape == MORTGAGE and rate != 0:
        force = math.log1p(rate)
        return math.expm1(-force * (term - year)) / math.expm1(-force * term)
    if product.shape == DECREASING or product.shape == MORTGAGE:
        return (term - year) / term
    return 1.0


@inlined
def cover_years(product: Any, terms: Terms, cell: int) -> int:
    """Policy years from issue to the end of cover; `MAX_YEARS` where it is for life."""
    if product.type == WHOLE_LIFE or terms[TERM, cell] == 0:
        return MAX_YEARS
    return terms[DEFERMENT, cell] + terms[TERM, cell]


@inlined
def first_year_share(product: Any, terms: Terms, cell: int) -> float:
    """The first year's benefit as a multiple of the policy's `sum_assured`."""
    if not product.current_sum_assured:
        return 1.0
    year = min(terms[DURATION, cell] // 12, cover_years(product, terms, cell) - 1) - terms[DEFERMENT, cell]
    return 1 / benefit_factor(product, max(year, 0), terms[TERM, cell])


@kernel
def fill_first_year_shares(products: Records, terms: Terms, shares: Floats) -> None:
    for cell in range(len(shares)):
        shares[cell] = first_year_share(products[terms[PRODUCT, cell]], terms, cell)


@kernel
def fill_schedule(
    product: Any, yearly: Floats, terms: Terms, cell: int, schedule: Floats, spans: Integers
) -> None:
    """Fill the months from issue to the end of cover. Rows for exits are by the month of the event."""
    years = cover_years(product, terms, cell)
    end = 12 * years
    deferment = terms[DEFERMENT, cell]
    schedule[:, : end + 1] = 0.0
    schedule[ONE, : end + 1] = 1.0

    frequency, premium_years = terms[PREMIUM_FREQUENCY, cell], terms[PREMIUM_TERM, cell]
    if premium_years < 0:
        premium_years = deferment if product.type == ANNUITY else years
    premium_end, step = (1, 1) if frequency == 0 else (12 * min(premium_years, years), 12 // frequency)
    for month in range(0, premium_end, step):
        schedule[PREMIUM, month] = 1 / max(frequency, 1)
        share = product.initial_commission if month < 12 else product.renewal_commission
        schedule[COMMISSION, month] = share * schedule[PREMIUM, month]

    for month in range(12 * (product.maintenance_from_year - 1), end, 12 // product.maintenance_frequency):
        schedule[EXPENSE, month] = product.maintenance / product.maintenance_frequency
    schedule[EXPENSE, 0] += product.initial

    benefit = 1.0
    for year in range(years):
        benefit = benefit_factor(product, max(year - deferment, 0), terms[TERM, cell])
        first, last = 12 * year, 12 * year + 12
        schedule[COVER, first:last] = benefit
        if product.type == ANNUITY and year >= deferment:
            step = 12 // product.annuity_frequency
            for month in range(first, last, step):
                schedule[SURVIVAL, month + step * product.arrears] = benefit / product.annuity_frequency
            continue
        schedule[SURRENDER, first:last] = yearly[SURRENDER_BY_YEAR, year]
        schedule[OTHER_CLAIM, first:last] = product.claim
        if product.type != ANNUITY and product.type != PURE_ENDOWMENT:
            schedule[DEATH, first:last] = benefit
            schedule[CLAIM, first:last] = product.claim
    if product.type == ENDOWMENT or product.type == PURE_ENDOWMENT:
        schedule[SURVIVAL, end] = benefit
        schedule[EXPENSE, end] = product.claim
    for row in range(SCHEDULE_ROWS):
        find_span(schedule, spans, row, 0, end + 1)


@kernel
def find_span(schedule: Floats, spans: Integers, row: int, first: int, stop: int) -> None:
    """Record the months, from `first` and before `stop`, outside which the row pays nothing."""
    while first < stop and schedule[row, first] == 0:
        first += 1
    while stop > first and schedule[row, stop - 1] == 0:
        stop -= 1
    spans[row, 0], spans[row, 1] = first, stop
