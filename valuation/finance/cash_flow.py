"""Payments that are certain, valued at any time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked, one_number
from valuation.arrays import Floats
from valuation.finance.numbers import SAME_TIME, Figures, evaluate, figures
from valuation.finance.quadrature import nodes_and_weights, refined, yearly_edges
from valuation.finance.rates import Interest
from valuation.finance.yields import NoUniqueYieldError, all_yields
from valuation.interest import InterestModel
from valuation.interest.curves import as_interest
from valuation.interest.model import merged_flows

_CANCELLED = 1e-14


class Stream(NamedTuple):
    """Continuous payment of `scale × rate(t)` a year."""

    rate: Callable[[Any], ArrayLike]
    start: float
    end: float
    scale: float = 1.0

    def rates(self, times: Floats) -> Floats:
        inside = (times > self.start) & (times < self.end)
        rates = np.zeros(times.shape)
        rates[inside] = self.scale * evaluate(self.rate, times[inside], "The rate of payment")
        return rates


class CashFlow:
    """`amounts` at `times` in years from 0; inflows are positive. Cash flows add, subtract and scale.

    Under a random interest model, values are by expected discount factors and their ratios.
    """

    __array_ufunc__ = None  # so that a numpy number times a cash flow is a cash flow

    def __init__(self, times: ArrayLike = (), amounts: ArrayLike = ()) -> None:
        when = checked(times, "A payment's time", least=0)
        self.times, self.amounts = merged_flows(
            when, np.full(when.size, amounts) if np.ndim(amounts) == 0 else amounts
        )
        self._streams: tuple[Stream, ...] = ()

    @staticmethod
    def continuous(rate: float | Callable[[Any], ArrayLike], start: float, end: float) -> "CashFlow":
        """Payment at `rate` a year, a number or a function of time, from `start` to `end`."""
        first = one_number(start, "start", least=0)
        last = one_number(end, "end", least=first)
        if callable(rate):
            return CashFlow()._with(Stream(rate, first, last))
        return CashFlow()._with(Stream(np.ones_like, first, last, one_number(rate, "rate")))

    def _with(self, *streams: Stream) -> "CashFlow":
        self._streams = streams
        return self

    @property
    def is_discrete(self) -> bool:
        return not self._streams

    def __repr__(self) -> str:
        parts = [f"{amount:,.10g} at {time:g}" for time, amount in zip(self.times, self.amounts, strict=True)]
        if len(parts) > 6:
            parts[3:-2] = [f"{len(parts) - 5} more"]
        parts += [f"continuous from {stream.start:g} to {stream.end:g}" for stream in self._streams]
        return f"<CashFlow: {'; '.join(parts) or 'empty'}>"

    def __add__(self, other: "CashFlow") -> "CashFlow":
        if not isinstance(other, CashFlow):
            return NotImplemented
        both = CashFlow(np.append(self.times, other.times), np.append(self.amounts, other.amounts))
        return both._with(*self._streams, *other._streams)

    def __mul__(self, factor: float) -> "CashFlow":
        scale = one_number(factor, "A cash flow's multiple")
        streams = (stream._replace(scale=stream.scale * scale) for stream in self._streams)
        return CashFlow(self.times, self.amounts * scale)._with(*streams)

    __rmul__ = __mul__

    def __neg__(self) -> "CashFlow":
        return self * -1

    def __sub__(self, other: "CashFlow") -> "CashFlow":
        return self + -other

    def value(self, interest: Interest, at: ArrayLike = 0) -> Figures:
        """The value at time `at` of every payment, earlier or later."""
        return self._value(interest, at, lambda times, now: np.ones(len(times), dtype=bool))

    def accumulated_value(self, interest: Interest, at: ArrayLike) -> Figures:
        """The value at time `at` of the payments up to and including then."""
        return self._value(interest, at, lambda times, now: times <= now + SAME_TIME)

    def discounted_value(self, interest: Interest, at: ArrayLike = 0) -> Figures:
        """The value at time `at` of the payments strictly after then."""
        return self._value(interest, at, lambda times, now: times > now + SAME_TIME)

    def _value(self, interest: Interest, at: ArrayLike, counted: Callable[[Floats, float], Any]) -> Figures:
        model, dates = as_interest(interest), checked(at, "at", least=0)
        times, amounts = self._payments(model, dates.ravel())
        values = amounts * model.expected_discount(times)
        totals = [values[counted(times, now)].sum() for now in dates.ravel()]
        return figures(np.reshape(totals, dates.shape) / model.expected_discount(dates))

    def _payments(self, model: InterestModel, breaks: Floats) -> tuple[Floats, Floats]:
        """Discrete payments that have the same value, on either side of each of `breaks`."""
        if self.is_discrete:
            return self.times, self.amounts

        def rates(times: Floats) -> Floats:
            return np.sum([stream.rates(times) for stream in self._streams], axis=0)

        ends = np.array([(stream.start, stream.end) for stream in self._streams]).ravel()
        edges = yearly_edges(ends.min(), ends.max(), ends, breaks, self.times)
        nodes, weights = nodes_and_weights(refined(lambda t: rates(t) * model.expected_discount(t), edges))
        return merged_flows(np.append(self.times, nodes), np.append(self.amounts, weights * rates(nodes)))

    def yields(self) -> tuple[float, ...]:
        """Every annual effective rate above −100% at which the value is 0, lowest first."""
        times, amounts = self._payments(as_interest(0.0), np.empty(0))
        # Payments at what is really one time must net off, or they would add a root near −100% or infinity.
        firsts = np.flatnonzero(np.diff(times, prepend=-1) > SAME_TIME)
        net = np.add.reduceat(amounts, firsts)
        kept = np.abs(net) > _CANCELLED * np.add.reduceat(np.abs(amounts), firsts)
        if not kept.any():
            raise NoUniqueYieldError("There is no single yield: nothing is paid, so every rate gives 0.")
        return all_yields(times[firsts][kept], net[kept])

    def yield_rate(self) -> float:
        """The yield, or internal rate of return. Raises `NoUniqueYieldError` unless there is exactly one."""
        found = self.yields()
        if not found:
            raise NoUniqueYieldError("There is no yield: the value is not 0 at any rate above -100%.")
        if len(found) > 1:
            listed = ", ".join(f"{100 * rate:.6g}%" for rate in found)
            raise NoUniqueYieldError(f"There is more than one yield: the value is 0 at {listed}.", found)
        return found[0]
