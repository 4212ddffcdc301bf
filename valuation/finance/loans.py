"""Loans and mortgages."""

import math
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked, checked_choice, one_number
from valuation.arrays import Floats
from valuation.finance.annuities import AnnuityCertain
from valuation.finance.cash_flow import CashFlow
from valuation.finance.numbers import SAME_TIME, Figures, figures
from valuation.finance.rates import Interest
from valuation.interest import FlatRate, YearlyRates
from valuation.interest.curves import as_interest


class MortgageRates(YearlyRates):
    """A lender's standard rate by year, the last repeating. Each method puts an opening deal in front of it."""

    def __repr__(self) -> str:
        return f"MortgageRates({self.rates.round(12).tolist()})"

    def fixed(self, rate: float, years: int) -> Self:
        return self._opening(np.full(_whole_years(years), one_number(rate, "rate")))

    def capped(self, rate: float, years: int) -> Self:
        """Starts at `rate` and follows the standard rate's moves, but never above `rate`."""
        moves = self.by_year(_whole_years(years)) - self.rates[0]
        return self._opening(one_number(rate, "rate") + np.minimum(moves, 0))

    def discounted(self, discounts: ArrayLike) -> Self:
        """The standard rate less one discount for each opening year."""
        cuts = checked(discounts, "discounts").ravel()
        return self._opening(self.by_year(len(cuts)) - cuts)

    def by_year(self, years: int) -> Floats:
        return self.rates.take(np.arange(years), mode="clip")

    def _opening(self, rates: Floats) -> Self:
        return type(self)(np.append(rates, self.rates[min(len(rates), len(self.rates) - 1) :]))


def _whole_years(years: int) -> int:
    if one_number(years, "years", least=0) % 1:
        raise ValueError(f"years is {years:g}, and must be a whole number.")
    return int(years)


class LoanSchedule(NamedTuple):
    """An entry for each repayment. `balance` is what is owed just after it."""

    time: Floats
    payment: Floats
    interest: Floats
    capital: Floats
    balance: Floats

    def __repr__(self) -> str:
        rows = ["".join(f"{name:>12}" for name in self._fields)]
        rows += ["".join(f"{value:>z12,.2f}" for value in row) for row in zip(*self, strict=True)]
        return "\n".join(rows)


class Loan:
    """`amount` lent at time 0 at known `interest`, and paid off by `repayments`.

    `settled_at` adds a last payment of whatever is then owed. `added_fee` is added to the debt, and
    `deducted_fee` is kept back from the borrower.
    """

    def __init__(
        self,
        amount: float,
        interest: Interest,
        repayments: CashFlow,
        *,
        settled_at: float | None = None,
        added_fee: float = 0.0,
        deducted_fee: float = 0.0,
    ) -> None:
        deducted = one_number(deducted_fee, "deducted_fee", least=0)
        self.received = one_number(amount, "amount", above=deducted) - deducted
        self.debt = _debt(amount, added_fee)
        self.interest = as_interest(interest)
        if self.interest.is_random or not repayments.is_discrete:
            raise ValueError("A loan needs interest that is known in advance, and discrete repayments.")
        unpaid = self.debt - repayments.value(self.interest)
        if settled_at is not None:
            last = one_number(settled_at, "settled_at", least=repayments.times.max(initial=0) - SAME_TIME)
            repayments += CashFlow(last, unpaid / self.interest.expected_discount(last))
        elif abs(unpaid) > 1e-9 * self.debt:
            raise ValueError(
                f"The repayments are worth {self.debt - unpaid:,.10g}, and the debt is {self.debt:,.10g}. "
                "Give settled_at, the time of a last payment that clears the difference."
            )
        if not repayments.times.any():
            raise ValueError("A loan needs a repayment after time 0.")
        self.repayments = repayments

    @classmethod
    def level(
        cls,
        amount: float,
        rates: ArrayLike | FlatRate | YearlyRates,
        term: float,
        *,
        frequency: int = 1,
        interest_only: bool = False,
        added_fee: float = 0.0,
        deducted_fee: float = 0.0,
    ) -> Self:
        """A loan at an effective rate, or at one for each year, with `frequency` payments a year in arrears.

        Each year's payment is set as if that year's rate held for the rest of the term.
        """
        if one_number(frequency, "frequency", least=1) % 1:
            raise ValueError(f"frequency is {frequency:g}, and must be a whole number of payments a year.")
        given = (
            rates.rates
            if isinstance(rates, YearlyRates)
            else rates.rate
            if isinstance(rates, FlatRate)
            else rates
        )
        interest = MortgageRates(checked(given, "rates", above=-1))
        times = AnnuityCertain(one_number(term, "term", above=0), frequency=frequency).cash_flow().times
        owed, payments = _debt(amount, added_fee), np.zeros(len(times))
        for year, rate in enumerate(interest.by_year(math.ceil(times[-1])).tolist()):
            left = times[-1] - year
            rest, this_year = AnnuityCertain([left, min(left, 1)], frequency=frequency).value(rate)
            yearly = owed * (1 - interest_only * (1 + rate) ** -left) / rest
            payments[year * int(frequency) :] = yearly / frequency
            owed = (owed - yearly * this_year) * (1 + rate)
        payments[-1] += interest_only * _debt(amount, added_fee)
        return cls(
            amount, interest, CashFlow(times, payments), added_fee=added_fee, deducted_fee=deducted_fee
        )

    def __repr__(self) -> str:
        times = self.repayments.times
        return f"<Loan of {self.debt:,.2f}: {len(times)} repayments over {times[-1]:g} years>"

    def balance(
        self, at: ArrayLike, method: Literal["prospective", "retrospective"] = "prospective"
    ) -> Figures:
        """What is owed at time `at`, just after any payment then."""
        checked_choice(method, "method", ("prospective", "retrospective"))
        if method == "prospective":
            return self.repayments.discounted_value(self.interest, at)
        return (CashFlow(0, self.debt) - self.repayments).accumulated_value(self.interest, at)

    def schedule(self) -> LoanSchedule:
        times, payments = self.repayments.times, self.repayments.amounts
        balance = self.balance(times)
        capital = np.append(self.debt, balance[:-1]) - balance
        return LoanSchedule(times, payments, payments - capital, capital, balance)

    def cash_flow(self) -> CashFlow:
        """What the borrower receives and pays."""
        return CashFlow(0, self.received) - self.repayments

    def yield_rate(self) -> float:
        """The annual effective cost to the borrower, fees included."""
        return self.cash_flow().yield_rate()

    def annual_percentage_rate(self) -> float:
        """The yield, rounded down to a multiple of 0.1%."""
        return math.floor(round(1000 * self.yield_rate(), 8)) / 1000

    def flat_rate(self) -> float:
        """All that is paid beyond the amount received, per year and per unit received."""
        return figures((self.repayments.amounts.sum() / self.received - 1) / self.repayments.times[-1])


def _debt(amount: float, added_fee: float) -> float:
    return one_number(amount, "amount", above=0) + one_number(added_fee, "added_fee", least=0)
