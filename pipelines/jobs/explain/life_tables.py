"""A life table as a sheet: each rate that the policy reads, as published, improved and used."""

from collections.abc import Callable

import numpy as np

from pipelines.jobs.explain.expressions import NOT_AVAILABLE, Binding, Piece, Pieces, sheet_for
from pipelines.jobs.explain.grid import INPUTS, SPELLS, Role
from valuation.engine.trace import as_published, links_of
from valuation.formulas.nodes import Node, in_order


class LifeSheet:
    """`name` is what formulas call it, and `column` is the book's for the policy's table."""

    def __init__(self, pieces: Pieces, number: int, name: str, column: str, factor: Piece | None) -> None:
        self.pieces, self.number, self.name, self.column, self.factor = pieces, number, name, column, factor
        self.sheet, trace = f"Life table {number}", pieces.trace
        self.position = int(trace.column(column))
        """In the basis."""
        self.rates: dict[tuple[int, int, int], float] = {}
        """By issue age, policy year from 0, and the calendar year in which that starts."""
        self._key = pieces.grid.add(self.sheet, "Key", [], role=Role.KEY, kind="text")
        self._used = pieces.grid.add(self.sheet, "Rate used", [], role=Role.VALUE, kind="factor")
        at_maturity = (due.amount + due.weight for state in trace.model.states for due in state.at_maturity)
        self._months = trace.last + any(node.op == "life_rate" for node in in_order(at_maturity))

    @property
    def _is_improved(self) -> bool:
        return bool(self.pieces.trace.basis.tables[self.position].base_years)

    def look_up(self, node: Node, age: Piece, year: Piece, calendar: Callable[[], Piece]) -> Piece:
        """`node` is the engine's look-up, whose arguments say which rows are wanted."""
        trace, sheet = self.pieces.trace, sheet_for(node)
        rates, *keys = (
            trace.evaluate(each, by_month=sheet != INPUTS, by_spell=sheet == SPELLS)
            for each in (node, *node.args[1:4])
        )
        times = (
            trace.spells.t if trace.spells and sheet == SPELLS else np.arange(len(rates)) - (sheet == INPUTS)
        )
        read = ~np.isnan(rates) & (times < self._months)
        if not read.any():
            return NOT_AVAILABLE._replace(node=node)
        keys[2] = keys[2] * self._is_improved
        self.rates |= dict(
            zip(zip(*(key[read].astype(int).tolist() for key in keys), strict=True), rates[read], strict=True)
        )
        parts = [age, year, *([calendar()] if self._is_improved else [])]
        key = '&"/"&'.join(f"({part.value})" if part.binding < Binding.ATOM else part.text for part in parts)
        return Piece(f"INDEX({self._used.at(':')},MATCH({key},{self._key.at(':')},0))", node)

    def fill(self) -> None:
        """Once every look-up is known."""
        if not self.rates:
            return
        grid, keys = self.pieces.grid, sorted(self.rates)
        table, rows = grid.trace.basis.tables[self.position], np.array(keys)
        found = as_published(table, rows)
        link, table_ages, is_select, rates, improvement = zip(*found, strict=True)
        multipliers = [
            grid.given(
                f"multiplier_{self.number}" + f"_from_{age}" * (age > 0),
                f"{self.name}: the multiple of {own.table.name}",
                own.multiplier,
            )
            for age, own in links_of(table)
        ]
        self._key.values = np.array([f"{a}/{y + 1}" + f"/{c}" * self._is_improved for a, y, c in keys])
        grid.add(self.sheet, "Issue age", rows[:, 0], kind="year")
        grid.add(self.sheet, "Policy year", rows[:, 1] + 1, kind="year")
        if self._is_improved:
            grid.add(self.sheet, "Starts in", rows[:, 2], kind="year")
        if table.then:
            grid.add(self.sheet, "Table", [links_of(table)[each][1].table.name for each in link], kind="text")
        grid.add(self.sheet, "Table age", table_ages, kind="year")
        if any(is_select):
            grid.add(self.sheet, "Part", np.where(is_select, "select", "ultimate"), kind="text")
        published = grid.add(self.sheet, "Table rate", rates, kind="factor")
        factors = (
            f"*{grid.add(self.sheet, 'Improvement', improvement, kind='factor')}" if self._is_improved else ""
        )
        factors += f"*{self.factor.text}" if self.factor else ""
        self._used.values = np.array([self.rates[key] for key in keys])
        self._used.formula = lambda row: (
            f"IF({published}=1,1,MIN({published}*{multipliers[link[row]]}{factors},1))"
        )
