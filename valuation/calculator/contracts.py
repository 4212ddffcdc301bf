"""Payments that hang on survival or death: their values, risks, premiums and policy values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from valuation.arguments import checked, checked_choice, one_number
from valuation.calculator import moments
from valuation.calculator.legs import Leg
from valuation.distribution import (
    Distribution,
    chebyshev,
    lifetime_distribution,
    lifetime_upper_bound,
    normal_approximation,
)
from valuation.finance.numbers import Figures, each, figures
from valuation.finance.rates import Interest
from valuation.interest.curves import as_interest
from valuation.interest.gaussian import GaussianModel

ArrearsDueNow = Literal["unpaid", "paid"]


class Contract:
    """Payments that depend on one or two lives, as made by a life's `assurance`, `annuity` and the like.

    Contracts add, subtract and scale, so `benefits - premium * annuity` is the insurer's loss. Time 0 is the
    contract's issue and the interest model's start. Z stands for the present value then.
    """

    __array_ufunc__ = None  # so that an array times a contract is a contract

    def __init__(self, legs: NDArray[Any]) -> None:
        self._legs = legs  # each element is one contract's tuple of legs

    @property
    def shape(self) -> tuple[int, ...]:
        return self._legs.shape

    def __repr__(self) -> str:
        if self._legs.ndim:
            return f"<Contract of shape {self.shape}>"
        return f"<Contract: {' + '.join(map(str, self._legs.item()))}>"

    def __getitem__(self, index: Any) -> "Contract":
        return Contract(each(self._legs.ravel().item, np.arange(self._legs.size).reshape(self.shape)[index]))

    def __add__(self, other: "Contract") -> "Contract":
        if not isinstance(other, Contract):
            return NotImplemented
        return Contract(each(tuple.__add__, self._legs, other._legs))

    def __mul__(self, factor: ArrayLike) -> "Contract":
        return Contract(each(_scaled, self._legs, checked(factor, "A contract's multiple")))

    __rmul__ = __mul__

    def __neg__(self) -> "Contract":
        return self * -1

    def __sub__(self, other: "Contract") -> "Contract":
        return self + -other if isinstance(other, Contract) else NotImplemented

    def _figures(self, figure: Callable[..., float], interest: Interest, *arguments: Any) -> Figures:
        model = as_interest(interest)
        return figures(each(lambda legs, *rest: figure(legs, model, *rest), self._legs, *arguments))

    def value(
        self, interest: Interest, at: ArrayLike = 0, *, arrears_due_now: ArrearsDueNow = "unpaid"
    ) -> Figures:
        """E[Z]; or the expected value at time `at` of what is still to pay, if every life is alive then.

        Payments due at `at` count, apart from an instalment in arrears if that is "paid". A later value
        discounts by E[v(t)] / E[v(at)]: it is today's view, and knows nothing of the interest earned meanwhile.
        """
        checked_choice(arrears_due_now, "arrears_due_now", ("unpaid", "paid"))
        return self._figures(moments.mean, interest, checked(at, "at", least=0), arrears_due_now == "paid")

    def moment(self, interest: Interest, order: int) -> Figures:
        """E[Z^order], over both lifetimes and interest."""
        if one_number(order, "order", least=0) % 1:
            raise ValueError(f"order is {order:g}, and must be a whole number.")
        return self._figures(moments.moment, interest, int(order))

    def variance(self, interest: Interest, at: ArrayLike = 0, *, policies: ArrayLike = 1) -> Figures:
        """Var(Z); or that of the average over `policies` independent lives, which share one path of interest.

        With known interest, `at` gives the variance of a later value.
        """
        dates = checked(at, "at", least=0)
        if dates.any() and as_interest(interest).is_random:
            raise ValueError("Under random interest a variance is known only at time 0. Leave out at.")
        return self._figures(moments.variance, interest, dates, checked(policies, "policies", least=1))

    def standard_deviation(
        self, interest: Interest, at: ArrayLike = 0, *, policies: ArrayLike = 1
    ) -> Figures:
        return figures(np.sqrt(self.variance(interest, at, policies=policies)))

    def net_premium(self, interest: Interest, premiums: "Contract") -> Figures:
        """The multiple of `premiums`, an annuity of 1 a year, that has the same expected value.

        For an office premium, add expenses to this contract and take commission out of `premiums`.
        """
        income = np.asarray(premiums.value(interest))
        if (income <= 1e-12).any():
            raise ValueError(
                f"No premium exists: a premium of 1 is worth {income.min():.6g} to the insurer, and must be "
                "worth more than 0."
            )
        return figures(self.value(interest) / income)

    def loss(self, interest: Interest, premiums: "Contract") -> "Contract":
        """These payments less net premiums."""
        return self - premiums * self.net_premium(interest, premiums)

    def policy_value(
        self,
        interest: Interest,
        premiums: "Contract",
        at: ArrayLike,
        *,
        arrears_due_now: ArrearsDueNow = "unpaid",
    ) -> Figures:
        """The net premium policy value at time `at`, just before any premium due then. See `value`."""
        return self.loss(interest, premiums).value(interest, at, arrears_due_now=arrears_due_now)

    def pooled_premium(
        self,
        interest: Interest,
        policies: ArrayLike,
        loss_chance: float,
        *,
        method: Literal["chebyshev", "normal"] = "chebyshev",
        premiums: "Contract | None" = None,
    ) -> Figures:
        """The premium at which the chance of a loss on `policies` such policies is at most `loss_chance`.

        It is a single premium, or a multiple of `premiums`. Chebyshev's inequality makes that sure, and the
        normal law approximates it. Random interest is common to the policies, so it does not pool away.
        """
        checked_choice(method, "method", ("chebyshev", "normal"))
        if one_number(loss_chance, "loss_chance", above=0) >= 1:
            raise ValueError(f"loss_chance is {loss_chance:g}, and must be below 1.")
        standard = chebyshev(0, 1) if method == "chebyshev" else normal_approximation(0, 1)
        model, deviations = as_interest(interest), standard.quantile(1 - loss_chance)
        if premiums is None:
            return self.value(model) + deviations * self.standard_deviation(model, policies=policies)

        def solve(benefits: tuple[Leg, ...], income: Sequence[Leg], fair: float, count: float) -> float:
            return moments.pooled_premium(
                benefits, lambda premium: benefits + _scaled(income, -premium), fair, model, count, deviations
            )

        counts = checked(policies, "policies", least=1)
        return figures(each(solve, self._legs, premiums._legs, self.net_premium(model, premiums), counts))

    def distribution(self, interest: Interest, simulations: int = 100_000, seed: int = 1) -> Distribution:
        """The law of Z: exact for known interest and scenarios, and otherwise simulated.

        Where payment is continuous, a death counts as in the middle of its month.
        """
        model = as_interest(interest)
        build = partial(lifetime_distribution, model=model, simulations=simulations, seed=seed)
        return moments.law(self._only(), model, build)

    def upper_bound(self, interest: Interest) -> Distribution:
        """A law with Z's mean and no smaller stop-loss premiums: the comonotonic bound for each lifetime."""
        model = as_interest(interest)
        if model.is_random and not isinstance(model, GaussianModel):
            raise ValueError(
                "The bound needs a Gaussian interest model. Use distribution(), which takes any."
            )
        return moments.law(self._only(), model, partial(lifetime_upper_bound, model=model))

    def _only(self) -> Sequence[Leg]:
        if self._legs.size != 1:
            raise ValueError(
                f"A distribution is of one contract, and these are {self._legs.size}. Index them."
            )
        return self._legs.item()


def _scaled(legs: Sequence[Leg], factor: float) -> tuple[Leg, ...]:
    return tuple(replace(leg, scale=leg.scale * factor) for leg in legs)
