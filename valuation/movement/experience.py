"""The opening book carried to the closing date on its own basis: as expected, then as it really went."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.engine import Basis, Book
from valuation.engine.basis import parts_of
from valuation.engine.values import Discount
from valuation.movement.causes import CAUSES, DEATH, LAPSE, MATURITY, NO_CAUSE, OTHER, causes_of
from valuation.movement.exits import ExitRecords, apply_exits
from valuation.movement.period import death_costs, expect_period

STEPS = (
    "opening",
    "expected_cash_flows",
    "unwind",
    "mortality_experience",
    "lapse_experience",
    "other_exits",
)


class Closing(NamedTuple):
    """What the closing book shows for each policy of the opening one."""

    counts: Floats
    state: Integers  # among the opening product's; −1 where it is not known
    clock: Floats  # NaN where it is not known


@dataclass(frozen=True)
class Experience:
    """For each policy of the opening book. Amounts include its count, and a step is a change in the reserve."""

    steps: dict[str, Floats]
    """STEPS. So far `other_exits` has only the exits on record, and the changes of state."""
    detail: dict[str, Floats]
    """Expected and actual exits, death strain, what is still owed for deaths, and the changes of state's cost."""
    left: Floats
    """(policy, cause): the counts that left."""
    remaining: Floats
    """The count that the exits leave."""
    reserve: Floats
    """For one of those, at the closing date."""
    state: Integers
    """That of most of them."""
    lasts: Flags
    """Whether the cover can reach the closing date."""
    expected: Book
    """The records as they should stand at the closing date, where the cover lasts."""
    unused: Floats
    """For each exit, the part of its count for which there was no such policy or life."""
    states: dict[tuple[int, str, str], tuple[float, float]]
    """By product, opening state and closing state: the expected and the actual number of policies."""


def measure_experience(
    book: Book, basis: Basis, discount: Discount, months: int, exits: ExitRecords, closing: Closing
) -> Experience:
    """An exit more than expected releases the closing reserve of one policy, whatever its month.

    So the steps do not depend on their order, and each is nil when its own exits are as expected.
    """
    size = len(book)
    figures: dict[str, Any] = defaultdict(lambda: np.zeros(size))
    left, unused = np.zeros((size, CAUSES)), exits.counts.copy()
    records: dict[str, Floats] = {}
    states: dict[tuple[int, str, str], tuple[float, float]] = {}
    for product, rows, part in parts_of(book):
        numbers = np.full(size, -1)
        numbers[rows] = np.arange(len(part))
        mine = np.flatnonzero(numbers[exits.policy] >= 0)
        own_exits = ExitRecords._make(column[mine] for column in exits._replace(policy=numbers[exits.policy]))
        found = _Product(
            part, basis, product, discount, months, own_exits, Closing._make(each[rows] for each in closing)
        )
        for name, values in found.figures().items():
            figures[name][rows] = values
        left[rows], unused[mine] = found.actual.left, found.actual.unused
        for name, values in found.period.carried.items():
            records.setdefault(name, book.column(name).astype(float))
            records[name][rows] = np.where(found.period.expected["lasts"], values, part.column(name))
        states |= {(product, *names): counts for names, counts in found.by_state().items()}
    steps = {name: figures[name] for name in STEPS}
    remaining, reserve, state, lasts = (figures[name] for name in ("remaining", "reserve", "state", "lasts"))
    detail = {
        name: values
        for name, values in figures.items()
        if name not in (*STEPS, "remaining", "reserve", "state", "lasts")
    }
    expected = book.replace(duration_months=book.duration_months + months, **records)
    return Experience(
        steps, detail, left, remaining, reserve, state.astype(np.int64), lasts > 0, expected, unused, states
    )


