"""A policy priced and valued by the same monthly engine as a whole book."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked, checked_choice
from valuation.arrays import Floats
from valuation.calculator.lives import Life, TwoLives
from valuation.calculator.policy_book import checked_book, engine_basis, engine_columns, issued_product, whole
from valuation.calculator.recursions import Recursion, settled_channel
from valuation.engine import Book
from valuation.engine.pricing import price_book
from valuation.engine.recorder import Recorder
from valuation.engine.routes import outgo
from valuation.engine.values import present_values
from valuation.finance.numbers import Figures, figures
from valuation.finance.plan import check_whole_periods
from valuation.finance.rates import Interest
from valuation.interest import InterestModel
from valuation.interest.curves import as_interest
from valuation.limits import MAX_YEARS
from valuation.products.built_in import Expenses, Product, ProductType
from valuation.products.columns import ALIVE, DEAD, LIFE_STATUSES
from valuation.products.expansion import expand

Method = Literal["prospective", "retrospective", "recursive"]
Alive = Literal["all", "first", "second"]
_ALIVE = {
    name: dict(zip(LIFE_STATUSES, statuses, strict=True))
    for name, statuses in {"all": (ALIVE, ALIVE), "first": (ALIVE, DEAD), "second": (DEAD, ALIVE)}.items()
}


class DeathStrain(NamedTuple):
    """For one policy year, valued at its end."""

    at_risk: Figures
    """What one death costs beyond the value held for a survivor."""
    expected: Figures
    actual: Figures
    profit: Figures
    """Expected less actual."""


class Policy:
    """A product, or the name of a type, issued to a life or two. The other arguments are a run's columns.

    Ages and terms are whole years, and broadcast. A law counts as its yearly table, as in a run. Time 0 of the
    interest model is the issue, and expenses inflate from then.
    """

    def __init__(
        self,
        product: Product | ProductType,
        life: Life | TwoLives,
        term: ArrayLike | None = None,
        *,
        sum_assured: ArrayLike = 1.0,
        premium_term: ArrayLike | None = None,
        premium_frequency: int = 1,
        deferment: ArrayLike = 0,
        guarantee: ArrayLike = 0,
    ) -> None:
        self._product = issued_product(product if isinstance(product, Product) else Product(product), life)
        self._basis = engine_basis(self._product, life)
        self._columns = engine_columns(
            self.product, life, term, sum_assured, premium_term, premium_frequency, deferment, guarantee
        )
        self.life = life
        self.shape = self._book()[1]

    @property
    def product(self) -> Product:
        return self._product

    def __repr__(self) -> str:
        if self.shape:
            return f"<Policy {self.product.type} of shape {self.shape}>"
        term = f" for {self._columns['term']} years" if self._columns["term"] else ""
        return f"<Policy {self.product.type} of {self._columns['sum_assured']:,.10g}{term} on {self.life!r}>"

    def _book(self, **columns: Any) -> tuple[Book, tuple[int, ...]]:
        return checked_book(self._columns | columns, self._basis)

    def net(self) -> Self:
        """The same policy with no lapses, expenses or profit loading."""
        bare = copy(self)
        bare._product = replace(
            self.product, lapse_rates=(0.0,), surrender_values=(0.0,), expenses=Expenses(), profit_loading=0.0
        )
        bare._basis = replace(self._basis, products=[expand(bare._product)])
        return bare

    def net_premium(self, interest: Interest) -> Figures:
        """The yearly or single premium that pays for the death and survival benefits alone."""
        return self.net().office_premium(interest)

    def office_premium(self, interest: Interest) -> Figures:
        """The yearly or single premium that also meets surrenders, expenses and the profit loading."""
        prices = price_book(self._book()[0], self._basis, as_interest(interest).expected_discount)
        return figures(prices["office_premium"].reshape(self.shape))

    def net_policy_value(
        self, interest: Interest, at: ArrayLike, *, method: Method = "prospective", alive: Alive = "all"
    ) -> Figures:
        """`policy_value` with the net premium, and no lapses or expenses: a run's `net_reserve`."""
        return self.net().policy_value(interest, at, method=method, alive=alive)

    def policy_value(
        self,
        interest: Interest,
        at: ArrayLike,
        *,
        premium: ArrayLike | None = None,
        method: Method = "prospective",
        alive: Alive = "all",
    ) -> Figures:
        """The value `at` years after issue, in whole months, just before the payments due then.

        `premium` is yearly, and by default the office premium. `alive` says who is, on a last survivor policy.
        The methods agree unless the premium makes a profit, which the retrospective value accumulates too.
        Under random interest, discounting is by E[v(t)] / E[v(at)]: the view at issue, whatever came after.
        """
        checked_choice(method, "method", get_args(Method))
        checked_choice(alive, "alive", get_args(Alive) if self.product.lives == "last_survivor" else ("all",))
        model, years = as_interest(interest), checked(at, "at", least=0, most=MAX_YEARS)
        check_whole_periods(years, 12, "at")
        book, shape = self._book(
            annual_premium=self._premium(model, premium),
            duration_months=np.round(12 * years).astype(np.int64),
            **_ALIVE[alive],
        )
        # Bonuses depend on the past, which only the recursion from issue follows.
        if method == "prospective" and self.product.is_linear:
            return figures(
                present_values(book, self._basis.from_issue(), model.expected_discount)[-1].reshape(shape)
            )
        states = self._basis.evaluate([self._basis.model(0).opening_state], book)[0].astype(np.int64)

        def read(recursion: Recursion, row: int) -> float:
            place = states[row], book.duration_months[row]
            value = (
                recursion.retrospective(*place) if method == "retrospective" else recursion.backward[place]
            )
            return value - recursion.settled[place]

        values = self._read(book, model, read)
        return figures(values.reshape(shape))

    def death_strain(
        self,
        interest: Interest,
        year: ArrayLike,
        *,
        policies: ArrayLike = 1,
        deaths: ArrayLike = 0,
        premium: ArrayLike | None = None,
    ) -> DeathStrain:
        """Of policy `year`, from 1, for `policies` in force at its start, of which `deaths` had a death.

        It is on `policy_value`'s basis; `policy.net().death_strain(...)` is on the net premium one.
        """
        model = as_interest(interest)
        count, claims = checked(policies, "policies", least=0), checked(deaths, "deaths", least=0)
        if (claims > count).any():
            raise ValueError("There are more deaths than policies: give the policies in force at the start.")
        last_month = 12 * whole(year, "year", least=1) - 1
        book, shape = self._book(annual_premium=self._premium(model, premium), duration_months=last_month)
        found = self._read(
            book, model, lambda each, row: each.death_strain(book.duration_months[row] // 12 + 1)
        )
        chance, at_risk = found.T.reshape(2, *shape)
        expected, actual = count * chance * at_risk, claims * at_risk
        return DeathStrain(*map(figures, np.broadcast_arrays(at_risk, expected, actual, expected - actual)))

    def _premium(self, model: InterestModel, premium: ArrayLike | None) -> Figures:
        return self.office_premium(model) if premium is None else checked(premium, "premium", least=0)

    def _read(self, book: Book, model: InterestModel, read: Callable[[Recursion, int], Any]) -> Floats:
        """`read` for each row. Rows that differ only in their duration share one recursion."""
        keys = np.column_stack([book.column(name) for name in (*self._columns, "annual_premium")])
        _, firsts, owners = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        found: dict[int, Any] = {}
        at_issue = book.replace(duration_months=0, **_ALIVE["all"]).take(firsts)
        recorder = Recorder(at_issue, self._basis, 0, model.expected_discount, outgo, settled_channel)
        for tape in recorder.tapes():
            for block, lane in np.argwhere(tape.is_real).tolist():
                recursion = Recursion(recorder, tape, block, lane)
                found |= {
                    row: read(recursion, row)
                    for row in np.flatnonzero(owners == tape.rows[block, lane]).tolist()
                }
        return np.array([found[row] for row in range(len(book))])
