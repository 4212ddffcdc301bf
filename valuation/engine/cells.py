"""Cells: policies that differ only in the amounts in which every payment is linear, and so share one projection.

A *cohort* is a run of cells that differ only in their duration.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.engine.basis import Basis, by_product
from valuation.engine.book import Book, Column
from valuation.engine.machine import CannotStartError, blocks_of, can_start
from valuation.engine.model import KEY_DURATION, KEY_MONTHS, Model
from valuation.engine.numbering import Digit, Positions, as_digit, coded, number_rows, read_only
from valuation.engine.routes import ANNIVERSARY
from valuation.formulas.evaluation import Evaluator
from valuation.formulas.linear import presence
from valuation.formulas.nodes import INTEREST, Node, column, columns_read
from valuation.products.columns import TERMS_OF_COVER

_GROUP = column("group")
_CELLS_WORTH_A_COHORT = 3
_ROWS_WORTH_COMPILING = 4096
Amounts = tuple[Floats, ...] | Floats
"""Each policy's count, and then each of the model's scales but the last. Each length of tuple compiles anew."""


@dataclass(frozen=True)
class Cells:
    """Of one product."""

    product: int
    rows: Integers | None  # (policy,): in the book; None where they are all of it
    of_policy: Positions
    amounts: Amounts
    weights: Floats  # (cell, scale): times count, and summed
    cohort_keys: Floats  # (cohort, key): the model's `cell_keys` at the least duration, and then the group
    cohort_starts: Integers  # (cohort + 1,): its first cell
    durations: Integers  # (cell,)

    @property
    def has_cohorts(self) -> bool:
        are_long = len(self.durations) >= _CELLS_WORTH_A_COHORT * len(self.cohort_keys)
        return are_long and repays_short_cut(len(self.of_policy))

    @cached_property
    def keys(self) -> Floats:
        """(cell, key)."""
        if len(self.cohort_keys) == len(self.durations):
            return self.cohort_keys
        keys = np.repeat(self.cohort_keys, np.diff(self.cohort_starts), axis=0)
        keys[:, KEY_DURATION] = self.durations
        return keys

    @cached_property
    def blocks(self) -> tuple[Integers, Integers]:
        return blocks_of(self.keys)

    @property
    def groups(self) -> Integers:
        """(cell,)."""
        return np.repeat(self.cohort_keys[:, -1].astype(np.int64), np.diff(self.cohort_starts))


def repays_short_cut(rows: int) -> bool:
    """A few rows are soon done without one, and a first run need not compile it."""
    return rows >= _ROWS_WORTH_COMPILING


def gather_cells(book: Book, basis: Basis) -> list[Cells]:
    """Every policy must have its months and opening state, and must not have expired: see `faults`."""
    return [_gather(book, basis, product, rows) for product, rows in by_product(book)]


def _gather(book: Book, basis: Basis, product: int, rows: Integers | None) -> Cells:
    model, size = basis.model(product), len(book) if rows is None else len(rows)
    keys, scales = [*model.cell_keys, _GROUP], model.scales[:-1]
    read = {name: book[name] for name in ("count", *columns_read([*keys, *scales]))}
    columns = {
        name: values[rows] if np.ndim(values) and rows is not None else values
        for name, values in read.items()
    }
    if "issue_month" in columns:
        columns["issue_month"] = basis.issue_months(product, columns, size)

    def evaluate(node: Node) -> Floats:
        if node.op == "input":
            return read_only(np.broadcast_to(np.asarray(columns[node.detail], dtype=float), size))
        evaluator = Evaluator([node], basis.lives.flat)
        return read_only(evaluator({each: columns[each.detail] for each in evaluator.inputs}, size)[0])

    amounts = [evaluate(node) for node in (column("count"), *scales)]
    present = {
        presence(scale)
        for scale, values in zip(scales, amounts[1:], strict=True)
        if not np.isnan(values.sum())
    }
    # A scale that is never missing sets no policy apart, though the keys ask whether it is.
    names = {key: columns_read([key], present.__contains__) for key in keys}
    digits, coarse = _digits(names, columns, {n for s in scales for n in columns_read([s])})
    codes = [coded(evaluate(key)) for key in coarse]
    alone = np.logical_or.reduce([code.values == 0 for code in codes]) if codes else None
    # Cohorts want their cells together, and blocks those of one duration.
    in_cohorts = model.is_ageless and (alone is None or alone.mean() < 0.5)
    group, duration = ([digits.pop(name)] if name in digits else [] for name in ("group", "duration_months"))
    ordered = (
        [*group, *digits.values(), *codes, *duration]
        if in_cohorts
        else [*duration, *group, *digits.values(), *codes]
    )
    of_policy, examples = number_rows(ordered, alone, size)

    for index, scale in enumerate(scales, 1):
        if presence(scale) not in present:
            amounts[index] = read_only(np.nan_to_num(amounts[index]))
    weights = np.zeros((len(examples), len(amounts)))
    held = tuple(amounts) if repays_short_cut(size) else np.array(amounts)
    _add_weights(of_policy, held, weights)
    evaluator = Evaluator(keys, basis.lives.flat)
    telling = {name for listed in names.values() for name in listed}
    is_idle = telling.isdisjoint(columns_read(present))
    inputs = {
        node: values.take(0 if is_idle and node.detail not in telling else examples)
        if np.ndim(values)
        else values
        for node in evaluator.inputs
        for values in [columns[node.detail]]
    }
    table, starts = np.empty((len(examples), len(keys))), np.empty(len(examples) + 1, dtype=np.int64)
    durations, found = np.empty(len(examples), dtype=np.int64), 0
    for chunk, values in evaluator.chunks(inputs, len(examples)):
        found = _add_cohorts(values, chunk.start, chunk.stop, in_cohorts, table, found, starts, durations)
        if found < 0:
            raise CannotStartError
    starts[found] = len(examples)
    table, starts = table[:found], starts[: found + 1]
    if 2 * found < len(examples):  # a view would hold on to a row for every cell
        table, starts = table.copy(), starts.copy()
    return Cells(product, rows, of_policy, held, weights, table, starts, durations)


def _digits(
    keys: dict[Node, list[str]], columns: dict[str, Column], amounts: set[str]
) -> tuple[dict[str, Digit], list[Node]]:
    """The columns of small whole numbers that settle most keys, and the other keys, which must be worked out."""
    known: dict[str, Digit | None] = {}
    digits: dict[str, Digit] = {}
    others = []
    for key, read in keys.items():
        names = [name for name in read if np.ndim(columns[name])]
        for name in (name for name in names if name not in known):
            known[name] = None if name in amounts - set(TERMS_OF_COVER) else as_digit(columns[name])
        found = {name: digit for name in names if (digit := known[name])}
        if len(found) == len(names):
            digits |= found
        else:
            others.append(key)
    return digits, others


def last_month(model: Model, keys: Floats) -> int:
    """The latest month in which any of these can pay or read interest, on the model's own time."""
    months = keys[:, KEY_MONTHS]
    if any(due.date == ANNIVERSARY for state in model.states for due in state.dues):
        months = 12 * np.ceil(months / 12)
    if any(
        (due.amount.reads | due.weight.reads) & INTEREST
        for state in model.states
        for due in state.at_maturity
    ):
        months = np.maximum(months, keys[:, KEY_MONTHS] + 1)
    return int((months - (0 if model.scope.calendar.from_issue else keys[:, KEY_DURATION])).max(initial=0))


