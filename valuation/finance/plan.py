"""When regular payments fall and how they change: common to annuities-certain, life annuities and cover."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from valuation.arguments import checked, checked_choice, one_number
from valuation.arrays import Floats
from valuation.finance.numbers import ROUNDING, SAME_TIME, each, evaluate

Frequency = float | Literal["continuous"]
"""Times a year."""
Timing = Literal["advance", "arrears"]
Amount = ArrayLike | Callable[[Any], ArrayLike]
"""The first year's amount, or a function of the years since the end of the deferment."""


@dataclass(frozen=True)
class Plan:
    """Periods of `1 / frequency` years for `term` years from `start`. Continuous is a frequency of infinity.

    After k whole steps of `1 / change_frequency` years, with s = k / change_frequency, the yearly amount is
    `(amount + increase × s) × (1 + growth)^s`.
    """

    start: float
    term: float
    frequency: float
    arrears: bool
    amount: float | Callable[[Any], ArrayLike]
    increase: float
    growth: float
    change_frequency: float

    @property
    def end(self) -> float:
        return self.start + self.term

    @property
    def is_continuous(self) -> bool:
        return math.isinf(self.frequency)

    @property
    def is_level(self) -> bool:
        return not (callable(self.amount) or self.increase or self.growth)

    def __str__(self) -> str:
        words = ["without end" if math.isinf(self.term) else f"for {self.term:g} years"]
        words.append("continuous" if self.is_continuous else f"{self.frequency:g} a year")
        words += ["a varying amount" if callable(self.amount) else f"amount {self.amount:,.10g}"]
        named = {"deferment": self.start, "increase": self.increase, "growth": self.growth}
        return ", ".join(words + [f"{name} {value:g}" for name, value in named.items() if value])

    def steps(self, times: Floats) -> Floats:
        """The years from `start` to the latest change of amount."""
        elapsed = np.maximum(times - self.start, 0)
        if math.isinf(self.change_frequency):
            return elapsed
        return np.floor((elapsed + ROUNDING) * self.change_frequency) / self.change_frequency

    def amounts(self, times: Floats) -> Floats:
        """The yearly amount in force at each time."""
        steps = self.steps(times)
        base = evaluate(self.amount, steps, "amount") if callable(self.amount) else self.amount
        return (base + self.increase * steps) * (1 + self.growth) ** steps

    def periods(self, until: float) -> Floats:
        """The periods' boundaries, to the end or to the first one after `until`. Continuous is one period."""
        if self.is_continuous:
            return np.array([self.start, min(self.end, max(until, self.start))])
        begun = max(math.floor((min(until, self.end) - self.start + SAME_TIME) * self.frequency) + 1, 0)
        count = begun if math.isinf(self.term) else min(begun, round(self.term * self.frequency))
        return self.start + np.arange(count + 1) / self.frequency

    def changes(self, until: float) -> Floats:
        """The times before `until` at which the amount steps."""
        if self.is_level or math.isinf(self.change_frequency):
            return np.empty(0)
        count = (min(until, self.end) - self.start) * self.change_frequency
        return self.start + np.arange(count) / self.change_frequency

    def instalments(self, until: float) -> tuple[Floats, Floats]:
        """The times and amounts of a discrete plan. An instalment has the amount of its period's start."""
        periods = self.periods(until)
        return periods[1:] if self.arrears else periods[:-1], self.amounts(periods[:-1]) / self.frequency


def times_a_year(frequency: Frequency, name: str = "frequency") -> float:
    if isinstance(frequency, str):
        if frequency != "continuous":
            raise ValueError(f'{name} is {frequency!r}, and must be a number a year or "continuous".')
        return math.inf
    return one_number(frequency, name, above=0)


def check_whole_periods(years: ArrayLike, frequency: float, name: str) -> None:
    if math.isinf(frequency):
        return
    spans = np.asarray(years)[np.isfinite(years)]
    broken = np.abs(spans - np.round(spans * frequency) / frequency) > SAME_TIME
    if broken.any():
        raise ValueError(
            f"{name} is {spans[broken][0]:.10g} years, and must be a whole number of periods at "
            f"{frequency:g} a year."
        )


def plans(
    term: ArrayLike | None,
    frequency: Frequency = 1,
    timing: Timing = "arrears",
    deferment: ArrayLike = 0,
    amount: Amount = 1,
    increase: ArrayLike = 0,
    growth: ArrayLike = 0,
    change_frequency: Frequency | None = None,
) -> NDArray[Any]:
    """A checked `Plan` for each element of the broadcast arguments. A `term` of None or infinity has no end."""
    checked_choice(timing, "timing", ("advance", "arrears"))
    payments = times_a_year(frequency)
    if change_frequency is None:
        changes = payments if callable(amount) else 1.0
    else:
        changes = times_a_year(change_frequency, "change_frequency")
    given = np.array(np.inf if term is None else term, dtype=float)
    years = np.where(given == np.inf, np.inf, checked(np.where(given == np.inf, 0, given), "term", least=0))
    check_whole_periods(years, payments, "term")

    def plan(start: float, span: float, first: Any, added: float, rate: float) -> Plan:
        return Plan(start, span, payments, timing == "arrears", first, added, rate, changes)

    return each(
        plan,
        checked(deferment, "deferment", least=0),
        years,
        amount if callable(amount) else checked(amount, "amount"),
        checked(increase, "increase"),
        checked(growth, "growth", above=-1),
    )
