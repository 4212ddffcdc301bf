"""The nodes through which formulas read a market path."""

from valuation.formulas.nodes import FUNDS, INTEREST, MONTH, PATH, RATES, SETTING, TIME, Node, apply, given

THIS_MONTH, FIRST_MONTH, NEXT_ANNIVERSARY = range(3)
"""The month in which a series of the path is read. The first is that in which the policy's projection starts."""

FUND_RETURN = given("the funds' return in the month", TIME | INTEREST | FUNDS)
FUND_INDEX = given("what 1 in the funds at time 0 has grown to by the month's start", TIME | INTEREST | FUNDS)
CASH_RETURN = given("the interest earned in the month", TIME | INTEREST | RATES)
INTEREST_RATE = apply("power", CASH_RETURN + 1, 12) - 1


def read_in(series: Node, when: int) -> Node:
    return series if when == THIS_MONTH else given((series, when), series.reads | MONTH)


def source_of(node: Node) -> tuple[Node, int]:
    """The reverse of `read_in`."""
    return node.detail if node.reads & MONTH else (node, THIS_MONTH)


def is_of_path(node: Node) -> bool:
    """Whether it is a series of the path, which can be worked out once for all policies."""
    return bool(node.reads & PATH) and (
        node.op == "input" or not node.reads & ~(TIME | INTEREST | PATH | SETTING)
    )


GROWTH_TO_ANNIVERSARY = read_in(FUND_INDEX, NEXT_ANNIVERSARY) / FUND_INDEX
