import numpy as np
import pytest

from valuation.engine.numbering import Digit, number_rows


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
