"""The `[profit]` section."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from schemas.errors import suggestion
from schemas.settings.base import Rate, Section
from schemas.settings.definitions import DefinitionSettings, Formulas, Growth
from schemas.settings.interest import InterestSettings
from schemas.settings.mortality import Multiplier, TableSettings
from schemas.settings.products import AnyMultiple, AnyProduct, AnyShare, ExpenseSettings, SharesByYear

_ACCOUNT_KEYS = {
    "fund_growth": ("unit_linked",),
    "bonus_rate": ("with_profits", "accumulating"),
    "bonus_on_bonus": ("with_profits",),
    "terminal_bonus": ("with_profits", "accumulating"),
}


class ProductExperience(Section):
    """What is expected of a product, where that is not what is reserved for. Its terms cannot change."""

    lapse_rates: SharesByYear | None = None
    lapse_timing: Literal["monthly", "end_of_year"] | None = None
    expenses: ExpenseSettings | None = None
    fund_growth: Growth | None = None
    bonus_rate: AnyShare | None = None
    bonus_on_bonus: AnyShare | None = None
    terminal_bonus: AnyMultiple | None = None
    formulas: Formulas | None = None

    def applied_to(self, product: AnyProduct) -> AnyProduct:
        if isinstance(product, DefinitionSettings):
            return self._redefined(product)
        if self.formulas is not None:
            raise ValueError('formulas is for a product with type = "custom". Give its own keys instead.')
        changes = self.model_dump(include={"lapse_rates", "lapse_timing"}, exclude_none=True)
        if self.expenses:
            changes["expenses"] = product.expenses.model_copy(
                update=self.expenses.model_dump(exclude_unset=True)
            )
        for key, value in self.model_dump(include=set(_ACCOUNT_KEYS), exclude_none=True).items():
            name = next((name for name in _ACCOUNT_KEYS[key] if getattr(product, name)), None)
            if name is None:
                raise ValueError(f"{key} needs a product with {' or '.join(_ACCOUNT_KEYS[key])}. Remove it.")
            changes[name] = changes.get(name, getattr(product, name)).model_copy(update={key: value})
            if key == "bonus_on_bonus" and changes[name].method != "super_compound":
                raise ValueError('bonus_on_bonus needs a product with method = "super_compound". Remove it.')
        changed = product.model_copy(update=changes)
        changed.build()
        return changed

    def _redefined(self, product: DefinitionSettings) -> DefinitionSettings:
        for key in self.model_fields_set - {"formulas", "fund_growth"}:
            raise ValueError(
                f"{key} is for a built-in product. Give formulas, in place of those of the same names."
            )
        for name in (name for name in self.formulas or () if name not in product.formulas):
            raise ValueError(
                f'formulas: "{name}" is not a formula of the product.{suggestion(name, product.formulas)}'
            )
        growth = product.fund_growth if self.fund_growth is None else self.fund_growth
        return product.model_copy(
            update={"formulas": product.formulas | (self.formulas or {}), "fund_growth": growth}
        )


class ExperienceSettings(Section):
    """The factors apply after `tables` and `products`, as a stress's would."""

    mortality: Multiplier = 1.0
    decrements: Multiplier = 1.0
    recovery: Multiplier = 1.0
    lapse: Multiplier = 1.0
    expenses: Multiplier = 1.0
    expense_inflation: Rate = 0.0
    tables: Annotated[list[TableSettings], Field(min_length=1)] | None = None
    products: dict[str, ProductExperience] = Field(default_factory=dict)


def _rate_or_model(given: Any) -> Any:
    is_number = isinstance(given, int | float) and not isinstance(given, bool)
    return {"model": "flat", "rate": given} if is_number else given


class ProfitSettings(Section):
    start: Literal["valuation", "issue"] = "valuation"
    risk_discount_rate: Rate | None = None
    earned_interest: Annotated[InterestSettings | None, BeforeValidator(_rate_or_model)] = None
    floor: Literal["zero", "surrender_value"] | None = None
    """In place of that in `[reserve]`."""
    experience: ExperienceSettings = Field(default_factory=ExperienceSettings)
