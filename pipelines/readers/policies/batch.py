"""From columns as a file has them to a typed frame under our names, with its unreadable values listed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pandas.api.types import union_categoricals

from pipelines.readers.policies.converting import (
    apply_meanings,
    choose_century,
    constant_column,
    read_codes,
    read_dates,
    read_numbers,
    read_numbers_or_flags,
    typed,
)
from pipelines.readers.policies.deriving import Derivation, described
from pipelines.readers.policies.formats import Formats
from pipelines.readers.policies.headings import ID, Request
from pipelines.readers.policies.ids import tidy_ids
from pipelines.readers.policies.recipe import KEEP
from pipelines.readers.tabular.columns import as_text, distinct_texts
from schemas.columns import COVER
from schemas.settings.policies import Value
from schemas.text import TEXT
from valuation.arrays import Flags
from valuation.products.columns import AS_NUMBER

DETAILS = ". Here "
"""In a reason, this comes before what differs from row to row. Rejections are counted by what precedes it."""
NOT_A_NUMBER = "not a number in the file's format: correct it, or say what it means in `values`"
NOT_A_DATE = "not a date in the column's format: correct it, or set `date_format`"
RAGGED = (
    "the row's fields do not line up with the headings: look for a stray or missing separator, "
    'or set short_rows = "pad" if rows leave off their last, blank fields'
)
REPEATED = "the id is on more than one row: give each policy its own"
REPEATED_COVER = "the id and the cover_id are together on more than one row: give each cover its own cover_id"

_RATIOS = ("mortality_factor", "mortality_factor_2")
_BIRTHS = ("date_of_birth", "date_of_birth_2")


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
    excluded: Flags | None = None
    """The rows that `keep` turns down, which have no problems. None where there is no `keep`."""
    written: Mapping[str, pa.Array] = field(default_factory=dict)
    """The columns that `keep` and `derive` read, as the file has them. `with_working`, the formulas' values too."""
    reads: Mapping[str, list[str]] = field(default_factory=dict)
    """For each derived column, and for KEEP, which of those it comes from."""
    currencies: Mapping[str, pa.Array] = field(default_factory=dict)
    """Each value's currency sign or code, in the columns that have any."""

    def behind(self, column: str, positions: Any) -> pd.Series:
        """The file's values behind a derived column, or KEEP, in words."""
        return described(self.written, self.reads[column], positions)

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
        written, currencies = (
            {name: column.take(positions) for name, column in columns.items()}
            for columns in (self.written, self.currencies)
        )
        excluded = None if self.excluded is None else self.excluded[positions]
        file, rows = self._files(positions), self.rows[positions]
        return PolicyBatch(
            frame, file, rows, problems, self.warnings, excluded, written, self.reads, currencies
        )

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
    excluded = [batch.excluded for batch in batches if batch.excluded is not None]
    return PolicyBatch(
        frame,
        pd.Categorical(files),
        rows,
        pd.concat(problems, ignore_index=True),
        excluded=np.concatenate(excluded) if excluded else None,
        written=_joined([batch.written for batch in batches], counts),
        reads=batches[0].reads,
        currencies=_joined([batch.currencies for batch in batches], counts),
    )


