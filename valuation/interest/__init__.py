"""Interest models: exact moments of the discount factor, and sample paths."""

from valuation.interest.arima import Arima
from valuation.interest.curves import FlatRate, SpotCurve, YearlyRates, as_interest
from valuation.interest.fitting import fit_ar1, fit_normal, fit_ornstein_uhlenbeck
from valuation.interest.gaussian import GaussianModel, NormalForce
from valuation.interest.model import InterestModel
from valuation.interest.permutation import Permutation
from valuation.interest.scenarios import Scenarios
from valuation.interest.short_rate import HullWhite, OrnsteinUhlenbeck

__all__ = [
    "Arima",
    "FlatRate",
    "GaussianModel",
    "HullWhite",
    "InterestModel",
    "NormalForce",
    "OrnsteinUhlenbeck",
    "Permutation",
    "Scenarios",
    "SpotCurve",
    "YearlyRates",
    "as_interest",
    "fit_ar1",
    "fit_normal",
    "fit_ornstein_uhlenbeck",
]
