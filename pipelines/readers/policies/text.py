"""Reading one piece of a delimited text file."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pipelines.readers.policies.source import Piece, Rows, Source
from pipelines.readers.tabular import limits
from pipelines.readers.tabular.columns import all_finite, whole
from pipelines.readers.tabular.containers import Container, decompressed
from pipelines.readers.tabular.cursors import read_range
from pipelines.readers.tabular.delimited import SPACES, spaces_to_tabs, split_records, unclosed_quote
from pipelines.readers.tabular.encoding import UTF8, decode, decoder, is_utf8, undecodable
from pipelines.readers.tabular.files import InputFile
from pipelines.readers.tabular.records import Records, find_records, unpad_quotes
from schemas.errors import InputError

BLOCK = 2**18
_END_OF_FILE = b"\x1a\0"


def text_blocks(file: InputFile, container: Container, encoding: str) -> Generator[bytes, None, None]:
    """The file's text as UTF-8 (where it has stray Windows-1252 bytes, these are left for later)."""
    most = max(limits.MAX_SMALL_FILE_BYTES, limits.MAX_EXPANSION * file.size)
    recoder, size = decoder(encoding), 0
    with file.open() as handle:
        stream = decompressed(handle, container, file.name)
        try:
            while block := stream.read(BLOCK):
                size += len(block)
                if container != "text":
                    limits.check_size(size, most, file.name, "the decompressed file")
                yield block if encoding == UTF8 else recoder.decode(block).encode()
            recoder.decode(b"", True)
        except UnicodeError:
            raise undecodable(file.name, encoding) from None


@dataclass(frozen=True, kw_only=True)
class TextSource(Source):
    container: Container
    encoding: str
    delimiter: str
    width: int
    """The number of fields in a row, which counts any trailing separators."""
    spare: bool
    """Whether the field after the last heading is normally blank, so that anything there is astray."""
    last_filled: bool
    """Whether the last column is normally filled, so that blanks after it can only be trailing separators."""
    pad_short_rows: bool
    utf8: bool = True
    end: int = 0

    @property
    def separator(self) -> str:
        return "\t" if self.delimiter == SPACES else self.delimiter

    def read(self, piece: Piece, positions: Sequence[int], types: Mapping[int, pa.DataType]) -> Rows:
        data = self._bytes(piece)
        find = cache(partial(find_records, data, self.separator))

        def text(index: int) -> str:
            return data[find().offsets[index] : find().offsets[index + 1]].decode()

        def cells(index: int) -> list[str]:
            if not (row := text(index)).strip(self.separator + " \r\n"):
                return []
            return next(split_records(row, self.separator, self.file.name), (0, []))[1]

        last = len(self.headings)
        wanted = [*positions, last] if self.spare else list(positions)
        columns = self._parse(data, wanted, types)
        ragged: list[int] = []
        if columns is None:
            columns, ragged = self._parse_uneven(data, wanted, find(), cells)
        count = len(columns[wanted[0]])
        if self.spare:
            pushed = pc.not_equal(pc.utf8_trim_whitespace(columns.pop(last)), "")
            ragged += pc.indices_nonzero(pushed).to_pylist()
        numbers = np.arange(piece.first_row, piece.first_row + count)
        if count != piece.rows:
            numbers = piece.first_row + find().lines[:-1]
            for index in np.flatnonzero(np.diff(find().lines) > 1).tolist():
                # Two stray marks can pair up, and hide whole rows inside one field.
                if all(
                    line.count(self.separator) >= max(2, self.width - 1) for line in text(index).splitlines()
                ):
                    raise unclosed_quote(self.file.name, numbers[index])
        return Rows(columns, numbers, cells, {index: text(index).strip()[:200] for index in sorted(ragged)})

    def _bytes(self, piece: Piece) -> bytes:
        data = None
        if self.container == "text" and self.encoding == UTF8:
            # fsspec raises ValueError where a web server gives files only from their start.
            with self.file.open() as handle, suppress(ValueError):
                handle.seek(piece.start)
                data = handle.read(piece.stop - piece.start)
        if data is None:
            key = self.file, self.container, self.encoding
            data = b"".join(read_range(key, partial(text_blocks, *key), piece.start, piece.stop, self.end))
        if not (self.utf8 or is_utf8(data)):
            data = decode(data, self.file.name, UTF8).encode()
        if self.delimiter == SPACES:
            data = spaces_to_tabs(data.decode()).encode()
        return unpad_quotes(data, self.separator).rstrip(_END_OF_FILE)

    def _parse(
        self, data: bytes | pa.Buffer, positions: Sequence[int], types: Mapping[int, pa.DataType]
    ) -> dict[int, pa.Array] | None:
        """The columns, typed if they all parse as such and else as text; None if the rows are uneven."""
        if not len(data):
            return dict.fromkeys(positions, pa.array([], pa.string()))
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(
                    use_threads=False,
                    block_size=2 * limits.MAX_LINE_BYTES,
                    column_names=[str(position) for position in range(self.width)],
                ),
                csv.ParseOptions(
                    delimiter=self.separator,
                    newlines_in_values=not isinstance(data, bytes) or b'"' in data,
                    ignore_empty_lines=False,
                ),
                csv.ConvertOptions(
                    check_utf8=False,
                    column_types={str(position): types.get(position, pa.string()) for position in positions},
                    null_values=[""],
                    include_columns=[str(position) for position in positions],
                ),
            )
        except pa.ArrowInvalid:
            return self._parse(data, positions, {}) if types else None
        columns = {position: whole(table[str(position)]) for position in positions}
        return columns if all(map(all_finite, columns.values())) else self._parse(data, positions, {})

    def _parse_uneven(
        self, data: bytes, positions: Sequence[int], records: Records, cells: Callable[[int], list[str]]
    ) -> tuple[dict[int, pa.Array], list[int]]:
        """pyarrow parses the rows of the usual width, and only the others are split one by one."""
        even = records.fields == self.width
        buffers = [None, pa.py_buffer(records.offsets), pa.py_buffer(data)]
        kept = pa.Array.from_buffers(pa.large_binary(), len(even), buffers).filter(even)
        size = int(np.diff(records.offsets)[even].sum())
        columns = self._parse(kept.buffers()[2][:size] if size else b"", positions, {})
        if columns is None or records.broken:
            raise InputError(f"{self.file.name} has quotation marks that do not pair up. Export it again.")
        odd = np.flatnonzero(~even)
        rows = [cells(index) for index in odd.tolist()]
        order = np.argsort(np.concatenate([np.flatnonzero(even), odd]), kind="stable")
        for position in positions:
            rest = pa.array([row[position] if position < len(row) else "" for row in rows], pa.string())
            columns[position] = pa.concat_arrays([columns[position], rest]).take(order)
        return columns, [
            index for index, row in zip(odd.tolist(), rows, strict=True) if not self._lines_up(row)
        ]

    def _lines_up(self, row: list[str]) -> bool:
        named = len(self.headings)
        if len(row) == self.width or (len(row) < self.width and self.pad_short_rows):
            return True
        if len(row) < named or any(row[named:]) or not row[named - 1]:
            return False
        return len(row) < self.width or self.last_filled
