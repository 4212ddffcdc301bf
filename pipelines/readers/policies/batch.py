"""From columns as a file has them to a typed frame under our names, with its unreadable values listed."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pandas.api.types import union_categoricals

from pipelines.readers.policies.formats import Formats, is_typed_date
from pipelines.readers.policies.headings import ID, Request
from pipelines.readers.policies.ids import tidy_ids
from pipelines.readers.tabular.cells import as_cell, cell_text
from pipelines.readers.tabular.columns import all_finite, as_text, split_numbers
from pipelines.readers.tabular.dates import Dates, dates_from_text
from pipelines.readers.tabular.instants import meant_days, stored_days, written_clock
from pipelines.readers.tabular.numbers import numbers_from_text
from schemas.columns import FLAGS, code_key, tidy_code
from schemas.errors import InputError
from schemas.settings.policies import Value
from schemas.text import TEXT
from valuation.products.columns import AS_NUMBER

NOT_A_NUMBER = "not a number in the file's format: correct it, or say what it means in `values`"
NOT_A_DATE = "not a date in the column's format: correct it, or set `date_format`"
RAGGED = (
    "the row's fields do not line up with the headings: look for a stray or missing separator, "
    'or set short_rows = "pad" if rows leave off their last, blank fields'
)
REPEATED = "the id is on more than one row: give each policy its own"

_RATIOS = ("mortality_factor", "mortality_factor_2")
_BIRTHS = ("date_of_birth", "date_of_birth_2")
_NO_DATE = np.datetime64("NaT", "D")


@dataclass(frozen=True)
class PolicyBatch:
    frame: pd.DataFrame
    """A row for every policy read, under our names. Blank and unreadable values are missing."""
    file: str | pd.Categorical
    """The file of all the rows, or of each."""
    rows: NDArray[np.int64]
    """Each policy's line in an editor or row in a spreadsheet; its place, from 1, in Parquet or a frame."""
    problems: pd.DataFrame
    """`position` in the frame, `column`, `value` as written and `reason`, in order of position."""
    warnings: tuple[str, ...] = ()
    """About a DataFrame. Those about files are in their survey."""

    def places(self, positions: Any) -> pd.DataFrame:
        """The `file` and `row` of the policies at `positions`."""
        rows = self.rows[positions]
        files = pd.Series(self._files(positions), pd.RangeIndex(len(rows)), dtype=TEXT)
        return pd.DataFrame({"file": files, "row": rows})

    def positions(self, places: pd.DataFrame) -> NDArray[np.int64]:
        """The inverse of `places`. Where files share a batch, a row's number alone does not tell which it is."""
        if isinstance(self.file, str):
            return np.searchsorted(self.rows, places["row"])
        known = pd.MultiIndex.from_arrays([self.file, self.rows])
        return known.get_indexer(pd.MultiIndex.from_frame(places[["file", "row"]]))

    def take(self, positions: NDArray[np.int64]) -> "PolicyBatch":
        """The policies at `positions`, which ascend."""
        problems = self.problems[self.problems["position"].isin(positions)]
        problems = problems.assign(position=np.searchsorted(positions, problems["position"]))
        frame = self.frame.iloc[positions].reset_index(drop=True)
        return PolicyBatch(frame, self._files(positions), self.rows[positions], problems, self.warnings)

    def _files(self, positions: Any) -> str | pd.Categorical:
        return self.file if isinstance(self.file, str) else self.file[positions]


def join_batches(batches: Sequence[PolicyBatch]) -> PolicyBatch:
    """One batch from several with the same columns."""
    if len(batches) == 1:
        return batches[0]
    counts = [len(batch.rows) for batch in batches]
    frame = pd.concat([batch.frame for batch in batches], ignore_index=True)
    for name in batches[0].frame.select_dtypes("category"):
        frame[name] = union_categoricals([batch.frame[name] for batch in batches], sort_categories=True)
    files = np.concatenate([np.broadcast_to(np.asarray(b.file, object), len(b.rows)) for b in batches])
    problems = [
        batch.problems.assign(position=batch.problems["position"] + start)
        for batch, start in zip(batches, np.cumsum([0, *counts[:-1]]), strict=True)
        if len(batch.problems) or not start
    ]
    rows = np.concatenate([batch.rows for batch in batches])
    return PolicyBatch(frame, pd.Categorical(files), rows, pd.concat(problems, ignore_index=True))


def default_ids(template: object, file: str, rows: NDArray[np.int64]) -> pa.Array:
    parts = str(template).replace("{file}", file).split("{row}")
    numbers = pa.array(rows).cast(pa.string())
    return pc.binary_join_element_wise(*[item for part in parts for item in (numbers, part)][1:], "")


