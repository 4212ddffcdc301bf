"""What a partition contributes to the market value of the book."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pipelines.inputs.guarantees import MarketPaths
from pipelines.inputs.run import Run
from pipelines.jobs.value.findings import Portion
from pipelines.runtime.storage import redact
from schemas.errors import InputError
from valuation.arrays import Floats, Integers
from valuation.engine import Book
from valuation.guarantees.paths import standard_error
from valuation.guarantees.stress import stressed_totals
from valuation.guarantees.tracing import PathFault
from valuation.guarantees.values import is_imprecise, market_values, months_on_paths

PARTITION_ROWS = 2**14
"""A row on the paths takes milliseconds, so a partition of the usual size would leave workers idle for hours."""
BY_PRODUCT = ("rows", "rows_on_paths", "reserve", "market_value", "time_value")


@dataclass(frozen=True)
class PathTotals:
    """A *spread* is by batch of paths. Policies share the paths, so their spreads add, and their errors do not."""

    months: int
    """How far the paths are needed."""
    by_product: Floats
    """(product, BY_PRODUCT)."""
    spreads: Floats
    """(product, batch)."""
    stresses: Floats
    """(stress of interest, 2 + batch): the market value, the time value and their spread."""
    refined: int
    """The rows that went on to finer paths."""
    imprecise: int
    first_imprecise: str | None

    def __add__(self, other: Self) -> Self:
        return type(self)(
            max(self.months, other.months),
            self.by_product + other.by_product,
            self.spreads + other.spreads,
            self.stresses + other.stresses,
            self.refined + other.refined,
            self.imprecise + other.imprecise,
            self.first_imprecise or other.first_imprecise,
        )


@dataclass(frozen=True)
class Guarantees:
    figures: dict[str, Floats]
    """By policy: columns that add up to groups and totals."""
    errors: dict[str, Floats]
    """And the one that does not."""
    rounds: Integers
    totals: PathTotals


def months_needed(book: Book, run: Run) -> int:
    """How far the book needs the paths. A scenario file that stops sooner is refused."""
    if not (run.paths and run.settings.guarantees):
        return 0
    needed, paths = months_on_paths(book, run.full_basis, run.paths.base), run.paths.base
    if (months := max(needed.values(), default=0)) > paths.months:
        raise InputError(
            f"guarantees.path: {redact(run.settings.guarantees.path or '')} is too short. It ends at month "
            f"{paths.months:,}, and products.{list(run.products)[max(needed, key=needed.__getitem__)]} needs at least "
            f"{months:,}. Generate longer scenarios."
        )
    return months


def measure_guarantees(portion: Portion, run: Run, paths: MarketPaths) -> Guarantees:
    book, reserves, months = portion.book, portion.base.reserve, months_needed(portion.book, run)
    with _naming_the_policy("guarantees", portion, run, paths):
        found = market_values(book, run.basis, run.discount, paths.base, reserves)
    stresses = np.zeros((len(paths.stressed), 2 + paths.base.batches))
    for row, (name, own) in zip(stresses, paths.stressed.items(), strict=True):
        with _naming_the_policy(f"stresses.{name}", portion, run, paths):
            total, row[1] = stressed_totals(book, run.basis, run.stresses[name], own, found)
        row[0], row[2:] = total.mean, total.spread

    errors, follows = np.zeros((2, len(book)))
    errors[found.rows], follows[found.rows] = standard_error(found.spread), 1
    imprecise = np.flatnonzero(is_imprecise(book, found.market_value, found.time_value, errors))

    codes, count = book.column("product"), len(run.products)
    amounts = (None, follows, reserves, found.market_value, found.time_value)
    spreads = np.zeros((count, paths.base.batches))
    np.add.at(spreads, codes[found.rows], found.spread)
    return Guarantees(
        {"market_value": found.market_value, "time_value": found.time_value},
        {"time_value_standard_error": errors},
        found.rounds,
        PathTotals(
            months,
            np.column_stack([np.bincount(codes, each, count) for each in amounts]).astype(float),
            spreads,
            stresses,
            int(np.count_nonzero(found.rounds)),
            len(imprecise),
            _named(portion, imprecise[0]) if len(imprecise) else None,
        ),
    )


def ceded_market_values(net: Portion, run: Run, figures: dict[str, Floats], rounds: Integers) -> Floats:
    """The reinsurance asset on the same paths, from each policy's gross `figures`."""
    values = figures["reinsurance_asset"].copy()
    rows = np.flatnonzero(run.is_ceded(net.book))
    if run.paths and len(rows):
        ceded = replace(net, book=net.book.take(rows), ids=net.ids.iloc[rows])
        with _naming_the_policy("guarantees, net of reinsurance", ceded, run, run.paths):
            found = market_values(
                ceded.book, run.full_basis, run.discount, run.paths.base, net.base.reserve[rows], rounds[rows]
            )
        values[rows] = figures["market_value"][rows] - found.market_value
    return values


def _named(portion: Portion, row: int) -> str:
    return str(portion.ids.iloc[row]).replace("\x1f", ", cover ")


@contextmanager
def _naming_the_policy(place: str, portion: Portion, run: Run, paths: MarketPaths) -> Iterator[None]:
    """The run stops: to reject the policy would let a seed decide which policies are in the reserve."""
    try:
        yield
    except PathFault as error:
        if error.path is None:
            path = "the path of the forward rates"
        else:
            path = f'scenario "{paths.names[error.path]}"' if paths.names else f"path {error.path + 1:,}"
        product = f"products.{list(run.products)[portion.book.column('product')[error.row]]}"
        problem = (
            f"{product} has no finite value. Check its formulas for any return, and the volatility and sigma"
        )
        if fault := error.fault:
            found = [f"{name} = {values[0]:.6g}" for name, values in fault.values.items()]
            found += [f"t = {fault.times[0]}"] if fault.times is not None else []
            what = {
                "range": f"must be {fault.subject}",
                "blank": "reads a column that is blank",
                "not_finite": "has no finite value",
            }.get(fault.cause, f"finds nothing in {fault.subject}")
            problem = (
                f"{product}.{fault.place} {what} ({', '.join(found)}). "
                "Make it hold for any return and rate, with min, max or more rows"
            )
        raise InputError(f"{place}: for policy {_named(portion, error.row)} on {path}, {problem}.") from None
