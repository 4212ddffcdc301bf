"""What a contract pays for each time of death.

Time is cut into panels at every date that matters. A panel has one outcome at its start, and one at each of
its Gauss-Legendre nodes where the instant of death matters; the last outcome is survival to the end. So
outcomes and payments share one array of times. Without nodes this is exact.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.calculator.legs import Leg
from valuation.calculator.lifetimes import Lifetime
from valuation.finance.numbers import SAME_TIME, distinct_times
from valuation.finance.quadrature import gauss_rule, nodes_and_weights, refined, yearly_edges
from valuation.interest import InterestModel

_MOST_NUMBERS = 4e7
_YEARLY_SPAN = 200


class Entries(NamedTuple):
    """A sparse matrix of amounts, by outcome and by time of payment."""

    outcome: Integers
    time: Integers
    amount: Floats

    def times(self, by_time: Floats) -> Floats:
        size = len(by_time)
        if by_time.ndim == 1:
            return np.bincount(self.outcome, self.amount * by_time[self.time], size).astype(float)
        from scipy.sparse import csr_array

        return csr_array((self.amount, (self.outcome, self.time)), shape=(size, size)) @ by_time


class Payoff(NamedTuple):
    """The payments that hang on one lifetime."""

    lifetime: Lifetime
    reached: Entries
    """Paid in that outcome and in every later one."""
    only: Entries

    def times(self, by_time: Floats) -> Floats:
        """The matrix of payments, by outcome and time, times a vector or a matrix."""
        return np.cumsum(self.reached.times(by_time), axis=0) + self.only.times(by_time)

    def raised(self, power: int) -> "Payoff":
        """With each amount raised to a power. At 0, `times` counts payments."""
        raised = (entries._replace(amount=entries.amount**power) for entries in (self.reached, self.only))
        return Payoff(self.lifetime, *raised)


def check_size(numbers: float) -> None:
    if numbers > _MOST_NUMBERS:
        raise ValueError(
            f"This needs {numbers:.2g} combinations of deaths and payments, and the most is "
            f"{_MOST_NUMBERS:.2g}. Use a shorter term or fewer payments a year."
        )


def panel_edges(legs: Sequence[Leg], at: float, until: float) -> Floats:
    edges = np.concatenate([leg.edges(until) for leg in legs])
    edges = distinct_times(np.append(at, edges[edges > at]))
    if not any(leg.is_smooth for leg in legs):
        return edges
    birthdays = [at + leg.lifetime.after(at).birthdays(edges[-1] - at) for leg in legs]
    # Only a law reaches further, and its thin tail needs few panels.
    yearly = yearly_edges(at, min(edges[-1], at + _YEARLY_SPAN), *birthdays)
    return distinct_times(np.concatenate([edges, yearly, np.arange(at + _YEARLY_SPAN, edges[-1], 10)]))


def refined_edges(
    legs: Sequence[Leg], edges: Floats, model: InterestModel, nodes: int, tolerance: float
) -> Floats:
    """Split the panels in which mortality is steep, or interest or an amount has a kink."""
    at = edges[0]
    smooth = [(leg, leg.lifetime.after(at)) for leg in legs if leg.is_smooth]

    def integrands(times: Floats) -> Floats:
        rows = []
        for leg, remaining in smooth:
            inside = (times > leg.plan.start) & (times < leg.plan.end)
            amounts = np.zeros(times.shape)
            amounts[inside] = leg.plan.amounts(times[inside])
            alive = remaining.survival(times - at)
            alive[times < leg.plan.start + leg.guarantee] = 1
            rows += [amounts * alive, amounts * remaining.density(times - at)]
        return np.array(rows) * model.expected_discount(times)

    return refined(integrands, edges, nodes, tolerance)


class Outcomes:
    """A contract from `edges[0]` on, for lives that are alive then. Payments due just then are included.

    `arrears_paid` leaves out an instalment in arrears that is due just then.
    """

    def __init__(self, legs: Sequence[Leg], edges: Floats, nodes: int, *, arrears_paid: bool = False) -> None:
        self._edges, self._stride, self._arrears_paid = edges, nodes + 1, arrears_paid
        self._nodes, self._weights = nodes_and_weights(edges, nodes)
        self.times: Floats = np.append(np.column_stack([edges[:-1], self._nodes]), edges[-1])
        self._cells = np.arange(len(self.times) - 1).reshape(-1, self._stride)
        lifetimes = dict.fromkeys(leg.lifetime for leg in legs)
        self.payoffs = [self._payoff([leg for leg in legs if leg.lifetime is each]) for each in lifetimes]

    def chances(self, lifetime: Lifetime) -> Floats:
        """Of each outcome. A panel's start takes what its nodes leave, so they add up to 1 exactly."""
        at = self._edges[0]
        remaining = lifetime.after(at)
        alive = remaining.survival(self._edges - at)
        dying = np.maximum(alive[:-1] - alive[1:], 0)
        if self._stride == 1:
            return np.append(dying, alive[-1])
        # A lone node stands for its whole panel, so that no chance is negative.
        lone = self._stride == 2
        at_nodes = dying[:, None] if lone else self._weights * remaining.density(self._nodes - at)
        return np.append(np.column_stack([dying - at_nodes.sum(axis=1), at_nodes]), alive[-1])

    def expected_flows(self) -> Floats:
        flows = np.zeros(len(self.times))
        for payoff in self.payoffs:
            chances = self.chances(payoff.lifetime)
            for entries, chance in ((payoff.reached, np.cumsum(chances[::-1])[::-1]), (payoff.only, chances)):
                flows += np.bincount(entries.time, entries.amount * chance[entries.outcome], len(flows))
        return flows

    @cached_property
    def joint(self) -> tuple[Floats, list[Integers]]:
        """The chance of each way that the lives can die together, and each payoff's outcome in it."""
        lifetimes = [payoff.lifetime for payoff in self.payoffs]
        if len(lifetimes) == 1:
            chances = self.chances(lifetimes[0])
            return chances[chances != 0], [np.flatnonzero(chances)]
        lives = max((each.lives for each in lifetimes), key=len)
        if not all(set(each.lives) <= set(lives) for each in lifetimes):
            raise ValueError(
                "The parts of this contract are on different Life objects, so only its mean is known. Build "
                "them all from one Life, or from two and their JointLife or LastSurvivor."
            )
        first, second = (self.chances(life) for life in lives)
        check_size(float(np.count_nonzero(first) * np.count_nonzero(second)))
        deaths = [grid.ravel() for grid in np.meshgrid(np.flatnonzero(first), np.flatnonzero(second))]
        by_life = dict(zip(lives, deaths, strict=True))
        return first[deaths[0]] * second[deaths[1]], [each.pick(by_life) for each in lifetimes]

    def values(self, by_time: Floats) -> Floats:
        """For each way in `joint`, its payments times a vector, or a matrix, by time."""
        pairs = zip(self.payoffs, self.joint[1], strict=True)
        return np.sum([payoff.times(by_time)[outcomes] for payoff, outcomes in pairs], axis=0)

    def flows(self) -> Floats:
        """The payments, by way in `joint` and by time."""
        check_size(max(len(self.joint[0]), len(self.times)) * len(self.times))
        return self.values(np.eye(len(self.times)))

    @cached_property
    def pays_once(self) -> bool:
        """Whether no outcome has more than one payment."""
        return len(self.payoffs) == 1 and self.payoffs[0].raised(0).times(np.ones(len(self.times))).max() <= 1

    def _index(self, times: Floats) -> Integers:
        return np.searchsorted(self._edges, times - SAME_TIME) * self._stride

    def _payoff(self, legs: Sequence[Leg]) -> Payoff:
        reached, only = [], []
        for leg in legs:
            if leg.kind == "assurance":
                only.append(self._on_death(leg))
            elif leg.plan.is_continuous:
                whole, partial = self._stream(leg)
                reached.append(whole)
                only.append(partial)
            else:
                reached.append(self._instalments(leg))
        return Payoff(legs[0].lifetime, _joined(reached), _joined(only))

    def _panels_within(self, start: float, end: float) -> Integers:
        middles = (self._edges[:-1] + self._edges[1:]) / 2
        return np.flatnonzero((middles > start) & (middles < end))

    def _on_death(self, leg: Leg) -> Entries:
        periods = leg.plan.periods(self._edges[-1])
        panels = self._panels_within(periods[0], min(periods[-1], self._edges[-1]))
        cells = paid = self._cells[panels].ravel()
        if not leg.plan.is_continuous:
            ends = periods[np.searchsorted(periods, (self._edges[panels] + self._edges[panels + 1]) / 2)]
            # Another leg may have carried the panels past this one's horizon, where it has no weight.
            paid = np.repeat(self._index(np.minimum(ends, self._edges[-1])), self._stride)
        return Entries(cells, paid, leg.scale * leg.plan.amounts(self.times[cells]))

    def _instalments(self, leg: Leg) -> Entries:
        plan, at = leg.plan, self._edges[0]
        times, amounts = plan.instalments(self._edges[-1])
        first = at + SAME_TIME if plan.arrears and self._arrears_paid else at - SAME_TIME
        due = (times > first) & (times < self._edges[-1] + SAME_TIME)
        guaranteed = np.arange(len(times)) < round(leg.guarantee * plan.frequency)
        needed = self._index(np.where(guaranteed, plan.start, times)[due])
        return Entries(needed, self._index(times[due]), leg.scale * amounts[due])

    def _stream(self, leg: Leg) -> tuple[Entries, Entries]:
        """A panel is paid in full to those who outlive it, and in part to those who die in it."""
        panels = self._panels_within(leg.plan.start, leg.plan.end)
        cells, rates = self._cells[panels, 1:], leg.scale * leg.plan.amounts(self._nodes[panels])
        at_risk = self._edges[panels] > leg.plan.start + leg.guarantee - SAME_TIME
        needed = np.where(at_risk, (panels + 1) * self._stride, self._index(np.array(leg.plan.start)))
        whole = np.broadcast_arrays(needed[:, None], cells, rates * self._weights[panels])
        rates *= (np.diff(self._edges)[panels] * at_risk)[:, None]
        shares = gauss_rule(self._stride - 1).partial
        partial = np.broadcast_arrays(cells[:, :, None], cells[:, None], shares * rates[:, None])
        return Entries(*map(np.ravel, whole)), Entries(*map(np.ravel, partial))


def _joined(parts: Sequence[Entries]) -> Entries:
    none = Entries(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))
    return Entries(*map(np.concatenate, zip(none, *parts, strict=True)))
