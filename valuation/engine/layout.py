"""The names of the rows in the arrays that the kernels pass to each other."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Flags, Floats, Integers

MAX_YEARS = 150
"""The longest policy, and the highest age at issue."""
YEARS = MAX_YEARS + 2
MONTHS = 12 * YEARS
LAST_ISSUE_YEAR = 2200

Terms = NDArray[np.int32]
Records = NDArray[np.void]

# Terms: whole numbers for each cell. The tables of further decrements follow the last.
GROUP, PRODUCT, TERM, PREMIUM_TERM, PREMIUM_FREQUENCY, DEFERMENT, GUARANTEE = range(7)
TABLE, ISSUE_AGE, TABLE_2, ISSUE_AGE_2, ALIVE, ISSUE_YEAR, DURATION, DECREMENT_TABLES = range(7, 15)

# Figures: real numbers for each cell. The last four are read only where a cell is one policy.
FACTOR, FACTOR_2, SUM_ASSURED, ANNUAL_PREMIUM, DECLARED_BONUS, FUND_VALUE = range(6)

# What an amount is proportional to.
PER_POLICY, PER_BENEFIT, PER_PREMIUM = range(3)

# The schedule: amounts by policy month. COVER is the year's benefit, on which other decrements pay.
PREMIUM, COMMISSION, SURVIVAL, DEATH, SURRENDER, COVER, EXPENSE, FUND_EXPENSE, CLAIM, OTHER_CLAIM = range(10)
ONE, FUND_BEFORE, FUND_AFTER, SCHEDULE_ROWS = range(10, 14)

# Rates: the chance of each event in a policy month, for those exposed. Further decrements follow.
FIRST_DIES, SECOND_DIES, LAPSE_RATE, OTHER_RATES = range(4)

# States. A policy only ever moves to a later one. In SECOND_UNGUARANTEED the first life died during the
# deferment; in GUARANTEE_ONLY nobody is alive, and guaranteed instalments go on.
BOTH, FIRST_ONLY, SECOND_ONLY, SECOND_UNGUARANTEED, GUARANTEE_ONLY, STATES = range(6)

# Chances by policy month: of each state, then these. INSTALMENT is the expected share of a survival
# benefit, and the OTHER_SHARE rows are moments of the share of COVER that other decrements pay.
IN_FORCE, INSTALMENT, DIES, LAPSES, OTHER_CLAIMS, OTHER_SHARE, OTHER_SHARE_SQUARED, CHANCE_ROWS = range(5, 13)

# Codes in a product's record, in the order of the matching Literal types.
TERM_ASSURANCE, WHOLE_LIFE, ENDOWMENT, PURE_ENDOWMENT, ANNUITY = range(5)
LEVEL, INCREASING, DECREASING, COMPOUND, MORTGAGE = range(5)
START_OF_MONTH, END_OF_MONTH, IMMEDIATE, END_OF_YEAR = range(4)
SINGLE, FIRST_DEATH, LAST_SURVIVOR = range(3)
NO_ACCOUNT, BONUS_ACCOUNT, FUND_ACCOUNT = range(3)

# A product's figures by year.
LAPSE_BY_YEAR, SURRENDER_BY_YEAR, ALLOCATION, CHARGE, PENALTY, MONTHLY_GROWTH, YEARLY_ROWS = range(7)

# The workspace's record of what it holds.
LAST_CELL, END, SHAREABLE = range(3)


class Packed(NamedTuple):
    """A basis as arrays."""

    products: Records
    yearly: Floats  # (product, row, year)
    decrement_benefits: Floats  # (product, decrement)
    rates: Floats  # (table, issue age, policy year): scaled, not yet improved or capped
    years: Integers  # (table, issue age): policy years up to certain death
    improved: Flags  # (table,)
    improvement: Floats  # (table, attained age, calendar year - first_year)
    first_year: int
    constant_force: bool
    mortality_addition: float
    inflation: Floats  # (product's inflation row, month from now); row 0 is all ones


class Workspace(NamedTuple):
    """Scratch arrays for one cell at a time, by policy month."""

    schedule: Floats  # (row, month)
    spans: Integers  # (schedule row, 2): the row is zero outside these months
    rates: Floats  # (row, month)
    chances: Floats  # (row, month)
    held: Integers


def new_workspace(packed: Packed) -> Workspace:
    return Workspace(
        np.zeros((SCHEDULE_ROWS, MONTHS)),
        np.zeros((SCHEDULE_ROWS, 2), dtype=np.int64),
        np.zeros((OTHER_RATES + packed.decrement_benefits.shape[1], MONTHS)),
        np.zeros((CHANCE_ROWS, MONTHS)),
        np.array([-1, 0, 0], dtype=np.int64),
    )
