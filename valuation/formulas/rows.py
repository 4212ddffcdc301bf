"""Formulas over one row of an extract, in which values are numbers, text or dates: from parsed terms to nodes.

A date is 32 × (12 × year + month − 1) + day, which keeps dates in order and their parts at hand.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Literal, NamedTuple

from valuation.formulas.nodes import MISSING, POLICY, ZERO, Node, apply, as_node, choose, given, in_order
from valuation.formulas.operations import operation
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

Reading = Literal["number", "date", "text", "spelling", "presence"]
"""How a value is needed. Text is a number to compare; a spelling is a place in a list of texts, to pass on."""

FAILED, UNREADABLE = 1.0, 2.0
MONTH = 32
_OF_NUMBERS = {"abs": 1, "exp": 1, "log": 1, "floor": 1, "ceil": 1, "date": 3}
OF_DATES = {"year": 1, "month": 1, "day": 1, "months_between": 2}
_ARGUMENTS = {"blank": 1} | _OF_NUMBERS | OF_DATES
_EXTREMES = ("min", "max")
_EQUALITIES, _ORDERINGS = ("==", "!=", "in"), ("<", "<=", ">", ">=")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NAME_OF_A_DATE = re.compile(r"(?i)(?:^|_)(?:date|dt|dob)(?:$|_)|(?:date|datum)$")
_NOUNS = {"number": "a number", "date": "a date", "text": "text", "spelling": "text"}
_ADVICE = {
    ("number", "date"): " Make one with date(year, month, day).",
    ("text", "date"): " Write one as '2026-12-31'.",
    ("date", "number"): " Use year(d), month(d) or months_between(a, b).",
}


class Cell(NamedTuple):
    """An input: the file's value in a column. With `is_fault`, UNREADABLE where it is so, and else 0."""

    name: str
    reading: Reading
    is_fault: bool = False


class Quoted(NamedTuple):
    """An input: some text that a formula holds."""

    text: str
    reading: Reading


class Worked(NamedTuple):
    value: Node
    fault: Node = ZERO
    """FAILED or UNREADABLE. It is 0 where the value is sound, or is missing only because a cell is blank."""

    @property
    def names(self) -> list[str]:
        """Of the file's columns that it reads."""
        cells = (node.detail for node in in_order([self.value]) if isinstance(node.detail, Cell))
        return list(dict.fromkeys(cell.name for cell in cells))


class Derived(NamedTuple):
    place: str
    formula: Formula
    kind: Reading | None = None
    """Where the column must be a number or a date."""


