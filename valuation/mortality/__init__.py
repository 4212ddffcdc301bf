"""Mortality tables, laws and improvement."""

from valuation.mortality.basis import MortalityBasis
from valuation.mortality.improvement import ImprovementScale
from valuation.mortality.laws import Exponential, Gompertz, Makeham, MortalityLaw, Weibull
from valuation.mortality.table import MortalityTable

__all__ = [
    "Exponential",
    "Gompertz",
    "ImprovementScale",
    "Makeham",
    "MortalityBasis",
    "MortalityLaw",
    "MortalityTable",
    "Weibull",
]
