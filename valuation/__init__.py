"""The mathematics of valuation, and the actuary's calculator.

Each name loads on first use, so importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "AnnuityCertain",
    "Arima",
    "Bond",
    "Bonuses",
    "CashFlow",
    "Contract",
    "Expenses",
    "Exponential",
    "FlatRate",
    "Fund",
    "Gompertz",
    "HullWhite",
    "ImprovementScale",
    "InterestModel",
    "JointLife",
    "LastSurvivor",
    "Life",
    "Loan",
    "Makeham",
    "MortalityBasis",
    "MortalityLaw",
    "MortalityTable",
    "MortgageRates",
    "NoUniqueYieldError",
    "NormalForce",
    "OrnsteinUhlenbeck",
    "Permutation",
    "Policy",
    "Product",
    "Rate",
    "Scenarios",
    "SpotCurve",
    "VaryingForce",
    "Weibull",
    "YearlyRates",
    "dependent_rates",
    "fit_law",
    "fit_law_to_survivors",
    "independent_rates",
    "profit_test",
]

if TYPE_CHECKING:
    from valuation.calculator import (
        Contract,
        JointLife,
        LastSurvivor,
        Life,
        Policy,
        dependent_rates,
        independent_rates,
    )
    from valuation.finance import (
        AnnuityCertain,
        Bond,
        CashFlow,
        Loan,
        MortgageRates,
        NoUniqueYieldError,
        Rate,
        VaryingForce,
    )
    from valuation.interest import (
        Arima,
        FlatRate,
        HullWhite,
        InterestModel,
        NormalForce,
        OrnsteinUhlenbeck,
        Permutation,
        Scenarios,
        SpotCurve,
        YearlyRates,
    )
    from valuation.mortality import (
        Exponential,
        Gompertz,
        ImprovementScale,
        Makeham,
        MortalityBasis,
        MortalityLaw,
        MortalityTable,
        Weibull,
    )
    from valuation.mortality.fitting import fit_law, fit_law_to_survivors
    from valuation.products.built_in import Bonuses, Expenses, Fund, Product
    from valuation.profit import profit_test
else:
    # Hidden from type checkers, so that they still report a misspelt name.
    _HOMES = (
        "mortality",
        "mortality.fitting",
        "interest",
        "finance",
        "products.built_in",
        "calculator",
        "profit",
    )

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}", name=name)
        modules = (import_module(f"{__name__}.{home}") for home in _HOMES)
        globals()[name] = next(getattr(module, name) for module in modules if hasattr(module, name))
        return globals()[name]

    def __dir__() -> list[str]:
        return list(__all__)
