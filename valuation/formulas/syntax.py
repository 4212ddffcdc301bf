"""From a formula's text to a small tree. The text is parsed, and never run."""

import ast
import keyword
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from typing import Any, NamedTuple

Formula = str | float
LONGEST_FORMULA = 2000
DEEPEST_NESTING = 150
"""Counting that of the formulas which a formula reads."""

_OPERATORS: dict[type, str] = {
    **{
        ast.Add: "+",
        ast.Sub: "-",
        ast.Mult: "*",
        ast.Div: "/",
        ast.FloorDiv: "//",
        ast.Mod: "%",
        ast.Pow: "**",
    },
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "and", ast.Or: "or"},
}
_PERCENT = "there is no % sign for percentages: write 5% as 0.05."
_HABITS = [
    (re.compile(pattern), remedy)
    for pattern, remedy in (
        (r"^\s*=", "a formula does not start with =."),
        (r"\^", "write ** for a power, as in 1.03 ** years."),
        (
            r"\b(?:IF|If|IFS|IFERROR)\s*\(|(?:^|(?<=[-+*/(,=<>]))\s*if\s*\(",
            "write `a if test else b`, not IF(test, a, b).",
        ),
        (r"\b(?:AND|OR|NOT)\b", "write `a and b`, `a or b` and `not a`, in lower case."),
        (r"<>", "write != for not equal."),
        (r"=[<>]", "write <= or >=."),
        (r"(?<![<>=!])=(?!=)", "write == to compare."),
        # After a number, % is a remainder only as in 7%3, 7 % 3 and 7 % -3.
        (r"(?<![\w.])[\d.]+(?:%(?![\w(.])|\s+%(?!\s*[-+]*[\w(.]))", _PERCENT),
        (r"[&|]", "write `and` or `or`."),
        (r";", "separate arguments with commas."),
        (r"[‘’“”]", "write text in straight quotes, as 'M'."),
        (r"#", "a formula cannot hold a comment. Put it outside the quotes."),
        (
            r"\d(?!(?:[eE][-+]?\d|_\d))[^\W\d](?<!\w\w\w)",
            "a number runs into a name. Put an operator between them.",
        ),
    )
]
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")
_NAME = re.compile(r"[^\W\d]\w*")
_IN_THE_LANGUAGE = ("and", "or", "not", "in", "if", "else", "True", "False")


class FormulaError(ValueError):
    """A mistake in a formula, at `position` in its text."""

    def __init__(self, problem: str, position: int = 0) -> None:
        super().__init__(problem)
        self.position = position


class Site(NamedTuple):
    place: str
    formula: Formula
    position: int


@dataclass(frozen=True)
class Term:
    """`kind` is an operator, or one of number, text, name, call, negate, not, in and if.

    A call's `value` is the function or table, with any column after a dot. An if has test, then, otherwise.
    """

    kind: str
    position: int
    args: tuple["Term", ...] = ()
    value: Any = None

    def walk(self) -> Iterator["Term"]:
        yield self
        for arg in self.args:
            yield from arg.walk()


