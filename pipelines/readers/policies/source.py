"""What the readers of text, Parquet and workbooks have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipelines.readers.tabular.files import InputFile

SAMPLE_ROWS = 1000


class Piece(NamedTuple):
    """A range of a file: bytes of text, or else rows."""

    start: int
    stop: int
    first_row: int
    rows: int
    """Lines of text, or rows; they need not all be policies."""


@dataclass
class Rows:
    """A piece as the file has it."""

    columns: dict[int, pa.Array]
    """By position among the headings."""
    numbers: NDArray[np.int64]
    cells: Callable[[int], list[str]] | None = None
    """Every cell of the row at an index, in the formats that can hold other rows than policies."""
    ragged: dict[int, str] = field(default_factory=dict)
    """The text of each row whose fields do not line up with the headings."""


@dataclass(frozen=True, kw_only=True)
class Source(ABC):
    """One file, with its headings found. It is small, and travels with each partition."""

    file: InputFile
    headings: tuple[str, ...]
    delimiter: str | None = None
    prophet: bool = False

    @property
    def all_headings(self) -> tuple[str, ...]:
        """The file's own, and then those of the columns that its folders' names give."""
        return (*self.headings, *(name for name in self.file.folder_values if name not in self.headings))

    @property
    def folder_columns(self) -> dict[int, str]:
        """The position and the value of each of the latter."""
        values = (value for name, value in self.file.folder_values.items() if name not in self.headings)
        return dict(enumerate(values, len(self.headings)))

    @abstractmethod
    def read(self, piece: Piece, positions: Sequence[int], types: Mapping[int, pa.DataType]) -> Rows:
        """The columns at `positions`. A clean file's text can be parsed straight to `types`."""


@dataclass
class Opened:
    source: Source
    pieces: list[Piece]
    first_rows: Piece
    """About `SAMPLE_ROWS` of them."""
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    """What the file says above its headings."""
    sample: list[list[str]] | None = None
    """The first rows of a text file."""
    types: dict[int, pa.DataType] = field(default_factory=dict)
    """The types of a Parquet file's columns."""
    declared_rows: int | None = None
    """The file's own count of its rows."""


def row_pieces(start: int, stop: int, most: int) -> list[Piece]:
    """Rows `start` to `stop`, counted from 0, in equal pieces of at most `most`."""
    count = -(-(stop - start) // most)
    edges = [start + (stop - start) * index // count for index in range(count)] + [stop]
    return [Piece(edges[n], edges[n + 1], edges[n] + 1, edges[n + 1] - edges[n]) for n in range(count)]


def remark(cells: Sequence[str]) -> str:
    """A row of text as one line."""
    return " ".join(filter(None, cells))[:500]


def titles_note(rows: Sequence[Sequence[object]]) -> list[str]:
    """A note of the rows above the headings."""
    first = next((str(cell) for row in rows for cell in row if cell), None)
    return [f'{len(rows)} row(s) above the headings skipped, starting "{first[:60]}"'] if first else []


def name_files(names: Sequence[str]) -> str:
    """The start of a message that holds for all these files."""
    first, *others = dict.fromkeys(names)
    return f"{first} (and {len(others):,} more)" if others else first
