"""A piece of one file, with all that a worker needs to read it alone."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipelines.readers.policies.batch import default_ids
from pipelines.readers.policies.deriving import Derivation
from pipelines.readers.policies.formats import Formats
from pipelines.readers.policies.headings import ID, Request
from pipelines.readers.policies.recipe import KEEP, shown_name
from pipelines.readers.policies.screen import EMPTY, HEADINGS, key_position, other_rows
from pipelines.readers.policies.source import Piece, Source, remark
from pipelines.readers.tabular.containers import refusing_damage
from pipelines.readers.tabular.dates import DateStyle
from schemas.settings.policies import Value

_MOST_REMARKS = 50
_CODES = pa.dictionary(pa.int32(), pa.string())


@dataclass(frozen=True)
class Part:
    source: Source
    piece: Piece
    request: Request
    positions: Mapping[str, int]
    """Our columns among the source's `all_headings`."""
    blank_columns: tuple[str, ...] = ()
    """Columns that only other files have."""
    formats: Formats = field(default_factory=Formats)
    rows: int = 0
    only_policies: bool = False
    """Whether the survey found no row to skip."""
    repeated: bytes = b""
    """A compressed mask of the rows whose id is repeated."""

    @property
    def stored(self) -> dict[str, int]:
        """Those of `positions` that are in the file itself."""
        return {name: n for name, n in self.positions.items() if n < len(self.source.headings)}

    @property
    def repeated_rows(self) -> NDArray[np.int64]:
        packed = zlib.decompress(self.repeated) if self.repeated else b""
        return np.flatnonzero(np.unpackbits(np.frombuffer(packed, np.uint8)))

    @property
    def constants(self) -> dict[str, Value]:
        """The value throughout of each column that the file may lack."""
        stem = PurePosixPath(self.source.file.name).name.partition(".")[0]
        constants: dict[str, Value] = dict.fromkeys(self.blank_columns, "")
        for name, value in self.request.defaults.items():
            constants[name] = value.replace("{file}", stem) if isinstance(value, str) else value
        constants.pop(ID, None)
        return constants


@dataclass
class Loaded:
    columns: dict[str, pa.Array]
    others: dict[int, pa.Array]
    rows: NDArray[np.int64]
    ragged: dict[int, str]
    skipped: list[tuple[int, str]]
    """The number of each row that is not a policy, and what it is."""
    remarks: list[str]
    """What the last few of those say."""

    def aligned(self) -> "Loaded":
        """Without the ragged rows, whose values may be in the wrong columns."""
        if not self.ragged:
            return self
        kept = np.delete(np.arange(len(self.rows)), list(self.ragged))
        columns = {name: column.take(kept) for name, column in self.columns.items()}
        others = {position: column.take(kept) for position, column in self.others.items()}
        return replace(self, columns=columns, others=others, rows=self.rows[kept], ragged={})


def pack_rows(indices: NDArray[np.int64], rows: int) -> bytes:
    mask = np.zeros(rows, np.bool_)
    mask[indices] = True
    return zlib.compress(np.packbits(mask).tobytes())


def load(
    part: Part, names: Iterable[str], types: Mapping[int, pa.DataType], others: Sequence[int] = ()
) -> Loaded:
    """Those of the columns `names` that the file has, as it has them, for the rows that are policies.

    `others` are the positions of any further columns to read, which mostly have few distinct values.
    """
    source, request = part.source, part.request
    positions = {name: part.positions[name] for name in names if name in part.positions}
    wanted, in_folders = {*positions.values(), *others}, source.folder_columns
    key = key_position(source, part.stored)
    types = {**dict.fromkeys(set(others) - {key, *in_folders}, _CODES), **types}
    source.file.check_unchanged()
    try:
        with refusing_damage(source.file.name):
            read = source.read(part.piece, sorted({key, *wanted.difference(in_folders)}), types)
    finally:
        source.file.check_unchanged()
    skipped = {} if part.only_policies else other_rows(read, source, part.stored, request.all_kinds)
    found, rows, ragged = read.columns, read.numbers, read.ragged
    if skipped:
        kept = np.delete(np.arange(len(rows)), list(skipped))
        found = {position: column.take(kept) for position, column in found.items()}
        ragged = {
            int(np.searchsorted(kept, index)): text for index, text in ragged.items() if index not in skipped
        }
        rows = rows[kept]
    for position in wanted.intersection(in_folders):
        found[position] = pa.DictionaryArray.from_arrays(
            np.zeros(len(rows), np.int32), [in_folders[position]]
        )
    columns = {name: found[position] for name, position in positions.items()}
    if ID not in part.positions and ID in request.settings.defaults:
        columns[ID] = default_ids(request.settings.defaults[ID], source.file.name, rows)
    elif ID in part.blank_columns:
        columns[ID] = pa.nulls(len(rows), pa.string())
    listed = [(int(read.numbers[index]), what) for index, what in skipped.items()]
    worded = [index for index, what in skipped.items() if what != EMPTY][-_MOST_REMARKS:]
    remarks = [remark(read.cells(index)) for index in worded if read.cells and skipped[index] != HEADINGS]
    return Loaded(columns, {position: found[position] for position in others}, rows, ragged, listed, remarks)


def _clean_types(part: Part) -> dict[int, pa.DataType]:
    """The types to which pyarrow can parse a clean file's columns with the same result as ours."""
    request, formats = part.request, part.formats

    def clean_type(name: str) -> pa.DataType | None:
        kind = request.all_kinds[name]
        if kind == "code":
            return _CODES
        if request.meanings(name):
            return None
        if kind == "number" and formats.decimal == ".":
            return pa.float64()
        return pa.date32() if kind == "date" and formats.dates[name] == DateStyle() else None

    wanted: dict[int, set[pa.DataType | None]] = {key_position(part.source, part.stored): {None}}
    for name, position in part.stored.items():
        wanted.setdefault(position, set()).add(clean_type(name))
    return {
        position: types.pop() for position, types in wanted.items() if len(types) == 1 and None not in types
    }


def load_policies(part: Part) -> Loaded:
    """All our columns, for the rows that the survey counted."""
    loaded = load(part, part.request.all_kinds, _clean_types(part))
    if len(loaded.rows) != part.rows:
        raise part.source.file.changed()
    return loaded


def load_with_keep(
    part: Part, names: Iterable[str], others: Sequence[int] = ()
) -> tuple[Loaded, NDArray[np.bool_]]:
    """As `load`, with the rows that `keep` excludes. The part's formats must be settled."""
    recipe = part.request.recipe
    read = [key for key in recipe.kinds if shown_name(key) in recipe.reads[KEEP]]
    loaded = load(part, [*names, *read], _clean_types(part), others)
    derivation = Derivation(loaded.columns, part.constants, part.request, part.formats, len(loaded.rows))
    return loaded, derivation.excluded(np.fromiter(loaded.ragged, np.int64))
