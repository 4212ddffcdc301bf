"""Pieces of a spreadsheet formula, each with the node that gives its value, and the steps that they become."""

import re
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import reduce
from typing import NamedTuple

from pipelines.jobs.explain.grid import INPUTS, LONGEST_REFERENCE, MARK, MONTHS, SPELLS, Grid, Role, Step
from pipelines.reports.document import Kind
from valuation.engine.trace import TIMED
from valuation.formulas.nodes import MISSING, POLICY, Node, apply, as_node

# A formula may have 8,192 characters and 64 levels. These leave room to join several pieces.
_LONGEST_PIECE, _MOST_BRACKETS, _MOST_JOINED = 900, 40, 8
_PLAIN_TEXT = re.compile(r"(?!.*_x)[\w -]{1,60}")


class Binding(IntEnum):
    """How tightly a piece holds together in a spreadsheet. One that is a TEST gives TRUE or FALSE, not 1 or 0."""

    TEST, SUM, PRODUCT, POWER, ATOM = range(5)


class Piece(NamedTuple):
    text: str
    node: Node
    binding: Binding = Binding.ATOM

    def within(self, binding: Binding = Binding.ATOM) -> str:
        """As the operand of arithmetic that needs this binding."""
        return self.text if self.binding >= binding else f"({self.text})"

    @property
    def value(self) -> str:
        """Where no arithmetic makes a number of TRUE: a spreadsheet holds TRUE above every number."""
        return f"1*({self.text})" if self.binding == Binding.TEST else self.text


NOT_AVAILABLE = Piece("NA()", MISSING)


def number(value: float) -> Piece:
    text = repr(float(value)).removesuffix(".0").upper()
    return Piece(text, as_node(value), Binding.SUM if value < 0 else Binding.ATOM)


def sheet_for(node: Node) -> str:
    return SPELLS if node.reads & TIMED else MONTHS if node.reads & ~POLICY else INPUTS


class Pieces:
    """Gives pieces cells of their own, once each."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.trace = grid, grid.trace
        self._steps: dict[tuple[str, str], Step] = {}

    def step(
        self,
        heading: str,
        node: Node,
        formula: str | Callable[[int], str],
        role: Role = Role.WORKING,
        kind: Kind = "general",
        name: str = "",
    ) -> Step:
        return self.grid.add(sheet_for(node), heading, self.trace.evaluate(node), formula, role, kind, name)

    def step_of(self, piece: Piece, heading: str, kind: Kind = "general") -> Step:
        if MARK.fullmatch(piece.text):
            return self.grid.read_by(piece.text)[0]
        if (key := (piece.text, sheet_for(piece.node))) not in self._steps:
            self._steps[key] = self.step(heading, piece.node, piece.value, kind=kind)
        return self._steps[key]

    def held(self, piece: Piece, heading: str) -> Piece:
        """Fit to be written several times."""
        if piece.node.op == "constant" and not MARK.search(piece.text) and len(piece.text) < 30:
            return piece
        return Piece(str(self.step_of(piece, heading)), piece.node)

    def short(self, piece: Piece, heading: str) -> Piece:
        """Fit to be part of a longer formula."""
        length = len(piece.text) + LONGEST_REFERENCE * piece.text.count("[")
        is_long = length > _LONGEST_PIECE or piece.text.count("(") > _MOST_BRACKETS
        return self.held(piece, f"Part of {heading}") if is_long else piece

    def joined(self, op: str, pieces: Sequence[Piece], heading: str) -> Piece:
        """By `and`, `or`, `min` or `max`."""
        if len(pieces) > _MOST_JOINED:
            groups = (pieces[first : first + _MOST_JOINED] for first in range(0, len(pieces), _MOST_JOINED))
            return self.joined(
                op, [self.short(self.joined(op, each, heading), heading) for each in groups], heading
            )
        if len(pieces) == 1:
            return pieces[0]
        is_test = op in ("and", "or")
        listed = ",".join(piece.text if is_test else piece.value for piece in pieces)
        node = reduce(lambda left, right: apply(op, left, right), (piece.node for piece in pieces))
        return Piece(f"{op.upper()}({listed})", node, Binding.TEST if is_test else Binding.ATOM)

    def text(self, code: float) -> Piece:
        """Only the plainest of a user's text is written into a formula. Any other has a cell."""
        spelt = self.grid.spelt(code)
        if not isinstance(spelt, str):
            return number(spelt)
        if _PLAIN_TEXT.fullmatch(spelt):
            return Piece(f'"{spelt}"', as_node(code))
        if (key := (spelt, "")) not in self._steps:
            self._steps[key] = self.grid.given("text", "A text that a formula names", code)
        return Piece(str(self._steps[key]), as_node(code))
