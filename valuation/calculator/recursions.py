"""One policy's values month by month, read from the engine's chain. Months count from issue."""

from functools import cached_property

import numpy as np

from valuation.arrays import Floats
from valuation.engine.chain import BY_DEATH, Chain, fill_reserves
from valuation.interest import InterestModel


class Recursion:
    """Values are by state and month, at that month, just before the payments due then."""

    def __init__(self, chain: Chain, model: InterestModel) -> None:
        self._chain = chain
        months, states = chain.moves.shape[:2]
        self._discount = np.array(model.expected_discount(np.arange(months + 1) / 12))
        self.backward: Floats = np.zeros(chain.due.shape)
        fill_reserves(chain, months, states, self._discount, -np.inf, self.backward)

    @cached_property
    def _exit_values(self) -> Floats:
        """At issue, by month and way out."""
        chain = self._chain
        return chain.at_once * self._discount[:-1, None] + chain.later * self._discount[chain.paid_in]

    @cached_property
    def _forward(self) -> tuple[Floats, Floats]:
        """The chance of each state by month, and the value at issue of the net income before each month."""
        chain = self._chain
        chances = np.zeros(chain.due.shape)
        chances[0, 0] = 1
        for month, moves in enumerate(chain.moves):
            chances[:, month + 1] = chances[:, month] @ moves
        outgo = chain.due[:, :-1] * self._discount[:-1] + np.einsum(
            "msw,mw->sm", chain.exits, self._exit_values
        )
        return chances, np.append(0, -np.cumsum((chances[:, :-1] * outgo).sum(axis=0)))

    def retrospective(self, state: int, month: int) -> float:
        """Past income less outgo, with interest, shared among the policies in `state`.

        Policies in other states, such as with one of two lives dead, first take their own values.
        """
        chances, income = self._forward
        if chances[state, month] < 1e-8:
            raise ValueError(
                f"Only {chances[state, month]:.2g} of the policies are in this state at {month / 12:g} years: "
                "a retrospective value needs 1e-8. Use the prospective one."
            )
        others = np.delete(chances[:, month] * self.backward[:, month], state).sum()
        return float((income[month] / self._discount[month] - others) / chances[state, month])

    def death_strain(self, year: int) -> tuple[float, float]:
        """The chance of a death in this policy year, from 1, and what one costs beyond a survivor's value.

        The cost is at the year's end, for a policy that starts the year with every life alive.
        """
        chain, months = self._chain, slice(12 * year - 12, 12 * year)
        held = (self.backward * self._discount)[:, 1:][:, months]
        exits, moves = chain.exits[months, 0, BY_DEATH], chain.moves[months, 0, 1:].T
        strain = exits * (self._exit_values[months, BY_DEATH] - held[0]) + (moves * (held[1:] - held[0])).sum(
            0
        )
        dying = np.minimum(exits + moves.sum(axis=0), 1)
        chance = 1 - np.prod(1 - dying)
        if chance == 0:
            raise ValueError(f"Nobody dies in policy year {year}, so it has no death strain.")
        # Where death is certain, nothing is held for a survivor, whatever would be due from one.
        cost = strain.sum() + (held[0, -1] if chance == 1 else 0)
        return float(chance), float(cost / self._discount[12 * year] / chance)
