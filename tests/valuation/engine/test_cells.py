from dataclasses import replace

import numpy as np
import pytest

from tests.pipelines.definitions.defined import run_with, valued
from tests.random_policies import as_book, random_case
from valuation.engine.cells import gather_cells
from valuation.engine.numbering import Digit, number_rows
from valuation.engine.values import present_values, value_book


def discount(times):
    return np.exp(-0.03 * times - 0.004 * times**2)


@pytest.mark.parametrize(("columns", "values"), [(2, 3), (3, 1000), (9, 2**20)])
def test_rows_are_numbered_by_their_sorted_combinations_however_wide_the_keys(columns, values):
    rng = np.random.default_rng(columns)
    table = rng.integers(-1, values, (200, columns))[rng.integers(0, 200, 1000)]
    numbers, rows = number_rows([Digit(column, -1.0, values + 1) for column in table.T], None, 1000)
    distinct, expected = np.unique(table, axis=0, return_inverse=True)
    assert numbers.tolist() == expected.tolist()
    assert table[rows].tolist() == distinct.tolist()


def test_a_row_that_is_alone_has_its_own_number():
    column = np.array([5, 2, 5, 2, 9])
    assert number_rows([Digit(column, 0.0, 10)], column == 5, 5)[0].tolist() == [1, 0, 2, 0, 3]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("addition", [0, 0.03, -0.01])
def test_a_cohort_gives_each_duration_what_it_has_alone(short_cuts, seed, addition):
    _, basis, (row,) = random_case("single", seed, size=1)
    basis = replace(basis, stress={"mortality": 1.2, "mortality_addition": addition})
    last = 12 * row["term"] or 48
    book = as_book(
        [row | {"duration_months": months} for months in (-14, -3, 0, 5, last - 12, last - 11, last)]
    )
    assert gather_cells(book, basis)[0].has_cohorts or basis.products[0].at_issue
    alone = [value_book(book.take([index]), basis, discount).values[:, 0] for index in range(len(book))]
    np.testing.assert_allclose(present_values(book, basis, discount).T, alone, rtol=1e-11, atol=1e-10)


def test_a_cohort_needs_no_rate_of_inflation_past_its_last_payment(either_way, tmp_path):
    expense = {"kind": "expense", "amount": 1, "inflation": "rise(t // 12)"}
    rise = {"keys": ["year"], "rows": [{"year": 0, "rate": 0.0}, {"year": 1, "rate": 0.0}]}
    run = run_with({"payments": {"upkeep": expense}}, tables={"rise": rise})
    found = valued(tmp_path, run, *({"duration_months": months} for months in range(5)))
    assert found.policies["reserve"].tolist() == pytest.approx([24, 23, 22, 21, 20])
