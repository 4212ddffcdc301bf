"""Internal. The actuary's calculator: lives, the contracts on them, and policies."""

from valuation.calculator.contracts import Contract
from valuation.calculator.decrements import dependent_rates, independent_rates
from valuation.calculator.lives import JointLife, LastSurvivor, Life
from valuation.calculator.policies import Policy

__all__ = ["Contract", "JointLife", "LastSurvivor", "Life", "Policy", "dependent_rates", "independent_rates"]
