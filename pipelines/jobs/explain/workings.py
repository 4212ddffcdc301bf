"""A trace as sheets of formulas, from named inputs to the reserve; and as tables for the terminal."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date

import numpy as np

from pipelines.jobs.explain.chances import Chances
from pipelines.jobs.explain.grid import INPUTS, MONTHS, SPELLS, Grid, Role, Step
from pipelines.jobs.explain.keyed_tables import MOST_TABLE_ROWS
from pipelines.jobs.explain.payments import Payments
from pipelines.jobs.explain.translation import Translator
from pipelines.reports.document import Column, Formula, Headline, Kind, Table, table_of
from schemas.errors import InputError
from valuation.engine.trace import Trace

MOST_SPELL_CELLS = 600_000
_MOST_COLUMNS, _PRINTED_AT_ONCE = 16_384, 9
_PRESENT_VALUES = {
    "pv_benefits": (
        "Present value of benefits",
        ("death_benefit", "survival_benefit", "surrender", "other_benefit"),
    ),
    "pv_expenses": ("Present value of expenses", ("expense", "commission")),
    "pv_premiums": ("Present value of premiums", ("premium",)),
}
_NOTES = {
    INPUTS: "The formulas use these by name. #N/A is a missing value: to blank an input, type =NA().",
    MONTHS: "Chances and amounts are for one policy, in the month that starts at the row. Each payment's own column "
    "is its expected cash flow: that allows for count, and is by month of payment. #N/A is a missing value, which "
    "does no harm where there is no chance of needing it.",
    SPELLS: "For the states whose clock matters: a row for each month, and each month in which the clock last "
    "restarted. A month's last row takes those who move in it. The sheet Months has the totals.",
}


class Workings:
    """`texts` are the policy's own. With a `flat_rate`, the discount factors are formulas too."""

    def __init__(
        self, trace: Trace, valuation_date: date, flat_rate: float | None = None, texts: Iterable[str] = ()
    ) -> None:
        self.trace, self.grid = trace, Grid(trace, texts)
        grid, self.translator = self.grid, Translator(self.grid, valuation_date, flat_rate)
        chances = Chances(self.translator)
        payments = Payments(chances)
        chances.check_rows(payments.amounts)
        self.translator.finish()
        self.flows = payments.flows
        self._payments = {name: chances.definition.payments[name] for name in self.flows}
        self._value = self._add_up("Net outgo", "Present value", self._names(ceded=False), 1)
        running = grid.add(MONTHS, "Running total", np.cumsum(self._value.values), "", Role.VALUE, "money")
        running.formula = f"{running.at('<')}+{self._value}"
        ceded = self._names(ceded=True)
        self._asset = self._add_up("Ceded", "Present value ceded", ceded, -1) if ceded else None
        grid.stop_before_the_end(payments.at_maturity)
        grid.lay_out()
        self._spell_cells = grid.size(SPELLS) * len(grid.on(SPELLS))

    def _names(self, *, ceded: bool) -> list[str]:
        return [name for name, payment in self._payments.items() if (payment.treaty is not None) == ceded]

    def _add_up(self, heading: str, discounted: str, names: list[str], sign: int) -> Step:
        """Add a column for the net outgo of some payments, times `sign`, and one for its value. Return the second."""
        signs = {name: -sign if self._payments[name].kind == "premium" else sign for name in names}
        discount = self.translator.discount
        outgo = sum((signs[name] * self.flows[name].values for name in names), 0 * self.trace.discount)
        net = "".join(f"{'-' if signs[name] < 0 else '+'}{self.flows[name]}" for name in names)
        total = self.grid.add(MONTHS, heading, outgo, net.removeprefix("+"), Role.PAYMENT, "money")
        return self.grid.add(
            MONTHS, discounted, outgo * self.trace.discount, f"{total}*{discount}", Role.VALUE, "money"
        )

    def _present_value(self, name: str) -> Formula:
        flow, discount = self.flows[name], self.translator.discount
        text = self.grid.resolved(f"SUMPRODUCT({flow.at(':')},{discount.at(':')})")
        return Formula(text, float(flow.values @ discount.values))

    def headlines(self) -> list[Headline]:
        values, headlines = self.trace.values, []
        for key, (label, kinds) in _PRESENT_VALUES.items():
            parts = [
                self._present_value(name).text
                for name in self._names(ceded=False)
                if self._payments[name].kind in kinds
            ]
            headlines.append(Headline(label, Formula("+".join(parts) or "0", values[key])))
        if self._asset:
            asset = Formula(self.grid.resolved(f"SUM({self._asset.at(':')})"), values["reinsurance_asset"])
            headlines.append(Headline("Reinsurance asset", asset, note="The reserve is gross of it."))
        total, reserve = self.grid.resolved(f"SUM({self._value.at(':')})"), values["reserve"]
        return [
            *headlines,
            Headline("Reserve", Formula(total, reserve), note="By this workbook's formulas."),
            Headline("Reserve as valued", reserve, note="Makeham's own figure, as a constant."),
            Headline("Difference", Formula(f"ROUND({total}-({reserve:.17G}),2)", 0.0)),
        ]

    def shortfalls(self) -> Iterator[str]:
        """Where the workbook has Makeham's figures in place of formulas."""
        if self._spell_cells > MOST_SPELL_CELLS:
            yield (
                f"Following every month of entry to a state would take {self._spell_cells:,} cells, and this workbook "
                f"allows {MOST_SPELL_CELLS:,}. So there is no sheet {SPELLS}. The columns of {MONTHS} that would add "
                'it up are marked "(constant)", and hold Makeham\'s figures. They do not follow a changed input, so '
                "the reserve will then be wrong."
            )
        for sheet in (sheet for sheet in self.translator.keyed.values() if not sheet.fits):
            yield (
                f"The table {sheet.name} has {sheet.rows:,} rows, and this workbook allows {MOST_TABLE_ROWS:,}. So it "
                "has no sheet. What is looked up in it is held as constants, which do not follow a changed key."
            )

    def _by_payment(self) -> Table:
        rows = [
            (
                name,
                payment.kind.replace("_", " ") + ", ceded" * (payment.treaty is not None),
                self._present_value(name),
            )
            for name, payment in self._payments.items()
        ]
        return table_of("Present values", {"Payment": "text", "Kind": "text", "Present value": "money"}, rows)

    def sheets(self) -> list[Table]:
        grid, notes, has_spells = self.grid, dict(_NOTES), 0 < self._spell_cells <= MOST_SPELL_CELLS
        if self.trace.cap < self.trace.last:
            notes[SPELLS] += (
                f' With these inputs nothing changes once the clock reaches {self.trace.cap}, so "earlier" takes '
                "all later clocks. A change that makes a later one matter needs a new workbook."
            )
        if not has_spells:
            del notes[SPELLS]
        for life in (life for life in self.translator.lives.values() if life.rates):
            notes[life.sheet] = f"{life.name}: the yearly rates that this policy reads. Any other is #N/A."
        notes |= {keyed.sheet: keyed.note for keyed in self.translator.keyed.values() if keyed.fits}

        def column(step: Step, size: int) -> Column:
            read = grid.read_by(step.formula_in(len(step.values) - 1)) if step.sheet == MONTHS else []
            is_live = has_spells or all(each.sheet != SPELLS for each in read)
            cells = grid.cells(step, is_live=is_live)
            return Column(
                step.heading + " (constant)" * (not is_live), cells + [None] * (size - len(cells)), step.kind
            )

        headings: dict[str, Kind] = {"Name": "code", "Meaning": "text", "Value": "general"}
        inputs = [(step.name, step.heading, *grid.cells(step)) for step in grid.on(INPUTS)]
        tables = [self._by_payment(), table_of(INPUTS, headings, inputs, note=notes.pop(INPUTS), names=True)]
        for sheet, note in notes.items():
            if len(steps := grid.on(sheet)) > _MOST_COLUMNS:
                raise InputError(
                    f"The workings need {len(steps):,} columns, more than a sheet has. Leave out --out."
                )
            size = grid.size(sheet)
            tables.append(Table(sheet, [column(step, size) for step in steps], note))
        return tables

    def printed(self) -> Iterator[Table]:
        """Every formula's value, and each state, move and payment that the policy has a chance of."""
        grid = self.grid
        fixed = [
            (step.name, *grid.shown(step, [0]).values) for step in grid.on(INPUTS, (Role.GIVEN, Role.FORMULA))
        ]
        yield table_of("Inputs, and formulas that do not change", {"Name": "text", "Value": "general"}, fixed)
        for life in (life for life in self.translator.lives.values() if life.rates):
            columns = [grid.shown(step, range(len(life.rates))) for step in grid.on(life.sheet)[1:]]
            yield Table(f"Yearly rates of {life.name}", columns)
        yield from self._formulas()
        yield self._by_payment()
        rows = range(len(self.trace.discount))
        figures = grid.on(MONTHS, (Role.STATE, Role.MOVE, Role.PAYMENT))
        steps = [
            *grid.on(MONTHS)[:2],
            *(step for step in figures if step.values.any()),
            *grid.on(MONTHS, [Role.VALUE]),
        ]
        note = "Chances are for one policy, in the month that starts at the row. Expected cash flows allow for count."
        yield Table("Month by month", [grid.shown(step, rows) for step in steps], note)

    def _formulas(self) -> Iterator[Table]:
        grid, months, spells = self.grid, range(self.trace.last + 1), self.trace.spells
        note = "A month is left out where none of these has changed."
        idle = f" Nothing is paid before the cover starts, in month {self.trace.start}." * bool(
            self.trace.start
        )
        groups = [
            (
                "Formulas by month",
                note + idle,
                [grid.shown(step, months) for step in grid.on(MONTHS, [Role.FORMULA])],
            )
        ]
        if spells and (timed := grid.on(SPELLS, [Role.FORMULA])):
            moves = self.trace.last > 0 and not self.trace.model.clocked[self.trace.opening_state]
            whose = "makes no move"
            if moves:
                whose = (
                    f"moves in month 0 and no more, up to a clock of {min(self.trace.cap, self.trace.last)}"
                )
            columns = [grid.shown(step, (spells.starts[:-1] + moves).tolist()) for step in timed]
            groups.append(("Formulas that read the clock", f"For a policy that {whose}. {note}", columns))
        for title, said, columns in groups:
            for first in range(0, len(columns), _PRINTED_AT_ONCE):
                part = columns[first : first + _PRINTED_AT_ONCE]
                rows = list(zip(*(each.values for each in part), strict=True))
                kept = [t for t in months if (not t or rows[t] != rows[t - 1]) and set(rows[t]) != {None}]
                shown = [replace(each, values=[each.values[t] for t in kept]) for each in part]
                if kept:
                    yield Table(title, [Column("Month", kept, "year"), *shown], said)
