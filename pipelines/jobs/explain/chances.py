"""The steps of a month: from the chance of each state at its start, through every move, to that at its end."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pipelines.jobs.explain.expressions import Piece
from pipelines.jobs.explain.grid import INPUTS, MONTHS, SPELLS, Role, Step
from pipelines.jobs.explain.translation import Translator
from valuation.arrays import Floats
from valuation.engine.machine import FIRST_ENTRY, SETTLED, UNMOVED
from valuation.engine.tape import times
from valuation.formulas.nodes import POLICY_MONTH, ZERO, apply, as_node
from valuation.formulas.tables import text_code
from valuation.products.columns import AS_TEXT
from valuation.products.definition import Move
from valuation.products.scope import OPENING

_MOST_TERMS = 60


class Moved(NamedTuple):
    state: str
    move: Move
    chance: Step


class Chances:
    """A state's steps are on `SPELLS` if its clock matters, and otherwise on `MONTHS`."""

    def __init__(self, translator: Translator) -> None:
        self.translator, self.grid, self.trace = translator, translator.grid, translator.trace
        self.definition, self.pieces = translator.definition, translator.pieces
        self._totals: dict[Step, Step] = {}
        self._rates: dict[int, Step] = {}
        self._fits = self.grid.add(INPUTS, "1 while the rows suit the inputs", 1.0, name="rows_fit")
        self.moved: list[Moved] = []
        self.at_start = {
            state: self.grid.add(
                SPELLS if is_clocked else MONTHS, f"Chance: {state}", chances, "", Role.STATE, "factor"
            )
            for state, is_clocked, chances in zip(
                self.definition.states, self.trace.model.clocked, self.trace.chances, strict=True
            )
        }
        self.at_end = dict(self.at_start)
        for chance in self.at_start.values():
            self.by_month(chance)
        for step in sorted({move.step for move in self.definition.moves}):
            self._take(step)
        for state, opening in self._openings().items():
            self.at_start[state].formula = self._carried(opening, self.at_end[state])

    def by_month(self, step: Step) -> Step:
        if step.sheet == SPELLS and self.trace.spells and step not in self._totals:
            totals = np.add.reduceat(step.values, self.trace.spells.starts[:-1])
            self._totals[step] = self.grid.add(
                MONTHS, step.heading, totals, f"SUM({step.at('+')})", step.role, step.kind
            )
        return self._totals.get(step, step)

    def values_on(self, sheet: str, step: Step) -> Floats:
        """A step's value in each row of a sheet that may be finer than its own."""
        if step.sheet != MONTHS:
            return step.values
        spells = self.trace.spells
        return step.values[spells.t if spells and sheet == SPELLS else slice(self.trace.last + 1)]

    def total(self, steps: Sequence[Step]) -> tuple[str, Any]:
        """Of steps on one sheet: a formula, and its values."""
        if len(steps) > _MOST_TERMS:
            text, values = self.total(steps[:_MOST_TERMS])
            part = self.grid.add(steps[0].sheet, "Subtotal", values, text, Role.FLOW, steps[0].kind)
            return self.total([part, *steps[_MOST_TERMS:]])
        return "+".join(map(str, steps)), sum(step.values for step in steps)

    def check_rows(self, amounts: Sequence[Step]) -> None:
        """Make every chance #N/A where changed inputs need other rows: for other months, or for later clocks."""
        translator, trace = self.translator, self.trace
        months = self.pieces.step_of(translator.formula("months", self.definition.months, OPENING), "months")
        test = f"ROUND({months}-{translator.column('duration_months').text},6)={trace.last}"
        check = None
        for step in dict.fromkeys([*self._rates.values(), *amounts]):
            if step.sheet == SPELLS and trace.cap < trace.last - 1:
                check = self._is_settled(step, check)
        test = f"AND({test},MIN({check.at(':')})=1)" if check else test
        self._fits.formula = f"IF({test},1,NA())"

    def _is_settled(self, step: Step, earlier: Step | None) -> Step:
        """1 where a value is the same at the cap as at the later clock of a policy that has not moved."""

        def formula(t: int) -> str:
            first = self.trace.spells.starts.item(t) if self.trace.spells else 0
            unmoved, settled = (f'IFERROR({step.at(first + row)},"")' for row in (UNMOVED, SETTLED))
            return f"{earlier or 1}*({unmoved}={settled})" * (t > self.trace.start + self.trace.cap)

        heading = f"No later clock matters: {step.heading}"
        return self.grid.add(MONTHS, heading, np.ones(self.trace.last), formula, Role.FLOW)

    def _openings(self) -> dict[str, str]:
        definition, translator, fits = self.definition, self.translator, self._fits
        if definition.opening_state is None:
            return {state: f"{int(not index)}*{fits}" for index, state in enumerate(definition.states)}
        named = translator.formula("opening_state", definition.opening_state, OPENING, AS_TEXT)
        opening = self.pieces.step_of(named, "opening_state")
        return {
            state: f"({opening}={self.pieces.text(text_code(state)).text})*{fits}"
            for state in definition.states
        }

    def _carried(self, opening: str, closing: Step) -> Callable[[int], str]:
        spells, cap, start = self.trace.spells, self.trace.cap, self.trace.start
        if closing.sheet == MONTHS or not spells:
            return lambda row: closing.at("<") if row > start else opening * (row == start)

        def formula(row: int) -> str:
            t, slot = spells.t.item(row), spells.slot.item(row)
            if slot == FIRST_ENTRY + t or t <= start:
                return opening * (slot == UNMOVED and t == start)
            first, stop = spells.starts[t - 1 : t + 1].tolist()
            if slot == SETTLED:
                return "+".join(closing.at(first + later) for later in range(1, 2 + (t - 1 > cap)))
            return closing.at(first if slot == UNMOVED else stop - (FIRST_ENTRY + t - slot))

        return formula

    def _rate(self, position: int) -> Step:
        """A move's force, or its chance for those exposed to it. One out of range is missing."""
        if position not in self._rates:
            move = self.definition.moves[position]
            ((key, formula),), title = move.rates.items(), f"Move {position + 1}, {move.name}"
            given = self.translator.formula(f"{title}: {key}", formula)
            rate = self.pieces.step_of(given, f"{title}: {key}", "factor")
            text, node = str(rate), apply("within", given.node, 1e300 if key == "force" else 1)
            if key == "yearly":
                follows = move.effective_cause == "death" or move.follows_fractional_ages
                if follows and self.trace.basis.fractional_ages == "udd":
                    text = f"{rate}/(12-{rate}*MOD({self.translator.month},12))"
                    node /= as_node(12) - node * apply("remainder", POLICY_MONTH, 12)
                else:
                    text, node = f"1-(1-{rate})^(1/12)", apply("monthly", node)
            test = f"{rate}>=0" if key == "force" else f"AND({rate}>=0,{rate}<=1)"
            heading = f"{title}: {'force used' if key == 'force' else 'monthly rate'}"
            self._rates[position] = self.pieces.step_of(
                Piece(f"IF({test},{text},NA())", node), heading, "factor"
            )
        return self._rates[position]

    def _can_happen(self, position: int) -> bool:
        (formula,) = self.definition.moves[position].rates.values()
        return self.translator.scope.node(f"moves[{position + 1}]", formula) is not ZERO

    def _take(self, step: int) -> None:
        first, staying = len(self.moved), {}
        for state, chance in self.at_end.items():
            if positions := list(filter(self._can_happen, self.definition.steps(state).get(step, []))):
                compete = self.definition.moves[positions[0]].force is not None
                staying[state] = (self._compete if compete else self._in_turn)(state, chance, positions)
        for state, chance in self.at_end.items():
            arrivals = [each for each in self.moved[first:] if each.move.to == state]
            if arrivals or state in staying:
                formula, values = staying.get(state, (str(chance), chance.values))
                self.at_end[state] = self._after(
                    f"After step {step}: {state}", chance.sheet, formula, values, arrivals
                )

    def _move(self, state: str, position: int, sheet: str, formula: str, values: Floats) -> Step:
        move = self.definition.moves[position]
        heading = f"Move {position + 1}, {move.name}" + f", from {state}" * (len(self.at_start) > 1)
        self.moved.append(
            Moved(state, move, self.grid.add(sheet, heading, values, formula, Role.MOVE, "factor"))
        )
        self.by_month(self.moved[-1].chance)
        return self.moved[-1].chance

    def _in_turn(self, state: str, chance: Step, positions: list[int]) -> tuple[str, Floats]:
        """Return who stays. A rate may be missing where nobody is exposed to it."""
        left, values, sheet = str(chance), chance.values, chance.sheet
        for count, position in enumerate(positions, 1):
            rate, exposed = self._rate(position), f"({left})" if "-" in left else left
            leaving = times(values, self.values_on(sheet, rate))
            moved = self._move(state, position, sheet, f"IF({left}=0,0,{exposed}*{rate})", leaving)
            left, values = f"{left}-{moved}", values - leaving
            if count % _MOST_TERMS == 0:
                left = str(self.grid.add(sheet, f"Still in {state}", values, left, Role.FLOW, "factor"))
        return left, values

    def _compete(self, state: str, chance: Step, positions: list[int]) -> tuple[str, Floats]:
        sheet, rates = chance.sheet, [self._rate(position) for position in positions]
        forces = [self.values_on(sheet, rate) * np.ones(len(chance.values)) for rate in rates]
        summed = np.sum(forces, axis=0)
        total = self.grid.add(
            sheet, f"Total force: {state}", summed, "+".join(map(str, rates)), kind="factor"
        )
        share = -np.expm1(summed / -12) / np.where(summed == 0, 1, summed)
        for position, rate, force in zip(positions, rates, forces, strict=True):
            formula = f"IF({chance}=0,0,IF({total}=0,0,{chance}*{rate}/{total}*(1-EXP(-{total}/12))))"
            self._move(state, position, sheet, formula, times(chance.values, force * share))
        return f"IF({chance}=0,0,{chance}*EXP(-{total}/12))", times(chance.values, np.exp(summed / -12))

    def _after(self, heading: str, sheet: str, formula: str, values: Floats, arrivals: list[Moved]) -> Step:
        """Those who keep their clock stay in their row, and those who restart it go to the month's last."""
        spells = self.trace.spells if sheet == SPELLS else None
        if keeping := [each.chance for each in arrivals if spells and each.move.keep_clock]:
            text, more = self.total(keeping)
            formula, values = f"{formula}+{text}", values + more
        by_row: str | Callable[[int], str] = formula
        if others := [self.by_month(each.chance) for each in arrivals if each.chance not in keeping]:
            text, more = self.total(others)
            if spells:
                is_new = spells.entry == spells.t
                by_row, more = (
                    lambda row: formula + f"+{text}" * is_new.item(row),
                    np.where(is_new, more[spells.t], 0),
                )
            else:
                by_row = f"{formula}+{text}"
            values = values + more
        return self.grid.add(sheet, heading, values, by_row, Role.FLOW, "factor")
