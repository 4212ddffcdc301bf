"""One column, from the way that a file has it to numbers, dates or codes."""

import re
import unicodedata
from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipelines.readers.policies.formats import Formats, is_typed_date
from pipelines.readers.policies.headings import Request
from pipelines.readers.policies.recipe import shown_name
from pipelines.readers.tabular.cells import as_cell, cell_text
from pipelines.readers.tabular.columns import all_finite, as_text, distinct_texts, split_numbers
from pipelines.readers.tabular.dates import Dates, dates_from_text
from pipelines.readers.tabular.instants import meant_days, stored_days, written_clock
from pipelines.readers.tabular.numbers import currencies_of, numbers_from_text
from schemas.columns import FLAGS, code_key, tidy_code
from schemas.errors import InputError
from schemas.settings.policies import Value
from schemas.text import TEXT

_NO_DATE = np.datetime64("NaT", "D")


class Amounts(NamedTuple):
    values: NDArray[np.float64]
    unreadable: NDArray[np.bool_]
    currencies: pa.Array | None
    """Each value's sign or code, if any has one."""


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


def read_numbers(column: pa.Array, decimal: str, allow_percent: bool) -> Amounts:
    (stored, text), currencies = split_numbers(column), None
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
        if (signs := currencies_of(encoded.dictionary)).null_count < len(signs):
            currencies = signs.take(indices)
        if stored is not None:
            values = np.where(np.isnan(values), stored.to_numpy(zero_copy_only=False), values)
    if (infinite := np.isinf(values)).any():
        values[infinite], unreadable[infinite] = np.nan, True
    return Amounts(values, unreadable, currencies)


def read_numbers_or_flags(column: pa.Array, decimal: str) -> Amounts:
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    elif pa.types.is_float32(column.type):
        # By way of text, so that 0.1 is equal to a formula's 0.1.
        column = column.cast(pa.string()).cast(pa.float64())
    values, unreadable, currencies = read_numbers(column, decimal, True)
    if unreadable.any():
        texts, indices = _distinct(column)
        flags = np.array([FLAGS.get(text.strip().casefold(), np.nan) for text in texts])[indices]
        values, unreadable = np.where(unreadable, flags, values), unreadable & np.isnan(flags)
    return Amounts(values, unreadable, currencies)


def read_dates(name: str, column: pa.Array, formats: Formats, timezone: str | None) -> Dates:
    if is_typed_date(column.type):
        days, clock = stored_days(column)
        dates = Dates(days, np.zeros(len(days), np.bool_), np.zeros(len(days), np.bool_))
    else:
        text = as_text(column)
        dates = dates_from_text(text, formats.dates[name])
        clock = written_clock(text) if timezone or name in formats.midnights else None
    return dates._replace(values=meant_days(dates.values, clock, timezone, name in formats.midnights))


def choose_century(births: NDArray[Any], short_year: NDArray[np.bool_], issued: NDArray[Any]) -> None:
    """A two-digit year of birth is the last such year that is not after the issue date."""
    if short_year.any() and (early := short_year & (births > issued)).any():
        births[early] = (pd.DatetimeIndex(births[early]) - pd.DateOffset(years=100)).to_numpy()


def _distinct(column: pa.Array) -> tuple[list[str], NDArray[Any]]:
    """A column's distinct texts, of which the last is the blank, and each row's index among them."""
    texts, indices = distinct_texts(column)
    return [unicodedata.normalize("NFC", text).strip("\0\ufeff\u200b") for text in texts.to_pylist()], indices


def meaning_key(name: str, text: str) -> str:
    """A code that a spreadsheet took for a number may have gained a ".0"."""
    return code_key(name, re.sub(r"^\s*(\d+)[.,]0+\s*$", r"\1", text))


def read_codes(
    name: str, column: pa.Array, meanings: Mapping[str, Value], blanked: NDArray[np.int64]
) -> pd.Categorical:
    texts, indices = _distinct(column)
    meant = {meaning_key(name, theirs): ours for theirs, ours in meanings.items()}
    tidy = [tidy_code(name, meant.get(meaning_key(name, text), text) if meant else text) for text in texts]
    used = np.bincount(indices, minlength=len(tidy))
    categories = sorted({code for code, count in zip(tidy, used, strict=True) if code and count})
    numbered = {code: number for number, code in enumerate(categories)}
    codes = np.array([numbered.get(code, -1) for code in tidy], np.min_scalar_type(-len(tidy) - 1))[indices]
    codes[blanked] = -1
    return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=TEXT), validate=False)


def apply_meanings(
    name: str, column: pa.Array, request: Request, values: NDArray[Any], unreadable: NDArray[np.bool_]
) -> None:
    texts, indices = _distinct(column)
    keys = np.array([meaning_key(name, text) for text in texts], object)
    for theirs, ours in request.meanings(name).items():
        where = (keys == meaning_key(name, theirs))[indices]
        values[where], unreadable[where] = typed(name, ours, request), False


def typed(name: str, value: Value, request: Request) -> Any:
    """A number or date from the settings."""
    text = cell_text(as_cell(value))
    try:
        if request.all_kinds[name] == "date":
            return np.datetime64(date.fromisoformat(text)) if text else _NO_DATE
        if (name in request.facts.formula_columns or name not in request.kinds) and text.casefold() in FLAGS:
            return FLAGS[text.casefold()]
        if text and not np.isfinite(float(text)):
            raise ValueError(text)
        return float(text or "nan")
    except ValueError:
        example = "a date such as 2020-12-31" if request.all_kinds[name] == "date" else "a number"
        raise InputError(
            f'The value "{value}" for {shown_name(name)} cannot be used. Give {example}.'
        ) from None


def constant_column(name: str, value: Value, request: Request, rows: int) -> Any:
    if request.kinds[name] == "id":
        return pd.array(pa.repeat(pa.scalar(tidy_code(name, value) or None, pa.string()), rows), dtype=TEXT)
    if request.kinds[name] != "code":
        return np.full(rows, typed(name, value, request))
    code = tidy_code(name, value)
    return pd.Categorical.from_codes(
        np.full(rows, 0 if code else -1, np.int8), pd.Index([code] if code else [], TEXT)
    )


def check_setting_values(request: Request) -> None:
    """Refuse a default or a meaning of the wrong kind, before any work is done."""
    for name, kind in request.all_kinds.items():
        if kind in ("number", "date"):
            for value in (request.defaults.get(name, ""), *request.meanings(name).values()):
                typed(name, value, request)
