"""Mortality tables, laws and improvement."""

from valuation.mortality.basis import MortalityBasis
from valuation.mortality.improvement import ImprovementScale
from valuation.mortality.laws import Exponential, Gompertz, Makeham, MortalityLaw, Weibull
from valuation.mortality.table import MortalityTable
from valuation.mortality.trends import fit_cbd, fit_lee_carter

__all__ = [
    "Exponential",
    "Gompertz",
    "ImprovementScale",
    "Makeham",
    "MortalityBasis",
    "MortalityLaw",
    "MortalityTable",
    "Weibull",
    "fit_cbd",
    "fit_lee_carter",
]
