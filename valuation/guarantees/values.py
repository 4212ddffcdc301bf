"""The market value of each policy, and the time value within it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.engine.basis import Basis, by_product
from valuation.engine.book import Book
from valuation.engine.cells import last_month
from valuation.engine.model import KEY_DURATION, KEY_MONTHS, Model
from valuation.engine.on_paths import Market, PathProjector, path_keys
from valuation.engine.routes import ANNIVERSARY
from valuation.engine.values import Discount, monthly_discount
from valuation.formulas import market, nodes
from valuation.guarantees.controls import Controls, controlled_mean, moments_of
from valuation.guarantees.paths import Lot, Paths, SimulatedPaths, standard_error
from valuation.guarantees.tracing import PathFault, trace_on_path
from valuation.products.scope import DefinitionError

OF_TIME_VALUE, OF_SUM_ASSURED = 0.01, 0.0002
"""A policy's standard error should be within one of these shares."""
_MOMENTS_AT_ONCE, _VALUES_AT_ONCE = 4096, 2**19
"""Policies times batches, and policies times a lot's paths."""
_BYTES_OF_PATHS = 300e6
"""Lots past this much are drawn again for each chunk of policies."""
_LARGEST_VALUE = 1e100
"""Its square must be finite."""


@dataclass(frozen=True)
class MarketValues:
    """By policy, with its count."""

    market_value: Floats
    time_value: Floats
    rows: Integers
    """The policies that follow the paths. The others' market value is their reserve."""
    spread: Floats
    """Shaped (row, batch): see `Estimate`. The market value and the time value have the same."""
    rounds: Integers
    """By policy: how many times it went on to finer paths."""


def on_paths(basis: Basis) -> Basis:
    return replace(basis, calendar=replace(basis.calendar, on_paths=True))


def follows_paths(basis: Basis, product: int, paths: Paths) -> bool:
    return bool(
        on_paths(basis).model(product).reads & (nodes.PATH if paths.has_random_rates else nodes.FUNDS)
    )


def check_for_paths(basis: Basis, product: int) -> None:
    """Refuse what holds only while the fund's return is steady."""
    dues = (due for state in on_paths(basis).model(product).states for due in state.dues)
    for due in (due for due in dues if due.date == ANNIVERSARY):
        for node in (node for node in nodes.in_order([due.amount]) if node.op == "power"):
            base, exponent = node.args
            if market.FUND_RETURN in base.args and exponent.reads & nodes.MONTH:
                raise DefinitionError(
                    f"payments.{due.name}.amount: it raises one month's fund_return to a power, and on market paths "
                    "the later months earn their own. Write growth_to_anniversary(...) around that growth."
                )


def _following(book: Book, basis: Basis, paths: Paths) -> Iterator[tuple[int, Integers, Model]]:
    for product, rows in by_product(book):
        if follows_paths(basis, product, paths):
            yield product, np.arange(len(book)) if rows is None else rows, on_paths(basis).model(product)


def months_on_paths(book: Book, basis: Basis, paths: Paths) -> dict[int, int]:
    """For each of the book's products that follows the paths, how many months of them it needs."""
    return {
        product: last_month(model, basis.evaluate([nodes.DURATION, model.months], book.take(rows)).T)
        for product, rows, model in _following(book, basis, paths)
    }


def market_values(
    book: Book,
    basis: Basis,
    discount: Discount,
    paths: Paths,
    reserves: Floats,
    rounds: Integers | None = None,
) -> MarketValues:
    """The paths must be long enough: see `months_on_paths`. A missing value on one of them raises `PathFault`.

    A row goes on to finer paths while it is imprecise, unless `rounds` gives it those of an earlier valuation.
    """
    values, time_values, is_choosing = reserves.copy(), np.zeros(len(book)), rounds is None
    rounds = np.zeros(len(book), dtype=np.int64) if rounds is None else rounds
    followers, spreads = [np.zeros(0, dtype=np.int64)], [np.zeros((0, paths.batches))]
    for product, rows, _ in _following(book, basis, paths):
        found = np.zeros((len(rows), 2 + paths.batches))
        for number, own in enumerate(_finer_and_finer(paths)):
            if len(these := rows[is_due := rounds[rows] == number]):
                found[is_due] = figures = _value_rows(book, these, basis, product, discount, own)
                if is_choosing and own.finer:
                    errors = standard_error(figures[:, 2:])
                    rounds[these] += is_imprecise(book.take(these), figures[:, 0], figures[:, 1], errors)
        values[rows], time_values[rows] = found[:, 0], found[:, 1]
        followers.append(rows)
        spreads.append(found[:, 2:])
    return MarketValues(values, time_values, np.concatenate(followers), np.vstack(spreads), rounds)


