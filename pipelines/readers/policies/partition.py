"""A partition: a piece of one file, and all that a worker needs to read it alone."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipelines.readers.policies.batch import PolicyBatch, build_batch, default_ids
from pipelines.readers.policies.formats import Formats
from pipelines.readers.policies.headings import ID, Request
from pipelines.readers.policies.screen import key_position, other_rows
from pipelines.readers.policies.source import Piece, Source
from pipelines.readers.tabular.containers import refusing_damage
from pipelines.readers.tabular.dates import DateStyle
from schemas.settings.policies import Value


@dataclass(frozen=True)
class Partition:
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


def _unpack_rows(packed: bytes) -> NDArray[np.int64]:
    return np.flatnonzero(np.unpackbits(np.frombuffer(zlib.decompress(packed) if packed else b"", np.uint8)))


def load(partition: Partition, names: Iterable[str], types: Mapping[int, pa.DataType]) -> Loaded:
    """Those of the columns `names` that the file has, as it has them, for the rows that are policies."""
    source, request, names = partition.source, partition.request, list(names)
    positions = {name: partition.positions[name] for name in names if name in partition.positions}
    key = key_position(source, partition.positions)
    source.file.check_unchanged()
    try:
        with refusing_damage(source.file.name):
            read = source.read(partition.piece, sorted({key, *positions.values()}), types)
    finally:
        source.file.check_unchanged()
    others = {} if partition.only_policies else other_rows(read, source, partition.positions, request.kinds)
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
        if name in partition.folder_values:
            value = pa.array([partition.folder_values[name]])
            columns[name] = pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), value)
    if ID not in columns and ID in request.settings.defaults:
        columns[ID] = default_ids(request.settings.defaults[ID], source.file.name, rows)
    elif ID in partition.blank_columns:
        columns[ID] = pa.nulls(len(rows), pa.string())
    return Loaded(columns, rows, ragged, [(int(read.numbers[index]), what) for index, what in others.items()])


def _clean_types(partition: Partition) -> dict[int, pa.DataType]:
    """The types to which pyarrow can parse a clean file's columns with the same result as ours."""
    request, formats, positions = partition.request, partition.formats, list(partition.positions.values())
    types = {}
    for name, position in partition.positions.items():
        kind = request.kinds[name]
        if position == key_position(partition.source, partition.positions) or positions.count(position) > 1:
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


def read_partition(partition: Partition) -> PolicyBatch:
    """Read one partition's own bytes or row groups, on one thread."""
    request, file = partition.request, partition.source.file
    loaded = load(partition, request.kinds, _clean_types(partition))
    if len(loaded.rows) != partition.rows:
        raise file.changed()
    stem = PurePosixPath(file.name).name.partition(".")[0]
    constants: dict[str, Value] = dict.fromkeys(partition.blank_columns, "")
    for name, value in request.settings.defaults.items():
        constants[name] = value.replace("{file}", stem) if isinstance(value, str) else value
    repeated = _unpack_rows(partition.repeated)
    return build_batch(
        loaded.columns, constants, request, partition.formats, file.name, loaded.rows, loaded.ragged, repeated
    )
