"""A definition's formulas as a spreadsheet's. Each name gets its steps when it is first read."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date

import numpy as np

from pipelines.jobs.explain.expressions import NOT_AVAILABLE, Binding, Piece, Pieces, number
from pipelines.jobs.explain.grid import MONTHS, SPELLS, Grid, Role, Step
from pipelines.jobs.explain.keyed_tables import KeyedSheet
from pipelines.jobs.explain.life_tables import LifeSheet
from pipelines.jobs.value.flows import month_ends
from valuation.engine.machine import SETTLED, UNMOVED
from valuation.engine.trace import CLOSING_CLOCK
from valuation.formulas.nodes import DURATION, POLICY_MONTH, PROJECTION_MONTH, Node, apply, column
from valuation.formulas.syntax import Formula, Term, parse
from valuation.formulas.tables import KeyedTable, LifeTable, text_code
from valuation.products.columns import AS_EITHER, AS_NUMBER, AS_TEXT, heading_of
from valuation.products.scope import NAMES, NOW, OPENING, Moment, Scope

CLOSING = Moment(CLOSING_CLOCK)
"""For a payment at the month's end: only the clock has gone on."""

_WHEN = {OPENING: " at the valuation date", CLOSING: " at the month's end"}
_COMPARISONS = {"<": "<", "<=": "<=", ">": ">", ">=": ">=", "==": "=", "!=": "<>"}
_ARITHMETIC = {"+": Binding.SUM, "-": Binding.SUM, "*": Binding.PRODUCT, "/": Binding.PRODUCT}
_FUNCTIONS = {"abs": "ABS", "exp": "EXP", "log": "LN", "floor": "INT"}


