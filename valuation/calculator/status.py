"""What a life and a pair of lives have in common: chances of survival, and the contracts that hang on them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from valuation.arguments import checked
from valuation.arrays import Floats
from valuation.calculator.contracts import Contract
from valuation.calculator.legs import Kind, Leg
from valuation.calculator.lifetimes import Lifetime
from valuation.finance.numbers import ROUNDING, Figures, each, figures
from valuation.finance.plan import Amount, Frequency, Timing, check_whole_periods, plans, times_a_year


class Status:
    """Something that is alive now and fails at a random time. Times are years from now, and numbers broadcast.

    In a contract, a `term` of None is for life, and runs from the end of the `deferment`. The yearly amount
    starts at `amount`, then rises by `increase` and compounds at `growth` each year, in `change_frequency`
    steps a year (default 1). `amount` may instead be a function of the years since the deferment, which is
    read at the start of each period.
    """

    def __init__(self, lifetimes: NDArray[Any]) -> None:
        self._lifetimes = lifetimes

    @property
    def shape(self) -> tuple[int, ...]:
        return self._lifetimes.shape

    def _at(self, function: Callable[[Lifetime, Floats], Floats], times: Floats) -> Figures:
        """One call for each lifetime, with all of its times."""
        owner, when = np.broadcast_arrays(np.arange(self._lifetimes.size).reshape(self.shape), times)
        results = np.empty(when.size)
        if when.size:
            places = np.argsort(owner, axis=None, kind="stable").reshape(self._lifetimes.size, -1)
            for lifetime, own, own_times in zip(
                self._lifetimes.flat, places, when.ravel()[places], strict=True
            ):
                results[own] = function(lifetime, own_times)
        return figures(results.reshape(when.shape))

    def survival(self, years: ArrayLike = 1) -> Figures:
        """The chance of being alive after `years`."""
        return self._at(lambda life, times: life.survival(times), checked(years, "years", least=0))

    def death_probability(self, years: ArrayLike = 1, *, deferment: ArrayLike = 0) -> Figures:
        """The chance of surviving the `deferment` and then dying within `years`."""
        start = checked(deferment, "deferment", least=0)
        return self.survival(start) - self.survival(start + checked(years, "years", least=0))

    def force_of_mortality(self, at: ArrayLike = 0) -> Figures:
        """μ just after time `at`, per year. A table gives that of its assumption for fractional ages."""

        def force(lifetime: Lifetime, times: Floats) -> Floats:
            if times.max() >= lifetime.limit - ROUNDING:
                lifetime.after(times.max())  # raises, with the age and the table's limit
            return lifetime.force(times)

        return self._at(force, checked(at, "at", least=0))

    def density(self, at: ArrayLike) -> Figures:
        """The probability density of the time of death."""
        return self._at(lambda life, times: life.density(times), checked(at, "at", least=0))

    def curtate_expectation(self, term: ArrayLike | None = None) -> Figures:
        """The expected number of whole years lived, within `term` if there is one."""
        return self.annuity(term, timing="arrears").value(0.0)

    def complete_expectation(self, term: ArrayLike | None = None) -> Figures:
        """The expected years lived, within `term` if there is one."""
        return self.annuity(term, frequency="continuous").value(0.0)

    def assurance(
        self,
        term: ArrayLike | None = None,
        *,
        frequency: Frequency = 1,
        deferment: ArrayLike = 0,
        amount: Amount = 1,
        increase: ArrayLike = 0,
        growth: ArrayLike = 0,
        change_frequency: Frequency | None = None,
    ) -> Contract:
        """Pays at the end of the 1/`frequency` year of death, or at once if that is "continuous"."""
        cover = plans(term, frequency, "arrears", deferment, amount, increase, growth, change_frequency)
        return self._contract("assurance", cover)

    def pure_endowment(self, term: ArrayLike, *, amount: ArrayLike = 1) -> Contract:
        """Pays on survival to the end of `term`."""
        single = plans(1, 1, "advance", checked(term, "term", least=0), checked(amount, "amount"))
        return self._contract("pure endowment", single)

    def endowment(
        self,
        term: ArrayLike,
        *,
        frequency: Frequency = 1,
        deferment: ArrayLike = 0,
        amount: Amount = 1,
        increase: ArrayLike = 0,
        growth: ArrayLike = 0,
        change_frequency: Frequency | None = None,
    ) -> Contract:
        """An `assurance` that also pays its last benefit on survival to the end."""
        years = checked(term, "term", least=0)
        cover = plans(years, frequency, "arrears", deferment, amount, increase, growth, change_frequency)
        last = each(lambda plan: plan.amounts(np.array([plan.end - 10 * ROUNDING]))[0], cover)
        maturity = self.pure_endowment(years + np.asarray(deferment), amount=last)
        return self._contract("assurance", cover) + maturity

    def annuity(
        self,
        term: ArrayLike | None = None,
        *,
        frequency: Frequency = 1,
        timing: Timing = "advance",
        deferment: ArrayLike = 0,
        guarantee: ArrayLike = 0,
        amount: Amount = 1,
        increase: ArrayLike = 0,
        growth: ArrayLike = 0,
        change_frequency: Frequency | None = None,
    ) -> Contract:
        """Pays `amount` a year while alive, in `frequency` instalments or continuously.

        The first `guarantee` years are paid in any case to a life that survives the deferment.
        """
        payments = plans(term, frequency, timing, deferment, amount, increase, growth, change_frequency)
        certain = checked(guarantee, "guarantee", least=0)
        check_whole_periods(certain, times_a_year(frequency), "guarantee")
        return self._contract("annuity", payments, certain)

    def _contract(self, kind: Kind, payments: NDArray[Any], guarantee: ArrayLike = 0.0) -> Contract:
        return Contract(each(lambda *parts: (Leg(kind, *parts),), self._lifetimes, payments, guarantee))
