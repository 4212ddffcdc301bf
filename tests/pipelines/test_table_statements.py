"""What a table or scale says about itself is held against the lives that are put on it."""

import pytest

from pipelines import load_table, value_frame
from pipelines.inputs.run import load_run
from pipelines.readers.tables.statements import stated_age_basis
from tests.runs import frame, write_run

LAST, NEAREST, MALE, FEMALE = '"soa:1516"', '"soa:3287"', '"soa:3287"', '"soa:3288"'
TERMS = "policy_id,product,issue_date,term,sum_assured,annual_premium,premium_term"
BORN = f"{TERMS},date_of_birth\nA,term,2026-12-01,10,100000,0,0,1966-03-01"


def valued(folder, policies, table, reading="", more=""):
    return value_frame(frame(policies), write_run(folder, more=more, table=table, reading=reading)).summary


def test_an_age_from_dates_is_held_against_the_tables_basis(tmp_path):
    (warning,) = valued(tmp_path, BORN, LAST)["warnings"]
    assert "Policy A has an age at the nearest birthday, by mortality.age_basis" in warning
    assert "is by age last birthday" in warning

    summary = valued(tmp_path, BORN, LAST, '[mortality]\nage_basis = "last"')
    # Age 60, one month in, with deaths spread evenly over each year and paid at the month's end.
    alive, claims, rates = 1.0, 0.0, load_table("soa:1516").rates(60)
    for month in range(1, 120):
        rate = rates[month // 12]
        dying = alive * (rate / 12) / (1 - rate * (month % 12) / 12)
        alive, claims = alive - dying, claims + 100_000 * dying / 1.05 ** (month / 12)
    assert (summary["totals"]["reserve"], summary["warnings"]) == (pytest.approx(claims), [])


@pytest.mark.parametrize(
    ("policies", "table", "reading", "count"),
    [
        (BORN, NEAREST, "", 0),
        (BORN, NEAREST, '[mortality]\nage_basis = "last"', 1),
        (f"{TERMS},issue_age\nA,term,2026-12-01,10,100000,0,0,60", LAST, "", 0),
        (
            f"{TERMS},Age ANB\nA,term,2026-12-01,10,100000,0,0,60",
            LAST,
            'columns = { issue_age = "Age ANB" }',
            1,
        ),
        (BORN, '"next.csv"', '[mortality]\nage_basis = "last"', 1),
        (BORN, '"next.csv"\nage_shift = 1', '[mortality]\nage_basis = "last"', 0),
        (BORN, f"{LAST}\nwhere = {{ term = 20 }}\n[[mortality.tables]]\ntable = {NEAREST}", "", 0),
    ],
    ids=range(7),
)
def test_only_ages_known_to_differ_are_flagged(tmp_path, policies, table, reading, count):
    rows = "".join(f"{age},{0.01 if age < 100 else 1}\n" for age in range(50, 101))
    (tmp_path / "next.csv").write_text(f"age next birthday,qx\n{rows}")
    assert (
        sum("birthday" in warning for warning in valued(tmp_path, policies, table, reading)["warnings"])
        == count
    )


def test_a_second_life_and_a_further_decrement(tmp_path):
    policies = f"{TERMS},issue_age,date_of_birth_2\nA,J,2026-12-01,10,100000,0,0,60,1966-03-01"
    joint = '[products.J]\ntype = "term"\nlives = "first_death"'
    assert "mortality.tables[1]" in " ".join(valued(tmp_path, policies, LAST, more=joint)["warnings"])
    illness = f'[products.term]\ntype = "term"\ndecrements.ill = {{ table = {LAST}, benefit = 1 }}'
    (warning,) = valued(tmp_path, BORN, NEAREST, more=illness)["warnings"]
    assert "decrements.ill.tables[1]" in warning


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (
            f'{FEMALE}\nwhere = {{ sex = "M" }}',
            "soa:3288 says that it is for females, and it is used for males",
        ),
        (
            f'{MALE}\nwhere = {{ sex = "male" }}\n[[mortality.tables]]\ntable = {MALE}',
            "tables[2]: soa:3287 says",
        ),
        ('"both.csv"\ncolumn = "Women"\nyear = 2021\nwhere = { sex = "M" }', "it is for females"),
        (f'{LAST}\nwhere = {{ smoker = "Y" }}', "it is for non-smokers, and it is used for smokers"),
        (
            f'{MALE}\nimprovement = {{ scale = "soa:2584", base_year = 2017 }}',
            "soa:2584 says that it is for females",
        ),
        (
            '"both.csv"\ncolumn = "Men"\nyear = 2021\nimprovement = { scale = "soa:2583", base_year = 2012 }',
            "the rates of 2021, and they are improved from base_year = 2012",
        ),
        (MALE, None),
        (f'{MALE}\nwhere = {{ sex = ["M", "F"] }}', None),
        (f'{MALE}\nwhere = {{ sex = "F" }}\nage_shift = -3', None),
        (f'{LAST}\nwhere = {{ sex = "M", smoker = false }}', None),
        ('"both.csv"\ncolumn = "Men"\nyear = 2021\nwhere = { sex = "M" }', None),
        ('"blend.csv"\nwhere = { sex = "F" }', None),
    ],
    ids=range(12),
)
def test_sex_smoking_and_year(tmp_path, entry, message):
    rows = "".join(f"{year},60,0.01,0.02\n{year},61,1,1\n" for year in (2020, 2021))
    (tmp_path / "both.csv").write_text(f"Rates for men and women\nyear,age,Women,Men\n{rows}")
    (tmp_path / "blend.csv").write_text("A blend, 80% male\nage,qx\n60,0.01\n61,1\n")
    warnings = load_run(write_run(tmp_path, table=entry)).warnings
    assert [message in warning for warning in warnings] == [True] * bool(message)


@pytest.mark.parametrize(
    ("title", "basis"), [("Âge au dernier anniversaire", "last"), ("Anniversaire le plus proche", "nearest")]
)
def test_an_age_basis_in_another_language(title, basis):
    assert stated_age_basis(title) == basis
