"""A `[products.CODE]` section."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from schemas.errors import suggestion
from schemas.settings.base import OR_FORMULA, NonNegative, Rate, Section, Share, as_list, numbers_in
from schemas.settings.definitions import DefinitionSettings
from schemas.settings.mortality import DecrementSettings
from valuation.products.built_in import (
    BenefitShape,
    Bonuses,
    BonusMethod,
    DeathTiming,
    Decrement,
    Expenses,
    Frequency,
    Fund,
    Lives,
    Product,
    ProductType,
)


def _check_multiple(value: float) -> float:
    if value > 5:
        raise ValueError(f"{value:g} would be {value:.0%}. It is a decimal: did you mean {value / 100:g}?")
    return value


Multiple = Annotated[NonNegative, AfterValidator(_check_multiple)]
"""A share that may pass 1, as first-year commission can."""
SharesByYear = Annotated[list[Share], BeforeValidator(as_list), *OR_FORMULA]
MultiplesByYear = Annotated[list[Multiple], Field(min_length=1), BeforeValidator(as_list), *OR_FORMULA]
# Each of these may be a formula instead.
AnyAmount = Annotated[NonNegative, *OR_FORMULA]
AnyMultiple = Annotated[Multiple, *OR_FORMULA]
AnyRate = Annotated[Rate, *OR_FORMULA]
AnyShare = Annotated[Share, *OR_FORMULA]


class ExpenseSettings(Section):
    initial: AnyAmount = 0.0
    initial_commission: AnyMultiple = 0.0
    renewal_commission: AnyShare = 0.0
    maintenance: AnyAmount = 0.0
    maintenance_frequency: Frequency = 12
    maintenance_from_year: Annotated[int, Field(ge=1, le=200)] = 1
    claim: AnyAmount = 0.0
    inflation: AnyRate = 0.0
    fund: AnyShare = 0.0


class _AccountSettings(Section):
    allocation: MultiplesByYear = [1.0]  # noqa: RUF012  (pydantic copies defaults)
    management_charge: SharesByYear = [0.0]  # noqa: RUF012
    policy_fee: AnyAmount = 0.0
    charge_frequency: Frequency = 12
    surrender_penalty: SharesByYear = [0.0]  # noqa: RUF012
    minimum_death_benefit: AnyAmount = 1.0
    minimum_maturity_benefit: AnyAmount = 0.0


class UnitLinkedSettings(_AccountSettings):
    fund_growth: Annotated[list[Rate], Field(min_length=1), BeforeValidator(as_list), *OR_FORMULA]
    bid_offer_spread: AnyShare = 0.0
    death_benefit: AnyMultiple = 1.0

    def build(self) -> Fund:
        return Fund(growth=self.fund_growth, **self.model_dump(exclude={"fund_growth"}))


class AccumulatingSettings(_AccountSettings):
    guaranteed_rate: AnyRate = 0.0
    bonus_rate: AnyRate
    terminal_bonus: AnyMultiple = 0.0

    def build(self) -> Fund:
        rates: list[Any] = [self.guaranteed_rate, self.bonus_rate]
        terminal: Any = self.terminal_bonus
        is_formula = any(isinstance(rate, str) for rate in rates)
        multiple = f"1 + ({terminal})" if isinstance(terminal, str) else 1 + terminal
        return Fund(
            growth="(1 + ({})) * (1 + ({})) - 1".format(*rates)
            if is_formula
            else [(1 + rates[0]) * (1 + rates[1]) - 1],
            unit_linked=False,
            death_benefit=multiple,
            maturity_benefit=multiple,
            **self.model_dump(include=set(_AccountSettings.model_fields)),
        )


class WithProfitsSettings(Section):
    method: BonusMethod
    bonus_rate: AnyShare
    bonus_on_bonus: AnyShare = 0.0
    vesting: Literal["end_of_year", "start_of_year"] = "end_of_year"
    terminal_bonus: AnyMultiple = 0.0
    terminal_bonus_on_death: bool = True

    @model_validator(mode="after")
    def _two_rates_for_super_compound(self) -> Self:
        if (self.method == "super_compound") != ("bonus_on_bonus" in self.model_fields_set):
            raise ValueError(
                'bonus_on_bonus and method = "super_compound" go together: give both or neither.'
            )
        return self


_USUAL_CHARGE = 0.1
_SHAPE_KEYS = {"compound": "benefit_growth", "mortgage": "mortgage_rate"}
_ANNUITY_KEYS = ("annuity_frequency", "annuity_timing", "arrears_due_now")


class ProductSettings(Section):
    type: ProductType
    benefit: BenefitShape = "level"
    benefit_growth: AnyRate = 0.0
    mortgage_rate: AnyRate = 0.0
    sum_assured_at: Literal["issue", "valuation"] = "issue"
    death_timing: DeathTiming = "end_of_month"
    premium_frequency: Literal[0, 1, 2, 4, 12] = 1
    lapse_rates: SharesByYear = Field(default_factory=list)
    lapse_timing: Literal["monthly", "end_of_year"] = "monthly"
    surrender_values: Annotated[list[NonNegative], BeforeValidator(as_list), *OR_FORMULA] = Field(
        default_factory=list
    )
    annuity_frequency: Frequency = 1
    annuity_timing: Literal["advance", "arrears"] = "advance"
    arrears_due_now: Literal["unpaid", "paid"] = "unpaid"
    lives: Lives = "single"
    survivor_share: AnyShare = 1.0
    profit_loading: Share = 0.0
    open_to_revision: bool = False
    group_pension_fund: bool = False
    expenses: ExpenseSettings = Field(default_factory=ExpenseSettings)
    decrements: dict[str, DecrementSettings] = Field(default_factory=dict)
    with_profits: WithProfitsSettings | None = None
    accumulating: AccumulatingSettings | None = None
    unit_linked: UnitLinkedSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _a_survivor_is_a_second_life(cls, given: Any) -> Any:
        if isinstance(given, dict) and "survivor_share" in given:
            return {"lives": "last_survivor"} | given
        return given

    @model_validator(mode="after")
    def _is_a_product(self) -> Self:
        key = _SHAPE_KEYS.get(self.benefit)
        if key and key not in self.model_fields_set:
            raise ValueError(f'benefit = "{self.benefit}" needs {key}.')
        if sum(kind is not None for kind in (self.with_profits, self.accumulating, self.unit_linked)) > 1:
            raise ValueError("choose one of with_profits, accumulating and unit_linked.")
        if self.type != "annuity" and max(numbers_in(self.surrender_values), default=0) >= 20:
            raise ValueError("surrender_values are shares of the sum assured: write 0.5 for 50%.")
        self.build()
        return self

    def build(self) -> Product:
        account = self.unit_linked or self.accumulating
        return Product(
            **self.model_dump(include=set(Product.__dataclass_fields__) - {"expenses", "decrements"}),
            expenses=Expenses(**self.expenses.model_dump()),
            decrements=[Decrement(name, each.benefit, each.pays) for name, each in self.decrements.items()],
            bonuses=Bonuses(**self.with_profits.model_dump()) if self.with_profits else None,
            fund=account.build() if account else None,
        )

    def doubts(self) -> list[str]:
        """What is legal here, but may not be what was meant."""
        given, doubts = self.model_fields_set, []
        if self.benefit != "level" and "sum_assured_at" not in given:
            doubts.append(
                "the benefit is not level, and sum_assured is taken as the first year's. "
                'Confirm that with sum_assured_at = "issue", or set "valuation".'
            )
        saves = self.type != "term" and not (self.unit_linked or self.accumulating)
        if saves and any(self.lapse_rates) and "surrender_values" not in given:
            doubts.append("policies lapse with no surrender value. Give surrender_values, or [0] to confirm.")
        if (
            self.type != "annuity"
            and self.benefit == "level"
            and max(numbers_in(self.surrender_values), default=0) > 1
        ):
            doubts.append(
                "a surrender value is more than the sum assured. They are shares: write 0.1 for 10%."
            )
        account = self.unit_linked or self.accumulating
        if account and max(numbers_in(account.management_charge), default=0) > _USUAL_CHARGE:
            doubts.append(
                f"management_charge is {max(account.management_charge):.0%} a year. Write 0.0075 for 0.75%."
            )
        idle = [key for shape, key in _SHAPE_KEYS.items() if shape != self.benefit]
        idle += _ANNUITY_KEYS if self.type != "annuity" else ()
        doubts += [f"{key} has no effect on this type and benefit." for key in idle if key in given]
        return doubts


PRODUCT_TYPES = (*get_args(ProductType), "custom")


def _product(given: Any) -> Any:
    kind = given.get("type") if isinstance(given, dict) else getattr(given, "type", None)
    if isinstance(kind, str) and kind not in PRODUCT_TYPES and (hint := suggestion(kind, ["custom"])):
        raise ValueError(f'type "{kind}" is not known.{hint}')
    if kind is None and isinstance(given, dict) and ("payments" in given or "moves" in given):
        raise ValueError('a product with moves or payments needs type = "custom".')
    return (DefinitionSettings if kind == "custom" else ProductSettings).model_validate(given)


AnyProduct = Annotated[ProductSettings | DefinitionSettings, BeforeValidator(_product)]
