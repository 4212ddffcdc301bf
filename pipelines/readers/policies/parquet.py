"""Policies in Parquet."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.readers.policies.source import Opened, Piece, Rows, Source, row_pieces
from pipelines.readers.tabular.columns import whole
from pipelines.readers.tabular.cursors import read_range
from pipelines.readers.tabular.files import InputFile
from pipelines.readers.tabular.limits import check_shape


@contextmanager
def parquet_file(file: InputFile, dictionaries: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
    with file.open() if file.url else pa.OSFile(file.path) as handle:
        yield pq.ParquetFile(handle, read_dictionary=list(dictionaries), buffer_size=2**20, pre_buffer=False)


def _group_edges(parquet: pq.ParquetFile) -> list[int]:
    metadata = parquet.metadata
    return np.cumsum([0] + [metadata.row_group(n).num_rows for n in range(metadata.num_row_groups)]).tolist()


@dataclass(frozen=True, kw_only=True)
class ParquetSource(Source):
    texts: frozenset[int]
    """The positions of the text columns."""

    def read(self, piece: Piece, positions: Sequence[int], types: Mapping[int, pa.DataType]) -> Rows:
        names = tuple(self.headings[position] for position in positions)
        codes = tuple(self.headings[p] for p in types if p in self.texts and pa.types.is_dictionary(types[p]))
        with parquet_file(self.file, codes) as parquet:
            edges = _group_edges(parquet)
            groups = [
                n for n in range(len(edges) - 1) if edges[n] < piece.stop and edges[n + 1] > piece.start
            ]
            start, stop = edges[groups[0]], edges[groups[-1] + 1]
            if (start, stop) == (piece.start, piece.stop):
                table = parquet.read_row_groups(groups, names, use_threads=False)
            else:
                key = (self.file, groups[0], names, codes)
                span = piece.start - start, piece.stop - start, stop - start
                table = pa.Table.from_batches(read_range(key, lambda: self._batches(*key[1:]), *span))
        columns = {position: whole(table[name]) for position, name in zip(positions, names, strict=True)}
        return Rows(columns, np.arange(piece.start + 1, piece.stop + 1))

    def _batches(
        self, group: int, names: Sequence[str], codes: Sequence[str]
    ) -> Generator[pa.RecordBatch, None, None]:
        with parquet_file(self.file, codes) as parquet:
            yield from parquet.iter_batches(2**17, [group], names, use_threads=False)


def open_parquet(file: InputFile, partition_rows: int) -> Opened:
    with parquet_file(file) as parquet:
        schema, edges = parquet.schema_arrow, _group_edges(parquet)
    check_shape(0, len(schema), file.name)
    # A piece is either some whole row groups, or part of one.
    pieces: list[Piece] = []
    start = 0
    for index, edge in enumerate(edges):
        if index + 1 == len(edges) or edges[index + 1] - start > partition_rows:
            pieces += row_pieces(start, edge, partition_rows)
            start = edge
    texts = frozenset(n for n, kind in enumerate(schema.types) if kind in (pa.string(), pa.large_string()))
    source = ParquetSource(file=file, headings=tuple(schema.names), texts=texts)
    return Opened(source, pieces, ["Parquet"], types=dict(enumerate(schema.types)))
