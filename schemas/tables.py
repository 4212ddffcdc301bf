"""What every mortality table, decrement table and improvement scale must satisfy."""

from collections.abc import Mapping

import pandera.pandas as pa

from schemas.checking import check_columns, rule

OLDEST_AGE = 150

_AGE = pa.Column(
    float,
    rule(
        lambda ages: ages.between(0, OLDEST_AGE) & (ages % 1 == 0),
        f"is not a whole number of years from 0 to {OLDEST_AGE}.",
    ),
)

TABLE_SCHEMA = pa.DataFrameSchema(
    {
        "age": _AGE,
        "policy_year": pa.Column(int),
        "rate": pa.Column(
            float, rule(lambda rates: rates.between(0, 1), "is not a probability. Rates lie between 0 and 1.")
        ),
    }
)
"""A row for each rate. `policy_year` counts from 1 with `age` at issue, and is 0 for an ultimate rate."""

SCALE_SCHEMA = pa.DataFrameSchema(
    {
        "age": _AGE,
        "year": pa.Column(int),
        "rate": pa.Column(
            float,
            rule(
                lambda rates: rates.abs() < 0.5,
                "is not a yearly fall in mortality, such as 0.015 for 1.5%. For percentages set "
                'unit = "percent"; for factors, give 1 minus each yearly factor.',
            ),
        ),
    }
)
"""A row for each rate. `year` is the calendar year, or 0 in a scale by age alone."""


def check_table(rates: Mapping[tuple[float, int], float], place: str) -> None:
    """Refuse a table, given as {(age, policy year): rate}, that breaks `TABLE_SCHEMA`."""
    _check(TABLE_SCHEMA, "policy_year", rates, place)


def check_scale(rates: Mapping[tuple[float, int], float], place: str) -> None:
    """Refuse a scale, given as {(age, calendar year): rate}, that breaks `SCALE_SCHEMA`."""
    _check(SCALE_SCHEMA, "year", rates, place)


def _check(
    schema: pa.DataFrameSchema, second: str, rates: Mapping[tuple[float, int], float], place: str
) -> None:
    ages, years = zip(*rates, strict=True)

    def locate(row: int) -> str:
        year = f", {second.replace('_', ' ')} {years[row]}" if years[row] else ""
        return f"{place}, age {ages[row]:g}{year}"

    columns = {"age": list(map(float, ages)), second: years, "rate": list(map(float, rates.values()))}
    check_columns(schema, columns, locate)