class RowScope:
    """`derived` is by the `key` of a name, the form in which two are compared. A column may be under several."""

    def __init__(self, derived: Mapping[str, Derived], key: Callable[[str], str]) -> None:
        self._derived, self._key = derived, key
        self.sites: dict[str, Site] = {}
        """Where each of the file's columns is first named, by that spelling."""
        self.read: dict[Derived, Reading] = {}
        """The derived columns that other formulas read, and one way in which they do."""
        self.names: dict[Derived, dict[str, str]] = defaultdict(dict)
        """The names in each formula, and for each a derived column's place or a key of `sites`."""
        self._spellings: dict[str, str] = {}
        self._dates: set[str] = set()
        self._within: list[Derived] = []
        self._depth = 0
        self._known: dict[tuple[Derived, Reading], Worked] = {}
        self._kinds: dict[Derived, Reading | None] = {}
        for each in derived.values():
            with self._inside(each) as whole:
                calls = (term for term in whole.walk() if term.kind == "call" and term.value in OF_DATES)
                self._dates |= {key(arg.value) for call in calls for arg in call.args if arg.kind == "name"}

    def worked(self, column: Derived, reading: Reading) -> Worked:
        """A mistake raises a FormulaError that shows its place."""
        if (column, reading) not in self._known:
            with self._inside(column) as term:
                self._known[column, reading] = self._term(term, reading)
        return self._known[column, reading]

    def kind_of(self, column: Derived) -> Reading | None:
        """None where the formula only passes on the file's values."""
        if column not in self._kinds:
            with self._inside(column) as term:
                self._kinds[column] = column.kind or self._kind(term)
        return self._kinds[column]

    @contextmanager
    def _inside(self, column: Derived) -> Iterator[Term]:
        self._within.append(column)
        try:
            yield parse(column.formula)
        except FormulaError as error:
            if error.position < 0:
                raise
            raise FormulaError(
                pointed(column.place, str(error), column.formula, error.position), -1
            ) from None
        finally:
            self._within.pop()

    @contextmanager
    def _deeper(self, term: Term) -> Iterator[None]:
        self._depth += 1
        try:
            if self._depth > DEEPEST_NESTING:
                problem = f"with the formulas that it reads, it is nested over {DEEPEST_NESTING} deep."
                raise FormulaError(problem, term.position)
            yield
        finally:
            self._depth -= 1

    def _column(self, name: Term) -> Derived | None:
        """The derived column that a name means. In its own formula, it means the file's."""
        column = self._derived.get(self._key(name.value))
        if column is None or column == self._within[-1]:
            return None
        if column in self._within:
            circle = [*self._within[self._within.index(column) :], column]
            names = " -> ".join(each.place.rpartition(".")[2] for each in circle)
            raise FormulaError(f"these formulas go round in a circle: {names}.", name.position)
        return column

    def _kind(self, term: Term) -> Reading | None:
        with self._deeper(term):
            if term.kind == "name":
                return self.kind_of(column) if (column := self._column(term)) else None
            if term.kind == "text":
                return "date" if _ISO_DATE.fullmatch(term.value) else "text"
            if term.kind == "if":
                return self._common_kind(term.args[1:])
            if term.kind == "call" and term.value in _EXTREMES:
                return "date" if self._are_dates(term.args) else "number"
            return "date" if term.kind == "call" and term.value == "date" else "number"

    def _common_kind(self, terms: Sequence[Term]) -> Reading | None:
        kinds = [self._kind(term) for term in terms]
        in_rank: tuple[Reading, ...] = ("date", "text", "number")
        return next((kind for kind in in_rank if kind in kinds), None)

    def _are_dates(self, terms: Sequence[Term]) -> bool:
        """Of the file's own columns, only their names and their other uses can tell."""
        if kind := self._common_kind(terms):
            return kind == "date"
        names = [term.value for term in terms if term.kind == "name"]
        return any(self._key(name) in self._dates or _NAME_OF_A_DATE.search(name) for name in names)

    def _compared_as(self, term: Term) -> Reading:
        if any(arg.kind == "text" and not arg.value.strip() for arg in term.args):
            raise FormulaError("a blank is equal to nothing, not even to ''. Use blank(x).", term.position)
        if self._are_dates(term.args):
            return "date"
        kinds = [self._kind(arg) for arg in term.args]
        if term.kind in _ORDERINGS:
            return "date" if "text" in kinds else "number"
        if kinds[0] == "number" and "text" in kinds:
            raise FormulaError("this compares text with a number, and they are never equal.", term.position)
        return self._common_kind(term.args) or "text"

    def _term(self, term: Term, reading: Reading) -> Worked:
        with self._deeper(term):
            match term.kind:
                case "name":
                    return self._name(term, reading)
                case "text":
                    return Worked(_text(term, reading))
                case "number" if reading == "spelling":
                    return Worked(given(Quoted(f"{term.value:.15g}", reading), POLICY))
                case "if":
                    test = self._term(term.args[0], "number")
                    then, other = (self._term(arg, reading) for arg in term.args[1:])
                    taken = choose(
                        apply("blank", test.value), ZERO, choose(test.value, then.fault, other.fault)
                    )
                    return Worked(choose(test.value, then.value, other.value), _worst([test.fault, taken]))
                case "call":
                    return self._call(term, reading)
            _check_kind("number", reading, term)
            if term.kind == "number":
                return Worked(as_node(term.value))
            wanted = self._compared_as(term) if term.kind in _EQUALITIES + _ORDERINGS else "number"
            args = [self._term(arg, wanted) for arg in term.args]
            return _of(operation(term.kind, [arg.value for arg in args]), args)

    def _name(self, term: Term, reading: Reading) -> Worked:
        if column := self._column(term):
            kind = self.kind_of(column)
            self.names[self._within[-1]][term.value] = column.place
            if self.read.get(column, "presence") == "presence":
                self.read[column] = reading
            if kind:
                _check_kind(kind, reading, term)
            return self.worked(column, reading if kind in (None, "text") else kind)
        name, within = self._spellings.setdefault(self._key(term.value), term.value), self._within[-1]
        self.names[within][term.value] = name
        self.sites.setdefault(name, Site(within.place, within.formula, term.position))
        return Worked(given(Cell(name, reading), POLICY), given(Cell(name, reading, True), POLICY))

    def _call(self, term: Term, reading: Reading) -> Worked:
        name, count = term.value, len(term.args)
        if name not in _ARGUMENTS and name not in _EXTREMES:
            functions = [*_EXTREMES, *_ARGUMENTS]
            hint = likely(name, functions) or f" The functions are: {', '.join(functions)}."
            raise FormulaError(f'"{name}" is not a function of keep and derive.{hint}', term.position)
        if count != _ARGUMENTS.get(name, max(count, 2)):
            problem = f"{name} takes {_ARGUMENTS.get(name, '2 or more')} argument(s), not {count}."
            raise FormulaError(problem, term.position)
        is_extreme_date = name in _EXTREMES and (reading == "date" or self._are_dates(term.args))
        _check_kind("date" if is_extreme_date or name == "date" else "number", reading, term)
        if name == "blank":
            inner = self._term(term.args[0], self._kind(term.args[0]) or "presence")
            # It catches a formula that fails, but what cannot be read is never taken for a blank.
            return Worked(apply("blank", inner.value), apply("equal", inner.fault, UNREADABLE) * UNREADABLE)
        args = [
            self._term(arg, "date" if is_extreme_date or name in OF_DATES else "number") for arg in term.args
        ]
        return _of(_function(name, [arg.value for arg in args]), args)


