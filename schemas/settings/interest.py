"""The `[interest]` and `[pricing]` sections: an interest model and its keys."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from schemas.errors import suggestion
from schemas.settings.base import NonNegative, Rate, Section, as_list
from schemas.settings.sources import PERIODS_A_YEAR, CurveOptions, ScenarioOptions, _one_of
from valuation.interest.extrapolation import FirstSmoothingPoint, SmithWilson
from valuation.interest.market import MOST_COUPONS
from valuation.limits import MAX_YEARS


def _check_sigma(sigma: float) -> float:
    if sigma < 0:
        raise ValueError(f"{sigma:g} is negative, and sigma is a standard deviation: give 0 or more.")
    if sigma >= 1:
        raise ValueError(
            f"{sigma:g} would be {sigma:.0%} a year, at which the moments of discount factors soon overflow. "
            f"sigma is a decimal: did you mean {sigma / 100:g}?"
        )
    return sigma


def _check_returns(returns: list[float]) -> list[float]:
    """A fund can double in a year, but not in half of its years: those are percentages."""
    large = [value for value in returns if abs(value) >= 1]
    if 2 * len(large) >= len(returns) and max(large) >= 1:
        raise ValueError(
            f"{max(large):g} would be a return of {max(large):.0%}. "
            f"Returns are decimals: did you mean {max(large) / 100:g}?"
        )
    if min(returns) <= -1:
        raise ValueError(f"{min(returns):g} is {min(returns):.0%}, and a return must be above -100%.")
    return returns


Sigma = Annotated[float, AfterValidator(_check_sigma)]
RatesByYear = Annotated[list[Rate], Field(min_length=1), BeforeValidator(as_list)]
Coefficients = Annotated[list[float], BeforeValidator(as_list)]


def _check_adjustment(value: float) -> float:
    if abs(value) >= 0.1:
        raise ValueError(
            f"{value:g} would be {value * 10_000:,.0f} basis points. It is a decimal: write 0.001 for 10."
        )
    return value


Adjustment = Annotated[float, AfterValidator(_check_adjustment)]
Term = Annotated[float, Field(gt=0, le=MAX_YEARS)]
QuotedValues = Annotated[
    str,
    _one_of(
        {
            "spot": "spotrates zero",
            "forward": "forwards forwardrates",
            "discount_factors": "discount",
            "par": "parrates paryields swap swaps",
        }
    ),
]


class ExtrapolationSettings(Section):
    method: Literal["smith_wilson", "first_smoothing_point"]
    ultimate_forward_rate: Rate
    last_liquid_point: Term | None = None
    convergence_point: Term | None = None
    first_smoothing_point: Term | None = None
    alpha: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _keys_fit_the_method(self) -> Self:
        needed, foreign = ("last_liquid_point", ["first_smoothing_point"])
        if self.method == "first_smoothing_point":
            needed, foreign = ("first_smoothing_point", ["last_liquid_point", "convergence_point"])
        for key in (key for key in foreign if getattr(self, key) is not None):
            raise ValueError(f"{key} is not a key of the method {self.method}, which takes {needed}.")
        if getattr(self, needed) is None:
            raise ValueError(f"the method {self.method} needs {needed}, in years.")
        if self.alpha is not None and self.alpha >= 5:
            raise ValueError(f"alpha is {self.alpha:g}. It is a decimal: did you mean {self.alpha / 100:g}?")
        self.build()
        return self

    def build(self, weights: Mapping[float, float] | None = None) -> SmithWilson | FirstSmoothingPoint:
        keys = self.model_dump(exclude={"method"}, exclude_none=True)
        return (
            SmithWilson(**keys)
            if self.method == "smith_wilson"
            else FirstSmoothingPoint(**keys, weights=weights)
        )


class MarketOptions(CurveOptions):
    """A file's curve, and how the valuation's is built from it."""

    holds: QuotedValues | None = None
    coupon_frequency: Annotated[int, Field(ge=1, le=MOST_COUPONS)] | None = None
    credit_adjustment: Adjustment | None = None
    volatility_adjustment: Adjustment | None = None
    extrapolation: ExtrapolationSettings | None = None

    @model_validator(mode="after")
    def _quotes_are_coherent(self) -> Self:
        if self.coupon_frequency and self.holds != "par":
            raise ValueError('coupon_frequency is for par yields. Set holds = "par", or remove it.')
        if self.holds == "par" and self.compounding:
            periods = PERIODS_A_YEAR.get(self.compounding)
            if periods is None or self.coupon_frequency not in (None, periods):
                raise ValueError(
                    "a par yield compounds with its coupons. Give coupon_frequency, and no compounding."
                )
        if (self.credit_adjustment or 0) < 0:
            raise ValueError("credit_adjustment is taken off the quotes, so write it without a minus sign.")
        return self


class FlatSettings(Section):
    model: Literal["flat"]
    rate: Rate


class CurveSettings(MarketOptions):
    path: str
    model: Literal["curve"]


class YearlySettings(Section):
    model: Literal["yearly"]
    rates: RatesByYear


class ScenarioSettings(ScenarioOptions):
    model: Literal["scenarios"]
    path: str


class PermutationSettings(Section):
    model: Literal["permutation"]
    returns: Annotated[list[float], Field(min_length=1), AfterValidator(_check_returns)]


class NormalSettings(Section):
    model: Literal["normal"]
    mu: RatesByYear
    sigma: Annotated[list[Sigma], Field(min_length=1), BeforeValidator(as_list)]


class ArimaSettings(Section):
    model: Literal["arima"]
    mean: Rate
    sigma: Sigma
    ar: Coefficients = Field(default_factory=list)
    ma: Coefficients = Field(default_factory=list)
    d: Annotated[int, Field(ge=0)] = 0
    history: Annotated[list[Rate], BeforeValidator(as_list)] = Field(default_factory=list)


class OrnsteinUhlenbeckSettings(Section):
    model: Literal["ornstein_uhlenbeck"]
    mean: Rate
    initial: Rate
    mean_reversion: NonNegative
    sigma: Sigma


class HullWhiteSettings(MarketOptions):
    model: Literal["hull_white"]
    path: str | None = None
    rate: Rate | None = None
    mean_reversion: NonNegative
    sigma: Sigma

    @model_validator(mode="after")
    def _one_curve(self) -> Self:
        if (self.path is None) == (self.rate is None):
            raise ValueError('hull_white is fitted to one curve: give either "path" or "rate".')
        for key in MarketOptions.model_fields if self.path is None else ():
            if getattr(self, key) is not None:
                raise ValueError(f'"{key}" describes a file, and "rate" is an annual effective decimal.')
        return self


AnyInterest = (
    FlatSettings
    | CurveSettings
    | YearlySettings
    | ScenarioSettings
    | PermutationSettings
    | NormalSettings
    | ArimaSettings
    | OrnsteinUhlenbeckSettings
    | HullWhiteSettings
)

MODEL_NAMES = tuple(get_args(each.model_fields["model"].annotation)[0] for each in get_args(AnyInterest))


def _check_model(given: Any) -> Any:
    if isinstance(given, Section):
        return given
    if not isinstance(given, dict):
        raise ValueError('this is a section, with keys such as model = "flat" and rate = 0.04.')
    choices = f" The models are: {', '.join(MODEL_NAMES)}."
    if "model" not in given:
        raise ValueError(f'the key "model" is missing.{choices}')
    if given["model"] not in MODEL_NAMES:
        name = str(given["model"])
        raise ValueError(f'unknown model "{name}".{suggestion(name, MODEL_NAMES) or choices}')
    return given


InterestSettings = Annotated[AnyInterest, Field(discriminator="model"), BeforeValidator(_check_model)]