class Translator:
    """With a `flat_rate`, the discount factors are formulas too."""

    def __init__(self, grid: Grid, valuation_date: date, flat_rate: float | None) -> None:
        self.grid, self.trace, self.pieces = grid, grid.trace, Pieces(grid)
        self.definition = self.trace.model.definition
        self.scope = Scope(self.definition, self.trace.basis.calendar)
        self.keyed: dict[str, KeyedSheet] = {}
        self.lives: dict[str, LifeSheet] = {}
        self._known: dict[tuple[str, object], Piece] = {}
        self._waiting: list[Callable[[], None]] = []
        grid.learn([*self.definition.states, *self.trace.model.scope.spellings.values()])

        times, duration = np.arange(len(self.trace.discount)), self.column("duration_months")
        self.t = grid.add(MONTHS, "Month", times, "", Role.KEY, "year")
        grid.add(MONTHS, "Date", month_ends(valuation_date, len(times)), "", Role.KEY, "date")
        self.month = grid.add(
            MONTHS,
            "Months since issue",
            self.trace.duration + times,
            f"{duration.text}+{self.t}",
            Role.KEY,
            "year",
        )
        flat = ""
        if flat_rate is not None:
            flat = f"(1+{grid.given('interest_rate', 'Yearly and effective', flat_rate)})^(-{self.t}/12)"
        self.discount = grid.add(MONTHS, "Discount factor", self.trace.discount, flat, Role.VALUE, "factor")
        if spells := self.trace.spells:
            grid.add(SPELLS, "Month", spells.t, "", Role.KEY, "year")
            entries = spells.entry.astype(object)
            entries[spells.slot == UNMOVED], entries[spells.slot == SETTLED] = "no move", "earlier"
            grid.add(SPELLS, "Month of the move", entries, "", Role.KEY, "year")
            self._name(Term("name", 0, value="months_in_state"), NOW, AS_NUMBER)

    def finish(self) -> None:
        while self._waiting:
            self._waiting.pop()()
        for sheet in self.lives.values():
            sheet.fill()

    def formula(
        self, heading: str, formula: Formula, moment: Moment = NOW, reading: str = AS_NUMBER
    ) -> Piece:
        """That of a key. A plain number is an input."""
        if (term := parse(formula)).kind != "number":
            return self._piece(term, moment, reading, heading)
        node = self.scope.part(term, moment, reading)
        return self._once(heading, node, lambda: self.grid.given(heading, heading, term.value))

    def column(self, name: str) -> Piece:
        """One of the book's. Its readings as a number and as text share a cell, where they agree."""
        heading, value = heading_of(name) or name, self.trace.column(name)
        if (key := (heading, repr(value))) not in self._known:
            step = self.grid.given(heading, "A column of the policy, or its default", value)
            self._known[key] = Piece(str(step), column(name))
        return self._known[key]._replace(node=column(name))

    def _once(self, name: str, node: Node, make: Callable[[], Step]) -> Piece:
        if (name, node) not in self._known:
            self._known[name, node] = Piece(str(make()), node)
        return self._known[name, node]

    def _piece(self, term: Term, moment: Moment, reading: str, heading: str) -> Piece:
        """`heading` is that of the formula which the term is part of."""
        if term.kind in ("number", "text"):
            return number(term.value) if term.kind == "number" else self.pieces.text(text_code(term.value))
        if term.kind == "name":
            return self._name(term, moment, reading)
        node, kind = self.scope.part(term, moment, reading), term.value if term.kind == "call" else term.kind
        if kind in ("previous", "on_entry"):
            return self._recall(term, node, moment, reading, heading)
        if kind == "growth_to_anniversary":
            return self._piece(term.args[0], moment, AS_NUMBER, heading)
        if kind == "if":
            test = self._piece(term.args[0], moment, AS_NUMBER, heading)
            # The engine drops a branch that no policy can take, with the columns and clock that it reads.
            dropped = test.node.op == "constant" and (2 if test.node.detail else 1)
            then, otherwise = (
                NOT_AVAILABLE if n == dropped else self._piece(term.args[n], moment, reading, heading)
                for n in (1, 2)
            )
            return self.pieces.short(Piece(f"IF({test.text},{then.value},{otherwise.value})", node), heading)
        args = [
            self._piece(arg, moment, wanted, heading)
            for arg, wanted in zip(term.args, self._readings(term), strict=True)
        ]
        is_table = term.kind == "call" and kind not in (*_FUNCTIONS, "ceil", "blank", "min", "max")
        found = (
            self._look_up(term, node, args, moment)
            if is_table
            else self._operation(kind, node, args, heading)
        )
        return self.pieces.short(found._replace(node=node), heading)

    def _readings(self, term: Term) -> list[str]:
        if term.kind in ("==", "!=", "in"):
            return [self.scope.compared_as(term)] * len(term.args)
        if term.value == "blank":
            return [AS_EITHER]
        is_function = term.value in (None, *_FUNCTIONS, "ceil", "min", "max")
        if not is_function and isinstance(
            table := self.definition.tables[term.value.partition(".")[0]], KeyedTable
        ):
            return [AS_TEXT if has_text else AS_NUMBER for has_text in table.has_text]
        return [AS_NUMBER] * len(term.args)

    def _operation(self, kind: str, node: Node, args: list[Piece], heading: str) -> Piece:
        first, last = args[0], args[-1]
        if binding := _ARITHMETIC.get(kind):
            return Piece(f"{first.within(binding)}{kind}{last.within(Binding(binding + 1))}", node, binding)
        if kind in _COMPARISONS:
            return Piece(f"{first.value}{_COMPARISONS[kind]}{last.value}", node, Binding.TEST)
        if kind in _FUNCTIONS:
            return Piece(f"{_FUNCTIONS[kind]}({first.value})", node)
        match kind:
            case "in":
                first = self.pieces.held(first, f"Part of {heading}")
                tests = [
                    self._operation("==", apply("equal", first.node, each.node), [first, each], heading)
                    for each in args[1:]
                ]
                return self.pieces.joined("or", [self.pieces.short(each, heading) for each in tests], heading)
            case "**":
                return self.power(first, last)
            case "//":
                return Piece(f"INT({first.within(Binding.PRODUCT)}/{last.within(Binding.POWER)})", node)
            case "%":
                return Piece(f"MOD({first.value},{last.value})", node)
            case "negate":
                return Piece(f"-{first.within()}", node, Binding.SUM)
            case "ceil":
                return Piece(f"-INT(-{first.within()})", node, Binding.SUM)
            case "not" | "blank":
                return Piece(f"{'NOT' if kind == 'not' else 'ISERROR'}({first.text})", node, Binding.TEST)
        return self.pieces.joined(kind, args, heading)

    def power(self, base: Piece, exponent: Piece) -> Piece:
        """A spreadsheet's minus sign binds more tightly than its ^, and Excel has no 0^0."""
        node, text = apply("power", base.node, exponent.node), f"{base.within()}^{exponent.within()}"
        if self.trace.evaluate(apply("or", base.node, exponent.node)).all():
            return Piece(text, node, Binding.POWER)
        return Piece(f"IF(OR({base.text},{exponent.text}),{text},1)", node)

    def _name(self, term: Term, moment: Moment, reading: str) -> Piece:
        name, node = term.value, self.scope.part(term, moment, reading)
        if (name, node) in self._known:
            return self._known[name, node]
        heading = name + (_WHEN[moment] if node is not self.scope.part(term, NOW, reading) else "")
        if name in self.definition.formulas:
            own = parse(self.definition.formulas[name])
            if own.kind in ("number", "text"):
                return self._once(
                    name, node, lambda: self.grid.given(name, "A constant of the product", node.detail)
                )
            piece = self._piece(own, moment, reading, heading)
        elif name not in NAMES:
            return self.column(node.detail)
        elif name in ("t", "month"):
            return self._time(name, moment)
        elif name == "months_in_state":
            return (
                self.opening_clock()
                if moment.is_opening
                else self._once(name, node, lambda: self._clock(heading, node))
            )
        elif name.startswith("months_for_life"):
            meaning = "Months from issue to the end of the life's table"
            return self._once(
                name, node, lambda: self.grid.given(name, meaning, self.trace.evaluate(node)[0])
            )
        else:
            piece = Piece(self._built_in(name, node, moment), node)
        return self._once(name, node, lambda: self.pieces.step(heading, node, piece.value, Role.FORMULA))

    def _time(self, name: str, moment: Moment) -> Piece:
        if not moment.is_opening:
            return (
                Piece(str(self.month), POLICY_MONTH)
                if name == "month"
                else Piece(str(self.t), PROJECTION_MONTH)
            )
        if name == "month":
            return number(0) if self.trace.start else self.column(DURATION.detail)
        return number(self.trace.start)

    def _standard(self, name: str, moment: Moment) -> Piece:
        """One of `NAMES`, even where the product has a formula of that name."""
        if name not in self.definition.formulas:
            return self._name(Term("name", 0, value=name), moment, AS_NUMBER)
        bare = Scope(replace(self.definition, formulas={}), self.scope.calendar)
        node = bare.part(Term("name", 0, value=name), moment, AS_NUMBER)
        return Piece(f"({self._built_in(name, node, moment)})", node)

    def _built_in(self, name: str, node: Node, moment: Moment) -> str:
        t, month = (self._time(each, moment) for each in ("t", "month"))
        match name:
            case "policy_year":
                return f"INT({month.text}/12)+1"
            case "age":
                return f"{self.column('issue_age').text}+INT({month.text}/12)"
            case "calendar_year":
                year, months = divmod(self.scope.calendar.first_month, 12)
                return f"{year}+INT(({months}+{t.text})/12)"
            case "interest_rate" if moment.is_opening and len(self.trace.discount) > self.trace.start + 1:
                return f"({self.discount.at(self.trace.start)}/{self.discount.at(self.trace.start + 1)})^12-1"
            case "interest_rate":
                return f"({self.discount}/{self.discount.at('>')})^12-1"
            case "fund_return":
                return f"(1+{self._growth(t, moment).within(Binding.PRODUCT)})^(1/12)-1"
        life = name.removeprefix("mortality")
        keys = [self.column(f"issue_age{life}"), self._standard("policy_year", moment)]
        return self._life_rate(
            name, f"table{life}", node, keys, moment, self.column(f"mortality_factor{life}")
        ).text

    def _growth(self, t: Piece, moment: Moment) -> Piece:
        growth = self.definition.fund_growth
        if growth is None:
            return self._standard("interest_rate", moment)
        if isinstance(growth, str | int | float):
            return self.formula("fund_growth", growth, moment)
        years = Piece(f"INT({t.text}/12)", apply("quotient", t.node, 12))
        return self._keyed("of fund_growth", self.scope.growth_table).look_up("value", [years])

    def opening_clock(self) -> Piece:
        key = "opening_months_in_state"
        return self.pieces.held(self.formula(key, self.definition.opening_months_in_state or 0, OPENING), key)

    def _by_spell(self, formula: Callable[[int, int], str]) -> Callable[[int], str]:
        """From a formula by slot and month of entry."""
        spells = self.trace.spells
        assert spells is not None
        slots, entries = spells.slot.tolist(), spells.entry.tolist()
        return lambda row: formula(slots[row], entries[row])

    def _clock(self, heading: str, node: Node) -> Step:
        unmoved = f"{self.opening_clock().text}+{self.t}" + "+1" * (node is CLOSING_CLOCK)
        if start := self.trace.start:
            unmoved = f"{unmoved}-{start}" if node is CLOSING_CLOCK else f"MAX({unmoved}-{start},0)"
        return self.pieces.step(
            heading, node, self._by_spell(lambda slot, _: unmoved * (slot == UNMOVED)), Role.KEY
        )

    def _recall(self, term: Term, node: Node, moment: Moment, reading: str, heading: str) -> Piece:
        opening = self._piece(term.args[1], OPENING, reading, heading)
        if moment.is_opening:
            return opening

        def make() -> Step:
            step = self.pieces.step(f"{term.value}({term.args[0].value})", node, "", Role.FORMULA)

            def link() -> None:
                kept = self.pieces.step_of(self._name(term.args[0], NOW, reading), step.heading)
                if term.value == "previous":
                    start = self.trace.start
                    step.formula = lambda row: kept.at("<") if row > start else opening.value * (row == start)
                else:
                    step.formula = self._by_spell(
                        lambda slot, entry: opening.value if entry < 0 else kept.at(entry)
                    )

            self._waiting.append(link)  # an account may read itself
            return step

        return self._once(f"{term.value} {opening.text}", node, make)

    def _keyed(self, name: str, table: KeyedTable) -> KeyedSheet:
        if name not in self.keyed:
            self.keyed[name] = KeyedSheet(self.pieces, f"Table {len(self.keyed) + 1}", name, table)
        return self.keyed[name]

    def _look_up(self, term: Term, node: Node, keys: list[Piece], moment: Moment) -> Piece:
        name = term.value.partition(".")[0]
        table = self.definition.tables[name]
        if isinstance(table, LifeTable):
            return self._life_rate(name, table.column, node, keys, moment)
        return self._keyed(name, table).look_up(self.scope.column_of(term), keys)

    def _life_rate(
        self,
        name: str,
        table: str,
        node: Node,
        keys: list[Piece],
        moment: Moment,
        factor: Piece | None = None,
    ) -> Piece:
        def calendar_year() -> Piece:
            issued, meaning = column("issue_month"), "The calendar year of issue"
            year = self._once(
                meaning,
                issued,
                lambda: self.grid.given("issue_year", meaning, self.trace.column(issued.detail) // 12),
            )
            return Piece(f"{year.text}+INT({self._time('month', moment).text}/12)", node.args[3], Binding.SUM)

        if not self.trace.column(table) >= 0:
            return NOT_AVAILABLE._replace(node=node)
        if table not in self.lives:
            self.lives[table] = LifeSheet(self.pieces, len(self.lives) + 1, name, table, factor)
        return self.lives[table].look_up(node, keys[0], keys[1], calendar_year)
