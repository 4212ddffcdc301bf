"""Internal. Compound interest: rates, cash flows, annuities-certain, bonds and loans."""

from valuation.finance.annuities import AnnuityCertain
from valuation.finance.bonds import Bond
from valuation.finance.cash_flow import CashFlow
from valuation.finance.loans import Loan, MortgageRates
from valuation.finance.rates import Rate, VaryingForce
from valuation.finance.yields import NoUniqueYieldError

__all__ = [
    "AnnuityCertain",
    "Bond",
    "CashFlow",
    "Loan",
    "MortgageRates",
    "NoUniqueYieldError",
    "Rate",
    "VaryingForce",
]
