"""The `[interest]` and `[pricing]` sections: an interest model and its keys."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from schemas.errors import suggestion
from schemas.settings.base import NonNegative, Rate, Section, as_list
from schemas.settings.sources import CurveOptions, CurveSource, ScenarioOptions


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


class FlatSettings(Section):
    model: Literal["flat"]
    rate: Rate


class CurveSettings(CurveSource):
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


class HullWhiteSettings(CurveOptions):
    model: Literal["hull_white"]
    path: str | None = None
    rate: Rate | None = None
    mean_reversion: NonNegative
    sigma: Sigma

    @model_validator(mode="after")
    def _one_curve(self) -> Self:
        if (self.path is None) == (self.rate is None):
            raise ValueError('hull_white is fitted to one curve: give either "path" or "rate".')
        for key in CurveOptions.model_fields if self.path is None else ():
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