class _Product:
    def __init__(
        self,
        book: Book,
        basis: Basis,
        product: int,
        discount: Discount,
        months: int,
        exits: ExitRecords,
        closing: Closing,
    ) -> None:
        self.model, self.count = basis.model(product), book.column("count").astype(float)
        self.causes, self.growth = causes_of(self.model), 1 / discount(np.array([months / 12]))[0]
        self.opening = opening = basis.evaluate([self.model.opening_state], book)[0].astype(np.int64)
        # A state that the opening one cannot lead to is a change in the data.
        is_possible = (closing.state >= 0) & (self.causes.between[opening, closing.state] != NO_CAUSE)
        self.closing = state = np.where(is_possible, closing.state, opening)
        clock = np.where(is_possible, closing.clock, np.nan)
        # With no clock on record, the closing valuation takes a new state as just entered.
        clock = np.where(np.isnan(clock) & (state != opening), 0, clock)
        self.period = expect_period(book, basis, product, discount, months, state, clock)
        deaths = exits.cause == DEATH
        costs = death_costs(
            book.take(exits.policy[deaths]), basis, product, discount, months, exits.month[deaths]
        )
        self.actual = apply_exits(self.count, opening, self.causes, exits, costs, closing.counts, state)
        held, rows = self.actual.held, np.arange(len(book))
        self.unrecorded = np.minimum(
            held[rows, opening], np.maximum(closing.counts - held[rows, state], 0)
        ) * (state != opening)
        held[rows, opening] -= self.unrecorded
        held[rows, state] += self.unrecorded

    def figures(self) -> dict[str, Floats]:
        period, actual, count, rows = self.period, self.actual, self.count, np.arange(len(self.count))
        expected, held, left, on_books = period.expected, actual.held, actual.left, period.chances.sum(axis=1)
        # An exit releases the reserve of a policy that made no move, or the mean one where every policy must move.
        mean = period.held.sum(axis=1) / np.where(on_books > 0, on_books, 1)
        own = np.where(
            (period.stays == 0) & (on_books > 0), mean, np.nan_to_num(period.unmoved[rows, self.opening])
        )
        reserves = period.unmoved.copy()
        reserves[rows, self.closing] = period.found
        gains = held * np.nan_to_num(reserves - own[:, None])
        expected_gains = count[:, None] * (period.held - period.chances * own[:, None])
        causes = self.causes.between[self.opening]

        def gained(values: Floats, cause: int) -> Floats:
            return (values * (np.where(causes == NO_CAUSE, OTHER, causes) == cause)).sum(axis=1)

        expected_release = count * expected["deaths"] * own - gained(expected_gains, DEATH)
        actual_release = left[:, DEATH] * own - gained(gains, DEATH)
        lapse_gains, state_changes = (gained(gains - expected_gains, cause) for cause in (LAPSE, OTHER))
        others = (1 - on_books - expected["deaths"] - expected["lapses"]).round(14)
        opening, remaining = count * expected["opening"], held.sum(axis=1)
        return {
            "opening": opening,
            "expected_cash_flows": -count * (expected["paid"] + expected["unpaid"]),
            "unwind": opening * (self.growth - 1) - count * expected["interest"],
            "mortality_experience": expected_release - actual_release,
            "lapse_experience": (count * expected["lapses"] - left[:, LAPSE]) * own + lapse_gains,
            "other_exits": (count * others - left[:, OTHER] - left[:, MATURITY]) * own + state_changes,
            "state_changes": state_changes,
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
            "unrecorded_deaths": self.unrecorded * (causes[rows, self.closing] == DEATH),
            "remaining": remaining,
            "reserve": own + gains.sum(axis=1) / np.where(remaining > 0, remaining, 1),
            "state": np.where(remaining > 0, held.argmax(axis=1), self.opening),
            "lasts": expected["lasts"],
        }

    def by_state(self) -> dict[tuple[str, str], tuple[float, float]]:
        """For a product with more than one state on the books, and the policies whose cover lasts."""
        names = self.model.definition.states
        found: dict[tuple[str, str], tuple[float, float]] = {}
        for opening in np.unique(self.opening).tolist() if self.causes.in_force.sum() > 1 else ():
            rows = (self.opening == opening) & self.period.expected["lasts"]
            expected, actual = (
                self.count[rows] @ self.period.chances[rows],
                self.actual.held[rows].sum(axis=0),
            )
            found |= {
                (names[opening], names[i]): (expected[i], actual[i])
                for i in np.flatnonzero(expected + actual).tolist()
            }
        return found
