"""One policy's values month by month, read from the engine's tape. Months count from issue."""

from collections.abc import Sequence

import numpy as np

from valuation.arrays import Floats
from valuation.engine.model import Model
from valuation.engine.recorder import Recorder
from valuation.engine.routes import ENDED, Output
from valuation.engine.tape import EDGE_NODE, EDGE_TO, EDGE_WAY, SPAN_BLOCK, WAY_ROUTE, WAY_SPAN, Tape, times
from valuation.movement.causes import causes_of


def settled_channel(model: Model) -> dict[str, Sequence[Output]]:
    return {"settled": model.settled}


class Recursion:
    """For one lane of a tape of a built-in product, which has a node for each month and state.

    Values are by state and month, at that month, just before the payments due then.
    """

    def __init__(self, recorder: Recorder, tape: Tape, block: int, lane: int) -> None:
        chains, states = tape.chains, len(recorder.model.states)
        nodes = np.flatnonzero(chains.spans[:, SPAN_BLOCK] == block)
        self._discount = discount = recorder.discount[: len(nodes) // states]

        def grid(values: Floats) -> Floats:
            return values[nodes, lane].reshape(-1, states).T

        self._held, self._chances = grid(chains.reserves), grid(chains.chances)
        self.backward: Floats = self._held / discount
        self.settled: Floats = grid(tape.channels["settled"])
        edges = chains.edges[np.isin(chains.edges[:, EDGE_NODE], nodes)]
        ways = edges[:, EDGE_WAY]
        self._month, self._state = np.divmod(edges[:, EDGE_NODE] - nodes[0], states)
        self._chance, self._value = chains.way_chances[ways, lane], chains.way_values[ways, lane]
        self._later = np.where(edges[:, EDGE_TO] == ENDED, 0.0, chains.reserves[edges[:, EDGE_TO], lane])
        self._is_death = causes_of(recorder.model).has_death[self._state, chains.ways[ways, WAY_ROUTE]]
        moved = times(
            times(chains.span_chances[chains.ways[ways, WAY_SPAN], lane], self._chance), self._value
        )
        outgo = times(self._chances, grid(chains.dues)).sum(axis=0) * discount + np.bincount(
            self._month, moved
        )
        self._income = np.append(0, -np.cumsum(outgo))
        """The value at issue of the net income before each month."""

    def retrospective(self, state: int, month: int) -> float:
        """Past income less outgo, with interest, shared among the policies in `state`.

        Policies in other states, such as with one of two lives dead, first take their own values.
        """
        chances = self._chances[:, month]
        if chances[state] < 1e-8:
            raise ValueError(
                f"Only {chances[state]:.2g} of the policies are in this state at {month / 12:g} years: "
                "a retrospective value needs 1e-8. Use the prospective one."
            )
        others = np.delete(times(chances, self.backward[:, month]), state).sum()
        return float((self._income[month] / self._discount[month] - others) / chances[state])

    def death_strain(self, year: int) -> tuple[float, float]:
        """The chance of a death in this policy year, from 1, and what one costs beyond a survivor's value.

        The cost is at the year's end, for a policy that starts the year with every life alive.
        """
        deaths = self._is_death & (self._state == 0) & (self._month // 12 == year - 1)
        month, chances = self._month[deaths], self._chance[deaths]
        strain = times(chances, self._value[deaths] + self._later[deaths] - self._held[0, month + 1])
        chance = 1 - np.prod(1 - np.minimum(np.bincount(month, chances), 1))
        if chance == 0:
            raise ValueError(f"Nobody dies in policy year {year}, so it has no death strain.")
        # Where death is certain, nothing is held for a survivor, whatever would be due from one.
        cost = strain.sum() + (self._held[0, 12 * year] if chance == 1 else 0)
        return float(chance), float(cost / self._discount[12 * year] / chance)
