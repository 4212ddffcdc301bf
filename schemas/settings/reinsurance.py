"""A `[reinsurance.NAME]` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from schemas.settings.base import OR_FORMULA, NonNegative, Section, Share, as_list
from schemas.settings.definitions import Names
from schemas.settings.mortality import Where
from schemas.settings.products import Multiple
from valuation.products.built_in import Frequency
from valuation.products.treaties import Treaty

Benefit = Literal["death_benefit", "survival_benefit", "surrender", "other_benefit"]
_FOR_A_RATE = ("premium_frequency", "benefits", "premium_on", "premium_while", "sum_at_risk")


def _check_premium_rate(rate: float) -> float:
    if rate > 1:
        raise ValueError(
            f"{rate:g} a year is more than the benefit. For a rate per 1,000, write {rate / 1000:g}."
        )
    return rate


def _flag_or_formula(given: Any) -> Any:
    if not isinstance(given, bool | str) or str(given).strip().lower() in ("true", "false") * isinstance(
        given, str
    ):
        raise ValueError(
            'give true without quotes, or in quotes a formula for the part that is not at risk, such as "fund_value".'
        )
    return given


class TreatySettings(Section):
    where: Where = Field(default_factory=dict)
    retention: NonNegative = 0.0
    share: Share = 1.0
    original_terms: bool = False
    premium_rate: Annotated[NonNegative, AfterValidator(_check_premium_rate), *OR_FORMULA] | None = None
    premium_frequency: Frequency = 1
    commission: Multiple = 0.0
    benefits: Annotated[list[Benefit], Field(min_length=1), BeforeValidator(as_list)] = ["death_benefit"]  # noqa: RUF012
    premium_on: Annotated[NonNegative, *OR_FORMULA] | None = None
    premium_while: Names | None = None
    sum_at_risk: Annotated[bool | str, BeforeValidator(_flag_or_formula)] = False

    @model_validator(mode="after")
    def _has_one_price(self) -> Self:
        if self.original_terms == (self.premium_rate is not None):
            raise ValueError(
                'give one of premium_rate, such as "1.1 * mortality", and original_terms = true.'
            )
        for key in (key for key in _FOR_A_RATE if self.original_terms and key in self.model_fields_set):
            raise ValueError(
                f"{key} is for a treaty with a premium_rate. On original terms it shares the policy's own "
                "premiums and every benefit."
            )
        if self.sum_at_risk is not False and "surrender" in self.benefits:
            raise ValueError(
                'a surrender has no sum at risk. Take "surrender" out of benefits, or remove sum_at_risk.'
            )
        return self

    def build(self, name: str) -> Treaty:
        return Treaty(name, **self.model_dump(exclude={"where", "original_terms"}, exclude_none=True))
