import math
from datetime import date

import pytest

from pipelines.readers.tabular import parse_numbers
from schemas.errors import InputError


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1,234.50", 1234.5),
        ("1.234,50", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1'234'567.5", 1234567.5),
        ("12,34,567", 1234567),
        ("1.234.567", 1234567),
        ("0,125", 0.125),
        ("£ 1,200.00", 1200),
        ("1.200,00 €", 1200),
        ("CHF 12", 12),
        ("-$5", -5),
        ("($5.50)", -5.5),
        ("5.50-", -5.5),
        ("−0.5", -0.5),
        ("+7", 7),
        ("1e+07", 1e7),
        ("1,5E-03", 0.0015),
        ("3.87 %", 0.0387),
        ("1,1‰", 0.0011),
    ],
)
def test_a_number_that_can_be_read_only_one_way(text, value):
    assert parse_numbers([text], "here").values.tolist() == [value]


@pytest.mark.parametrize(
    "cell", ["12k", "1,23,4", "1 2", "inf", "1e999", "#N/A", "-", "0x10", date(2020, 1, 1)]
)
def test_what_is_not_a_number(cell):
    numbers = parse_numbers([cell, None, "NULL", 2.5], "here")
    assert numbers.unreadable.tolist() == [True, False, False, False]
    assert [math.isnan(value) for value in numbers.values] == [True, True, True, False]


def test_one_format_serves_all_the_cells():
    assert parse_numbers(["1.234", "2,5"], "here").values.tolist() == [1234, 2.5]
    assert parse_numbers(["1.234", "2.5"], "here").values.tolist() == [1.234, 2.5]
    assert parse_numbers(["1.234"], "here", ",").values.tolist() == [1234]


@pytest.mark.parametrize(
    "cells", [["1.234"], ["1,234", 2.5], ["1.234", "1,5", "1.5"], ["100,000"] * 50 + ["10,00"]]
)
def test_an_ambiguous_mark_asks_for_the_setting(cells):
    with pytest.raises(InputError, match=r'here: .* decimal = "," ?'):
        parse_numbers(cells, "here")


def test_percent_signs_are_reported():
    assert parse_numbers(["4%", "0.04"], "here").percent
    assert not parse_numbers(["0.04", "about 4%"], "here").percent
