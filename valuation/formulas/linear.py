"""What is proportional to a policy's own amounts, so that policies which differ only in those can share work."""

from collections.abc import Collection, Iterable, Mapping

from valuation.formulas.nodes import (
    MISSING,
    ONE,
    POLICY,
    ZERO,
    Node,
    apply,
    choose,
    columns_read,
    in_order,
    weighed,
)

Split = dict[Node, Node]
"""A sum of products, from each scale, which reads only the policy, to the unit amount that it multiplies."""
_MOST_TERMS = 6
_NOT_LINEAR = 2


def split(amount: Node, terms_of_cover: Collection[str]) -> Split:
    """A scale that is missing counts as 0. Its unit amount is then missing, wherever the amount would be.

    What reads only the columns in `terms_of_cover`, which take few values, stays in the unit amounts.
    """
    splits: dict[Node, Split] = {}
    for node in in_order([amount], lambda node: not node.reads & POLICY):
        terms = (
            _combined(node, [splits[arg] for arg in node.args]) if node.reads & POLICY and node.args else {}
        )
        if node.reads == POLICY and set(columns_read([node])) <= set(terms_of_cover):
            terms = {ONE: node}
        elif node.reads == POLICY and (
            len(terms) != 1 or node.op not in ("multiply", "divide") or ONE in terms
        ):
            terms = _scale(node)
        splits[node] = terms if 0 < len(terms) <= _MOST_TERMS else {ONE: node}
    return {scale: unit for scale, unit in splits[amount].items() if unit is not ZERO}


def _scale(node: Node) -> Split:
    return {node: presence(node)}


def presence(scale: Node) -> Node:
    """1, or missing where the scale is."""
    return choose(apply("blank", scale), MISSING, ONE)


def _combined(node: Node, parts: list[Split]) -> Split:
    if node.op in ("add", "subtract", "choose"):
        first, second = parts[-2:]
        pairs = {scale: (first.get(scale, ZERO), second.get(scale, ZERO)) for scale in first | second}
        if node.op == "choose":
            return {
                scale: choose(node.args[0], *pair) for scale, pair in pairs.items() if pair != (ZERO, ZERO)
            }
        return {scale: a + b if node.op == "add" else a - b for scale, (a, b) in pairs.items()}
    if node.op == "divide" and (node.args[1].reads != POLICY or list(parts[1]) == [ONE]):
        return {scale: unit / node.args[1] for scale, unit in parts[0].items()}
    if node.op not in ("multiply", "divide"):
        return {}
    product: Split = {}
    for scale, unit in parts[0].items():
        for other_scale, other_unit in (
            parts[1] if node.op == "multiply" else _scale(ONE / node.args[1])
        ).items():
            term = weighed(unit * other_unit, _fits(scale, other_scale))
            product[scale * other_scale] = product.get(scale * other_scale, ZERO) + term
    return product


def _fits(first: Node, second: Node) -> Node:
    """1, or missing where the product of two scales overflows, of which their own unit amounts know nothing."""
    if ONE in (first, second):
        return ONE
    either, whole = presence(first) * presence(second), presence(first * second)
    return choose(apply("less", apply("blank", either), apply("blank", whole)), MISSING, ONE)


def degree(roots: Iterable[Node], of: Node, memory: Mapping[Node, Node]) -> int:
    """0 if no root depends on `of`, 1 if each is at most a straight line in it, and otherwise 2.

    `memory` has the node from which each remembered input is filled.
    """
    roots = list(roots)
    nodes, degrees = in_order([*roots, *memory.values()]), {of: 1}
    while True:
        for node in nodes:
            args = [degrees.get(arg, 0) for arg in node.args]
            if not any(args) or node.op == "blank":
                continue
            if node.op in ("add", "subtract") or (node.op == "choose" and not args[0]):
                degrees[node] = max(args)
            elif node.op in ("multiply", "weigh") or (node.op == "divide" and not args[1]):
                degrees[node] = min(sum(args), _NOT_LINEAR)
            else:
                degrees[node] = _NOT_LINEAR
        risen = {
            held: degrees[kept]
            for held, kept in memory.items()
            if degrees.get(kept, 0) > degrees.get(held, 0)
        }
        if not risen:
            return max((degrees.get(root, 0) for root in roots), default=0)
        degrees |= risen
