import json

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from tests.runs import frame, value_directly, write_run

PRINTED = 1e-6
DEFINED = ["us_term_stepped", "uk_income_protection", "us_universal_life"]


@pytest.mark.parametrize("case", ["basicterm", "mixed", *DEFINED])
def test_every_policy_and_month_matches_the_reference(either_way, shared, tmp_path, case):
    folder = shared / "cases" / case
    summary = value_directly(folder / "valuation.toml", tmp_path / "out", partition_rows=3000)
    assert summary["status"] == "complete"

    expected = pd.read_csv(folder / "expected_policies.csv", dtype={"policy_id": str})
    valued = pd.read_parquet(tmp_path / "out" / "policies.parquet")
    assert valued["policy_id"].tolist() == expected["policy_id"].tolist()
    for column in expected.columns[1:]:
        np.testing.assert_allclose(valued[column], expected[column], rtol=1e-9, atol=PRINTED)

    expected = pd.read_csv(folder / "expected_cashflows.csv", index_col="month")
    flows = pd.read_csv(tmp_path / "out" / "cashflows.csv", index_col="month")[expected.columns]
    flows, expected = flows.align(expected, fill_value=0)
    np.testing.assert_allclose(flows, expected, rtol=1e-9, atol=PRINTED)
    if case == "basicterm":
        assert summary["totals"]["reserve"] == pytest.approx(-111_126_585.22, abs=0.005)


def test_the_mixed_book_has_the_reference_moments(either_way, shared, tmp_path):
    folder = shared / "cases" / "mixed"
    (tmp_path / "curve.csv").write_bytes((folder / "curve.csv").read_bytes())
    run_file = tmp_path / "valuation.toml"
    run_file.write_text((folder / "valuation.toml").read_text() + "\n[distribution]\nsimulations = 4000\n")
    found = value_frame(pd.read_csv(folder / "policies.csv"), run_file).summary["distribution"]
    for name, expected in json.loads((folder / "expected_distribution.json").read_text()).items():
        assert found[name] == pytest.approx(expected, rel=1e-9)
    portfolio = found["methods"]["portfolio"]
    assert portfolio["mean"] == pytest.approx(found["mean"], abs=4 * portfolio["standard_errors"]["mean"])


@pytest.mark.parametrize("case", DEFINED)
def test_a_defined_product_has_the_reference_variance(either_way, shared, tmp_path, case):
    folder = shared / "cases" / case
    for table in folder.glob("*.csv"):
        (tmp_path / table.name).write_bytes(table.read_bytes())
    asked = '\n[distribution]\nmethods = ["normal_approximation"]\n'
    (tmp_path / "valuation.toml").write_text((folder / "valuation.toml").read_text() + asked)
    found = value_directly(tmp_path / "valuation.toml", tmp_path / "out")["distribution"]
    expected = float((folder / "expected_variance.txt").read_text())
    assert found["insurance_variance"] == pytest.approx(expected, rel=1e-9)


TEXTBOOK = """
[products.A]
type = "whole_life"
death_timing = "end_of_year"
[products.T]
type = "term"
death_timing = "end_of_year"
"""


@pytest.mark.parametrize(
    ("table", "rate", "product", "age", "term", "assurance", "annuity", "digits"),
    [
        # Dickson, Hardy and Waters: the Standard Ultimate Life Table.
        (
            '{ law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }',
            0.05,
            "A",
            50,
            "",
            0.18931,
            17.0245,
            (5, 4),
        ),
        (
            '{ law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }',
            0.05,
            "A",
            60,
            "",
            0.29028,
            14.9041,
            (5, 4),
        ),
        # The Faculty and Institute of Actuaries' Formulae and Tables: AM92, select.
        ('"soa:2360"', 0.04, "A", 50, "", 0.32868, 17.454, (5, 3)),
        # Winkel, Examples 69 and 72: A1967-70, select.
        ('"soa:258"', 0.04, "T", 55, 4, 0.029067, 3.742157, (6, 6)),
    ],
)
def test_published_assurances_and_annuities(
    tmp_path, table, rate, product, age, term, assurance, annuity, digits
):
    run_file = write_run(tmp_path, more=TEXTBOOK, table=table, interest=f'model = "flat"\nrate = {rate}')
    columns = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium"
    valued = value_frame(frame(f"{columns}\n1,{product},{age},0,{term},1,1"), run_file).policies.iloc[0]
    assert (round(valued.pv_benefits, digits[0]), round(valued.pv_premiums, digits[1])) == (
        assurance,
        annuity,
    )


def test_the_published_two_life_premium_and_reserves(tmp_path):
    """Society of Actuaries, ALTAM, Fall 2023, question 1."""
    product = """
[products.J]
type = "endowment"
lives = "first_death"
death_timing = "end_of_year"
expenses = { initial = 500, initial_commission = 0.2, renewal_commission = 0.05 }
[pricing]
model = "flat"
rate = 0.05
"""
    policies = pd.DataFrame({"policy_id": ["new", "ten", "eleven"], "duration_months": [0, 120, 132]})
    policies = policies.assign(
        product="J", issue_age=65, issue_age_2=65, term=20, sum_assured=1e5, annual_premium=4753.04
    )
    valued = value_frame(policies, write_run(tmp_path, more=product)).policies
    # The paper works from tables of five figures.
    assert valued["office_premium"].tolist() == pytest.approx([4753.04] * 3, abs=0.05)
    assert valued["reserve"].tolist() == pytest.approx([0, 38_247.28, 42_811.92], abs=0.5)
