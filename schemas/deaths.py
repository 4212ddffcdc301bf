"""What deaths and exposures must satisfy."""

import pandera.pandas as pa

from schemas.checking import rule

_SINGLE = "The fit needs single ages and single calendar years."

CELLS_SCHEMA = pa.DataFrameSchema(
    {
        "age": pa.Column(
            float, rule(lambda ages: ages.between(0, 150) & (ages % 1 == 0), f"is not a whole age. {_SINGLE}")
        ),
        "year": pa.Column(
            float,
            rule(
                lambda years: years.between(1700, 2200) & (years % 1 == 0),
                f"is not a calendar year. {_SINGLE}",
            ),
        ),
    }
)
"""A row for each age and year."""

AMOUNTS_SCHEMA = pa.DataFrameSchema(
    {
        "amount": pa.Column(
            float, rule(lambda amounts: ~(amounts < 0), "is negative. Correct that cell."), nullable=True
        )
    }
)
"""Deaths, or years lived. A blank is a gap, which the reader names by its age and year."""
