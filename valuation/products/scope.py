"""What the names in a definition's formulas mean: from parsed terms to nodes."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from valuation.formulas import market, nodes
from valuation.formulas.nodes import ONE, Node, apply, as_node, choose, column
from valuation.formulas.operations import operation
from valuation.formulas.rows import OF_DATES
from valuation.formulas.syntax import (
    DEEPEST_NESTING,
    Formula,
    FormulaError,
    Site,
    Term,
    likely,
    parse,
    pointed,
)
from valuation.formulas.tables import KeyedTable, LifeTable, text_code
from valuation.products.columns import AS_EITHER, AS_NUMBER, AS_TEXT, DATES, NUMBER_DEFAULTS
from valuation.products.definition import Definition

NAMES = (
    *("t", "month", "policy_year", "age", "calendar_year", "months_in_state", "mortality", "mortality_2"),
    *("interest_rate", "fund_return", "months_for_life", "months_for_life_2"),
)
FUNCTIONS = {
    **dict.fromkeys(("abs", "exp", "log", "floor", "ceil", "blank"), 1),
    **{"previous": 2, "on_entry": 2, "growth_to_anniversary": 1},
}
_ANY_NUMBER_OF = ("min", "max")
_MOST_MEANINGS = 200_000


class DefinitionError(ValueError):
    """A mistake in a definition. The message starts with its key."""


@dataclass(frozen=True)
class Calendar:
    """Where time 0 of a projection stands."""

    first_month: int = 0
    """12 × year + month − 1, of the month that starts then."""
    elapsed: int = 0
    """Months since the basis's own valuation date, from which `t` counts."""
    from_issue: bool = False
    """`t` and interest start at each policy's issue instead."""
    on_paths: bool = False
    """`fund_return` and `interest_rate` are those of a market path."""


class Moment(NamedTuple):
    """When a formula is worked out."""

    clock: Node = nodes.MONTHS_IN_STATE
    has_moved: bool = False
    """The clock restarted in this very month."""
    is_opening: bool = False
    """As at the projection's start, so that the result reads only the policy and the first month's interest."""
    table_factor: Node = ONE
    """On the rates of life tables, before they are capped."""
    sees: Literal["nothing", "month", "anniversary"] = "month"
    """How much of a market path. Only what is paid at the next anniversary may depend on the path up to then."""


NOW, OPENING = Moment(), Moment(is_opening=True)


class LookUp(NamedTuple):
    table: str
    keys: dict[str, Node]
    is_life_table: bool = False


