"""One policy's net outgo by month, in whole amounts: the schedule scaled, inflated and netted."""

import numpy as np

from valuation.arrays import Floats
from valuation.compiled import inlined
from valuation.engine.layout import (
    CLAIM,
    COMMISSION,
    COVER,
    DEATH,
    DURATION,
    END_OF_YEAR,
    EXPENSE,
    FUND_EXPENSE,
    MONTHS,
    OTHER_CLAIM,
    PREMIUM,
    PRODUCT,
    SURRENDER,
    SURVIVAL,
    Packed,
    Terms,
)
from valuation.engine.schedule import first_year_share
from valuation.engine.timing import death_timing, paid_at_once, payment_month

# Rows, by month from the valuation date. WHILE_IN_FORCE is expenses and commission less premiums. The rows
# for exits are by the month of the event; a further decrement pays its share of OTHER_COVER, and OTHER_EXPENSE.
WHILE_IN_FORCE, ON_SURVIVAL, DEATH_AT_ONCE, DEATH_LATER, ON_LAPSE, OTHER_COVER, OTHER_EXPENSE = range(7)

Amounts = tuple[float, float, float]
"""The multiples of what is paid per policy, per unit of benefit and per unit of premium."""


def new_payments() -> Floats:
    return np.zeros((OTHER_EXPENSE + 1, MONTHS))


@inlined
def _scale(amounts: Floats, scale: float, target: Floats) -> None:
    for month in range(len(amounts)):
        target[month] = scale * amounts[month]


@inlined
def fill_payments(
    packed: Packed, terms: Terms, cell: int, schedule: Floats, end: int, amounts: Amounts, payments: Floats
) -> None:
    """Fill months 0 to `end` less the duration, for a cell whose `schedule` is at hand."""
    product, duration = packed.products[terms[PRODUCT, cell]], terms[DURATION, cell]
    policies, benefit, premium = amounts
    benefit *= first_year_share(product, terms, cell)
    inflation, stop = packed.inflation[product.inflation_row], end + 1

    expense, fund_expense = schedule[EXPENSE, duration:stop], schedule[FUND_EXPENSE, duration:stop]
    commission, premiums = schedule[COMMISSION, duration:stop], schedule[PREMIUM, duration:stop]
    in_force = payments[WHILE_IN_FORCE]
    for month in range(len(expense)):
        spent = expense[month] * inflation[month] + fund_expense[month]
        in_force[month] = policies * spent + premium * (commission[month] - premiums[month])
    _scale(schedule[SURVIVAL, duration:stop], benefit, payments[ON_SURVIVAL])
    if product.paid_now:
        payments[ON_SURVIVAL, 0] = 0.0
    _scale(schedule[SURRENDER, duration:stop], benefit, payments[ON_LAPSE])

    timing = death_timing(product, duration)
    now, at_once, later = paid_at_once(timing), payments[DEATH_AT_ONCE], payments[DEATH_LATER]
    death, claim = schedule[DEATH, duration:stop], schedule[CLAIM, duration:stop]
    for month in range(len(death)):
        at_once[month] = now * (benefit * death[month] + policies * claim[month] * inflation[month])
    next_month = inflation[1:]
    for month in range(len(death)):
        grown = next_month[month] if timing < END_OF_YEAR else inflation[payment_month(timing, month)]
        later[month] = (1 - now) * (benefit * death[month] + policies * claim[month] * grown)
    if product.decrements:
        _scale(schedule[COVER, duration:stop], benefit, payments[OTHER_COVER])
        for month in range(len(death)):
            payments[OTHER_EXPENSE, month] = (
                policies * schedule[OTHER_CLAIM, duration + month] * inflation[month + 1]
            )