def is_imprecise(book: Book, market_value: Floats, time_value: Floats, standard_errors: Floats) -> Flags:
    assured = np.nan_to_num(book.count * book.column("sum_assured"))
    sizes = np.where(assured > 0, assured, np.abs(market_value))
    return standard_errors > np.maximum(OF_TIME_VALUE * np.abs(time_value), OF_SUM_ASSURED * sizes)


def _finer_and_finer(paths: Paths | None) -> Iterator[Paths]:
    while paths:
        yield paths
        paths = paths.finer


def _value_rows(
    book: Book, rows: Integers, basis: Basis, product: int, discount: Discount, paths: Paths
) -> Floats:
    """As `_Valuer.value`, with each row's count. Rows that are alike are projected once."""
    model = on_paths(basis).model(product)
    keys = np.ascontiguousarray(basis.evaluate(path_keys(model), book.take(rows)).T)
    as_bytes = keys.view(f"V{keys.shape[1] * keys.itemsize}").ravel()
    _, distinct, of_policy = np.unique(as_bytes, return_index=True, return_inverse=True)
    valuer = _Valuer(book, basis, product, monthly_discount(discount, last_month(model, keys)), paths)
    at_once = min(_MOMENTS_AT_ONCE // paths.batches, _VALUES_AT_ONCE * paths.lots // paths.count)
    chunks = np.array_split(distinct, math.ceil(len(distinct) / at_once))
    found = np.vstack([valuer.value(rows[chunk], keys[chunk]) for chunk in chunks])
    return found[of_policy] * book.column("count")[rows, None]


class _Valuer:
    """For one product. A scenario file's law is unknown, so its paths have no controls."""

    def __init__(self, book: Book, basis: Basis, product: int, curve: Floats, paths: Paths) -> None:
        self.book, self.basis, self.product, self.curve, self.paths = book, basis, product, curve, paths
        self.projector = PathProjector(on_paths(basis), product, curve)
        of_funds = bool(on_paths(basis).model(product).reads & nodes.FUNDS)
        self.controls = Controls(paths, curve, of_funds) if isinstance(paths, SimulatedPaths) else None
        self.kept: dict[int, tuple[Lot, Market]] = {}

    def value(self, rows: Integers, keys: Floats) -> Floats:
        """A row for each policy: its market value, its time value, and then their spread."""
        forward, records = self.projector.project_forward(keys)
        self._refuse_missing(rows, forward[:, None], Lot(*np.ones((2, len(self.curve), 1))), None)
        if self.controls:
            self.controls.take_up(records, (keys[:, KEY_MONTHS] - keys[:, KEY_DURATION]).astype(np.int64))
        moments, first_path = [], 0
        for number in range(self.paths.lots):
            lot, laid_out = self._lot(number)
            found = self.projector.project(keys, laid_out)
            self._refuse_missing(rows, found[:, 0], lot, first_path)
            controls = [found[:, 1:], *self.controls.on(lot)] if self.controls else []
            moments.append(
                moments_of(found[:, 0] - forward[:, None], controls, self.paths.batches // self.paths.lots)
            )
            first_path += laid_out.paths
        gain = controlled_mean(np.concatenate(moments, axis=1))
        return np.column_stack([forward + gain.mean, gain.mean, gain.spread])

    def _lot(self, number: int) -> tuple[Lot, Market]:
        if number in self.kept:
            return self.kept[number]
        lot = self.paths.lot(number, len(self.curve) - 1)
        found = lot, self.projector.lay_out(*lot)
        if (number + 1) * (4 * lot.discounted_fund.nbytes + found[1].series.nbytes) <= _BYTES_OF_PATHS:
            self.kept[number] = found
        return found

    def _refuse_missing(self, rows: Integers, values: Floats, lot: Lot, first_path: int | None) -> None:
        """`values` are shaped (policy, path)."""
        for policy, path in np.argwhere(~(np.abs(values) < _LARGEST_VALUE))[:1].tolist():
            row, (relative, fund) = int(rows[policy]), (series[:, path] for series in lot)
            fault = trace_on_path(
                self.book.take([row]), self.basis, self.product, self.curve * relative, fund
            )
            raise PathFault(row, None if first_path is None else first_path + path, fault)
