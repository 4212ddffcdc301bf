"""Turns the first failure of a small pandera schema into one plain message."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import pandera.pandas as pa
from pandera.errors import SchemaError

from schemas.errors import InputError


def rule(test: Callable[[pd.Series], Any], reason: str) -> pa.Check:
    """A check whose `reason` completes the sentence "the value ... "."""
    return pa.Check(test, error=reason, ignore_na=False)


def check_columns(
    schema: pa.DataFrameSchema, columns: Mapping[str, Any], locate: Callable[[int], str]
) -> None:
    """Raise InputError for the first value that breaks a `rule`; `locate` names the place of its row."""
    try:
        schema.validate(pd.DataFrame(columns), inplace=True)
    except SchemaError as error:
        failure = error.failure_cases.iloc[0]
        value = failure["failure_case"]
        place = locate(int(failure["index"]))
        raise InputError(f"{place}: the {error.schema.name} {value:g} {error.check.error}") from None
