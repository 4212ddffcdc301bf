"""Validating with pandera, whatever its settings, and turning a small schema's first failure into a message."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import pandera.pandas as pa
from pandera.backends.pandas.components import ColumnBackend
from pandera.backends.pandas.container import DataFrameSchemaBackend
from pandera.config import ValidationDepth, config_context, get_config_context
from pandera.errors import SchemaError

from schemas.errors import InputError

_IN_FULL = ValidationDepth.SCHEMA_AND_DATA
_SETTINGS_LOCK = threading.Lock()


class _Frame(pd.DataFrame):
    """pandera picks a backend by a frame's class, and a setting swaps that of DataFrame for one unlike it."""


pa.DataFrameSchema.register_backend(_Frame, DataFrameSchemaBackend)
pa.Column.register_backend(_Frame, ColumnBackend)


def validate(schema: pa.DataFrameSchema, frame: pd.DataFrame, *, lazy: bool = False) -> None:
    """Use this, never `schema.validate`, which checks nothing if the environment or the caller has said so."""
    frame = _Frame(frame, copy=False)
    # Earlier panderas share their settings among threads, so these are changed by one thread at a time.
    with _SETTINGS_LOCK:
        settings = get_config_context()
        if not settings.validation_enabled or settings.validation_depth != _IN_FULL:
            with config_context(validation_enabled=True, validation_depth=_IN_FULL):
                schema.validate(frame, lazy=lazy, inplace=True)
            return
    schema.validate(frame, lazy=lazy, inplace=True)


def rule(test: Callable[[pd.Series], Any], reason: str) -> pa.Check:
    """A check whose `reason` completes the sentence "the value ... "."""
    return pa.Check(test, error=reason, ignore_na=False)


def check_columns(
    schema: pa.DataFrameSchema, columns: Mapping[str, Any], locate: Callable[[int], str]
) -> None:
    """Raise InputError for the first value that breaks a `rule`; `locate` names the place of its row."""
    try:
        validate(schema, pd.DataFrame(columns))
    except SchemaError as error:
        failure = error.failure_cases.iloc[0]
        value = failure["failure_case"]
        place = locate(int(failure["index"]))
        raise InputError(f"{place}: the {error.schema.name} {value:g} {error.check.error}") from None
