"""The operators and plain functions of formulas, as nodes."""

from functools import reduce

from valuation.formulas.nodes import ZERO, Node, apply

_OPS = {
    "//": "quotient",
    "%": "remainder",
    "**": "power",
    "<": "less",
    "<=": "at_most",
    "==": "equal",
    "!=": "unequal",
}
_ARITHMETIC = {"+": Node.__add__, "-": Node.__sub__, "*": Node.__mul__, "/": Node.__truediv__}
_MIRRORED = {">": "less", ">=": "at_most"}


def operation(kind: str, args: list[Node]) -> Node:
    first = args[0]
    if kind in _ARITHMETIC:
        return _ARITHMETIC[kind](*args)
    if kind in _MIRRORED:
        return apply(_MIRRORED[kind], args[1], first)
    match kind:
        case "in":
            return operation("or", [apply("equal", first, other) for other in args[1:]])
        case "and" | "or" | "min" | "max":
            return reduce(lambda left, right: apply(kind, left, right), args)
        case "not":
            return apply("equal", first, 0)
        case "negate":
            return first * -1
        case "abs":
            return apply("max", first, first * -1)
        case "ceil":
            return ZERO - apply("floor", first * -1)
    return apply(_OPS.get(kind, kind), *args)
