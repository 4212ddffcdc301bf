"""From an `[interest]` or `[pricing]` section to its model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np

from pipelines.inputs.market import build_curve, describe_curve
from pipelines.readers.curves import read_curve
from pipelines.readers.scenarios import read_scenarios
from pipelines.runtime.storage import redact
from schemas.errors import blamed_on
from schemas.settings import interest as sections
from valuation.interest import (
    Arima,
    FlatRate,
    HullWhite,
    InterestModel,
    NormalForce,
    OrnsteinUhlenbeck,
    Permutation,
    Scenarios,
    YearlyRates,
)
from valuation.interest.gaussian import GaussianModel
from valuation.interest.shocks import Shock, curve_of, shocked_curve, without_volatility_adjustment

_USUAL_RATE = 0.25
_USUAL_SIGMA_OF_RATES = 0.05
_USUAL_SIGMA_OF_RETURNS = 0.35


@dataclass(frozen=True)
class InterestBasis:
    model: InterestModel
    notes: list[str] = field(default_factory=list)
    """How the inputs were read."""
    warnings: list[str] = field(default_factory=list)
    scenario_names: list[str] = field(default_factory=list)
    """In the model's order; empty for any model but scenarios."""
    adjusted_file: str | None = None
    """The curve's file, if by its own account its rates include a volatility adjustment. That can't be taken out."""

    @property
    def without_volatility_adjustment(self) -> InterestModel:
        """The model on the basic curve: `model` itself, where the section has no `volatility_adjustment`."""
        return without_volatility_adjustment(self.model)

    def basic_curve_doubts(self, use: str) -> list[str]:
        """A warning for whatever needs the basic curve, such as "the risk margin", where there is none to be had."""
        return [
            f"{self.adjusted_file} says that its rates include a volatility adjustment, and {use} needs the curve "
            "without one. Give the basic curve, with volatility_adjustment and extrapolation."
        ] * bool(self.adjusted_file)

    def shocked(self, shock: Shock) -> "InterestBasis":
        """The regulation's up or down curve, with only the shock's own warnings."""
        return InterestBasis(shocked_curve(self.model, shock), warnings=self.basic_curve_doubts("the shock"))

    def description(self) -> dict[str, Any] | None:
        """For the manifest: a curve's rates and how it was built. None for a model that has no file of a curve."""
        return describe_curve(curve_of(self.model))


def build_interest(
    settings: sections.AnyInterest,
    read: Callable[[str], bytes],
    place: str,
    *,
    valuation_date: date | None = None,
) -> InterestBasis:
    """The model that `settings` describe.

    `read` gives the bytes of a path, and `place` names the section in messages. `valuation_date` picks
    the curve out of a file that holds one for each day.
    """
    with blamed_on(place):
        return _build(settings, read, valuation_date)


def check_horizon(model: InterestModel, horizon_years: float, place: str) -> list[str]:
    """Refuse a model whose first two moments overflow by the book's last payment, and return its warnings."""
    years = np.linspace(0, horizon_years, math.ceil(horizon_years) + 1)
    with blamed_on(place):
        for order in (1, 2):
            model.discount_moment(years, order)
    return [f"{place}: {doubt}" for doubt in _doubts(model, horizon_years)]


def _build(
    settings: sections.AnyInterest, read: Callable[[str], bytes], valuation_date: date | None
) -> InterestBasis:
    def curve(path: str, options: sections.MarketOptions) -> InterestBasis:
        found = read_curve(read(path), path, options, valuation_date=valuation_date)
        with blamed_on(redact(path)):
            built = build_curve(found, options, redact(path))
        adjusted = redact(path) if found.has_volatility_adjustment else None
        return InterestBasis(built, found.notes, found.warnings, adjusted_file=adjusted)

    match settings:
        case sections.FlatSettings():
            return InterestBasis(FlatRate(settings.rate))
        case sections.CurveSettings():
            return curve(settings.path, settings)
        case sections.YearlySettings():
            return InterestBasis(YearlyRates(settings.rates))
        case sections.ScenarioSettings():
            found = read_scenarios(
                read(settings.path), settings.path, settings, valuation_date=valuation_date
            )
            return InterestBasis(
                Scenarios(found.rates, found.weights), found.notes, found.warnings, found.names
            )
        case sections.PermutationSettings():
            return InterestBasis(Permutation(settings.returns))
        case sections.NormalSettings():
            return InterestBasis(NormalForce(settings.mu, settings.sigma))
        case sections.ArimaSettings():
            return InterestBasis(Arima(**settings.model_dump(exclude={"model"})))
        case sections.OrnsteinUhlenbeckSettings():
            return InterestBasis(OrnsteinUhlenbeck(**settings.model_dump(exclude={"model"})))
        case sections.HullWhiteSettings():
            if settings.rate is not None:
                return InterestBasis(HullWhite(settings.rate, settings.mean_reversion, settings.sigma))
            fitted = curve(str(settings.path), settings)
            return replace(fitted, model=HullWhite(fitted.model, settings.mean_reversion, settings.sigma))


def _doubts(model: InterestModel, horizon_years: float) -> list[str]:
    """What is allowed, but more often a slip than meant."""
    doubts = []
    first_rate = 1 / model.expected_discount(np.array([1.0]))[0] - 1
    if isinstance(model, FlatRate | YearlyRates) and abs(first_rate) > _USUAL_RATE:
        doubts.append(
            f"the rate is {first_rate:.0%} a year. It is a decimal: did you mean {first_rate / 100:.4g}?"
        )
    if isinstance(model, Permutation) and model.returns.max() >= 1:
        doubts.append(f"one of the returns is {model.returns.max():.0%}. Check that it is not a percentage.")
    if isinstance(model, NormalForce | Arima | OrnsteinUhlenbeck | HullWhite):
        sigma = float(np.max(model.sigma))
        usual = _USUAL_SIGMA_OF_RETURNS if isinstance(model, NormalForce | Arima) else _USUAL_SIGMA_OF_RATES
        if sigma > usual:
            doubts.append(f"sigma is {sigma:.1%} a year. It is a decimal: did you mean {sigma / 100:g}?")
    if isinstance(model, Arima) and model.is_explosive:
        doubts.append("with these ar terms, a shock grows without limit.")
    if isinstance(model, Arima) and len(model.history) < model.d + len(model.ar):
        doubts.append(
            f"history has {len(model.history)} of the {model.d + len(model.ar)} past forces that the model "
            "looks back on. The others were taken to be in line with mean."
        )
    if isinstance(model, GaussianModel) and not isinstance(model, HullWhite):
        horizon = np.array([float(horizon_years)])
        expected = model.expected_discount(horizon)[0]
        if expected > 1 and model.accumulated_variance(horizon)[0] > 1:
            doubts.append(
                f"1 due in {horizon_years:.4g} years is expected to be worth {expected:.3g} now, because paths "
                "with negative rates dominate. Check sigma, and how strongly the model reverts."
            )
    return doubts