def likely(word: str, choices: Iterable[str]) -> str:
    """Return ` Did you mean "x"?` for the choice nearest to `word`, or "" where none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    return f' Did you mean "{by_folded[nearest[0]]}"?' if nearest else ""


def pointed(place: str, problem: str, formula: Formula, position: int) -> str:
    """A message that shows the formula, with a mark under the mistake."""
    text, first = _on_one_line(str(formula)), max(position - 60, 0)
    shown = "..." * (first > 0) + text[first : position + 60] + "..." * (len(text) > position + 60)
    return f"{place}: {problem}\n    {shown}\n    {' ' * (position - first + 3 * (first > 0))}^"


def _on_one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


@lru_cache(maxsize=4096, typed=True)
def parse(formula: Formula) -> Term:
    if not isinstance(formula, str):
        return _number(formula, 0)
    if len(formula) > LONGEST_FORMULA:
        raise FormulaError(
            f"it is over {LONGEST_FORMULA:,} characters. Give some of its parts names of their own."
        )
    text = _on_one_line(formula)
    if not text.strip():
        raise FormulaError("the formula is empty.")
    if "\\" in text:
        raise FormulaError("a formula cannot hold a backslash.", text.index("\\"))
    bare = _QUOTED.sub(lambda found: "'" * len(found[0]), text)
    _refuse_habits(bare)
    indent = len(text) - len(text.lstrip())
    try:
        tree = ast.parse(text.strip(), mode="eval")
    except SyntaxError as error:
        position = indent + error.offset - 1 if error.offset else len(text.rstrip())
        raise FormulaError(
            f"this cannot be read: {error.msg.rstrip('.')}.", min(max(position, 0), len(text))
        ) from None
    except (RecursionError, MemoryError, ValueError):
        raise FormulaError("it is nested too deeply, or cannot be read.") from None
    return _Reader(text.strip(), indent).term(tree.body, 0)


def _refuse_habits(bare: str) -> None:
    # Digits within a name, as in mortality_2 or q1x, are no numbers.
    unnamed = re.sub(r"(?<![\w.])[^\W\d]\w*", lambda found: re.sub(r"\d", "_", found[0]), bare)
    for pattern, remedy in _HABITS:
        if found := pattern.search(unnamed):
            raise FormulaError(remedy, found.start() + len(found[0]) - len(found[0].lstrip()))
    for found in _NAME.finditer(bare):
        if keyword.iskeyword(found[0]) and found[0] not in _IN_THE_LANGUAGE:
            raise FormulaError(
                f'"{found[0]}" is a reserved word. For a column, give it another name in policies.columns.',
                found.start(),
            )


def _number(value: Any, position: int) -> Term:
    if abs(value) > 1e308 or math.isnan(value):
        raise FormulaError("this number is too large.", position)
    return Term("number", position, value=float(value))


class _Reader:
    def __init__(self, text: str, indent: int) -> None:
        self.encoded, self.indent = text.encode(), indent

    def term(self, node: ast.expr, depth: int) -> Term:
        at = self.indent + len(self.encoded[: node.col_offset].decode(errors="ignore"))
        if depth > DEEPEST_NESTING:
            raise FormulaError(f"it is nested over {DEEPEST_NESTING} deep. Use a table, or fewer terms.", at)

        def terms(*nodes: ast.expr) -> tuple[Term, ...]:
            return tuple([self.term(each, depth + 1) for each in nodes])

        match node:
            case ast.Constant(value=str(text)):
                return Term("text", at, value=text)
            case ast.Constant(value=int(number) | float(number)):
                return _number(number, at)
            case ast.Name(id="true" | "false" | "TRUE" | "FALSE"):
                return _number(node.id.lower() == "true", at)
            case ast.Name():
                return Term("name", at, value=node.id)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Not()):
                (inner,) = terms(node.operand)
                if isinstance(node.op, ast.UAdd):
                    return Term("*", at, (_number(1, at), inner))
                if isinstance(node.op, ast.Not):
                    return Term("not", at, (inner,))
                return _number(-inner.value, at) if inner.kind == "number" else Term("negate", at, (inner,))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return Term(_OPERATORS[type(node.op)], at, terms(node.left, node.right))
            case ast.BoolOp():
                return Term(_OPERATORS[type(node.op)], at, terms(*node.values))
            case ast.IfExp():
                return Term("if", at, terms(node.test, node.body, node.orelse))
            case ast.Compare():
                return self._comparison(node, at, depth + 1)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return Term("call", at, terms(*node.args), name)
            case ast.Call(func=ast.Attribute(value=ast.Name(id=table), attr=column), keywords=[]):
                return Term("call", at, terms(*node.args), f"{table}.{column}")
            case ast.Attribute():
                raise FormulaError("a dot is only for a table's column, as in table.column(key).", at)
            case ast.Tuple():
                raise FormulaError("a comma is out of place. Write numbers as 1000.5, with no commas.", at)
        raise FormulaError(
            "formulas have nothing like this: only numbers, text, names, operators and calls.", at
        )

    def _comparison(self, node: ast.Compare, at: int, depth: int) -> Term:
        left, links = self.term(node.left, depth), []
        for operator, other in zip(node.ops, node.comparators, strict=True):
            if isinstance(operator, ast.In | ast.NotIn):
                listed = other.elts if isinstance(other, ast.Tuple | ast.List) else [other]
                if not listed or other is not node.comparators[-1]:
                    raise FormulaError("`in` takes a list of values, as in x in (1, 2).", at)
                among = Term("in", at, (left, *[self.term(each, depth) for each in listed]))
                links.append(among if isinstance(operator, ast.In) else Term("not", at, (among,)))
            else:
                right = self.term(other, depth)
                links.append(Term(_OPERATORS[type(operator)], at, (left, right)))
                left = right
        return links[0] if len(links) == 1 else Term("and", at, tuple(links))
