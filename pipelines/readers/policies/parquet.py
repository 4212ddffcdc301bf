"""Policies in Parquet."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.readers.policies.source import SAMPLE_ROWS, Opened, Piece, Rows, Source, row_pieces
from pipelines.readers.tabular.columns import whole
from pipelines.readers.tabular.containers import refusing_bad_parquet
from pipelines.readers.tabular.cursors import read_range
from pipelines.readers.tabular.files import InputFile
from pipelines.readers.tabular.limits import check_shape


@contextmanager
def parquet_file(file: InputFile, dictionaries: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
    with file.open() if file.url else pa.OSFile(file.path) as handle, refusing_bad_parquet(file.name):
        yield pq.ParquetFile(
            handle,
            read_dictionary=list(dictionaries),
            buffer_size=2**20,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",  # in nanoseconds, 9999-12-31 wraps round to 1816
        )


def _group_edges(parquet: pq.ParquetFile) -> list[int]:
    metadata = parquet.metadata
    return np.cumsum([0] + [metadata.row_group(n).num_rows for n in range(metadata.num_row_groups)]).tolist()


def _int96_instants(column: pa.Array) -> pa.Array:
    """Earlier pyarrows wrote a time before 1970 as negative, which reads as 2⁶⁴ nanoseconds, or 585 years, late."""
    ticks, wrap = column.cast(pa.timestamp("us")).cast(pa.int64()), 2**64 // 1000
    late = pc.and_(pc.greater(ticks, wrap // 2), pc.less(ticks, wrap))
    return pc.if_else(late, pc.subtract(ticks, wrap), ticks).cast(pa.timestamp("us", "UTC"))


@dataclass(frozen=True, kw_only=True)
class ParquetSource(Source):
    texts: frozenset[int]
    """The positions of the text columns."""
    instants: frozenset[int]
    """Those of Spark's INT96 timestamps, which are in UTC but do not say so."""

    def read(self, piece: Piece, positions: Sequence[int], types: Mapping[int, pa.DataType]) -> Rows:
        names = tuple(dict.fromkeys(self.headings[position] for position in positions))
        codes = tuple(self.headings[p] for p in types if p in self.texts and pa.types.is_dictionary(types[p]))
        with parquet_file(self.file, codes) as parquet:
            edges = _group_edges(parquet)
            groups = [
                n for n in range(len(edges) - 1) if edges[n] < piece.stop and edges[n + 1] > piece.start
            ]
            start, stop = edges[groups[0]], edges[groups[-1] + 1]
            if (start, stop) == (piece.start, piece.stop):
                table = parquet.read_row_groups(groups, names, use_threads=False)
            elif piece.start == 0 and piece.stop <= SAMPLE_ROWS:
                first = next(parquet.iter_batches(piece.stop, groups, names, use_threads=False))
                table = pa.Table.from_batches([first])
            else:
                key = (self.file, groups[0], names, codes)
                span = piece.start - start, piece.stop - start, stop - start
                table = pa.Table.from_batches(read_range(key, lambda: self._batches(*key[1:]), *span))
        columns = {n: whole(table.column(table.column_names.index(self.headings[n]))) for n in positions}
        for position in self.instants.intersection(columns):
            columns[position] = _int96_instants(columns[position])
        return Rows(columns, np.arange(piece.start + 1, piece.stop + 1))

    def _batches(
        self, group: int, names: Sequence[str], codes: Sequence[str]
    ) -> Generator[pa.RecordBatch, None, None]:
        with parquet_file(self.file, codes) as parquet:
            yield from parquet.iter_batches(2**17, [group], names, use_threads=False)


def open_parquet(file: InputFile, partition_rows: int) -> Opened:
    with parquet_file(file) as parquet:
        schema, edges = parquet.schema_arrow, _group_edges(parquet)
        int96 = {column.path for column in parquet.schema if column.physical_type == "INT96"}
    check_shape(0, len(schema), file.name)
    # A piece is either some whole row groups, or part of one.
    pieces: list[Piece] = []
    start = 0
    for index, edge in enumerate(edges):
        if index + 1 == len(edges) or edges[index + 1] - start > partition_rows:
            pieces += row_pieces(start, edge, partition_rows)
            start = edge
    texts = frozenset(n for n, kind in enumerate(schema.types) if kind in (pa.string(), pa.large_string()))
    instants = frozenset(
        n for n, each in enumerate(schema) if each.name in int96 and not getattr(each.type, "tz", None)
    )
    source = ParquetSource(file=file, headings=tuple(schema.names), texts=texts, instants=instants)
    sampled = max(edge for edge in edges if edge <= SAMPLE_ROWS) or SAMPLE_ROWS
    return Opened(
        source, pieces, Piece(0, sampled, 1, sampled), ["Parquet"], types=dict(enumerate(schema.types))
    )
