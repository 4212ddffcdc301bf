"""What the capital's kernel must work out for a product.

A *track* is the product's chances under one shock. A *layer* is the gross payments, or else the treaties'.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from valuation.arrays import Integers
from valuation.capital.parameters import Parameters
from valuation.capital.standard_formula import MEASURES
from valuation.engine.model import ANNIVERSARY, DATES, NOW_DUE, Due, Measure, Model, State, on_date, outgo
from valuation.engine.program import Listing, Program, Row, kept_with_model
from valuation.engine.variation import Shocked
from valuation.formulas import nodes
from valuation.formulas.nodes import ONE, ZERO, Node, apply, as_node, choose, summed

NO_MEASURE = -1
TRACK_THEN, TRACK_MEASURE, TRACK_IS_TESTED = range(3)
AMOUNT_ROUTE, AMOUNT_LAYER, AMOUNT_DATE, AMOUNT_VALUE = range(4)
SUM_LAYER, SUM_MEASURE, SUM_DATE, SUM_VARIES, SUM_VALUE, SUM_GROWTH = 0, 1, 2, 3, 4, 6
UNDISCOUNTED = -1
_MONTH_OF_YEAR = apply("remainder", nodes.PROJECTION_MONTH, 12)


class Plan(NamedTuple):
    tracks: (
        Integers  # (track, TRACK_...): the first is the base. After twelve months a track goes on as `then`
    )
    layers: int
    amounts: Listing  # what is paid on a route; route 0 is what is sure to be
    routes: Listing  # each track's chance of each route from 1 that pays something
    transfers: Listing  # the state reached, whether the clock restarts, and each track's chance
    standing: Listing  # the share in a mass lapse; by layer, its payment and what counts as paid
    sums: Listing  # what adds to a measure in its own year, and with growth in each earlier one
    reserve_measure: int


def _tracks(model: Model, given: Parameters) -> tuple[list[Model], Integers]:
    def disability(inception: float) -> Shocked:
        return Shocked((("disability", inception), ("recovery", given.recovery)))

    causes = {
        model.definition.moves[at].effective_cause
        for s in model.states
        for r in s.routes
        for _, at in r.moves
    }
    shocks = {}
    if "death" in causes:
        shocks["mortality"] = Shocked((("death", given.mortality),))
        shocks["longevity"] = Shocked((("death", given.longevity),))
        shocks["catastrophe"] = Shocked(lasting_addition=given.catastrophe)
    if "lapse" in causes:
        shocks["lapse_up"] = Shocked((("lapse", given.lapse_up),))
        shocks["lapse_down"] = Shocked((("lapse", given.lapse_down),), lapse_most_fall=given.lapse_most_fall)
    if causes & {"disability", "recovery"}:
        shocks |= {
            "later": disability(given.disability),
            "disability": disability(given.disability_first_year),
        }
    names, then = ["base", *shocks], {"catastrophe": "base", "disability": "later"}
    rows = [
        (
            names.index(then.get(name, name)),
            MEASURES.index(name) if name in MEASURES else NO_MEASURE,
            name != "disability",
        )
        for name in names
    ]
    return [model, *map(model.varied, shocks.values())], np.array(rows, dtype=np.int64)


def _in_layer(layer: int, measure: Measure = outgo) -> Measure:
    return lambda due: measure(due) if (due.payment.treaty is not None) == layer else ZERO


def _counted_as_paid(due: Due) -> Node:
    return outgo(due) if due.payment.due_now == "paid" else ZERO


def _standing(model: Model, index: int, layers: int, given: Parameters) -> Row:
    can_lapse, own = model.lapses[index], nodes.column("surrender_value")
    share = given.group_pension_mass_lapse if model.definition.group_pension_fund else given.mass_lapse
    is_own = apply("and", apply("equal", nodes.PROJECTION_MONTH, 0), ONE - apply("blank", own))
    paid = choose(can_lapse, choose(is_own, own, model.surrender_values[index]), 0)
    row = [(can_lapse * share, ZERO)]
    for layer, part in enumerate([ONE, model.today["surrender_kept"] - 1][:layers]):
        row += [(paid * part, ZERO), model.states[index].expected(_in_layer(layer, _counted_as_paid))]
    return row


def _months_into_year(due: Due) -> Node:
    """From the start of the projection year in which a payment arises, to its date."""
    lag = as_node(12) - apply("remainder", nodes.POLICY_MONTH, 12) if due.date == ANNIVERSARY else due.date
    return _MONTH_OF_YEAR + lag


def _terms(model: Model, due: Due, given: Parameters) -> Iterator[tuple[str, Node, Node]]:
    """Each measure that is linear in a payment, the factor on the payment, and that factor's yearly growth."""
    payment, is_linked = due.payment, model.definition.unit_fund is not None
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
    if payment.treaty is None and payment.kind == ("expense" if is_linked else "premium"):
        in_year = apply("less", _months_into_year(due), 12)
        yield ("unit_linked_expenses", in_year, ZERO) if is_linked else ("premiums", in_year * -1, ZERO)


