"""The built-in types of product, each of which is shorthand for a definition.

Rates are decimals, yearly and effective. A sequence by year repeats its last entry. Text is a formula.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from valuation.formulas.syntax import Formula

ProductType = Literal["term", "whole_life", "endowment", "pure_endowment", "annuity"]
BenefitShape = Literal["level", "increasing", "decreasing", "compound", "mortgage"]
DeathTiming = Literal["start_of_month", "end_of_month", "immediate", "end_of_year"]
Lives = Literal["single", "first_death", "last_survivor"]
Frequency = Literal[1, 2, 4, 12]
BonusMethod = Literal["simple", "compound", "super_compound"]


@dataclass(frozen=True)
class Expenses:
    """Amounts are per policy, in the money of the valuation date; commission is a share of premiums."""

    initial: Formula = 0.0
    initial_commission: Formula = 0.0
    renewal_commission: Formula = 0.0
    maintenance: Formula = 0.0
    maintenance_frequency: Frequency = 12
    maintenance_from_year: int = 1
    claim: Formula = 0.0
    inflation: Formula = 0.0
    fund: Formula = 0.0
    """A yearly share of the fund before charges, paid with maintenance."""


@dataclass(frozen=True)
class Decrement:
    """A further way out. At the end of the month it pays `benefit` times the year's benefit, or what death would."""

    name: str
    benefit: Formula
    pays: Literal["cover", "death_benefit"] = "cover"


@dataclass(frozen=True)
class Bonuses:
    """Conventional with-profits: a reversionary bonus each year, and a terminal bonus on claims."""

    method: BonusMethod
    bonus_rate: Formula
    bonus_on_bonus: Formula = 0.0
    """For `super_compound`, the rate on bonuses already attached."""
    vesting: Literal["end_of_year", "start_of_year"] = "end_of_year"
    terminal_bonus: Formula = 0.0
    terminal_bonus_on_death: bool = True


@dataclass(frozen=True)
class Fund:
    """An account for each policy: units, or an accumulating with-profits account.

    `growth` is by year from the valuation date; the other sequences are by policy year. Death pays the
    larger of `death_benefit` times the fund and `minimum_death_benefit` times the sum assured, and
    maturity likewise. The fee and the charge are taken in advance, after the premium is invested.
    """

    growth: Sequence[float] | str
    unit_linked: bool = True
    allocation: Sequence[float] | str = (1.0,)
    bid_offer_spread: Formula = 0.0
    management_charge: Sequence[float] | str = (0.0,)
    policy_fee: Formula = 0.0
    charge_frequency: Frequency = 12
    surrender_penalty: Sequence[float] | str = (0.0,)
    death_benefit: Formula = 1.0
    maturity_benefit: Formula = 1.0
    minimum_death_benefit: Formula = 1.0
    minimum_maturity_benefit: Formula = 0.0
    growth_from_month: int = 0
    """How many months of the first year of `growth` have gone by, in a basis carried to a later date."""


@dataclass(frozen=True)
class Product:
    """The fields are the run file's keys of the same names."""

    type: ProductType
    benefit: BenefitShape = "level"
    benefit_growth: Formula = 0.0
    mortgage_rate: Formula = 0.0
    sum_assured_at: Literal["issue", "valuation"] = "issue"
    death_timing: DeathTiming = "end_of_month"
    lapse_rates: Sequence[float] | str = (0.0,)
    lapse_timing: Literal["monthly", "end_of_year"] = "monthly"
    surrender_values: Sequence[float] | str = (0.0,)
    annuity_frequency: Frequency = 1
    annuity_timing: Literal["advance", "arrears"] = "advance"
    arrears_due_now: Literal["unpaid", "paid"] = "unpaid"
    lives: Lives = "single"
    survivor_share: Formula = 1.0
    profit_loading: float = 0.0
    expenses: Expenses = Expenses()
    decrements: Sequence[Decrement] = ()
    bonuses: Bonuses | None = None
    fund: Fund | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.expenses, Expenses):
            raise TypeError("expenses must be an Expenses, such as Expenses(initial=100).")
        has_account = self.fund is not None or self.bonuses is not None
        for broken, remedy in (
            (
                self.type == "whole_life" and self.benefit in ("decreasing", "mortgage"),
                f'a {self.benefit} benefit needs a term. Use type = "term".',
            ),
            (
                self.survivor_share != 1 and (self.type, self.lives) != ("annuity", "last_survivor"),
                'survivor_share is for annuities with lives = "last_survivor".',
            ),
            (
                bool(self.decrements) and self.lives != "single",
                "further decrements are for single lives. Remove them, or remove lives.",
            ),
            (
                self.type in ("annuity", "pure_endowment")
                and any(d.pays != "cover" for d in self.decrements),
                'this type has no death benefit for a decrement to pay. Remove pays = "death_benefit".',
            ),
            (self.fund is not None and self.bonuses is not None, "choose with_profits or unit_linked."),
            (has_account and self.benefit != "level", 'bonuses and funds need benefit = "level".'),
            (
                self.bonuses is not None and self.type == "annuity",
                'an annuity takes no reversionary bonus. Use benefit = "compound" for its growth.',
            ),
            (
                self.fund is not None and self.type not in ("endowment", "whole_life"),
                'a fund needs type = "endowment" or "whole_life".',
            ),
            (
                self.is_unit_linked and self.lives == "last_survivor",
                'a unit-linked product needs lives = "single" or "first_death".',
            ),
            (
                self.fund is not None and any(self.surrender_values),
                "a fund is surrendered for its value. Use surrender_penalty, not surrender_values.",
            ),
            (self.fund is None and self.expenses.fund != 0, "expenses.fund needs a product with a fund."),
        ):
            if broken:
                raise ValueError(remedy)

    @property
    def is_unit_linked(self) -> bool:
        return self.fund is not None and self.fund.unit_linked

    @property
    def is_linear(self) -> bool:
        """Whether benefits are proportional to the sum assured, so that like policies can share work."""
        return self.fund is None and self.bonuses is None
