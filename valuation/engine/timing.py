"""When the payment for an event falls, in months from the valuation date."""

from typing import Any

from valuation.arrays import Floats
from valuation.compiled import kernel
from valuation.engine.layout import END_OF_YEAR, IMMEDIATE, START_OF_MONTH

TIMINGS = END_OF_YEAR + 12
"""`END_OF_YEAR + r` is the next anniversary of a policy that is `r` months into its year at time 0."""


@kernel
def death_timing(product: Any, duration: int) -> int:
    return product.death_timing + (duration % 12 if product.death_timing == END_OF_YEAR else 0)


@kernel
def payment_month(timing: int, month: int) -> int:
    """When an event in `month` is paid for, apart from the share that `paid_at_once` gives."""
    if timing < END_OF_YEAR:
        return month + 1
    return month + 12 - (timing - END_OF_YEAR + month) % 12


@kernel
def paid_at_once(timing: int) -> float:
    """The share that is paid at the start of the event's own month."""
    return 1.0 if timing == START_OF_MONTH else 0.5 if timing == IMMEDIATE else 0.0


@kernel
def fill_event_discount(discount: Floats, inflation: Floats, by_event: Floats) -> None:
    """`by_event[inflation row, timing, month]`: today's value of 1, in today's money, for an event then."""
    for row in range(len(inflation)):
        for timing in range(TIMINGS):
            now = paid_at_once(timing)
            for month in range(len(discount)):
                later = payment_month(timing, month)
                by_event[row, timing, month] = now * discount[month] * inflation[row, month]
                if later < len(discount):
                    by_event[row, timing, month] += (1 - now) * discount[later] * inflation[row, later]
