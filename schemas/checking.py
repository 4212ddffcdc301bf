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
    schema: pa.DataFrameSchema, columns: Mapping[str, Any], locate: Callable[[pd.Series], str]
) -> None:
    """Raise InputError for the first value that breaks a `rule`; `locate` names the place of its row."""
    frame = pd.DataFrame(columns)
    try:
        schema.validate(frame, inplace=True)
    except SchemaError as error:
        failure = error.failure_cases.iloc[0]
        value = failure["failure_case"]
        shown = f'"{value}"' if isinstance(value, str) else f"{value:g}"
        place = locate(frame.iloc[int(failure["index"])])
        raise InputError(f"{place}: the {error.schema.name} {shown} {error.check.error}") from None
