"""What each policy is expected to do between the opening and closing dates, and what a death then costs.

Amounts are net outgo for one policy. A claim is counted in the period of the death, even if it is paid later, and
so is whatever is paid once the policy is no longer in force: the closing book holds no record of it.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.engine import Basis, Book
from valuation.engine.machine import FIRST_ENTRY, SETTLED, UNMOVED
from valuation.engine.model import Model
from valuation.engine.recorder import Recorder
from valuation.engine.routes import ENDED, Output, outgo
from valuation.engine.tape import (
    EDGE_NODE,
    EDGE_TO,
    EDGE_WAY,
    NODE_SPAN,
    WAY_ROUTE,
    WAY_SPAN,
    Tape,
    months_paid,
    recurse,
    sum_by,
    times,
)
from valuation.engine.values import Discount, present_values
from valuation.lanes import LANES
from valuation.movement.causes import DEATH, LAPSE, NO_CAUSE, OTHER, causes_of


class Period(NamedTuple):
    """For each policy. Values are at the closing date."""

    expected: dict[str, Any]
    """`opening`: the reserve at the opening date. `lasts`: whether cover can reach the closing date. `paid`: up to
    that date; and `interest` on it. `unpaid`: what is then still owed for policies that have left. `deaths`, `lapses`,
    `others`: the chances of leaving. `death_cost`: claims, less what those who die would have had in the period."""
    carried: dict[str, Floats]
    """What the book's columns should show."""
    opening_state: Integers
    chances: Floats  # (policy, state): of being on the books
    held: Floats  # (policy, state): that chance times the reserve
    unmoved: Floats  # (policy, state): the reserve, had the clock not restarted
    stays: Floats  # the chance of being in the opening state, with no restart
    found: Floats  # the reserve in the closing state, at its clock


class DeathCosts(NamedTuple):
    """At the closing date, shaped (death, state, state reached). The last state reached is off the books."""

    strain: Floats  # what is paid for the death and in the rest of the period, less what would have been
    unpaid: Floats  # the part that is not yet paid


def _channels(model: Model) -> dict[str, Sequence[Output]]:
    return {"settled": model.settled} | {
        name: [(node, node)] * len(model.states) for name, node in model.carried.items()
    }


def _to_closing(discount: Discount, months: int, times: Floats) -> Floats:
    return discount(times) / discount(np.array([months / 12]))


def _recorder(book: Book, basis: Basis, product: int, discount: Discount, months: int) -> Recorder:
    return Recorder(book, basis, product, partial(_to_closing, discount, months), outgo, _channels)


class _Reading:
    """A tape that is kept to the closing date, by span, way, node and edge."""

    def __init__(self, tape: Tape, recorder: Recorder, months: int) -> None:
        chains, causes = tape.chains, causes_of(recorder.model)
        self.block, self.month, self.state = chains.spans[:, :3].T
        self.way_span, self.node_span = chains.ways[:, WAY_SPAN], chains.nodes[:, NODE_SPAN]
        route = self.state[self.way_span], chains.ways[:, WAY_ROUTE]
        self.ends, self.has_death, self.reached = (
            causes.ends[route],
            causes.has_death[route],
            causes.reached[route],
        )
        self.paid_in = months_paid(chains.spans[self.way_span])
        self.growth: Callable[[Integers], Any] = partial(recorder.discount.take, mode="clip")
        in_period = self.month[:, None] < months
        self.way_chances = np.where(in_period[self.way_span], chains.way_chances, 0.0)
        self.is_held = causes.in_force[self.state, None] | (self.state[:, None] == tape.opening[self.block])
        self.dues = np.where(in_period, chains.dues, np.where(self.is_held, tape.channels["settled"], 0.0))
        self.owed = np.where((~in_period & ~self.is_held)[self.node_span], chains.reserves, 0.0)
        self.way_unpaid = np.einsum(
            "dwl,dw->wl", chains.paid, self.growth(self.paid_in) * (self.paid_in > months)
        )

        # What a policy is paid to the closing date, given that nobody dies and that it stays on the books.
        is_calm = ((self.ends == NO_CAUSE) & ~self.has_death)[:, None]
        calm = np.where(is_calm, self.way_chances, 0.0)
        share = sum_by(self.way_span, calm, len(self.block))[self.way_span]
        stays = (route[1] == 0)[:, None] & in_period[self.way_span]
        self.calm = np.where(share > 0, calm / np.where(share > 0, share, 1), stays)
        due_values = self.dues[self.node_span] * self.growth(self.month[self.node_span, None])
        staying = recurse(chains, due_values + self.owed, self.calm, chains.way_values)

        self.deaths = chains.edges[self.has_death[chains.edges[:, EDGE_WAY]]]
        node, way = self.deaths[:, EDGE_NODE], self.deaths[:, EDGE_WAY]
        self.strain = chains.way_values[way] + self.at_ends(staying) - (staying - due_values)[node]

    def at_ends(self, values: Floats) -> Floats:
        """Of the nodes to which the `deaths` lead."""
        return np.where(self.deaths[:, EDGE_TO, None] == ENDED, 0.0, values[self.deaths[:, EDGE_TO]])


