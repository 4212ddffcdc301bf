"""The cost of every shock in every future year, tested policy by policy."""

from collections.abc import Iterator

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.capital.parameters import Parameters
from valuation.capital.plan import plan_of
from valuation.capital.recursion import MOST_MEMBERS, Members, add_costs, new_scratch
from valuation.capital.standard_formula import MEASURES, VOLUMES
from valuation.engine.basis import Basis
from valuation.engine.book import Book
from valuation.engine.cells import Cells, count_groups, horizon_months, last_month
from valuation.engine.machine import blocks_of
from valuation.engine.values import Discount, monthly_discount
from valuation.formulas.nodes import Node, column, columns_read

_BLOCKS_AT_ONCE = 1024
_POLICIES_WORTH_A_CELL = 2


class MissingUnderShockError(ValueError):
    def __init__(self, row: int) -> None:
        super().__init__(f"Policy {row} needs a value that is missing, where only a shock reaches.")
        self.row = row


def shock_costs(
    book: Book,
    cells: list[Cells],
    basis: Basis,
    discount: Discount,
    parameters: Parameters,
    *,
    by_group: bool,
) -> Floats:
    """Shaped (group, layer, MEASURES, year), in the money of each year's start.

    The second layer is what the treaties add to the first. The gross reserve decides which policies a shock meets.
    """
    factors = monthly_discount(discount, horizon_months(cells, basis))
    costs = np.zeros((count_groups(cells) if by_group else 1, 2, len(MEASURES), len(factors[::12])))
    for part in cells:
        _add_product(book if by_group else book.replace(group=0), part, basis, factors, parameters, costs)
    costs[:, :, [name not in VOLUMES[1:] for name in MEASURES]] /= factors[::12]
    return costs


def _add_product(
    book: Book, cells: Cells, basis: Basis, factors: Floats, parameters: Parameters, costs: Floats
) -> None:
    model, size = basis.model(cells.product), len(cells.of_policy)
    program, plan, shared = plan_of(model, parameters, size >= _POLICIES_WORTH_A_CELL * len(cells.durations))
    machine = program.machine(basis.lives.flat, basis.stress, factors, last_month(model, cells.cohort_keys))
    scratch = new_scratch(plan, int(machine.first_nodes[-1]), costs.shape[-1])
    own = [column("count"), column("surrender_value"), model.today["surrender_kept"] - 1]

    def evaluated(roots: list[Node], rows: Integers) -> Floats:
        read = Book(**{name: book[name] for name in ("issue_age", *columns_read(roots))})
        return np.ascontiguousarray(basis.evaluate(roots, read.take(rows)).T)

    for policies, firsts, starts in _chunks(cells, MOST_MEMBERS if shared else 1):
        rows = policies if cells.rows is None else cells.rows[policies]
        scales = [*(each[policies] for each in cells.amounts[1:] if shared), np.ones(len(rows))]
        leaders = rows[firsts[:-1]]
        members = Members(
            firsts,
            np.column_stack([evaluated(own, rows), *scales]),
            book.column("group")[leaders].astype(np.int64),
        )
        keys, lanes = evaluated(program.keys, leaders), np.arange(len(leaders))
        if (missing := add_costs(machine, keys, lanes, starts, members, plan, factors, scratch, costs)) >= 0:
            raise MissingUnderShockError(int(leaders[missing]))


def _chunks(cells: Cells, most: int) -> Iterator[tuple[Integers, Integers, Integers]]:
    """Some policies in order; where each lane's start among them, with `most` of one cell; and where blocks do."""
    order = blocks_of(cells.keys)[0]
    sizes = np.bincount(cells.of_policy, minlength=len(order))[order]
    ranks = np.empty(len(order), dtype=np.int64)
    ranks[order] = np.arange(len(order))
    policies = np.sort(ranks[cells.of_policy] << 32 | np.arange(len(cells.of_policy))) & 0xFFFFFFFF
    places = np.arange(len(policies)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    firsts = np.append(np.flatnonzero(places % most == 0), len(policies))
    starts = blocks_of(cells.keys[:, :3][cells.of_policy[policies[firsts[:-1]]]])[1]
    for block in range(0, len(starts) - 1, _BLOCKS_AT_ONCE):
        lanes = starts[block : block + _BLOCKS_AT_ONCE + 1]
        own = firsts[lanes[0] : lanes[-1] + 1]
        yield policies[own[0] : own[-1]], own - own[0], lanes - lanes[0]
