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


@pytest.mark.parametrize(
    ("amount", "rate"), [("on_entry(rate, rate)", 0.02), ("previous(kept, rate)", 0.02), ("rate", 0.07)]
)
def test_an_opening_value_reads_the_first_months_interest(amount, rate):
    def discount(times):
        return 1.02 ** -np.minimum(times, 1) * 1.07 ** -np.maximum(times - 1, 0)

    formulas = {"rate": "interest_rate", "kept": "previous(kept, rate)"}
    product = Definition(
        formulas=formulas, payments={"once": Payment("survival_benefit", amount, at="maturity")}
    )
    found = value_book(Book(np.array([40]), term=2), Basis([product], []), discount)
    assert found.reserve[0] == pytest.approx(rate / 1.02 / 1.07)


def test_the_months_of_cover_cannot_read_interest():
    with pytest.raises(ValueError, match="months: this is worked out from the policy alone"):
        Basis([Definition(months="12 * (1 + (interest_rate > 0.05))")], []).model(0)
