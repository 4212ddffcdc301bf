"""What every yield curve, set of scenarios and history of rates must satisfy."""

import pandera.pandas as pa

from schemas.checking import rule

LONGEST_TERM = 200

_RATE = pa.Column(
    float,
    [
        rule(lambda rates: rates > -1, "is -100% or below, and a rate must be above that."),
        rule(lambda rates: rates <= 10, "is over 1,000% a year. Check the unit."),
    ],
)

CURVE_SCHEMA = pa.DataFrameSchema(
    {
        "term": pa.Column(
            float,
            [
                rule(lambda terms: terms > 0, "is negative. Terms count from the valuation date."),
                rule(
                    lambda terms: terms <= LONGEST_TERM,
                    f"is over {LONGEST_TERM} years. Terms count from the valuation date; "
                    'if they are in months or days, head their column "months" or "days".',
                ),
            ],
        ),
        "rate": _RATE,
    }
)
"""A row for each term in years, with its rate as a decimal."""

RATES_SCHEMA = pa.DataFrameSchema({"rate": _RATE})
"""A row for each yearly return of a scenario, or each observation of a history, as a decimal."""

WEIGHTS_SCHEMA = pa.DataFrameSchema(
    {
        "weight": pa.Column(
            float, rule(lambda weights: weights >= 0, "is negative. Give a weight of 0 or more.")
        )
    }
)
"""A row for each scenario. The weights need not add up to 1."""
