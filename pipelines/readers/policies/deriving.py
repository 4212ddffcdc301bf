"""Working out `keep` and `derive` over whole columns."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipelines.readers.policies.converting import (
    apply_meanings,
    choose_century,
    meaning_key,
    read_dates,
    read_numbers_or_flags,
    typed,
)
from pipelines.readers.policies.formats import Formats, is_typed_date
from pipelines.readers.policies.headings import Request
from pipelines.readers.policies.ids import hash_ids
from pipelines.readers.policies.recipe import KEEP, Output, shown_name
from pipelines.readers.tabular.cells import as_cell, cell_text
from pipelines.readers.tabular.columns import distinct_texts, is_number
from pipelines.readers.tabular.dates import months_and_days
from pipelines.readers.tabular.numbers import BLANKS
from schemas.settings.policies import Value
from schemas.text import TEXT
from valuation.arrays import Flags, Floats, Integers
from valuation.formulas.evaluation import Evaluator
from valuation.formulas.nodes import Node
from valuation.formulas.rows import FAILED, MONTH, UNREADABLE, Cell, Quoted
from valuation.formulas.tables import FIRST_TEXT_CODE

_REASONS = {
    UNREADABLE: "reads a value that is not a number or date in the file's format: correct it, or say what it means "
    "in `values`",
    FAILED: "has no value: look for a division by 0, a log of 0, or a date that does not exist",
    0.0: "reads a blank, so it is not known whether to keep the row: give the value, or allow for it with blank()",
}
_NULLS = ("", "null", "\\n", "nan", "<na>")
_CELL_ERRORS = ("#n/a", "#ref!", "#value!", "#name?", "#div/0!", "#num!", "#null!")
_BIRTH = re.compile("(?i)birth|dob|born|geburt")


class Derivation:
    """The formulas' values on some rows. `columns` and `constants` have what they read, by the recipe's keys."""

    def __init__(
        self,
        columns: Mapping[str, pa.Array],
        constants: Mapping[str, Value],
        request: Request,
        formats: Formats,
        size: int,
    ) -> None:
        self._request, self._recipe, self._formats, self._size = request, request.recipe, formats, size
        self._columns = {key: columns[key] for key in self._recipe.kinds if key in columns}
        self._constants = {
            key: constants[key] for key in self._recipe.kinds.keys() - columns.keys() if key in constants
        }
        self.written = {shown_name(key): self._column(key) for key in self._constants | self._columns}
        self.currencies: dict[str, pa.Array] = {}
        self._cells: dict[tuple[str, str], tuple[Any, Any]] = {}
        self._spellings: list[pa.Array] = []
        self._values: dict[Node, Floats] = {}

    def columns(self) -> dict[str, pa.Array]:
        """Each of the recipe's outputs, as a file might have it."""
        outputs = self._recipe.outputs
        self._work_out([each.worked.value for each in outputs.values()])
        return {name: self.column(output) for name, output in outputs.items()}

    def working(self) -> dict[str, pa.Array]:
        """Every formula's values, by its place."""
        outputs = [*self._recipe.outputs.values(), *self._recipe.helpers.values()]
        return {output.column.place: self.column(output) for output in outputs}

    def column(self, output: Output) -> pa.Array:
        (values,) = self._work_out([output.worked.value])
        if output.reading == "number":
            return pa.array(values + 0.0)  # with no -0
        blank = np.isnan(values)
        if output.reading == "presence":
            return pc.if_else(blank, "", "not blank")
        whole = np.where(blank, np.fmin.reduce(values) if not blank.all() else 0, values).astype(np.int32)
        if output.reading == "date":
            return pa.array(_days(whole), mask=blank).view(pa.date32())
        spellings = pa.concat_arrays([*self._spellings, pa.array([""])])
        return pa.DictionaryArray.from_arrays(pa.array(whole, mask=blank), spellings, safe=False)

    def excluded(self, ragged: Integers) -> Flags:
        """Where `keep` is surely false. A ragged row's values may be in the wrong columns."""
        keep = self._recipe.outputs[KEEP]
        excluded = self._work_out([keep.worked.value])[0] == 0
        rows, faults = self._faults(keep)
        excluded[rows[faults > 0]] = excluded[ragged] = False
        return excluded

    def faults(self, ragged: Integers) -> Iterator[tuple[str, str, Integers]]:
        """An output, what is wrong with it, and where. A derived column that reads a blank is just blank."""
        for name, output in self._recipe.outputs.items():
            rows, faults = self._faults(output)
            is_missing = np.isnan(self._values[output.worked.value][rows])
            for fault, reason in _REASONS.items():
                found = rows[(faults == fault) & (bool(fault) | (is_missing & (name == KEEP)))]
                if len(found := np.setdiff1d(found, ragged, assume_unique=True)):
                    yield name, f"{output.column.place} {reason}", found

    def _faults(self, output: Output) -> tuple[Integers, Floats]:
        """The rows that may have one, and their faults."""
        evaluator = Evaluator([output.worked.fault])
        inputs = {node: self._input(node.detail) for node in evaluator.inputs}
        suspect = np.isnan(self._work_out([output.worked.value])[0])
        for node, values in inputs.items():
            if isinstance(node.detail, Cell) and node.detail.is_fault and np.ndim(values):
                suspect |= values > 0
        rows = np.flatnonzero(suspect)
        inputs = {node: values[rows] if np.ndim(values) else values for node, values in inputs.items()}
        return rows, evaluator(inputs, len(rows))[0]

    def _work_out(self, roots: Sequence[Node]) -> list[Floats]:
        if wanted := [root for root in dict.fromkeys(roots) if root not in self._values]:
            evaluator = Evaluator(wanted)
            found = evaluator({node: self._input(node.detail) for node in evaluator.inputs}, self._size)
            self._values |= dict(zip(wanted, found, strict=True))
        return [self._values[root] for root in roots]

    def _input(self, source: Cell | Quoted) -> Any:
        if isinstance(source, Quoted):
            text = pa.array([source.text])
            return float(
                self._listed(text) if source.reading == "spelling" else _comparable(_folded(text))[0]
            )
        if (source.name, source.reading) not in self._cells:
            values, unreadable = self._read(source)
            self._cells[source.name, source.reading] = (
                values,
                UNREADABLE * unreadable if np.any(unreadable) else 0.0,
            )
        return self._cells[source.name, source.reading][source.is_fault]

    def _listed(self, spellings: pa.Array) -> int:
        """Add these to the list, and return the place of the first."""
        self._spellings.append(spellings)
        return sum(map(len, self._spellings[:-1]))

    def _column(self, key: str) -> pa.Array:
        if key in self._columns:
            return self._columns[key]
        text = cell_text(as_cell(self._constants[key]))
        return pa.DictionaryArray.from_arrays(np.zeros(self._size, np.int8), [text])

    def _read(self, cell: Cell) -> tuple[Any, Any]:
        """The values, and where they are unreadable."""
        request, key = self._request, self._recipe.key_of(cell)
        kind = request.all_kinds[key]
        if kind == "code":
            return self._read_text(key, cell)
        if key in self._constants:
            value = typed(key, self._constants[key], request)
            return (_packed(np.array([value]))[0] if kind == "date" else value), False
        column = self._columns[key]
        values: NDArray[Any]
        if kind == "number":
            values, unreadable, currencies = read_numbers_or_flags(column, self._formats.decimal)
            if currencies is not None:
                self.currencies[cell.name] = currencies
        else:
            values, unreadable, short_years = read_dates(
                key, column, self._formats, request.settings.timezone
            )
            if _BIRTH.search(cell.name) and (day := request.facts.valuation_date):
                choose_century(values, short_years, np.array(day, "datetime64[D]"))
        if request.meanings(key):
            apply_meanings(key, column, request, values, unreadable)
        return (_packed(values) if kind == "date" else values), unreadable

    def _read_text(self, key: str, cell: Cell) -> tuple[Any, Any]:
        column, meanings = self._column(key), self._request.meanings(key)
        if not meanings and cell.reading == "presence" and (is_number(column) or is_typed_date(column.type)):
            return np.where(column.is_null(nan_is_null=True), np.nan, 0.0), False
        texts, indices = distinct_texts(column)
        if meanings and key in self._columns:
            meant = {
                meaning_key(cell.name, theirs): cell_text(as_cell(ours)) for theirs, ours in meanings.items()
            }
            texts = pa.array([meant.get(meaning_key(cell.name, text), text) for text in texts.to_pylist()])
        folded = _folded(texts)

        def among(words: Sequence[str]) -> Flags:
            wanted = [word.lower() for word in words if word.lower() not in self._recipe.quoted]
            return np.asarray(pc.is_in(folded, pa.array(wanted, pa.string())))

        if cell.reading == "text":
            values = _comparable(folded)
        else:
            values = np.arange(len(texts), dtype=float) + (
                self._listed(texts) if cell.reading == "spelling" else 0
            )
        # Where text is compared or passed on, NA may be a code.
        unreadable = among(_CELL_ERRORS)
        values[unreadable | among(BLANKS if cell.reading == "presence" else _NULLS)] = np.nan
        return values[indices], unreadable[indices] if unreadable.any() else False