def expect_period(
    book: Book,
    basis: Basis,
    product: int,
    discount: Discount,
    months: int,
    closing_state: Integers,
    closing_clock: Floats,
) -> Period:
    """For a book of one product. A closing clock that is NaN, or too high for the period, has not restarted."""
    if (waits := book.column("duration_months") + months < 0).any():
        period = _waiting(book, basis, product, discount, months)
        if not waits.all():
            state, clock = closing_state[~waits], closing_clock[~waits]
            _put(
                period,
                ~waits,
                expect_period(book.take(~waits), basis, product, discount, months, state, clock),
            )
        return period
    recorder, size = _recorder(book, basis, product, discount, months), len(book)
    states, clocked = len(recorder.model.states), np.array(recorder.model.clocked)
    expected: dict[str, Any] = defaultdict(lambda: np.zeros(size))
    carried = {name: np.zeros(size) for name in recorder.model.carried}
    period = Period(
        expected, carried, np.zeros(size, dtype=np.int64), *np.zeros((3, size, states)), *np.zeros((2, size))
    )
    for blocks in recorder.chunks(months):
        tape = recorder.record(blocks, keep=months, every_slot=True)
        chains, read, count = tape.chains, _Reading(tape, recorder, months), len(tape.rows)
        for name, values in _expected(tape, read, months).items():
            tape.put(expected[name], values)
        tape.put(expected["opening"], tape.at(chains.reserves, tape.first_nodes) / recorder.discount[0])
        tape.put(period.opening_state, tape.opening)

        reserves = chains.reserves - tape.channels["settled"][read.node_span]
        at = np.flatnonzero((read.month == months)[read.node_span])
        spans = read.node_span[at]
        chances, index = (
            chains.chances[at] * read.is_held[spans],
            read.block[spans] * states + read.state[spans],
        )
        for target, values in ((period.chances, chances), (period.held, times(chances, reserves[at]))):
            tape.put(
                target, sum_by(index, values, count * states).reshape(count, states, LANES).transpose(0, 2, 1)
            )
        for state in range(states):
            tape.put(
                period.unmoved[:, state],
                tape.at(reserves, tape.nodes_at(months, np.full_like(tape.rows, state), UNMOVED)),
            )
        unmoved = tape.nodes_at(months, tape.opening, UNMOVED)
        tape.put(period.stays, tape.at(chains.chances, unmoved))
        for name, target in carried.items():
            tape.put(target, tape.at(tape.channels[name][read.node_span], unmoved))
        found, clock = closing_state[tape.rows], closing_clock[tape.rows]
        slot = np.where(clock >= recorder.caps[blocks, None], SETTLED, FIRST_ENTRY + months - 1 - clock)
        slot = np.where(clocked[found] & (clock < months - tape.starts), slot, UNMOVED).astype(np.int64)
        tape.put(period.found, tape.at(reserves, tape.nodes_at(months, found, slot)))
    expected["lasts"] = expected["lasts"] > 0
    return period


def _waiting(book: Book, basis: Basis, product: int, discount: Discount, months: int) -> Period:
    """For future issues that start after the closing date. Until then, only interest changes their reserves."""
    model, size = basis.model(product), len(book)
    opening = present_values(book.replace(count=1.0), basis, discount)[-1]
    closing, state = (
        opening / discount(np.array([months / 12])),
        basis.evaluate([model.opening_state], book)[0],
    )
    chances = 1.0 * (state[:, None] == np.arange(len(model.states)))
    expected = defaultdict(lambda: np.zeros(size), opening=opening, lasts=np.ones(size, dtype=bool))
    carried = {name: book.column(name).astype(float) for name in model.carried}
    held, unmoved = chances * closing[:, None], np.repeat(closing[:, None], len(model.states), axis=1)
    return Period(expected, carried, state.astype(np.int64), chances, held, unmoved, np.ones(size), closing)


