"""What kind of experience each of a product's routes and states is."""

from typing import NamedTuple

import numpy as np

from valuation.arrays import Flags, Integers
from valuation.engine.model import Model
from valuation.engine.program import kept_with_model
from valuation.engine.routes import ENDED, Route, State

DEATH, LAPSE, MATURITY, OTHER, CAUSES = range(5)
NO_CAUSE = -1
_CODES = {"death": DEATH, "lapse": LAPSE}


class Causes(NamedTuple):
    in_force: Flags  # (state,)
    ends: Integers  # (state, route): the cause of leaving the books, or NO_CAUSE
    has_death: Flags  # (state, route): a death that ends the policy, or that it outlives
    reached: Integers  # (state, route): the state, or as many as there are states if it is off the books
    between: Integers  # (state, later state): the cause of the change; NO_CAUSE where it cannot happen
    after_death: Integers  # (state, life − 1): as `reached`; NO_CAUSE where that life cannot die in the state


@kept_with_model
def causes_of(model: Model) -> Causes:
    definition, states = model.definition, model.states
    in_force = np.array([state.in_force for state in states])
    ends = np.full((len(states), max(len(state.routes) for state in states)), NO_CAUSE)
    has_death, reached = np.zeros(ends.shape, dtype=bool), np.full(ends.shape, len(states))
    between, after_death = np.full((len(states),) * 2, NO_CAUSE), np.full((len(states), 2), NO_CAUSE)

    def on_the_books(name: str | None) -> int:
        return (
            len(states) if name is None or name in definition.not_in_force else definition.states.index(name)
        )

    def causes(state: State, route: Route) -> tuple[int, bool]:
        moves = [definition.moves[position] for _, position in route.moves] if state.in_force else []
        if route.to != ENDED and states[route.to].in_force:
            return NO_CAUSE, any(move.effective_cause == "death" for move in moves)
        cause = next(
            (_CODES.get(m.effective_cause, OTHER) for m in moves if on_the_books(m.to) == len(states)),
            NO_CAUSE,
        )
        return cause, cause == DEATH

    for index, state in enumerate(states):
        for number, route in enumerate(state.routes):
            ends[index, number], has_death[index, number] = causes(state, route)
            reached[index, number] = on_the_books(None if route.to == ENDED else states[route.to].name)
        between[index, index] = OTHER
        for name, cause in definition.causes_from(state.name).items():
            if name not in definition.not_in_force:
                between[index, definition.states.index(name)] = _CODES.get(cause, OTHER)
        for move in reversed(definition.moves):
            if move.effective_cause == "death" and move.is_from(state.name):
                after_death[index, move.life - 1] = on_the_books(move.to)
    return Causes(in_force, ends, has_death, reached, between, after_death)