def described(written: Mapping[str, pa.Array], names: Sequence[str], positions: Any) -> pd.Series:
    """These columns' values in each of some rows, as in "status = LP, paid_to = blank"."""
    words = [pa.repeat("", len(positions))] if not names else []
    for name in names:
        texts, indices = distinct_texts(written[name].take(positions))
        texts = pc.utf8_slice_codeunits(pc.utf8_trim_whitespace(texts), 0, 100)
        texts = pc.if_else(pc.equal(texts, ""), "blank", texts)
        words.append(pc.binary_join_element_wise(f"{name} = ", texts, "").take(indices))
    return pd.Series(pd.array(pc.binary_join_element_wise(*words, ", "), dtype=TEXT))


def _folded(texts: pa.Array) -> pa.Array:
    tidy = pc.replace_substring_regex(pc.utf8_normalize(texts, "NFC"), r"[\s\pZ]+", " ")
    return pc.utf8_lower(pc.utf8_trim(tidy, " \0\ufeff\u200b"))


def _comparable(folded: pa.Array) -> Floats:
    """Equal where `text_code` would be, but for a column of millions of ids too."""
    for word, code in (("male", "m"), ("female", "f")):
        folded = pc.if_else(pc.equal(folded, word), code, folded)
    is_figure = pc.and_(
        pc.match_substring_regex(folded, r"^[-+]?(\d+\.?\d*|\.\d+)$"), pc.less(pc.binary_length(folded), 16)
    )
    figures = pc.if_else(is_figure, folded, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(is_figure, figures, FIRST_TEXT_CODE * (1 + (hash_ids(folded) >> np.uint64(12)) / 2**52))


def _packed(days: NDArray[Any]) -> Floats:
    months, day = months_and_days(days)
    return MONTH * months + day


def _days(packed: NDArray[np.int32]) -> NDArray[np.int32]:
    """Since 1970."""
    months = packed // MONTH
    first, last = (int(months.min()), int(months.max())) if len(months) else (0, 0)
    starts = (np.arange(first, last + 1) - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]")
    return starts.astype(np.int32)[months - first] + (packed - MONTH * months - 1)