def _sums(model: Model, state: State, given: Parameters) -> list[Row]:
    parts: dict[tuple[int, str, int, Node], dict[int, Node]] = {}
    for due in {id(due): due for due in state.dues}.values():
        for name, factor, growth in _terms(model, due, given):
            date = UNDISCOUNTED if growth is ZERO else due.date
            terms = [(growth, factor)]
            if due.payment.due_now == "paid":  # by a valuation at that year's start, but not by earlier ones
                terms.append((ZERO, factor * apply("equal", _MONTH_OF_YEAR, 0) * -1))
            for grows, weight in terms:
                factors = parts.setdefault((due.payment.treaty is not None, name, date, grows), {})
                factors[id(due)] = factors.get(id(due), ZERO) + weight

    def weighed_by(factors: dict[int, Node]) -> Callable[[Due], Node]:
        return lambda due: (
            outgo(due._replace(weight=due.weight * factors[id(due)])) if id(due) in factors else ZERO
        )

    return [
        (
            layer,
            MEASURES.index(name),
            date,
            bool(growth.reads & ~nodes.POLICY),
            state.expected(weighed_by(factors)),
            (growth, growth),
        )
        for (layer, name, date, growth), factors in parts.items()
    ]


@kept_with_model
def plan_of(model: Model, given: Parameters) -> tuple[Program, Plan]:
    models, tracks = _tracks(model, given)
    layers = 1 + any(payment.treaty is not None for payment in model.definition.payments.values())
    listings: list[list[list[Row]]] = [[], [], [], [], []]
    for index, state in enumerate(model.states):
        amounts: list[Row] = []
        routes: list[Row] = []
        for layer in range(layers):
            sure = tuple(summed(map(_in_layer(layer), dues)) for dues in (state.at_start, state.at_maturity))
            amounts += [(0, layer, NOW_DUE, sure)] * (sure != (ZERO, ZERO))
        for number, route in enumerate(state.routes):
            paid = [
                (layer, date, on_date(route.dues, date, _in_layer(layer)))
                for layer in range(layers)
                for date in DATES
            ]
            if paid := [each for each in paid if each[2] is not ZERO]:
                routes.append([(each.states[index].routes[number].chance, ZERO) for each in models])
                amounts += [(len(routes), layer, date, (amount, ZERO)) for layer, date, amount in paid]
        reached = [each.states[index].by_destination(lambda _: ONE) for each in models]
        transfers: list[Row] = [(*to, *((chances[to], ZERO) for chances in reached)) for to in reached[0]]
        rows = (
            amounts,
            routes,
            transfers,
            [_standing(model, index, layers, given)],
            _sums(model, state, given),
        )
        for listing, of_state in zip(listings, rows, strict=True):
            listing.append(of_state)
    program = Program(model, listings)
    reserve = MEASURES.index("reserve") if model.definition.unit_fund is None else NO_MEASURE
    return program, Plan(tracks, layers, *program.listings, reserve)
