"""What a formula gets when it names a policy column."""

import numpy as np
import pandas as pd
import pytest

from pipelines import value_frame
from schemas.errors import InputError
from tests.pipelines.definitions.defined import book_of, paying, run_with, valued
from tests.random_definitions import save
from tests.runs import makeham


def test_the_second_mortality_factor_is_read_without_the_second_life(tmp_path):
    rows = [{"mortality_factor_2": 2.5}, {"mortality_factor_2": None}]
    found = valued(tmp_path, run_with(paying("mortality_factor_2")), *rows)
    assert found.policies["reserve"].tolist() == [2.5, 1]


@pytest.mark.parametrize(
    ("formula", "codes", "warned"),
    [
        ("smoker == 'Y'", ["No", "Yes"], True),
        ("smoker != 'y'", [False, True], True),
        ("smoker == 'Y'", ["N", "y"], False),
        ("smoker in ('Y', 'Yes')", ["Y", "Yes"], False),
        ("smoker", ["No", "Yes"], False),
    ],
)
def test_another_word_for_yes_than_the_formulas_gets_a_warning(tmp_path, formula, codes, warned):
    found = valued(tmp_path, run_with(paying(formula)), *({"smoker": code} for code in codes))
    said = [each for each in found.summary["warnings"] if "another word for 'y' in smoker" in each]
    assert [each.startswith("Policy B has") for each in said] == [True] * warned


@pytest.mark.parametrize(
    ("formula", "settings", "warned"),
    [
        ("calendar_year", {}, True),
        ("calendar_year", {"ignore": ["Calendar year"]}, False),
        ("calendar_year - sold", {"columns": {"sold": "Calendar year"}}, False),
        ("age", {}, False),
    ],
)
def test_a_column_that_a_name_hides_gets_a_warning(tmp_path, formula, settings, warned):
    run = run_with(paying(formula), policies={"path": "policies.csv"} | settings)
    warnings = valued(tmp_path, run, {"Calendar year": 2001}).summary["warnings"]
    assert sum("calendar_year is Makeham's own" in each for each in warnings) == warned


def test_a_column_read_as_text_and_as_a_number_is_explained_once(tmp_path):
    run = save(tmp_path, run_with(paying("band + (band == 'X')")), book_of({"band": 7}))
    result = makeham("explain", run, "A")
    assert "band" in result.stdout
    assert "number:" not in result.stdout


@pytest.mark.parametrize("sections", [{}, {"report": {"group_by": ["claim"]}}])
@pytest.mark.parametrize("formula", ["0 if blank(claim) else 3", "0 if blank(claim) else claim"])
def test_a_databases_null_is_blank(tmp_path, formula, sections):
    rows = [{"claim": text} for text in ("NULL", "\\N", "NA", "", "3")]
    found = valued(tmp_path, run_with(paying(formula), **sections), *rows)
    assert found.policies["reserve"].tolist() == [0, 0, 0, 0, 3]


def test_in_a_column_of_text_na_is_a_code_and_null_gets_a_warning(tmp_path):
    run = run_with(paying("0 if blank(region) else 1 if region == 'NA' else 2"))
    found = valued(tmp_path, run, {"region": "NA"}, {"region": "NULL"})
    assert found.policies["reserve"].tolist() == [1, 2]
    (warning,) = found.summary["warnings"]
    assert warning.startswith("Policy B has a word such as NULL in region")


def single_life(initial):
    return run_with({}, mortality={"tables": [{"table": {"law": "exponential", "mu": 0.02}}]}) | {
        "products": {"P": {"type": "term", "expenses": {"initial": initial}}}
    }


def test_a_built_in_product_on_one_life_reads_the_second_lifes_columns_but_not_its_table(tmp_path):
    row = {"issue_age_2": 30, "mortality_factor_2": 2}
    found = valued(tmp_path, single_life("issue_age_2 * mortality_factor_2"), row)
    assert found.policies["pv_expenses"].tolist() == [60]
    assert found.summary["warnings"] == []
    with pytest.raises(InputError, match="has one life"):
        valued(tmp_path, single_life("mortality_2"), row)


def test_two_columns_that_hold_the_same_number_are_equal_however_it_is_written(tmp_path):
    pairs = [("1,000.00", "1000"), ("2.50", "2.5"), ("1,000.00", "1001"), ("web", "WEB"), ("web", "branch")]
    found = valued(
        tmp_path, run_with(paying("was == now")), *({"was": was, "now": now} for was, now in pairs)
    )
    assert found.policies["reserve"].tolist() == [1, 1, 0, 1, 0]


def test_a_single_precision_column_is_the_decimal_that_it_shows(tmp_path):
    policies = pd.DataFrame(book_of({"share": 0.1}, {"share": 0.2})).astype({"share": np.float32})
    found = value_frame(policies, save(tmp_path, run_with(paying("share <= 0.1"))))
    assert found.policies["reserve"].tolist() == [1, 0]
