"""Interest models: exact moments of the discount factor, and sample paths."""

from valuation.interest.curves import FlatRate, SpotCurve, YearlyRates, as_interest
from valuation.interest.model import InterestModel
from valuation.interest.scenarios import Scenarios

__all__ = ["FlatRate", "InterestModel", "Scenarios", "SpotCurve", "YearlyRates", "as_interest"]
