import numpy as np
import pytest

from valuation.engine import Basis, Book
from valuation.engine.values import value_book
from valuation.products.definition import Definition, Payment


@pytest.mark.parametrize(("terms", "duration"), [([1], 0), ([1, 3], 0), ([1], 12)])
def test_a_maturity_reads_its_own_months_interest_whatever_else_is_in_the_book(terms, duration):
    def discount(times):
        return 1.02 ** -np.minimum(times, 1) * 1.07 ** -np.maximum(times - 1, 0)

    bonus = Payment("survival_benefit", "1000 * interest_rate", at="maturity")
    book = Book(np.full(len(terms), 40), term=np.array(terms), duration_months=duration)
    found = value_book(book, Basis([Definition(payments={"bonus": bonus})], []), discount)
    assert found.reserve[0] == pytest.approx(20 if duration else 70 / 1.02)
