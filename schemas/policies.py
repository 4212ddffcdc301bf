"""What each of a policy's values may be, taken alone. Blanks pass: whether one is allowed depends on the product."""

from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pandera.pandas as pa
from pandera.errors import SchemaErrors

from schemas.checking import validate
from schemas.columns import IN_MONTHS
from valuation.arrays import Flags, Floats
from valuation.limits import MAX_YEARS

LARGEST_AMOUNT = 1e15


class Breach(NamedTuple):
    """The rows that break a rule. `reason` holds no value, so that rejections can be counted by it."""

    column: str
    reason: str
    rows: Flags


def _refuse(breaks: Callable[[Floats], Flags], reason: str) -> pa.Check:
    def passes(column: pd.Series) -> bool | pd.Series:
        broken = breaks(column.to_numpy())
        return pd.Series(~broken, index=column.index) if broken.any() else True

    return pa.Check(passes, error=reason, ignore_na=False, n_failure_cases=1)


def _whole(unit: str, most: int) -> list[pa.Check]:
    return [
        _refuse(lambda values: values < 0, "negative: give 0 or more"),
        _refuse(
            lambda values: (np.floor(values) < values) | (values > most), f"not whole {unit} from 0 to {most}"
        ),
    ]


def _amount() -> list[pa.Check]:
    return [
        _refuse(lambda values: values < 0, "negative: give 0 or more"),
        _refuse(lambda values: values > LARGEST_AMOUNT, f"above the limit of {LARGEST_AMOUNT:.0e}"),
    ]


def _is_no_frequency(values: Floats) -> Flags:
    return (values != 0) & (values != 1) & (values != 2) & (values != 4) & (values != 12) & ~np.isnan(values)


ISSUED_LATER = "issued after the valuation date: set policies.future_issues, or value at a later date"


def _policy_schema(present: Container[str]) -> pa.DataFrameSchema:
    """A new schema each time, because pandera alters one while it validates, and partitions share threads."""
    in_years = ("issue_age", "issue_age_2", "term", "premium_term", "deferment", "guarantee")
    amounts = ("sum_assured", "annual_premium", "surrender_value", "declared_bonus", "fund_value")
    checks = {name: _whole("years", MAX_YEARS) for name in in_years}
    checks |= {name: _amount() for name in (*amounts, "count", "mortality_factor", "mortality_factor_2")}
    checks |= {name: _whole("months", 12 * MAX_YEARS) for name in IN_MONTHS.values()}
    checks["duration_months"] = [
        _refuse(
            lambda values: values < -12 * MAX_YEARS, f"issued over {MAX_YEARS} years from now: correct it"
        ),
        _whole("months", 12 * MAX_YEARS)[1],
    ]
    checks["premium_frequency"] = [_refuse(_is_no_frequency, "not 0 (single), 1, 2, 4 or 12 payments a year")]
    columns = {
        name: pa.Column(None, listed, nullable=True) for name, listed in checks.items() if name in present
    }
    has_id = pa.Check(lambda ids: ids.notna(), error="blank: give every policy an id", ignore_na=False)
    return pa.DataFrameSchema({"policy_id": pa.Column(None, has_id, nullable=True)} | columns)


def value_breaches(policies: pd.DataFrame) -> Iterator[Breach]:
    try:
        validate(_policy_schema(policies), policies, lazy=True)
    except SchemaErrors as errors:
        for error in errors.schema_errors:
            if error.check_output is None:
                raise
            yield Breach(error.schema.name, error.check.error, ~error.check_output.to_numpy(dtype=bool))
