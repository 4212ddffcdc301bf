"""What the capital's kernel must work out for a product.

A *track* is the product's chances under one shock. A *layer* is the gross payments, or else the treaties'. A *column*
is a layer's payments for a unit of one scale. Where policies share no projection, the only scale is 1.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from valuation.arrays import Integers
from valuation.capital.parameters import Parameters
from valuation.capital.standard_formula import MEASURES
from valuation.engine.model import Model
from valuation.engine.program import Listing, Program, Row, kept_with_model
from valuation.engine.routes import ANNIVERSARY, DATES, NOW_DUE, Due, State, on_date, outgo
from valuation.engine.variation import Shocked
from valuation.formulas import nodes
from valuation.formulas.linear import Split, split
from valuation.formulas.nodes import ONE, ZERO, Node, apply, as_node, summed
from valuation.products.columns import TERMS_OF_COVER

NO_MEASURE = UNDISCOUNTED = -1
TRACK_THEN, TRACK_MEASURE, TRACK_IS_TESTED = range(3)
AMOUNT_ROUTE, AMOUNT_COLUMN, AMOUNT_DATE, AMOUNT_VALUE = range(4)
SUM_LAYER, SUM_SCALE, SUM_MEASURE, SUM_DATE, SUM_VARIES, SUM_VALUE, SUM_GROWTH = *range(6), 7
_MONTH_OF_YEAR = apply("remainder", nodes.PROJECTION_MONTH, 12)


class Plan(NamedTuple):
    tracks: Integers  # (track, TRACK_...): the first is the base. After a year, a track goes on as `then`
    layers: int
    scales: int
    reserve_measure: int
    amounts: Listing  # what is paid on a route; route 0 is what is sure to be
    routes: Listing  # each track's chance of each route from 1 that pays something
    transfers: Listing  # the state reached, whether the clock restarts, and each track's chance
    standing: Listing  # the share in a mass lapse; by scale, its payment; by column, what counts as paid
    sums: Listing  # what adds to a measure in its own year, and with growth in each earlier one


@kept_with_model
def plan_of(model: Model, given: Parameters, by_cell: bool) -> tuple[Program, Plan, bool]:
    """And whether it is by cell: not if a cell's policies differ beyond its scales, as their surrender values may."""
    writer = _Writer(model, given, by_cell)
    if any(scale not in writer.scales for value in model.surrender_values for scale in writer.split(value)):
        return plan_of(model, given, False)
    listings = list(zip(*map(writer.rows, range(len(model.states))), strict=True))
    program = Program(model, listings, model.cell_keys if by_cell else ())
    rows = (row for listing in listings for of_state in listing for row in of_state)
    outputs = [node for row in rows for cell in row if isinstance(cell, tuple) for node in cell]
    read = nodes.in_order(model.with_memory(outputs), set(program.keys).__contains__)
    if by_cell and any(
        node.op == "input" and node.reads == nodes.POLICY and node not in program.keys for node in read
    ):
        return plan_of(model, given, False)
    reserve = MEASURES.index("reserve") if model.definition.unit_fund is None else NO_MEASURE
    return (
        program,
        Plan(writer.tracks, writer.layers, len(writer.scales), reserve, *program.listings),
        by_cell,
    )


def _tracks(model: Model, given: Parameters) -> tuple[list[Model], Integers]:
    def disability(inception: float) -> Shocked:
        return Shocked((("disability", inception), ("recovery", given.recovery)))

    made = {position for state in model.states for route in state.routes for _, position in route.moves}
    causes = {model.definition.moves[position].effective_cause for position in made}
    shocks = {}
    if "death" in causes:
        shocks["mortality"] = Shocked((("death", given.mortality),))
        shocks["longevity"] = Shocked((("death", given.longevity),))
        shocks["catastrophe"] = Shocked(lasting_addition=given.catastrophe)
    if "lapse" in causes:
        shocks["lapse_up"] = Shocked((("lapse", given.lapse_up),))
        shocks["lapse_down"] = Shocked((("lapse", given.lapse_down),), lapse_most_fall=given.lapse_most_fall)
    if causes & {"disability", "recovery"}:
        shocks["later"] = disability(given.disability)
        shocks["disability"] = disability(given.disability_first_year)
    names, then = ["base", *shocks], {"catastrophe": "base", "disability": "later"}
    measures = [MEASURES.index(name) if name in MEASURES else NO_MEASURE for name in names]
    rows = [
        [names.index(then.get(name, name)) for name in names],
        measures,
        [name != "disability" for name in names],
    ]
    return [model, *map(model.varied, shocks.values())], np.array(rows, dtype=np.int64).T.copy()


def _months_into_year(due: Due) -> Node:
    """From the start of the projection year in which a payment arises, to its date."""
    lag = as_node(12) - apply("remainder", nodes.POLICY_MONTH, 12) if due.date == ANNIVERSARY else due.date
    return _MONTH_OF_YEAR + lag


