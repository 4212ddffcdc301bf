"""The values of a column whose kind is not known, read in each way that they could be meant."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.readers.tabular.columns import as_text, is_mixed, is_text
from pipelines.readers.tabular.dates import TIME_OF_DAY, possible_dates
from pipelines.readers.tabular.numbers import blanks_as_nulls, numbers_from_text
from valuation.arrays import Flags, Floats

_MOST_DISTINCT = 20_000
_MONTH = re.compile(r"((?:19|20)\d\d)[-/mM]?(0[1-9]|1[0-2])")


class Values:
    """Arrays have an entry for each value that is not blank; `filled` says which rows those are."""

    def __init__(self, column: pa.Array) -> None:
        text = blanks_as_nulls(plain_text(column))
        self.filled: Flags = text.is_valid().to_numpy(zero_copy_only=False)
        self.text = text.drop_null()

    @classmethod
    def distinct(cls, column: pa.Array) -> "Values":
        """Each value once. A column with very many is not one of codes or dates, and its first ones will do."""
        simple = is_text(column) or pa.types.is_primitive(column.type) or pa.types.is_dictionary(column.type)
        return cls(pc.unique(column if simple else plain_text(column))[:_MOST_DISTINCT])

    def __len__(self) -> int:
        return len(self.text)

    @cached_property
    def words(self) -> pa.Array:
        """In lower case, and only the letters and digits: "In-force" is "inforce"."""
        return _words(self.text)

    @cached_property
    def numbers(self) -> Floats:
        """NaN for what is no number."""
        with suppress(pa.ArrowInvalid):
            plain = self.text.cast(pa.float64()).to_numpy()
            return np.where(np.isfinite(plain), plain, np.nan)
        if not pc.any(pc.match_substring_regex(self.text, r"^\PL*\d|\d\PL*$")).as_py():
            return np.full(len(self), np.nan)
        readings = (numbers_from_text(self.text, decimal) for decimal in ".,")
        return min(readings, key=lambda numbers: numbers.unreadable.sum()).values

    @cached_property
    def days(self) -> list[list[date]]:
        """For each value, the dates that it could be. A month, such as 202612, stands for its last day."""
        texts = pc.replace_substring_regex(self.text, TIME_OF_DAY, "").to_pylist()
        return [possible_dates(text) or _month_end(text) for text in texts]

    @property
    def are_numbers(self) -> Flags:
        return self.numbers >= 0

    @property
    def are_dates(self) -> Flags:
        return np.array([bool(days) for days in self.days], np.bool_)

    def among(self, words: Collection[str]) -> Flags:
        return np.asarray(pc.is_in(self.words, pa.array(list(words), self.words.type)))

    def saying(self, words: Collection[str], remarks: bool = True) -> Flags:
        """One of `words`, with at most a code before it and, if allowed, a remark after: "05 - Lapsed (no payment)"."""
        bare = pc.replace_substring_regex(self.text, r"^\d+\W+" + r"|(\s[-–]\s|[(:,]).*" * remarks, "")
        return self.among(words) | np.asarray(pc.is_in(_words(bare), pa.array(list(words), bare.type)))

    def by_row(self) -> Floats:
        """The numbers, with NaN for each blank too."""
        numbers = np.full(len(self.filled), np.nan)
        numbers[self.filled] = self.numbers
        return numbers


def plain_text(column: pa.Array) -> pa.Array:
    """A column of any type as text. Lists, records and times of day are blank."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        # Python's own dates would overflow on some placeholders.
        days = column.to_numpy(zero_copy_only=False).astype("datetime64[D]")
        return pa.array(days.astype(str), pa.string())
    if is_mixed(column) or not (pa.types.is_nested(column.type) or pa.types.is_temporal(column.type)):
        return as_text(column)
    return pa.nulls(len(column), pa.string())


def _words(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.utf8_lower(text), r"\.0+$|[^\pL\pN]", "")


def _month_end(text: str) -> list[date]:
    if not (found := _MONTH.fullmatch(text)):
        return []
    year, month = divmod(12 * int(found[1]) + int(found[2]), 12)
    return [date(year, month + 1, 1) - timedelta(1)]
