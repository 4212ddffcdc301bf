"""A policy's own amounts are multiplied together before its projection, and may overflow there."""

import pandas as pd
import pytest

from pipelines import value_frame
from schemas.errors import InputError
from tests.runs import write_run

pytestmark = pytest.mark.usefixtures("either_way")

NORMAL = '[distribution]\nmethods = ["normal_approximation"]'
PRODUCT = """
[products.P]
type = "custom"
payments.income = {{ kind = "other_benefit", amount = "{}" }}
payments.others = {{ kind = "other_benefit", amount = "{}" }}
"""


def valued(folder, amount, x, y, others="0", distribution=NORMAL):
    """Six like policies with x = 2 and y = 3, and one with these. Each has its last 7 to 12 months to run."""
    policies = pd.DataFrame(
        {
            "policy_id": list("abcdefg"),
            "product": "P",
            "issue_age": 40,
            "duration_months": [0, 1, 2, 3, 4, 5, 5],
            "term": 1,
            "x": [2] * 6 + [x],
            "y": [3] * 6 + [y],
        }
    )
    interest = 'model = "flat"\nrate = 0'
    return value_frame(
        policies,
        write_run(folder, policies, distribution + PRODUCT.format(amount, others), interest=interest),
    )


@pytest.mark.parametrize("others", ["0", "(x + y) * (month == 99)"])
@pytest.mark.parametrize(
    ("amount", "y", "monthly"),
    [
        ("x * y", 1e200, 6),
        ("x * y * x", 1e-50, 12),
        ("x / y", 1e-200, 2 / 3),
        ("x * (month >= 0) * y + 1", 1e200, 7),
        ("(x if month >= 0 else 0) / y", 1e-200, 2 / 3),
        ("(x + (month >= 0)) * (y + (month >= 0))", 1e200, 12),
    ],
)
def test_amounts_whose_product_overflows_reject_the_policy(tmp_path, amount, y, monthly, others):
    results = valued(tmp_path, amount, 1e200, y, others)
    assert list(results.rejected["policy_id"]) == ["g"]
    assert "payments.income.amount has no finite value" in results.rejected["reason"].iloc[0]
    assert list(results.policies["reserve"]) == pytest.approx([monthly * left for left in range(12, 6, -1)])


@pytest.mark.parametrize("x", [1e200, None])
def test_a_branch_that_is_not_taken_rejects_nothing(tmp_path, x):
    results = valued(tmp_path, "(x if month < 5 else 0) * y", x, 1e200)
    assert list(results.policies["reserve"]) == pytest.approx([30, 24, 18, 12, 6, 0, 0])


@pytest.mark.parametrize(("amount", "monthly"), [("x * 1e200 * (month >= 0)", 2e200), ("x * 1e108", 2e108)])
def test_a_payment_or_a_sum_of_them_that_overflows_rejects_the_policy(tmp_path, amount, monthly):
    results = valued(tmp_path, amount, 1e200, 1, distribution="")
    assert list(results.rejected["policy_id"]) == ["g"]
    assert "has no finite value" in results.rejected["reason"].iloc[0]
    assert list(results.policies["reserve"]) == pytest.approx([monthly * left for left in range(12, 6, -1)])


@pytest.mark.parametrize("x", [1e100, 1e200])
def test_moments_that_overflow_are_refused(tmp_path, x):
    with pytest.raises(InputError, match="moments overflow"):
        valued(tmp_path, "x", x, 1, distribution="[distribution]")


def test_a_vast_column_in_tiny_units_keeps_its_variance(tmp_path):
    policies = pd.DataFrame(
        {"policy_id": list("abc"), "product": "P", "issue_age": 40, "duration_months": 11, "term": 1}
    ).assign(x=[1e200, 2e200, 3e200])
    product = """
[products.P]
type = "custom"
moves = [{ name = "claim", chance = 0.25 }]
payments.claims = { kind = "other_benefit", on = "claim", amount = "x * (1e-200 * (month >= 0))" }
"""
    run = write_run(tmp_path, policies, NORMAL + product, interest='model = "flat"\nrate = 0')
    variance = value_frame(policies, run).summary["distribution"]["insurance_variance"]
    assert variance == pytest.approx(0.25 * 0.75 * (1 + 4 + 9))