class _Writer:
    def __init__(self, model: Model, given: Parameters, by_cell: bool) -> None:
        self.model, self.given, self.by_cell = model, given, by_cell
        self.models, self.tracks = _tracks(model, given)
        self.layers = 1 + any(payment.treaty is not None for payment in model.definition.payments.values())
        self.scales = model.scales if by_cell else [ONE]
        self.columns = [
            partial(self._in_column, layer, scale) for layer in range(self.layers) for scale in self.scales
        ]

    def split(self, amount: Node) -> Split:
        return split(amount, TERMS_OF_COVER) if self.by_cell else {ONE: amount}

    def _in_column(self, layer: int, scale: Node, due: Due) -> Node:
        if due.payment.kind == "units" or (due.payment.treaty is not None) != layer:
            return ZERO
        unit = self.model.splits[due.amount].get(scale, ZERO) if self.by_cell else due.amount
        return ZERO if unit is ZERO else outgo(due._replace(amount=unit))

    def rows(self, index: int) -> tuple[list[Row], ...]:
        """A state's part of each of the plan's listings."""
        state = self.model.states[index]
        amounts: list[Row] = []
        routes: list[Row] = []
        for column, measure in enumerate(self.columns):
            sure = summed(map(measure, state.at_start)), summed(map(measure, state.at_maturity))
            amounts += [(0, column, NOW_DUE, sure)] * (sure != (ZERO, ZERO))
        for number, route in enumerate(state.routes):
            paid = [
                (len(routes) + 1, column, date, (amount, ZERO))
                for column, measure in enumerate(self.columns)
                for date in DATES
                if (amount := on_date(route.dues, date, measure)) is not ZERO
            ]
            amounts += paid
            routes += [[(each.states[index].routes[number].chance, ZERO) for each in self.models]] * bool(
                paid
            )
        reached = [each.states[index].by_destination(lambda _: ONE) for each in self.models]
        transfers: list[Row] = [(*to, *((chances[to], ZERO) for chances in reached)) for to in reached[0]]
        return amounts, routes, transfers, [self._standing(index)], list(self._sums(state))

    def _standing(self, index: int) -> Row:
        model, given = self.model, self.given
        share = given.group_pension_mass_lapse if model.definition.group_pension_fund else given.mass_lapse
        units = self.split(model.surrender_values[index])

        def if_paid(measure: Callable[[Due], Node], due: Due) -> Node:
            return measure(due) if due.payment.due_now == "paid" else ZERO

        return [
            (model.lapses[index] * share, ZERO),
            *((units.get(scale, ZERO), ZERO) for scale in self.scales),
            *(model.states[index].expected(partial(if_paid, measure)) for measure in self.columns),
        ]

    def _terms(self, due: Due) -> Iterator[tuple[str, Node, Node]]:
        """Each measure that is linear in a payment, the factor on the payment, and that factor's yearly growth."""
        model, given, payment = self.model, self.given, due.payment
        level = given.expenses if payment.is_stressed_by("expenses") else 1.0
        if payment.is_stressed_by("expense_inflation"):
            index = model.scope.node(f"payments.{due.name}.inflation", payment.inflation or 0) + 1
            growth = (index + given.expense_inflation) / index
            yield "expense", apply("power", growth, _months_into_year(due) / 12) * level, growth
            yield "expense", as_node(-1), ONE
        elif level != 1:
            yield "expense", as_node(level - 1), ONE
        if model.definition.can_revise(payment):
            yield "revision", as_node(given.revision - 1), ONE
        is_linked = model.definition.unit_fund is not None
        if payment.treaty is None and payment.kind == ("expense" if is_linked else "premium"):
            in_year = apply("less", _months_into_year(due), 12)
            yield ("unit_linked_expenses", in_year, ZERO) if is_linked else ("premiums", in_year * -1, ZERO)

    def _sums(self, state: State) -> Iterator[Row]:
        parts: dict[tuple[str, int, Node], dict[int, Node]] = {}
        for due in {id(due): due for due in state.dues}.values():
            for name, factor, growth in self._terms(due):
                terms = [(growth, factor)]
                if (
                    due.payment.due_now == "paid"
                ):  # for a valuation at that year's start, but not for earlier ones
                    terms.append((ZERO, factor * apply("equal", _MONTH_OF_YEAR, 0) * -1))
                for grows, weight in terms:
                    factors = parts.setdefault(
                        (name, UNDISCOUNTED if growth is ZERO else due.date, grows), {}
                    )
                    factors[id(due)] = factors.get(id(due), ZERO) + weight

        def part(measure: Callable[[Due], Node], factors: dict[int, Node], due: Due) -> Node:
            return measure(due._replace(weight=due.weight * factors[id(due)])) if id(due) in factors else ZERO

        for (name, date, growth), factors in parts.items():
            for column, measure in enumerate(self.columns):
                if (value := state.expected(partial(part, measure, factors))) != (ZERO, ZERO):
                    varies = bool(growth.reads & ~nodes.POLICY)
                    yield (
                        *divmod(column, len(self.scales)),
                        MEASURES.index(name),
                        date,
                        varies,
                        value,
                        (growth, growth),
                    )