class Scope:
    """A reading says how a column is to be read where it stands: AS_NUMBER, AS_TEXT or AS_EITHER."""

    def __init__(self, definition: Definition, calendar: Calendar, economy: "Scope | None" = None) -> None:
        """`economy` has the fund's growth and the `economic` formulas, if they are another basis's."""
        self.definition, self.calendar, self._economy = definition, calendar, economy
        self.memory: dict[Node, Node] = {}
        """For each input that `previous` or `on_entry` reads, the node that fills it. See `remember`."""
        self.openings: dict[Node, tuple[str, Node]] = {}
        """For each result of `previous` or `on_entry`, the function's name and the opening value."""
        self.places: dict[Node, str] = {}
        self.checks: dict[Node, tuple[str, Node, str]] = {}
        """For a node that is missing where a value is out of range: the key, the value, and what it must be."""
        self.look_ups: dict[Node, LookUp] = {}
        self.columns: dict[str, Site] = {}
        """Where each policy column is first named."""
        self.spellings: dict[float, str] = {}
        self.used: set[str] = set()
        self._meanings: dict[tuple[str, str, Moment], Node] = {}
        self._kinds: dict[str, str] = {}
        self._within: list[tuple[str, Formula]] = []
        self._depth = 0
        self._lock = (
            threading.RLock()
        )  # partitions share a scope, and some formulas are worked out only when wanted
        self._remembered: list[tuple[Node, str, Site]] = []
        self._paid_at_anniversary = {
            f"payments.{name}.amount"
            for name, payment in definition.payments.items()
            if calendar.on_paths and payment.timing == "anniversary"
        }

    def node(self, place: str, formula: Formula, moment: Moment = NOW, reading: str = AS_NUMBER) -> Node:
        """`place` is the formula's key in the product."""
        if place in self._paid_at_anniversary:
            moment = moment._replace(sees="anniversary")
        if (place, reading, moment) not in self._meanings:
            with self._lock, self._inside(place, formula) as term:
                found = self._meanings[place, reading, moment] = self._node(term, reading, moment)
            if found.args:
                self.places.setdefault(found, place)
            if len(self._meanings) > _MOST_MEANINGS:
                raise DefinitionError(f"{place}: the product is too intricate. Use fewer steps or formulas.")
        found = self._meanings[place, reading, moment]
        if moment.is_opening and found.reads & nodes.INTEREST and not self._within:
            raise DefinitionError(
                f"{place}: this is worked out from the policy alone, so it cannot read interest_rate or fund_return. "
                "For an account, use its value at the month's start, from previous()."
            )
        return found

    def named(self, name: str, moment: Moment = NOW, reading: str = AS_NUMBER) -> Node:
        """One of the product's `formulas`."""
        self.used.add(name)
        other = self._economy
        if other and name in self.definition.economic and name in other.definition.economic:
            return other.named(name, moment, reading)
        return self.node(self._place_of(name), self.definition.formulas[name], moment, reading)

    def part(self, term: Term, moment: Moment, reading: str) -> Node:
        """Any term of a formula that is known to be sound."""
        with self._inside("", 0):
            return self._node(term, reading, moment)

    def remember(self) -> None:
        """Complete `memory`. It waits until now because an account may read itself."""
        while self._remembered:
            held, reading, site = self._remembered.pop()
            if held not in self.memory:
                name = held.detail[1]
                with self._inside(site.place, site.formula):
                    self.memory[held] = self._node(Term("name", site.position, value=name), reading, NOW)
                    if self.memory[held].reads & (nodes.CLOCK | nodes.ENTRY):
                        raise FormulaError(
                            f'"{name}" depends on months_in_state or on_entry, so it has no one value to remember.',
                            site.position,
                        )
        if self._economy:
            self._economy.remember()
            self.memory = self._economy.memory | self.memory

    def kind_of(self, name: str) -> str:
        """AS_NUMBER or AS_TEXT; or AS_EITHER where the formula only passes on a column."""
        if name not in self._kinds:
            with self._inside(self._place_of(name), self.definition.formulas[name]) as term:
                self._kinds[name] = self._kind(term)
        return self._kinds[name]

    def _place_of(self, name: str) -> str:
        return self.definition.written_as.get(name, f"formulas.{name}")

    @contextmanager
    def _inside(self, place: str, formula: Formula) -> Iterator[Term]:
        self._within.append((place, formula))
        try:
            yield parse(formula)
        except FormulaError as error:
            raise DefinitionError(pointed(place, str(error), formula, error.position)) from None
        finally:
            self._within.pop()

    def _check_circle(self, term: Term) -> None:
        places = [place for place, _ in self._within]
        # A formula is inside itself once more while its opening value is worked out.
        if places.count(place := self._place_of(term.value)) > 1 or len(places) > DEEPEST_NESTING // 2:
            if place not in places:
                raise FormulaError(
                    f"formulas read each other over {DEEPEST_NESTING // 2} deep.", term.position
                )
            last = len(places) - 1 - places[::-1].index(place)
            circle = " -> ".join(each.removeprefix("formulas.") for each in [*places[last:], place])
            raise FormulaError(
                f"these formulas go round in a circle: {circle}. For last month's value, use previous(name, opening).",
                term.position,
            )

    def _kind(self, term: Term) -> str:
        if term.kind == "name" and term.value in self.definition.formulas:
            self._check_circle(term)
            return self.kind_of(term.value)
        if term.kind == "name":
            return AS_NUMBER if term.value in (*NAMES, *NUMBER_DEFAULTS) else AS_EITHER
        if term.kind == "call" and term.value in ("previous", "on_entry") and len(term.args) == 2:
            return self._kind(term.args[1])
        if term.kind == "if":
            with self._deeper(term):
                return self._common_kind(term.args[1:])
        return AS_TEXT if term.kind == "text" else AS_NUMBER

    def _common_kind(self, terms: Sequence[Term]) -> str:
        kinds = [self._kind(term) for term in terms]
        return AS_TEXT if AS_TEXT in kinds else AS_NUMBER if AS_NUMBER in kinds else AS_EITHER

    @contextmanager
    def _deeper(self, term: Term) -> Iterator[None]:
        self._depth += 1
        try:
            if self._depth > DEEPEST_NESTING:
                raise FormulaError(
                    f"with the formulas that it reads, it is nested over {DEEPEST_NESTING} deep.",
                    term.position,
                )
            yield
        finally:
            self._depth -= 1

    def _node(self, term: Term, reading: str, moment: Moment) -> Node:
        with self._deeper(term):
            match term.kind:
                case "number":
                    return as_node(term.value)
                case "text" if reading == AS_NUMBER:
                    raise FormulaError(f"'{term.value}' is text, and a number is needed here.", term.position)
                case "text":
                    self.spellings[text_code(term.value)] = term.value
                    return as_node(text_code(term.value))
                case "name":
                    return self._name(term, reading, moment)
                case "call":
                    return self._call(term, reading, moment)
                case "if":
                    test = self._node(term.args[0], AS_NUMBER, moment)
                    return choose(
                        test,
                        self._node(term.args[1], reading, moment),
                        self._node(term.args[2], reading, moment),
                    )
            wanted = self.compared_as(term) if term.kind in ("==", "!=", "in") else AS_NUMBER
            return operation(term.kind, [self._node(arg, wanted, moment) for arg in term.args])

    def compared_as(self, term: Term) -> str:
        kinds = [self._kind(arg) for arg in term.args]
        if {AS_TEXT, AS_NUMBER} <= set(kinds) and kinds[0] != AS_EITHER:
            raise FormulaError("this compares text with a number, and they are never equal.", term.position)
        if any(arg.kind == "text" and not arg.value.strip() for arg in term.args):
            raise FormulaError("a blank is equal to nothing, not even to ''. Use blank(x).", term.position)
        return AS_NUMBER if AS_NUMBER in kinds and AS_TEXT not in kinds else AS_TEXT

    def _name(self, term: Term, reading: str, moment: Moment) -> Node:
        name = term.value
        if name in self.definition.formulas:
            self._check_circle(term)
            if reading == AS_NUMBER and self.kind_of(name) == AS_TEXT:
                raise FormulaError(f'"{name}" is text, and a number is needed here.', term.position)
            return self.named(name, moment, reading)
        if name in NAMES:
            self.used.add(name)
            return self._built_in(term, moment)
        if name in DATES:
            raise FormulaError(
                f"{name} is a date. Use issue_age, duration_months or calendar_year.", term.position
            )
        if reading == AS_NUMBER and name in ("sex", "sex_2", "life_status", "life_status_2"):
            raise FormulaError(
                f"{name} is text, and a number is needed here. Compare it, as in sex == 'M'.", term.position
            )
        self.columns.setdefault(name, Site(*self._within[-1], term.position))
        return column(name if name in NUMBER_DEFAULTS else reading + name)

    def time(self, moment: Moment = NOW) -> Node:
        if self.calendar.from_issue:
            return _month(moment)
        start = nodes.FIRST_MONTH - nodes.DURATION
        return (start if moment.is_opening else nodes.PROJECTION_MONTH) + self.calendar.elapsed

    def _built_in(self, term: Term, moment: Moment) -> Node:
        name, month = term.value, _month(moment)
        years, life = apply("quotient", month, 12), "_2" * name.endswith("_2")
        match name.removesuffix("_2"):
            case "t":
                return self.time(moment)
            case "month":
                return month
            case "policy_year":
                return years + 1
            case "age":
                return column("issue_age") + years
            case "calendar_year" if self.calendar.from_issue:
                return apply("quotient", column("issue_month") + month, 12)
            case "calendar_year":
                return apply("quotient", self.time(moment) + self.calendar.first_month, 12)
            case "months_in_state":
                return self._opening_clock(term) if moment.is_opening else moment.clock
            case "mortality" | "months_for_life":
                table, age = column(f"table{life}"), column(f"issue_age{life}")
                months = apply("life_months", table, age)
                is_alive = apply("less", nodes.DURATION, months)
                if name.startswith("months"):
                    found = choose(is_alive, months, nodes.MISSING)
                else:
                    factor = column(f"mortality_factor{life}") * moment.table_factor
                    found = _life_rate(choose(is_alive, table, nodes.MISSING), age, years, years, factor)
                self.look_ups[found] = LookUp(name, {f"issue_age{life}": age, "policy_year": years + 1}, True)
                return found
            case "fund_return" | "interest_rate" if self.calendar.on_paths and moment.sees != "nothing":
                series = market.FUND_RETURN if name == "fund_return" else market.INTEREST_RATE
                return market.read_in(series, market.FIRST_MONTH if moment.is_opening else market.THIS_MONTH)
            case "fund_return" if self._growth().definition.fund_growth is not None:
                return apply("expm1", apply("log", self._growth().fund_growth(moment) + 1) / 12)
        rate = nodes.FIRST_INTEREST_RATE if moment.is_opening else nodes.INTEREST_RATE
        return rate if name == "interest_rate" else apply("expm1", apply("log", rate + 1) / 12)

    def _growth(self) -> "Scope":
        both = self._economy and None not in (
            self._economy.definition.fund_growth,
            self.definition.fund_growth,
        )
        return self._economy if self._economy and both else self

    def fund_growth(self, moment: Moment = NOW) -> Node:
        growth = self.definition.fund_growth
        if isinstance(growth, str | int | float):
            if sum(place == "fund_growth" for place, _ in self._within) > 1:
                raise DefinitionError("fund_growth: it sets fund_return, so it cannot read it.")
            return self.node("fund_growth", growth, moment)
        return self.growth_table.look_up("value", [apply("quotient", self.time(moment), 12)])

    @cached_property
    def growth_table(self) -> KeyedTable:
        """Where `fund_growth` is a list."""
        growth = self.definition.fund_growth
        rates = [] if isinstance(growth, str | int | float) else growth
        return KeyedTable.by_year("years from the valuation date", 0, rates or [0.0])

    def _opening_clock(self, term: Term) -> Node:
        if any(place == "opening_months_in_state" for place, _ in self._within):
            raise FormulaError(
                "months_in_state cannot set its own opening value. Name a column.", term.position
            )
        return self.node("opening_months_in_state", self.definition.opening_months_in_state or 0, OPENING)

    def _call(self, term: Term, reading: str, moment: Moment) -> Node:
        name, args = term.value, term.args
        if name not in FUNCTIONS and name not in _ANY_NUMBER_OF:
            return self._look_up(term, moment)
        if len(args) != FUNCTIONS[name] if name in FUNCTIONS else len(args) < 2:
            raise FormulaError(
                f"{name} takes {FUNCTIONS.get(name, '2 or more')} argument(s), not {len(args)}.",
                term.position,
            )
        if name in ("previous", "on_entry"):
            return self._recall(term, reading, moment)
        if name == "growth_to_anniversary":
            if moment.sees == "anniversary":
                return market.GROWTH_TO_ANNIVERSARY
            assumed = moment._replace(sees="nothing") if self.calendar.on_paths else moment
            return self._node(args[0], AS_NUMBER, assumed)
        return operation(
            name, [self._node(arg, AS_EITHER if name == "blank" else AS_NUMBER, moment) for arg in args]
        )

    def _recall(self, term: Term, reading: str, moment: Moment) -> Node:
        named, is_account = term.args[0], term.value == "previous"
        if named.kind != "name":
            raise FormulaError(
                f"{term.value} takes a formula's name first. Give this part a name in formulas.",
                named.position,
            )
        opening = self._node(term.args[1], reading, OPENING)
        if moment.is_opening:
            return opening
        held = nodes.given((reading, named.value), nodes.ACCOUNT if is_account else nodes.ENTRY)
        self._remembered.append((held, reading, Site(*self._within[-1], named.position)))
        if moment.has_moved and not is_account:
            if any(place == self._place_of(named.value) for place, _ in self._within):
                return held  # it reads itself, which `remember` refuses
            return self._node(named, reading, NOW)
        found = choose(nodes.IS_FIRST_MONTH if is_account else nodes.HAS_NOT_MOVED, opening, held)
        self.openings[found] = term.value, opening
        return found

    def column_of(self, term: Term) -> str:
        """The column that a call of a table means."""
        name, _, wanted = term.value.partition(".")
        table = self.definition.tables[name]
        columns = [""] if isinstance(table, LifeTable) else list(table.values)
        spelt = {each.casefold(): each for each in columns} | {each: each for each in columns}
        chosen = (
            columns[0]
            if not wanted and len(columns) == 1
            else spelt.get(wanted, spelt.get(wanted.casefold()))
        )
        if chosen is None:
            calls = ", ".join(f"{name}.{each}(...)" if each else f"{name}(...)" for each in columns[:10])
            raise FormulaError(
                f"say which column of {name} is meant: {calls}.{likely(wanted, columns)}", term.position
            )
        return chosen

    def _look_up(self, term: Term, moment: Moment) -> Node:
        name = term.value.partition(".")[0]
        if (table := self.definition.tables.get(name)) is None:
            hint = likely(name, [*self.definition.tables, *FUNCTIONS, *_ANY_NUMBER_OF])
            if name in OF_DATES:
                hint = " Work out what you need of a date in [policies.derive], and read that column here."
            hint = hint or f" The functions are: {', '.join([*_ANY_NUMBER_OF, *FUNCTIONS])}."
            raise FormulaError(f'"{name}" is not a function, nor a table of [tables].{hint}', term.position)
        self.used.add(f"tables.{name}")
        keys = ["issue_age", "policy_year"] if isinstance(table, LifeTable) else list(table.keys)
        if len(term.args) != len(keys):
            raise FormulaError(
                f"{name} takes {len(keys)} key(s), not {len(term.args)}: {', '.join(keys)}.", term.position
            )
        chosen = self.column_of(term)
        has_text = [False, False] if isinstance(table, LifeTable) else table.has_text
        args = [
            self._node(arg, AS_TEXT if text else AS_NUMBER, moment)
            for arg, text in zip(term.args, has_text, strict=True)
        ]
        if isinstance(table, LifeTable):
            years = apply("quotient", _month(moment), 12)
            found = _life_rate(column(table.column), args[0], args[1] - 1, years, moment.table_factor)
        else:
            found = table.look_up(chosen, args)
        self.look_ups[found] = LookUp(
            term.value, dict(zip(keys, args, strict=True)), isinstance(table, LifeTable)
        )
        return found


def _month(moment: Moment) -> Node:
    return nodes.FIRST_MONTH if moment.is_opening else nodes.POLICY_MONTH


def _life_rate(table: Node, issue_age: Node, year: Node, years_in_force: Node, factor: Node) -> Node:
    calendar_year = apply("quotient", column("issue_month"), 12) + years_in_force
    return apply("life_rate", table, issue_age, year, calendar_year, factor)
