"""One small defined product, for tests to vary."""

import datetime

import pandas as pd

from pipelines import value_frame
from tests.random_definitions import save

POLICY = {
    "policy_id": "A",
    "product": "P",
    "issue_age": 40,
    "duration_months": 0,
    "term": 2,
    "sum_assured": 1000,
    "annual_premium": 120,
}


def run_with(product, rate=0.0, year=2026, **sections):
    return {
        "valuation_date": datetime.date(year, 12, 31),
        "interest": {"model": "flat", "rate": rate},
        "products": {"P": {"type": "custom"} | product},
    } | sections


def paying(amount, **keys):
    """A product whose reserve, at no interest, is the formula's value at maturity."""
    return {"payments": {"once": {"kind": "survival_benefit", "at": "maturity", "amount": amount}}} | keys


def book_of(*changes):
    return [
        POLICY | {"policy_id": chr(ord("A") + index)} | each for index, each in enumerate(changes or [{}])
    ]


def valued(folder, run, *changes):
    """Each of `changes` makes one row from POLICY."""
    return value_frame(pd.DataFrame(book_of(*changes)), save(folder, run))