def build_batch(
    columns: Mapping[str, pa.Array],
    constants: Mapping[str, Value],
    request: Request,
    formats: Formats,
    file: str | pd.Categorical,
    rows: NDArray[np.int64],
    ragged: Mapping[int, str],
    repeated: NDArray[np.int64],
    *,
    ids_are_tidy: bool = False,
) -> PolicyBatch:
    """`constants` are the columns that hold one value throughout. Of a ragged row only the id is kept."""
    converted: dict[str, Any] = {}
    misaligned = np.fromiter(ragged, np.int64)
    problems = [_problems(misaligned, "", list(ragged.values()), RAGGED)] if ragged else []
    short_years = {}
    for name, kind in request.kinds.items():
        if name not in columns:
            if name in constants:
                converted[name] = _constant(name, constants[name], request, len(rows))
                if (
                    kind == "code"
                    and name in request.facts.formula_columns
                    and request.facts.formula_columns[name].is_number
                ):
                    converted[AS_NUMBER + name] = np.full(len(rows), _typed(name, constants[name], request))
            continue
        column, meanings = columns[name], request.settings.values.get(name, {})
        if kind == "id":
            ids = column if ids_are_tidy else tidy_ids(column)
            converted[name] = pd.array(ids, dtype=TEXT)
            if len(repeated):
                problems.append(_problems(repeated, ID, ids.take(repeated).to_pylist(), REPEATED))
            continue
        own, target = request.facts.formula_columns.get(name), name
        if kind == "code":
            converted[name] = _codes(name, column, meanings, misaligned)
            if not (own and own.is_number):
                continue
            kind, target = "number", AS_NUMBER + name
        if kind == "number" and own:
            values, unreadable = _numbers_or_flags(column, formats.decimal)
        elif kind == "number":
            values, unreadable = _numbers(column, formats.decimal, name in _RATIOS)
        else:
            values, unreadable, short_years[name] = _dates(name, column, formats, request.settings.timezone)
        if meanings:
            _apply_meanings(name, column, request, values, unreadable)
        values[misaligned], unreadable[misaligned] = _typed(name, "", request), False
        if len(bad := np.flatnonzero(unreadable)):
            reason = NOT_A_NUMBER if kind == "number" else NOT_A_DATE
            problems.append(_problems(bad, name, as_text(column.take(bad)).to_pylist(), reason))
        converted[target] = values
    for name in _BIRTHS:
        if name in short_years and "issue_date" in converted:
            _choose_century(converted[name], short_years[name], converted["issue_date"])
    for name in converted:
        if request.kinds.get(name) == "date":
            converted[name] = converted[name].astype("datetime64[s]")
    frame = pd.DataFrame(converted, index=pd.RangeIndex(len(rows)), copy=False)
    if not problems:
        return PolicyBatch(frame, file, rows, _problems(misaligned, "", [], ""))
    return PolicyBatch(
        frame, file, rows, pd.concat(problems).sort_values("position", kind="stable", ignore_index=True)
    )


def _problems(positions: NDArray[np.int64], column: str, values: list[str], reason: str) -> pd.DataFrame:
    texts = {"column": [column] * len(values), "value": values, "reason": [reason] * len(values)}
    return pd.DataFrame(
        {"position": positions} | {name: pd.array(text, dtype=TEXT) for name, text in texts.items()}
    )


