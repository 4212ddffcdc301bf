"""Interest models: exact moments of the discount factor, and sample paths."""

from valuation.interest.arima import Arima
from valuation.interest.curves import FlatRate, SpotCurve, YearlyRates
from valuation.interest.extrapolation import FirstSmoothingPoint, SmithWilson
from valuation.interest.fitting import fit_ar1, fit_normal, fit_ornstein_uhlenbeck
from valuation.interest.gaussian import NormalForce
from valuation.interest.market import MarketCurve
from valuation.interest.model import InterestModel
from valuation.interest.permutation import Permutation
from valuation.interest.scenarios import Scenarios
from valuation.interest.shocks import shocked_curve
from valuation.interest.short_rate import HullWhite, OrnsteinUhlenbeck

__all__ = [
    "Arima",
    "FirstSmoothingPoint",
    "FlatRate",
    "HullWhite",
    "InterestModel",
    "MarketCurve",
    "NormalForce",
    "OrnsteinUhlenbeck",
    "Permutation",
    "Scenarios",
    "SmithWilson",
    "SpotCurve",
    "YearlyRates",
    "fit_ar1",
    "fit_normal",
    "fit_ornstein_uhlenbeck",
    "shocked_curve",
]
