"""A piece of one file, with all that a worker needs to read it alone."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipelines.readers.policies.batch import default_ids
from pipelines.readers.policies.formats import Formats
from pipelines.readers.policies.headings import ID, Request
from pipelines.readers.policies.screen import key_position, other_rows
from pipelines.readers.policies.source import Piece, Source
from pipelines.readers.tabular.containers import refusing_damage
from pipelines.readers.tabular.dates import DateStyle
from schemas.settings.policies import Value


@dataclass(frozen=True)
class Part:
    source: Source
    piece: Piece
    request: Request
    positions: Mapping[str, int]
    """Our columns among the file's."""
    folder_values: Mapping[str, str]
    blank_columns: tuple[str, ...] = ()
    """Columns that only other files have."""
    formats: Formats = field(default_factory=Formats)
    rows: int = 0
    only_policies: bool = False
    """Whether the survey found no row to skip."""
    repeated: bytes = b""
    """A compressed mask of the rows whose id is repeated."""

    @property
    def repeated_rows(self) -> NDArray[np.int64]:
        packed = zlib.decompress(self.repeated) if self.repeated else b""
        return np.flatnonzero(np.unpackbits(np.frombuffer(packed, np.uint8)))

    @property
    def constants(self) -> dict[str, Value]:
        """The value throughout of each column that the file may lack."""
        stem = PurePosixPath(self.source.file.name).name.partition(".")[0]
        constants: dict[str, Value] = dict.fromkeys(self.blank_columns, "")
        for name, value in self.request.settings.defaults.items():
            constants[name] = value.replace("{file}", stem) if isinstance(value, str) else value
        constants.pop(ID, None)
        return constants


@dataclass
class Loaded:
    columns: dict[str, pa.Array]
    rows: NDArray[np.int64]
    ragged: dict[int, str]
    skipped: list[tuple[int, str]]
    """The number of each row that is not a policy, and what it is."""


def pack_rows(indices: NDArray[np.int64], rows: int) -> bytes:
    mask = np.zeros(rows, np.bool_)
    mask[indices] = True
    return zlib.compress(np.packbits(mask).tobytes())


def load(part: Part, names: Iterable[str], types: Mapping[int, pa.DataType]) -> Loaded:
    """Those of the columns `names` that the file has, as it has them, for the rows that are policies."""
    source, request, names = part.source, part.request, list(names)
    positions = {name: part.positions[name] for name in names if name in part.positions}
    key = key_position(source, part.positions)
    source.file.check_unchanged()
    try:
        with refusing_damage(source.file.name):
            read = source.read(part.piece, sorted({key, *positions.values()}), types)
    finally:
        source.file.check_unchanged()
    others = {} if part.only_policies else other_rows(read, source, part.positions, request.kinds)
    columns = {name: read.columns[position] for name, position in positions.items()}
    rows, ragged = read.numbers, read.ragged
    if others:
        kept = np.delete(np.arange(len(rows)), list(others))
        columns = {name: column.take(kept) for name, column in columns.items()}
        ragged = {
            int(np.searchsorted(kept, index)): text for index, text in ragged.items() if index not in others
        }
        rows = rows[kept]
    for name in names:
        if name in part.folder_values:
            value = pa.array([part.folder_values[name]])
            columns[name] = pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), value)
    if ID not in columns and ID in request.settings.defaults:
        columns[ID] = default_ids(request.settings.defaults[ID], source.file.name, rows)
    elif ID in part.blank_columns:
        columns[ID] = pa.nulls(len(rows), pa.string())
    return Loaded(columns, rows, ragged, [(int(read.numbers[index]), what) for index, what in others.items()])


def _clean_types(part: Part) -> dict[int, pa.DataType]:
    """The types to which pyarrow can parse a clean file's columns with the same result as ours."""
    request, formats, positions = part.request, part.formats, list(part.positions.values())
    types = {}
    for name, position in part.positions.items():
        kind = request.kinds[name]
        if position == key_position(part.source, part.positions) or positions.count(position) > 1:
            continue
        if kind == "code":
            types[position] = pa.dictionary(pa.int32(), pa.string())
        elif name in request.settings.values:
            continue
        elif kind == "number" and formats.decimal == ".":
            types[position] = pa.float64()
        elif kind == "date" and formats.dates[name] == DateStyle():
            types[position] = pa.date32()
    return types


def load_policies(part: Part) -> Loaded:
    """All our columns, for the rows that the survey counted."""
    loaded = load(part, part.request.kinds, _clean_types(part))
    if len(loaded.rows) != part.rows:
        raise part.source.file.changed()
    return loaded