def _put(period: Period, rows: Flags, part: Period) -> None:
    for target, values in zip(period[2:], part[2:], strict=True):
        target[rows] = values
    for targets, named in ((period.expected, part.expected), (period.carried, part.carried)):
        for name, values in named.items():
            targets[name][rows] = values


def _expected(tape: Tape, read: _Reading, months: int) -> dict[str, Any]:
    chains, count = tape.chains, len(tape.rows)
    by_span, by_way = (
        partial(sum_by, block, size=count) for block in (read.block, read.block[read.way_span])
    )
    dues, taken = (
        times(chains.span_chances, read.dues),
        times(chains.span_chances[read.way_span], read.way_chances),
    )
    is_paid = read.paid_in <= months

    def on_ways(weights: Floats) -> Floats:
        return by_way(times(taken, np.einsum("dwl,dw->wl", chains.paid, weights)))

    node, way = read.deaths[:, EDGE_NODE], read.deaths[:, EDGE_WAY]
    dying = times(chains.chances[node], read.way_chances[way])
    owed = sum_by(read.block[read.node_span], times(chains.chances, read.owed), count)
    return {
        "lasts": tape.months >= months,
        "paid": by_span(dues) + on_ways(is_paid.astype(float)),
        "interest": by_span(dues * (read.growth(read.month) - 1)[:, None])
        + on_ways(is_paid * (read.growth(read.paid_in) - 1)),
        "unpaid": owed + by_way(times(taken, read.way_unpaid)),
        "death_cost": sum_by(read.block[read.node_span[node]], times(dying, read.strain), count),
    } | {
        name: by_way(taken * (read.ends == cause)[:, None])
        for name, cause in (("deaths", DEATH), ("lapses", LAPSE), ("others", OTHER))
    }


def death_costs(
    book: Book, basis: Basis, product: int, discount: Discount, months: int, died_in: Integers
) -> DeathCosts:
    """`book` has a row for each death, and `died_in` is its month of the period, from 0."""
    model, duration = basis.model(product), book.column("duration_months")
    states = len(model.states)
    costs = DeathCosts(*np.zeros((2, len(book), states, states + 1)))
    if not len(book):
        return costs
    if not (is_covered := duration + died_in >= 0).all():
        found = death_costs(book.take(is_covered), basis, product, discount, months, died_in[is_covered])
        costs.strain[is_covered], costs.unpaid[is_covered] = found
        return costs
    # Cover that ends on the valuation's grid at the opening date really runs some days longer.
    has_ended = (basis.evaluate([model.months], book)[0] == duration) & (duration > 0)
    recorder = _recorder(book.replace(duration_months=duration - has_ended), basis, product, discount, months)
    for tape in recorder.tapes(months, every_slot=True):
        read, count = _Reading(tape, recorder, months), len(tape.rows)
        node, way = read.deaths[:, EDGE_NODE], read.deaths[:, EDGE_WAY]
        span = read.node_span[node]
        month = np.minimum(died_in[tape.rows], tape.months - 1)[read.block[span]]
        counts = (read.month[span, None] == month) & (tape.chains.nodes[node, 1, None] == UNMOVED)
        # Deaths that the basis rules out still have a cost.
        weights = np.where(counts, np.nan_to_num(read.way_chances[way]) + 1e-200, 0.0)
        index = (read.block[span] * states + read.state[span]) * (states + 1) + read.reached[way]
        unpaid = read.way_unpaid[way] + read.at_ends(
            recurse(tape.chains, read.owed, read.calm, read.way_unpaid)
        )
        size = count * states * (states + 1)
        whole = sum_by(index, weights, size)
        for target, values in zip(costs, (read.strain, unpaid), strict=True):
            mean = sum_by(index, times(weights, values), size) / np.where(whole > 0, whole, 1)
            tape.put(target, mean.reshape(count, states, states + 1, LANES).transpose(0, 3, 1, 2))
    return costs