def _plain_numbers(text: pa.Array, decimal: str) -> pa.Array | None:
    """Even in an untidy file, most columns are bare digits with a decimal mark, which Arrow reads at once."""
    if decimal == ",":
        if pc.any(pc.match_substring(text, ".")).as_py():
            return None
        text = pc.replace_substring(text, ",", ".")
    try:
        numbers = pc.if_else(pc.equal(text, ""), pa.scalar(None, text.type), text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return numbers if all_finite(numbers) else None


def _numbers(column: pa.Array, decimal: str, allow_percent: bool) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    stored, text = split_numbers(column)
    if stored is None and (stored := _plain_numbers(text, decimal)) is not None:
        text = None
    if text is None:
        assert stored is not None
        values = stored.to_numpy(zero_copy_only=False, writable=True)
        unreadable = np.zeros(len(values), np.bool_)
    else:
        encoded = text.fill_null("").dictionary_encode()
        distinct = numbers_from_text(encoded.dictionary, decimal, allow_percent=allow_percent)
        indices = encoded.indices.to_numpy()
        values, unreadable = distinct.values[indices], distinct.unreadable[indices]
        if stored is not None:
            values = np.where(np.isnan(values), stored.to_numpy(zero_copy_only=False), values)
    if (infinite := np.isinf(values)).any():
        values[infinite], unreadable[infinite] = np.nan, True
    return values, unreadable


def _numbers_or_flags(column: pa.Array, decimal: str) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    elif pa.types.is_float32(column.type):
        # By way of text, so that 0.1 is equal to a formula's 0.1.
        column = column.cast(pa.string()).cast(pa.float64())
    values, unreadable = _numbers(column, decimal, True)
    if unreadable.any():
        texts, indices = _distinct(column)
        flags = np.array([FLAGS.get(text.strip().casefold(), np.nan) for text in texts])[indices]
        values, unreadable = np.where(unreadable, flags, values), unreadable & np.isnan(flags)
    return values, unreadable


def _dates(name: str, column: pa.Array, formats: Formats, timezone: str | None) -> Dates:
    if is_typed_date(column.type):
        days, clock = stored_days(column)
        dates = Dates(days, np.zeros(len(days), np.bool_), np.zeros(len(days), np.bool_))
    else:
        text = as_text(column)
        dates = dates_from_text(text, formats.dates[name])
        clock = written_clock(text) if timezone or name in formats.midnights else None
    return dates._replace(values=meant_days(dates.values, clock, timezone, name in formats.midnights))


def _choose_century(births: NDArray[Any], short_year: NDArray[np.bool_], issued: NDArray[Any]) -> None:
    """A two-digit year of birth is the last such year that is not after the issue date."""
    if short_year.any() and (early := short_year & (births > issued)).any():
        births[early] = (pd.DatetimeIndex(births[early]) - pd.DateOffset(years=100)).to_numpy()


def _distinct(column: pa.Array) -> tuple[list[str], NDArray[Any]]:
    """A column's distinct texts, of which the last is the blank, and each row's index among them."""
    if not pa.types.is_dictionary(column.type):
        column = (column if pa.types.is_integer(column.type) else as_text(column)).dictionary_encode()
    texts = as_text(column.dictionary).fill_null("").to_pylist()
    texts = [unicodedata.normalize("NFC", text).strip("\0\ufeff\u200b") for text in texts]
    return [*texts, ""], column.indices.cast(pa.int32()).fill_null(len(texts)).to_numpy()


def _key(name: str, text: str) -> str:
    """A code that a spreadsheet took for a number may have gained a ".0"."""
    return code_key(name, re.sub(r"^\s*(\d+)[.,]0+\s*$", r"\1", text))


def _codes(
    name: str, column: pa.Array, meanings: Mapping[str, Value], blanked: NDArray[np.int64]
) -> pd.Categorical:
    texts, indices = _distinct(column)
    meant = {_key(name, theirs): ours for theirs, ours in meanings.items()}
    tidy = [tidy_code(name, meant.get(_key(name, text), text) if meant else text) for text in texts]
    used = np.bincount(indices, minlength=len(tidy))
    categories = sorted({code for code, count in zip(tidy, used, strict=True) if code and count})
    numbered = {code: number for number, code in enumerate(categories)}
    codes = np.array([numbered.get(code, -1) for code in tidy], np.min_scalar_type(-len(tidy) - 1))[indices]
    codes[blanked] = -1
    return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=TEXT), validate=False)


def _apply_meanings(
    name: str, column: pa.Array, request: Request, values: NDArray[Any], unreadable: NDArray[np.bool_]
) -> None:
    texts, indices = _distinct(column)
    keys = np.array([_key(name, text) for text in texts], object)
    for theirs, ours in request.settings.values[name].items():
        where = (keys == _key(name, theirs))[indices]
        values[where], unreadable[where] = _typed(name, ours, request), False


def _typed(name: str, value: Value, request: Request) -> Any:
    """A number or date from the settings."""
    text = cell_text(as_cell(value))
    try:
        if request.kinds[name] == "date":
            return np.datetime64(date.fromisoformat(text)) if text else _NO_DATE
        if name in request.facts.formula_columns and text.casefold() in FLAGS:
            return FLAGS[text.casefold()]
        if text and not np.isfinite(float(text)):
            raise ValueError(text)
        return float(text or "nan")
    except ValueError:
        example = "a date such as 2020-12-31" if request.kinds[name] == "date" else "a number"
        raise InputError(f'The value "{value}" for {name} cannot be used. Give {example}.') from None


def _constant(name: str, value: Value, request: Request, rows: int) -> Any:
    if request.kinds[name] != "code":
        return np.full(rows, _typed(name, value, request))
    code = tidy_code(name, value)
    return pd.Categorical.from_codes(
        np.full(rows, 0 if code else -1, np.int8), pd.Index([code] if code else [], TEXT)
    )


def check_setting_values(request: Request) -> None:
    """Refuse a default or a meaning of the wrong kind, before any work is done."""
    settings = request.settings
    for name, kind in request.kinds.items():
        if kind in ("number", "date"):
            for value in (settings.defaults.get(name, ""), *settings.values.get(name, {}).values()):
                _typed(name, value, request)