def packed_date(day: date) -> float:
    return float(MONTH * (12 * day.year + day.month - 1) + day.day)


def _text(term: Term, reading: Reading) -> Node:
    if not term.value.strip():
        return MISSING
    if reading == "date" and _ISO_DATE.fullmatch(term.value):
        try:
            return as_node(packed_date(date.fromisoformat(term.value)))
        except ValueError:
            raise FormulaError(f"there is no such day as {term.value}.", term.position) from None
    _check_kind("text", reading, term)
    return given(Quoted(term.value, "spelling" if reading == "spelling" else "text"), POLICY)


def _check_kind(kind: Reading, reading: Reading, term: Term) -> None:
    is_code = reading == "text" and kind == "number"
    if not (reading == "presence" or is_code or _NOUNS[kind] == _NOUNS[reading]):
        advice = _ADVICE.get((kind, reading), "")
        raise FormulaError(
            f"this is {_NOUNS[kind]}, and {_NOUNS[reading]} is needed here.{advice}", term.position
        )


def _worst(faults: Sequence[Node]) -> Node:
    return operation("max", [fault for fault in faults if fault is not ZERO] or [ZERO])


def _of(value: Node, args: Sequence[Worked]) -> Worked:
    """It has failed if it is missing though none of its arguments is."""
    failed = apply("less", _worst([apply("blank", arg.value) for arg in args]), apply("blank", value))
    return Worked(value, _worst([failed, *(arg.fault for arg in args)]))


def _function(name: str, args: list[Node]) -> Node:
    months = [apply("quotient", arg, MONTH) for arg in args]
    match name:
        case "date":
            return _date(*args)
        case "year":
            return apply("quotient", months[0], 12)
        case "month":
            return apply("remainder", months[0], 12) + 1
        case "day":
            return apply("remainder", args[0], MONTH)
        case "months_between":
            return months[1] - months[0]
    return operation(name, args)


def _date(year: Node, month: Node, day: Node) -> Node:
    """Missing where there is no such day."""

    def whole(value: Node, least: float, most: Node | float) -> Node:
        within = apply("within", value - least, as_node(most) - least)
        return choose(apply("equal", apply("floor", value), value), within, MISSING) + least

    def divides(years: int) -> Node:
        return apply("equal", apply("remainder", year, years), 0)

    odd_from_august = apply("remainder", month + apply("quotient", month, 8), 2)
    days = choose(
        apply("equal", month, 2), divides(4) - divides(100) + divides(400) + 28, odd_from_august + 30
    )
    return (whole(year, 1000, 9999) * 12 + whole(month, 1, 12) - 1) * MONTH + whole(day, 1, days)
