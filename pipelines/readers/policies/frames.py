"""Policies in a DataFrame, by the same rules as in a file."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, time

import numpy as np
import pandas as pd
import pyarrow as pa

from pipelines.readers.policies import ids
from pipelines.readers.policies.batch import PolicyBatch, build_batch, default_ids
from pipelines.readers.policies.converting import check_setting_values
from pipelines.readers.policies.deriving import Derivation
from pipelines.readers.policies.facts import NO_RUN, RunFacts
from pipelines.readers.policies.formats import gather_clues, settle
from pipelines.readers.policies.headings import (
    ID,
    check_present,
    check_settings,
    columns_given,
    match_headings,
    policy_request,
)
from pipelines.readers.policies.source import SAMPLE_ROWS
from pipelines.readers.policies.statements import heading_warnings
from pipelines.readers.policies.unused import find_doubts, sampled_positions
from pipelines.readers.tabular.columns import from_values, whole
from schemas.columns import COVER
from schemas.settings.policies import PolicySettings

_NAME = "DataFrame"
# Given other mixtures, Arrow would convert: a number among dates would become days since 1970.
_UNIFORM = ("string", "integer", "floating", "date", "categorical")


def batch_from_frame(
    frame: pd.DataFrame, settings: PolicySettings, other_columns: Sequence[str] = (), facts: RunFacts = NO_RUN
) -> PolicyBatch:
    """The frame's policies, leaving it as it is. A named index counts as a column."""
    request = policy_request(settings, other_columns, facts)
    warnings = check_settings(request)
    check_setting_values(request)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    headings = [str(name) for name in (*frame.columns, *levels)]
    matched = match_headings(headings, request, _NAME)
    check_present(request, columns_given(matched.positions, request), headings, f"The {_NAME}")
    width = frame.shape[1]

    def column(n: int, rows: slice = slice(None)) -> pa.Array:
        if n < width:
            return _to_arrow(frame.iloc[rows, n])
        return _to_arrow(frame.index.get_level_values(levels[n - width])[rows].to_series())

    columns = {name: column(n) for name, n in matched.positions.items()}
    rows = np.arange(1, len(frame) + 1)
    if ID not in columns and ID in settings.defaults:
        columns[ID] = default_ids(settings.defaults[ID], _NAME, rows)
    clues = gather_clues(columns, request)
    formats, _, doubts = settle(_NAME, None, clues, clues, request)
    repeated = np.empty(0, np.int64)
    if ID in columns:
        columns[ID] = ids.tidy_ids(columns[ID])
        keys = ids.row_keys(columns[ID], ids.tidy_ids(columns[COVER]) if COVER in columns else None)
        if len(shared := ids.shared_hashes([ids.bucketed_hashes(keys)], len(rows))):
            if settings.keep is not None:
                derivation = Derivation(columns, request.defaults, request, formats, len(rows))
                keys = ids.without(keys, derivation.excluded(repeated))
            (repeated,) = ids.confirm([ids.suspects(keys, shared)])
    batch = build_batch(
        columns, request.defaults, request, formats, _NAME, rows, {}, repeated, ids_are_tidy=True
    )
    said = [*heading_warnings(headings, matched.positions, request)]
    spread = slice(None, None, max(1, len(frame) // SAMPLE_ROWS))
    sample = {n: column(n, spread) for n in sampled_positions(headings, matched.positions, request)}
    for doubt in find_doubts(headings, matched.positions, sample, request):
        if doubt.is_of_an_exit and batch.excluded is not None:
            found = doubt.afresh().given(column(doubt.position).filter(~batch.excluded), request)
        else:
            found = doubt if doubt.examples else doubt.given(column(doubt.position), request)
        if found.examples:
            said.append(found.warning(headings[doubt.position], request))
    warnings += [f"{_NAME}: {warning}" for warning in said]
    return replace(batch, warnings=(*warnings, *doubts))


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
