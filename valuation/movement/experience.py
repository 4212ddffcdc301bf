"""The opening book carried to the closing date on its own basis: as expected, then with the actual exits."""

from dataclasses import dataclass, replace

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.engine import Basis, Book
from valuation.engine.rolling import (
    ALL_ALIVE,
    LIVES,
    ONLY_SECOND,
    lives_of,
    reserves_by_lives,
    reserves_of,
    roll_basis,
    roll_book,
    roll_discount,
)
from valuation.engine.values import Discount
from valuation.movement.exits import DEATH, LAPSE, MATURITY, OTHER, ExitRecords, apply_exits
from valuation.movement.period import death_costs, expect_period


@dataclass(frozen=True)
class Experience:
    """For each policy of the opening book. Amounts include its count, and a step is a change in the reserve."""

    steps: dict[str, Floats]
    """From `opening` to `other_exits`, which so far has only the exits on record."""
    detail: dict[str, Floats]
    """Expected and actual exits, death strain, and what is still owed for deaths."""
    left: Floats
    """(policy, cause): the counts that left."""
    remaining: Floats
    """The count that the exits leave."""
    reserve: Floats
    """For one of those, at the closing date."""
    lasts: Flags
    """Whether the cover can reach the closing date."""
    expected: Book
    """The records as they should stand at the closing date, where the cover lasts."""
    unrecorded: Floats
    """The couples of whom the closing book shows one as dead, with no exit to say so."""
    unused: Floats
    """For each exit, the part of its count for which there was no such policy or life."""


def measure_experience(
    book: Book,
    basis: Basis,
    discount: Discount,
    months: int,
    exits: ExitRecords,
    closing_count: Floats,
    closing_lives: Integers,
) -> Experience:
    """`closing_count` and `closing_lives` are what the closing book shows for each policy of this one.

    An exit more than expected releases the closing reserve of one policy, whatever its month. So the steps
    do not depend on their order, and each is nil when its own exits are as expected.
    """
    count, lives, rows = book.column("count").astype(float), lives_of(book, basis), np.arange(len(book))
    expected, chances = expect_period(book, basis, discount, months)
    lasts = expected["lasts"]
    later = roll_book(book.take(lasts), basis, months, expected["account"][lasts])
    reserves = np.zeros((len(book), LIVES))
    reserves[lasts] = reserves_by_lives(later, roll_basis(basis, months), roll_discount(discount, months))
    # A book cannot say that a first life died before a deferment which is now over, and so lost the guarantee.
    lost = (lives == ONLY_SECOND) & (expected["unguaranteed"] > 0)
    reserves[lost, ONLY_SECOND] = expected["unguaranteed_reserve"][lost]
    overstated = expected["unguaranteed"] * (reserves[:, ONLY_SECOND] - expected["unguaranteed_reserve"])

    deaths = exits.cause == DEATH
    costs = death_costs(book.take(exits.policy[deaths]), basis, discount, months, exits.month[deaths])
    couple = np.array([product.lives == "last_survivor" for product in basis.products])[
        book.column("product")
    ]
    actual = apply_exits(count, lives, couple, exits, costs, closing_count, closing_lives)
    held, left = actual.held, actual.left
    shortfall = np.maximum(closing_count - held[rows, closing_lives], 0)
    unrecorded = np.minimum(held[:, ALL_ALIVE], shortfall) * (couple & (closing_lives != ALL_ALIVE))
    held[:, ALL_ALIVE] -= unrecorded
    held[rows, closing_lives] += unrecorded

    own = reserves[rows, lives]
    on_bereavement = reserves - own[:, None]
    expected_release = count * (
        expected["deaths"] * own - (chances * on_bereavement).sum(axis=1) + overstated
    )
    actual_release = left[:, DEATH] * own - (held * on_bereavement).sum(axis=1)
    opening, growth = reserves_of(book, basis, discount), 1 / discount(np.array([months / 12]))[0]
    steps = {
        "opening": opening,
        "expected_cash_flows": -count * (expected["paid"] + expected["unpaid"]),
        "unwind": opening * (growth - 1) - count * expected["interest"],
        "mortality_experience": expected_release - actual_release,
        "lapse_experience": (count * expected["lapses"] - left[:, LAPSE]) * own,
        "other_exits": (count * expected["others"] - left[:, OTHER] - left[:, MATURITY]) * own,
    }
    detail = {
        "expected_deaths": count * expected["deaths"],
        "actual_deaths": left[:, DEATH],
        "expected_death_strain": count * expected["death_cost"] - expected_release,
        "actual_death_strain": actual.death_cost - actual_release,
        "expected_lapses": count * expected["lapses"],
        "actual_lapses": left[:, LAPSE],
        "expected_other_exits": count * expected["others"],
        "actual_other_exits": left[:, OTHER],
        "expected_claims_outstanding": count * expected["unpaid"],
        "actual_claims_outstanding": actual.unpaid,
    }
    remaining = held.sum(axis=1)
    mean = own + (held * on_bereavement).sum(axis=1) / np.where(remaining > 0, remaining, 1)
    alive = np.where(remaining > 0, held.argmax(axis=1), lives) + 1
    records = {"duration_months": book.duration_months + months, "alive": np.where(couple, alive, book.alive)}
    for name in ("sum_assured", "declared_bonus", "fund_value"):
        records[name] = book.column(name).astype(float)
        records[name][lasts] = later.column(name)
    return Experience(
        steps, detail, left, remaining, mean, lasts, replace(book, **records), unrecorded, actual.unused
    )