def count_groups(cells: list[Cells]) -> int:
    return max((int(each.cohort_keys[:, -1].max()) + 1 for each in cells), default=0)


def horizon_months(cells: list[Cells], basis: Basis) -> int:
    return max((last_month(basis.model(each.product), each.cohort_keys) for each in cells), default=0)


@kernel
def _add_cohorts(
    values: Floats,
    first: int,
    stop: int,
    joins: bool,
    table: Floats,
    found: int,
    starts: Integers,
    durations: Integers,
) -> int:
    """Take in the keys of some cells, shaped (key, cell). Return how many cohorts there are, or −1 for bad keys."""
    for cell in range(first, stop):
        keys = values[:, cell - first]
        if not can_start(keys):
            return -1
        durations[cell] = keys[KEY_DURATION]
        is_alike = joins and cell > 0 and durations[cell] >= durations[cell - 1]
        for index in range(1, len(keys) if is_alike else 0):
            known = table[found - 1, index]
            is_alike &= keys[index] == known or (keys[index] != keys[index] and known != known)
        if not is_alike:
            starts[found] = cell
            for index in range(len(keys)):
                table[found, index] = keys[index]
            found += 1
    return found


@kernel
def _add_weights(of_policy: Positions, amounts: Amounts, weights: Floats) -> None:
    for row in range(len(of_policy)):
        cell, count = np.uint32(of_policy[row]), amounts[0][row]
        weights[cell, len(amounts) - 1] += count
        for index in range(1, len(amounts)):
            weights[cell, index - 1] += count * amounts[index][row]