def _joined(parts: Sequence[Mapping[str, pa.Array]], counts: Sequence[int]) -> dict[str, pa.Array]:
    joined = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        pieces = [
            part.get(name, pa.nulls(count, pa.string())) for part, count in zip(parts, counts, strict=True)
        ]
        if len({piece.type for piece in pieces}) > 1:  # files may store a column in different ways
            pieces = [pc.take(*distinct_texts(piece)) for piece in pieces]
        joined[name] = pa.concat_arrays(pieces)
    return joined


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
    with_working: bool = False,
) -> PolicyBatch:
    """`constants` are the columns that hold one value throughout. Of a ragged row only the id is kept."""
    converted: dict[str, Any] = {}
    misaligned = np.fromiter(ragged, np.int64)
    problems = [_problems(misaligned, "", list(ragged.values()), RAGGED)] if ragged else []
    short_years, excluded = {}, None
    derivation = Derivation(columns, constants, request, formats, len(rows))
    derived = derivation.columns()
    if KEEP in derived:
        excluded = derivation.excluded(misaligned)
    for name, reason, positions in derivation.faults(misaligned):
        values = described(derivation.written, request.recipe.reads[name], positions)
        found = _problems(positions, name, values.tolist(), reason)
        problems.append(found.assign(reason=found["reason"] + DETAILS + values) if any(values) else found)
    columns, currencies = {**columns, **derived}, derivation.currencies
    for name, kind in request.kinds.items():
        if name not in columns:
            if name in constants:
                converted[name] = constant_column(name, constants[name], request, len(rows))
                if (
                    kind == "code"
                    and name in request.facts.formula_columns
                    and request.facts.formula_columns[name].is_number
                ):
                    converted[AS_NUMBER + name] = np.full(len(rows), typed(name, constants[name], request))
            continue
        column, meanings = columns[name], {} if name in derived else request.meanings(name)
        if kind == "id":
            ids = column if ids_are_tidy and name == ID else tidy_ids(column)
            converted[name] = pd.array(ids, dtype=TEXT)
            if len(repeated) and name == ID:
                reason = REPEATED_COVER if COVER in columns else REPEATED
                problems.append(_problems(repeated, ID, ids.take(repeated).to_pylist(), reason))
            continue
        own, target = request.facts.formula_columns.get(name), name
        if kind == "code":
            converted[name] = read_codes(name, column, meanings, misaligned)
            if not (own and own.is_number):
                continue
            kind, target = "number", AS_NUMBER + name
        signs = None
        if kind == "number" and own:
            values, unreadable, signs = read_numbers_or_flags(column, formats.decimal)
        elif kind == "number":
            values, unreadable, signs = read_numbers(column, formats.decimal, name in _RATIOS)
        else:
            values, unreadable, short_years[name] = read_dates(
                name, column, formats, request.settings.timezone
            )
        if signs is not None:
            currencies[name] = signs
        if meanings:
            apply_meanings(name, column, request, values, unreadable)
        values[misaligned], unreadable[misaligned] = typed(name, "", request), False
        if len(bad := np.flatnonzero(unreadable)):
            reason = NOT_A_NUMBER if kind == "number" else NOT_A_DATE
            problems.append(_problems(bad, name, as_text(column.take(bad)).to_pylist(), reason))
        converted[target] = values
    for name in _BIRTHS:
        if name in short_years and "issue_date" in converted:
            choose_century(converted[name], short_years[name], converted["issue_date"])
    for name in converted:
        if request.kinds.get(name) == "date":
            converted[name] = _in_seconds(converted[name])
    frame = pd.DataFrame(converted, index=pd.RangeIndex(len(rows)), copy=False)
    found = pd.concat(problems) if problems else _problems(misaligned, "", [], "")
    written = derivation.written | (derivation.working() if with_working else {})
    if excluded is not None:
        found = found[~excluded[found["position"].to_numpy()]]
    found = found.sort_values("position", kind="stable", ignore_index=True)
    return PolicyBatch(frame, file, rows, found, (), excluded, written, request.recipe.reads, currencies)


def _in_seconds(days: NDArray[Any]) -> NDArray[Any]:
    """As `astype`, but several times quicker."""
    seconds = (days.view(np.int64) * 86_400).view("datetime64[s]")
    seconds[np.isnat(days)] = np.datetime64("NaT", "s")
    return seconds


def _problems(positions: NDArray[np.int64], column: str, values: list[str], reason: str) -> pd.DataFrame:
    texts = {"column": [column] * len(values), "value": values, "reason": [reason] * len(values)}
    return pd.DataFrame(
        {"position": positions} | {name: pd.array(text, dtype=TEXT) for name, text in texts.items()}
    )
