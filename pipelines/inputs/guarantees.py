"""From a `[guarantees]` section to its market paths."""

from dataclasses import dataclass, replace

import numpy as np

from pipelines.inputs.loading import Loader
from pipelines.readers.market_paths import read_market_paths
from pipelines.runtime.storage import redact
from schemas.errors import InputError, blamed_on
from schemas.settings.guarantees import GuaranteeSettings
from schemas.settings.interest import AnyInterest, HullWhiteSettings
from valuation.engine import Basis
from valuation.guarantees.paths import Paths, SimulatedPaths, SuppliedPaths
from valuation.guarantees.values import check_for_paths
from valuation.interest import InterestModel
from valuation.products.definition import Definition
from valuation.products.scope import DefinitionError

_MARKET_CONSISTENT = ("flat", "curve", "yearly", "hull_white")
_FIRST_PATHS, _REFINEMENTS = 4096, 2


@dataclass(frozen=True)
class MarketPaths:
    base: Paths
    stressed: dict[str, Paths]
    """For each stress of interest."""
    names: list[str]
    """Those of a file's scenarios."""
    forward: Basis
    """With the treaties' payments, and with funds that earn the forward rates: for the capital."""


def load_paths(loader: Loader, basis: Basis, interest: InterestModel) -> MarketPaths | None:
    settings, file_name = loader.file.settings, loader.file.path.name
    if (section := settings.guarantees) is None:
        return None
    stresses = {
        name: stress
        for name, stress in settings.stresses.items()
        if stress.interest or stress.interest_shock or stress.interest_shift
    }
    own = {name: stress.interest for name, stress in stresses.items() if stress.interest}
    for place, model in {
        "interest": settings.interest,
        **{f"stresses.{n}.interest": own[n] for n in own},
    }.items():
        if model.model not in _MARKET_CONSISTENT:
            raise InputError(
                f'{file_name}: {place}.model is "{model.model}", which is not market-consistent, and [guarantees] '
                'needs one that is. Use a known curve ("flat", "curve" or "yearly"), or "hull_white".'
            )
    for product, code in enumerate(settings.products):
        try:
            check_for_paths(basis, product)
        except DefinitionError as error:
            raise InputError(f"{file_name}: with [guarantees], products.{code}.{error}") from None
        if settings.products[code].type == "custom" and _looks_declared(basis.products[product]):
            loader.warnings.append(
                f"products.{code}: the market paths replace its fund_growth. If that is a declared rate, as for "
                "accumulating with-profits, grow the account by a formula that does not read fund_return."
            )

    forward = replace(basis, products=[replace(each, fund_growth=None) for each in basis.products])
    if section.path is None:
        if section.correlation and not interest.is_random:
            loader.warnings.append(
                'guarantees.correlation does nothing on a known curve. It needs "hull_white".'
            )
        stressed = {name: _simulated(section, own.get(name, settings.interest)) for name in stresses}
        return MarketPaths(_simulated(section, settings.interest), stressed, [], forward)
    with blamed_on("guarantees.path"):
        found = read_market_paths(loader.file.read(section.path), redact(section.path), section)
        curve = interest.expected_discount(np.arange(1, found.fund_returns.shape[1] + 1) / 12)
    loader.file.note(section.path, found.notes)
    loader.warnings += found.warnings + [
        f"stresses.{name}: the paths of guarantees.path move to its curve, but keep their own volatility of rates."
        for name, model in own.items()
        if isinstance(model, HullWhiteSettings)
    ]
    paths = SuppliedPaths(found.fund_returns, found.discount_factors, curve)
    return MarketPaths(paths, dict.fromkeys(stresses, paths), found.names, forward)


def _looks_declared(definition: Definition) -> bool:
    """Whether it is like an accumulating account that an earlier `products show` printed, to grow by fund_return."""
    has_growth = definition.fund_growth is not None
    return has_growth and definition.unit_fund is None and "death_multiple" in definition.economic


def _simulated(section: GuaranteeSettings, interest: AnyInterest) -> Paths:
    rates = (
        (interest.mean_reversion, interest.sigma) if isinstance(interest, HullWhiteSettings) else (0.0, 0.0)
    )
    paths = SimulatedPaths(
        section.volatility or 0.0,
        section.simulations or _FIRST_PATHS,
        section.seed,
        *rates,
        section.correlation,
    )
    return paths if section.simulations else paths.refined(_REFINEMENTS)
