"""The graph that formulas become. Equal nodes are the same object, so shared parts are worked out once.

A missing value is NaN, and no node is ever infinite.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import reduce
from typing import Any
from weakref import WeakValueDictionary

# What a node's value depends on. A SETTING is a number that is the same for the whole of one projection.
POLICY, MONTH, TIME, INTEREST, CLOCK, ENTRY, ACCOUNT, SETTING = (1 << bit for bit in range(8))
# On market paths: the path's funds, and its rates.
FUNDS, RATES = 1 << 8, 1 << 9
PATH = FUNDS | RATES


class Node:
    """`op` is an instruction's name, "constant" or "input". `detail` is the number, the name, or a table."""

    __slots__ = ("__weakref__", "args", "detail", "op", "reads")

    def __init__(self, op: str, args: tuple["Node", ...], detail: Any, reads: int) -> None:
        self.op, self.args, self.detail, self.reads = op, args, detail, reads

    def __add__(self, other: "Operand") -> "Node":
        other = as_node(other)
        return self if other is ZERO else other if self is ZERO else apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Node":
        return self if as_node(other) is ZERO else apply("subtract", self, other)

    def __mul__(self, other: "Operand") -> "Node":
        other = as_node(other)
        return self if other is ONE else other if self is ONE else apply("multiply", self, other)

    def __truediv__(self, other: "Operand") -> "Node":
        return self if as_node(other) is ONE else apply("divide", self, other)


Operand = Node | float
_KNOWN: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()
_LOCK = threading.Lock()


def _node(op: str, args: tuple[Node, ...], detail: Any, reads: int) -> Node:
    key = (op, args, detail, reads)
    with _LOCK:
        if (node := _KNOWN.get(key)) is None:
            node = _KNOWN[key] = Node(op, args, detail, reads)
    return node


def as_node(value: Operand) -> Node:
    if isinstance(value, Node):
        return value
    return _node("constant", (), float(value) + 0.0 if math.isfinite(value) else math.nan, 0)


def given(name: Hashable, reads: int) -> Node:
    """A value that comes from outside the graph."""
    return _node("input", (), name, reads)


def column(name: str) -> Node:
    return given(name, POLICY)


def apply(op: str, *operands: Operand, detail: Any = None) -> Node:
    args, reads = tuple(map(as_node, operands)), 0
    for arg in args:
        reads |= arg.reads
    return _node(op, args, detail, reads)


def choose(test: Node, chosen: Operand, otherwise: Operand) -> Node:
    if test.op == "constant" and not math.isnan(test.detail):
        return as_node(chosen if test.detail else otherwise)
    return apply("choose", test, chosen, otherwise)


def weighed(chance: Node, value: Node) -> Node:
    """The product, but 0 where the chance is 0, even if the value is missing."""
    if ZERO in (chance, value):
        return ZERO
    return chance * value if ONE in (chance, value) else apply("weigh", chance, value)


def summed(nodes: Iterable[Node]) -> Node:
    return reduce(Node.__add__, nodes, ZERO)


def in_order(roots: Iterable[Node], stops_at: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """The roots and all that they read, each after its arguments. The order depends only on the graph."""
    ordered: dict[Node, None] = {}
    waiting = [(root, False) for root in reversed(list(roots))]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            ordered[node] = None
        elif node not in ordered:
            waiting.append((node, True))
            if node.args and not stops_at(node):
                waiting += [(arg, False) for arg in reversed(node.args)]
    return list(ordered)


def substituted(root: Node, replacements: Mapping[Node, Node]) -> Node:
    """`root`, with other nodes in place of some that it reads."""
    found = dict(replacements)
    for node in in_order([root], found.__contains__):
        if node not in found and any(arg in found for arg in node.args):
            args = [found.get(arg, arg) for arg in node.args]
            simplifying = {"add": Node.__add__, "multiply": Node.__mul__}.get(node.op)
            found[node] = simplifying(*args) if simplifying else apply(node.op, *args, detail=node.detail)
    return found.get(root, root)


def columns_read(roots: Iterable[Node], stops_at: Callable[[Node], bool] = lambda node: False) -> list[str]:
    return [node.detail for node in in_order(roots, stops_at) if node.op == "input" and node.reads == POLICY]


ZERO, ONE, MISSING = as_node(0.0), as_node(1.0), as_node(math.nan)
POLICY_MONTH, PROJECTION_MONTH = given("month", MONTH), given("t", TIME)
INTEREST_RATE, DISCOUNT = given("interest_rate", TIME | INTEREST), given("discount", TIME)
FIRST_INTEREST_RATE = given("first interest_rate", TIME | INTEREST)
"""That of the month in which a policy's projection starts."""
MONTHS_IN_STATE = given("months_in_state", CLOCK)
IS_FIRST_MONTH, HAS_NOT_MOVED = given("is_first_month", ACCOUNT), given("has_not_moved", ENTRY)
DURATION = column("duration_months")
FIRST_MONTH = apply("max", DURATION, 0)
"""The policy month in which a projection starts. A future issue's duration is negative."""
