"""Every installed table, against a second reading of its XML by regular expressions."""

import re
from collections import Counter

import numpy as np
import pytest

from pipelines.readers.tables import read_scale, read_table
from pipelines.readers.tables.soa import soa_folder
from schemas.errors import InputError
from schemas.settings.sources import TableOptions

BY_ATTAINED_AGE = {2360, 2361, 2362, 2363}
ULTIMATE_BY_ISSUE_AGE = {3601, 3602, 3603, 3604}
FIRST_SOUND_AGE = {2718: 15, 2829: 10}
MORTALITY_REFUSALS = {
    "abridged": 82,
    "several tables": 22,
    "groups of issue ages": 6,
    "a table for each year": 6,
    "adjustment factors": 4,
    "by month and age": 3,
    "no ultimate rates": 1,
    "remarriage": 1,
}
SCALE_REFUSALS = {1440: "misplaced decimal", 2953: "calendar year", 2963: "exponential", 2964: "exponential"}


def published(text):
    """Each table as {(outer mark or None, inner mark): value}."""
    tables = []
    for table in text.split("<Values>")[1:]:
        outer, cells = None, {}
        for axis, mark, value in re.findall(r'<Axis t="([^"]+)"|<Y t="([^"]+)">([^<]*)<', table):
            if axis:
                outer = int(axis)
            elif value.strip():
                cells[outer, int(mark)] = float(value)
        tables.append(cells)
    return tables


def expected_ultimate(number, cells):
    values = {age + 15 * (number in ULTIMATE_BY_ISSUE_AGE): value for (_, age), value in cells.items()}
    if max(values.values()) > 1:
        ages = [age for age in values if values[age] and age + 1 in values]
        return {a: 1 - values[a + 1] / values[a] for a in ages if a >= FIRST_SOUND_AGE.get(number, 0)}
    last = max(age for age, rate in values.items() if rate)
    return {age: rate for age, rate in values.items() if age <= last or last < 80}


def expected_select(number, cells):
    """By issue age and years since issue."""
    if all(age is None for age, _ in cells):
        return {(age, 0): rate for (_, age), rate in cells.items()}
    start, youngest = min(duration for _, duration in cells), min(cells)[0]
    shift = number in BY_ATTAINED_AGE
    select = {(age - shift * (d - start), d - start): rate for (age, d), rate in cells.items()}
    return {key: rate for key, rate in select.items() if key[0] >= youngest}


def check_table(number, table, text):
    *select, ultimate = published(text)
    expected = expected_ultimate(number, ultimate)
    assert list(expected) == list(range(table.first_age, table.last_age + 1)), number
    assert np.allclose(table.ultimate, list(expected.values()), rtol=1e-12, atol=0), number
    rows = enumerate(table.select.tolist(), table.first_select_age)
    found = {(age, year): rate for age, row in rows for year, rate in enumerate(row) if rate == rate}
    assert found == (expected_select(number, select[0]) if select else {}), number
    # What no reading of the file can show: that the rates are human, and join up after selection.
    assert 0.0009 < expected.get(60, 0.01) < 0.1, number
    period = table.select_period
    if (45, period - 1) in found:
        assert 0.7 < expected[45 + period] / found[45, period - 1] < 2.3, number


def check_scale(number, scale, text):
    sign = -1 if "Values are negative reflecting" in text else 1
    (cells,) = published(text)
    assert scale.rates.size == len(cells), number
    for (outer, inner), rate in cells.items():
        age, column = (inner, 0) if outer is None else (outer, inner - scale.first_year)
        assert scale.rates[age - scale.first_age, column] == sign * rate, number


@pytest.mark.slow
def test_every_table_loads_correctly_or_is_refused_with_its_reason():
    outcomes = Counter()
    for path in soa_folder().glob("t*.xml"):
        number, data = int(path.stem[1:]), path.read_bytes()
        text = data.decode()
        kind = re.search(r"<ContentType[^>]*>([^<]*)", text)[1]
        try:
            if kind == "Projection Scale":
                check_scale(number, read_scale(data, path.name, TableOptions()).scale, text)
                outcomes["scales"] += 1
            else:
                check_table(number, read_table(data, path.name, TableOptions()).table, text)
                assert re.search("Mortality|CSO|Life", kind), number
                outcomes["tables"] += 1
        except InputError as error:
            reasons = [kind.lower().replace("&amp;", "&")]
            if kind == "Projection Scale":
                reasons = [SCALE_REFUSALS[number]]
            elif re.search("Mortality|CSO|Life", kind):
                reasons = list(MORTALITY_REFUSALS)
            outcomes[next((reason for reason in reasons if reason in str(error)), str(error))] += 1
    assert (outcomes.pop("tables"), outcomes.pop("scales")) == (1720, 53)
    assert outcomes == {
        **MORTALITY_REFUSALS,
        **Counter(SCALE_REFUSALS.values()),
        "termination voluntary": 486,
        "claim incidence": 427,
        "claim termination": 144,
        "claim cost (in disability)": 18,
        "adb, ad&d": 16,
        "selection factors": 8,
        "disability recovery": 5,
        "remarriage": 5,
        "premium persistency": 2,
    }
