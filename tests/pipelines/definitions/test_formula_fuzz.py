"""Any text is a formula or a clear error, and a formula means what it does in Python."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.plain_interpreter import PlainPolicy
from valuation.formulas.evaluation import Evaluator
from valuation.formulas.tables import KeyedTable
from valuation.products.checks import check_definition
from valuation.products.columns import heading_of
from valuation.products.definition import Definition, Payment
from valuation.products.scope import Calendar, DefinitionError, Scope

pytestmark = pytest.mark.filterwarnings("error")
SEEDED = settings(derandomize=True, max_examples=300, deadline=None, database=None)
ROW = {"a": 3.0, "b": -2.5, "c": 0.0, "gap": math.nan}

PIECES = [
    *"()[]{}+-*/%^<>=!,.:;'\"\\#&|~@$ \n\t\0²٣é歳\u202e\ud800",
    *(
        "**",
        "//",
        "==",
        "<=",
        " if ",
        " else ",
        " and ",
        " or ",
        " not ",
        " in ",
        " is ",
        " for ",
        "lambda",
        ":=",
    ),
    *(
        "0",
        "1",
        "9",
        "0.5",
        "1e308",
        "1e999",
        "1_0",
        "0x1",
        "1j",
        "9" * 400,
        "'text'",
        "''",
        "True",
        "None",
        "...",
    ),
    *("a", "own", "age", "t", "sex", "months_in_state", "fund_return", "mortality", "rates", "rates.value"),
    *("min(", "blank(", "log(", "previous(", "on_entry(", "rates(", "previous(own, ", "on_entry(own, "),
]


def scope_of(formula):
    rates = KeyedTable.by_year("year", 1, [0.1])
    payments = {"paid": Payment("expense", "own")}
    return Scope(
        Definition(formulas={"own": formula}, payments=payments, tables={"rates": rates}), Calendar()
    )


@SEEDED
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
def test_any_text_is_a_formula_or_an_error_with_a_pointer(text):
    try:
        check_definition(scope_of(text))
    except DefinitionError as error:
        lines = str(error).split("\n")
    else:
        return
    message, shown, pointer = lines
    assert message.startswith(("formulas.own: ", "payments.paid.amount: "))
    assert pointer.strip() == "^"
    assert len(pointer) <= len(shown) + 1


def joined(form, *parts):
    return st.tuples(*parts).map(lambda each: form.format(*each))


def compounds(parts):
    """Brackets are left out wherever Python allows, so that precedence decides."""
    signs = st.sampled_from(
        ["+", "-", "*", "/", "//", "%", "**", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
    )
    return st.one_of(
        *[joined("{} {} {}", parts, signs, parts)] * 4,
        joined("({} {} {} {} {})", parts, signs, parts, signs, parts),
        joined("{}{}", st.sampled_from("-+"), parts),
        joined("(not {})", parts),
        joined("({} if ({}) else {})", parts, parts, parts),
        joined("({} {} ({}, {}))", parts, st.sampled_from(["in", "not in"]), parts, parts),
        joined("{}({}, {})", st.sampled_from(["min", "max"]), parts, parts),
        joined("{}({})", st.sampled_from(["abs", "floor", "ceil", "blank", "exp", "log"]), parts),
    )


@SEEDED
@given(
    st.recursive(
        st.sampled_from([*ROW, "a", "b", "0", "1", "2", "7", "0.1", "1.5", "1e3"]), compounds, max_leaves=8
    )
)
def test_arithmetic_and_precedence_are_pythons(formula):
    run = {"products": {"P": {"months": 0}}}
    expected = PlainPolicy(run, ROW | {"product": "P", "duration_months": 0}).value(formula, 0)
    evaluator = Evaluator([scope_of(formula).named("own")])
    found = evaluator({node: np.array([ROW[heading_of(node.detail)]]) for node in evaluator.inputs}, 1)
    assert found.item() == pytest.approx(math.nan if expected is None else expected, rel=1e-12, nan_ok=True)
