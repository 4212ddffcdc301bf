"""Tiny calculations that compile the larger kernels, so that other cores can do that ahead of a first run."""

from collections.abc import Callable

import numpy as np

from valuation.capital.parameters import REGIMES, Parameters
from valuation.capital.shocks import shock_costs
from valuation.engine import Basis, Book, value_book
from valuation.engine.cells import gather_cells
from valuation.engine.history import history_of
from valuation.engine.loss_laws import policy_laws
from valuation.engine.outcomes import add_simulated_losses, policy_chains
from valuation.engine.recorder import Recorder
from valuation.engine.spread import own_variances
from valuation.guarantees.paths import SimulatedPaths
from valuation.guarantees.values import market_values
from valuation.interest.curves import as_interest
from valuation.mortality import Gompertz, MortalityBasis
from valuation.products.built_in import Fund, Product
from valuation.products.expansion import expand
from valuation.profit.book import ProfitBasis, book_profits

_INTEREST = as_interest(0.04)
_DISCOUNT = _INTEREST.expected_discount
_TERM = Product("term")


def _case(product: Product = _TERM) -> tuple[Book, Basis]:
    amounts = {"sum_assured": np.ones(1), "annual_premium": np.ones(1), "fund_value": np.ones(1)}
    tables = [MortalityBasis(Gompertz(1e-4, 1.1).table(), closed=True)]
    return Book(np.array([40]), term=1, issue_age_2=40, **amounts), Basis([expand(product)], tables)


def _values() -> None:
    value_book(*_case(), _DISCOUNT)


def _tapes() -> None:
    list(Recorder(*_case(), 0, _DISCOUNT).tapes())


def _variances() -> None:
    own_variances(*_case(), history_of(_INTEREST, 12))


def _laws() -> None:
    policy_laws(*_case(), _DISCOUNT, 1.0)
    for _, chain in policy_chains(*_case(), _DISCOUNT):
        add_simulated_losses(chain, 1, np.uint64(0), 0, np.ones((1, 13)), np.zeros(1), (0, 0))


def _capital() -> None:
    book, basis = _case()
    parameters = Parameters.of(REGIMES["solvency2"])
    shock_costs(book, gather_cells(book, basis), basis, _DISCOUNT, parameters, by_group=True)


def _guarantees() -> None:
    paths = SimulatedPaths(0.1, 2, 1, mean_reversion=0.1, sigma=0.01)
    market_values(*_case(Product("endowment", fund=Fund([0.04]))), _DISCOUNT, paths, np.zeros(1))


def _profits() -> None:
    book, basis = _case()
    book_profits(book, book, ProfitBasis(basis, _DISCOUNT, basis, _DISCOUNT, _DISCOUNT))


REHEARSALS: dict[str, Callable[[], None]] = {
    each.__name__[1:]: each for each in (_values, _tapes, _variances, _laws, _capital, _guarantees, _profits)
}
