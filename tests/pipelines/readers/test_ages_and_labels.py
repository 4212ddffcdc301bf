"""Which column holds a table's ages, how they are written, and which columns tell tables apart."""

import pytest

from schemas.errors import InputError
from tests.pipelines.readers.rate_files import table_of, text_of

AGES = range(60, 70)
RATES = [round(0.01 + 0.001 * (age - 60), 3) for age in AGES]


def worded(labels, heading="age"):
    return text_of([[heading, "qx"], *zip(labels, RATES, strict=True)])


@pytest.mark.parametrize(
    ("heading", "label", "last"),
    [
        ("âge", "{} ans", "69 ans et plus"),
        ("edad", "{} años", "69 años y más"),
        ("年齢", "{}歳", "６９歳以上"),
        ("年龄", "{}周岁", "69周岁及以上"),
        ("연령", "만 {}세", "69세 이상"),
        ("Alter", "{} Jahre", "69 Jahre und älter"),
        ("возраст", "{} лет", "69 лет"),
        ("Alter", "Alter {}", "Alter 69"),
        ("età", "{}", "69 e oltre"),
    ],
)
def test_ages_with_a_word_in_any_language(heading, label, last):
    found = table_of(worded([*map(label.format, AGES[:-1]), last], heading))
    assert (found.table.first_age, found.table.ultimate.tolist(), found.warnings) == (60, RATES, [])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([f"{age} mois" for age in AGES], '"60 mois" is not an age in years'),
        ([f"{age}ヶ月" for age in AGES], "not an age in years"),
        (["6O", *AGES[1:]], "row 2.*not a number"),
        ([f"{age}-{age + 4} ans" for age in range(20, 70, 5)], "group of ages"),
    ],
)
def test_other_words_are_refused(labels, message):
    with pytest.raises(InputError, match=message):
        table_of(worded(labels))


@pytest.mark.parametrize(
    ("heading", "derived"),
    [("birth_year", lambda age, year: year - age), ("cohort", lambda age, year: f"born {year - age}")],
)
def test_a_column_that_follows_from_the_others_is_no_label(heading, derived):
    rows = [
        [sex, age, derived(age, year), year, rate if (sex, year) == (1, 2026) else rate / 2]
        for sex in (1, 2)
        for year in (2025, 2026)
        for age, rate in zip(AGES, RATES, strict=True)
    ]
    found = table_of(text_of([["sex", "age", heading, "year", "qx"], *rows]), year=2026, column="sex 1")
    assert (found.table.first_age, found.table.ultimate.tolist()) == (60, RATES)


@pytest.mark.parametrize(
    "rows",
    [
        [[0, 0], *([rate / 100, rate] for rate in RATES)],
        [[rate, rate] for rate in RATES],
        [[1000 - 10 * step, 1000 - 9 * step] for step in range(10)],
    ],
)
def test_a_column_of_rates_or_survivors_is_not_taken_for_ages(rows):
    with pytest.raises(InputError, match="no column of ages"):
        table_of(text_of([["T1", "T2"], *rows]), column="T2")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (worded(range(10), ""), "only the numbers of its rows"),
        (worded(range(1, 11), "index"), "only the numbers of its rows"),
        ("Monthly mortality rates\n" + worded(AGES), "for a month each"),
        (worded(AGES) + "\nomega,1\n", "left out: row 13 (omega)"),
        ("age,qx,qx loaded\n60,0.01,0.02\n", "there are rates in column C"),
        ("issue age,1,2,3\n60,0.01,0.02,0.03\n61,0.02,0.03,0.04\n", "no column of ultimate rates"),
    ],
    ids=range(6),
)
def test_a_guess_that_could_change_a_figure_is_a_warning(content, message):
    (warning,) = table_of(content).warnings
    assert message in warning
