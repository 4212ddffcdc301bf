"""Policies in a DataFrame, by the same rules as in a file."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, time

import numpy as np
import pandas as pd
import pyarrow as pa

from pipelines.readers.policies import ids
from pipelines.readers.policies.batch import PolicyBatch, build_batch, check_setting_values, default_ids
from pipelines.readers.policies.formats import gather_clues, settle
from pipelines.readers.policies.headings import (
    ID,
    check_present,
    check_settings,
    match_headings,
    policy_request,
)
from pipelines.readers.tabular.columns import from_values, whole
from schemas.settings.policies import PolicySettings

_NAME = "DataFrame"
# Given other mixtures, Arrow would convert: a number among dates would become days since 1970.
_UNIFORM = ("string", "integer", "floating", "date", "categorical")


def batch_from_frame(
    frame: pd.DataFrame, settings: PolicySettings, other_columns: Sequence[str] = ()
) -> PolicyBatch:
    """The frame's policies, leaving it as it is. A named index counts as a column."""
    request = policy_request(settings, other_columns)
    warnings = check_settings(request)
    check_setting_values(request)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    headings = [str(name) for name in (*frame.columns, *levels)]
    matched = match_headings(headings, request, _NAME)
    check_present(request, {*matched.positions, *settings.defaults}, headings, f"The {_NAME}")
    width = frame.shape[1]
    columns = {
        name: _to_arrow(
            frame.iloc[:, n] if n < width else frame.index.get_level_values(levels[n - width]).to_series()
        )
        for name, n in matched.positions.items()
    }
    rows = np.arange(1, len(frame) + 1)
    if ID not in columns and ID in settings.defaults:
        columns[ID] = default_ids(settings.defaults[ID], _NAME, rows)
    repeated = np.empty(0, np.int64)
    if ID in columns:
        columns[ID] = ids.tidy_ids(columns[ID])
        if len(shared := ids.shared_hashes([ids.bucketed_hashes(columns[ID])], len(rows))):
            (repeated,) = ids.confirm([ids.suspects(columns[ID], shared)])
    clues = gather_clues(columns, request)
    formats, _, doubts = settle(_NAME, None, clues, clues, request)
    batch = build_batch(
        columns, settings.defaults, request, formats, _NAME, rows, {}, repeated, ids_are_tidy=True
    )
    return replace(batch, warnings=(*warnings, *matched.warnings, *doubts))


def _to_arrow(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    elif isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.categories.dtype.kind == "M":
        series = series.astype(series.dtype.categories.dtype)
    held = pd.api.types.infer_dtype(series, skipna=True) if series.dtype == object else None
    # Among dates, Arrow would cut a datetime to its day.
    if held is None or (held in _UNIFORM and not (held == "date" and any(map(_has_time, series)))):
        with suppress(pa.ArrowException, TypeError, OverflowError):
            return whole(pa.array(series, from_pandas=True))
    return from_values(
        None if missing else value.isoformat() if _has_time(value) else value
        for value, missing in zip(series, series.isna(), strict=True)
    )


def _has_time(value: object) -> bool:
    return (
        isinstance(value, datetime) and value is not pd.NaT and bool(value.tzinfo or value.time() != time())
    )
