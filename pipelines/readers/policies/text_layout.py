"""The first look at a text file: its dialect, its headings, and where it can be cut into pieces."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from pipelines.readers.policies.headings import HEADING_ROWS, Request, find_heading_row
from pipelines.readers.policies.screen import POLICY_ABOVE, is_like_policy
from pipelines.readers.policies.source import SAMPLE_ROWS, Opened, Piece, remark, titles_note
from pipelines.readers.policies.text import BLOCK, TextSource, text_blocks
from pipelines.readers.tabular import limits
from pipelines.readers.tabular.containers import Container, decompressed
from pipelines.readers.tabular.delimited import (
    describe_delimiter,
    detect_delimiter,
    split_records,
    unclosed_quote,
)
from pipelines.readers.tabular.encoding import UTF8, WESTERN_NOTE, decode, detect_encoding, is_utf8
from pipelines.readers.tabular.files import InputFile
from pipelines.readers.tabular.records import check_quotes, find_records, plain_lines
from schemas.errors import InputError

_PIECE_BYTES = 128 * limits.MEGABYTE
_PROPHET_HEADINGS = re.compile(r"!\d*")


def open_text(file: InputFile, container: Container, request: Request, partition_rows: int) -> Opened:
    settings = request.settings
    with file.open() as handle:
        encoding, _ = detect_encoding(
            decompressed(handle, container, file.name).read(BLOCK), file.name, settings.encoding
        )
    head = b"".join(islice(text_blocks(file, container, encoding), 1 + limits.MAX_LINE_BYTES // BLOCK))
    text = decode(head, file.name, UTF8, final=False).lstrip("\ufeff")
    if re.match(r'\s*(<[?!a-zA-Z]|[\[{]\s*[{"]|%PDF|version https://git-lfs)', text):
        raise InputError(
            f"{file.name} is not a table of rows and columns. Export it as CSV, Excel or Parquet."
        )
    delimiter = settings.delimiter or detect_delimiter(text)
    records = list(islice(split_records(text, delimiter, file.name), HEADING_ROWS + SAMPLE_ROWS))
    rows = [fields for _, fields in records]
    limits.check_shape(0, max(map(len, rows), default=0), file.name)
    marked = [
        n for n, row in enumerate(rows[:HEADING_ROWS]) if row[1:] and _PROPHET_HEADINGS.fullmatch(row[0])
    ]
    index = marked[0] if marked else find_heading_row(rows, request)
    if index is None:
        raise InputError(f"{file.name} is empty. Export it again, or remove it.")

    headings = rows[index][: max(n for n, heading in enumerate(rows[index], 1) if heading)]
    named = len(headings)
    sample = [row for row in rows[index + 1 :] if any(row)]
    width = _usual_width(sample, named, len(rows[index]))
    usual = [row for row in sample if len(row) == width]
    source = TextSource(
        file=file,
        headings=tuple(headings),
        delimiter=delimiter,
        prophet=bool(marked),
        container=container,
        encoding=encoding,
        width=width,
        spare=width > named and 2 * sum(bool(row[named]) for row in usual) <= len(usual),
        last_filled=bool(usual) and all(row[named - 1] for row in usual),
        pad_short_rows=settings.short_rows == "pad",
    )
    lines = head.splitlines(keepends=True)
    above = records[index + 1][0] - 1 if index + 1 < len(records) else len(lines)
    check_quotes(b"".join(lines[:above]), source.separator, file.name)
    start = sum(map(len, lines[:above]))
    cutter = _Cutter(source, partition_rows, start, above + 1)
    pieces = list(cutter.pieces())
    below = cutter.line - 1
    if cutter.position > len(head) or len(records) == HEADING_ROWS + SAMPLE_ROWS:
        below = max(above, min(below, records[-1][0] - 1))  # the last record may be cut short
    first_rows = Piece(start, sum(map(len, lines[:below])), above + 1, below - above)

    notes = [f"compressed with {container}"] if container != "text" else []
    notes += [f"{encoding} text" if cutter.utf8 else WESTERN_NOTE, describe_delimiter(delimiter)]
    notes += ["Prophet model points"] if marked else titles_note(rows[:index])
    opened = Opened(
        replace(source, utf8=cutter.utf8, end=cutter.position), pieces, first_rows, notes, sample=usual
    )
    opened.remarks = [remark(row) for row in rows[:index]]
    if usual and not marked and any(is_like_policy(row, usual[0]) for row in rows[:index]):
        opened.warnings.append(f"{file.name}: {POLICY_ABOVE}")
    if marked:
        counts = [
            row[1] for row in rows[:index] if row[1:] and row[0].upper() == "NUMLINES" and row[1].isdecimal()
        ]
        opened.declared_rows = int(counts[0]) if counts else None
    if cutter.second_table:
        opened.warnings.append(
            f"{file.name}: a second row of headings starts on line {cutter.line}, and nothing from there "
            "on was read. If those rows are policies too, put them in a file of their own."
        )
    return opened


def _usual_width(sample: list[list[str]], named: int, heading_fields: int) -> int:
    """Rows and headings may differ in their trailing separators."""
    fitting = Counter(len(row) for row in sample if len(row) >= named and not any(row[heading_fields:]))
    most = max(fitting.values(), default=0)
    return heading_fields if fitting[heading_fields] == most else fitting.most_common(1)[0][0]


@dataclass
class _Cutter:
    """One pass over the text below the headings, which cuts it between rows."""

    source: TextSource
    partition_rows: int
    position: int
    line: int
    utf8: bool = True
    second_table: bool = False

    def pieces(self) -> Iterator[Piece]:
        start, first_line, rows = self.position, self.line, 0
        for data, final in self._buffers():
            base, base_line = self.position, self.line
            count = None if final or self.source.prophet else plain_lines(data)
            if count and rows + count < self.partition_rows:
                if data.find(b"\n") > limits.MAX_LINE_BYTES:
                    raise limits.line_too_long(self.source.file.name, self.line)
                self.position, self.line = base + data.rfind(b"\n") + 1, base_line + count
            else:
                offsets, lines = self._records(data, final)
                count = len(offsets) - 1
                for cut in range(self.partition_rows - rows, count + 1, self.partition_rows):
                    stop, next_line = base + int(offsets[cut]), base_line + int(lines[cut])
                    yield Piece(start, stop, first_line, next_line - first_line)
                    start, first_line = stop, next_line
                self.position, self.line = base + int(offsets[-1]), base_line + int(lines[-1])
            rows = (rows + count) % self.partition_rows
            self.utf8 = self.utf8 and (data.isascii() or is_utf8(data[: self.position - base]))
            if self.position - start >= (1 if final or self.second_table else _PIECE_BYTES):
                yield Piece(start, self.position, first_line, self.line - first_line)
                start, first_line, rows = self.position, self.line, 0
            if self.second_table:
                return

    def _buffers(self) -> Iterator[tuple[bytes, bool]]:
        """The text from `position` to the end of each block in turn."""
        source, data, end = self.source, b"", 0
        for block in chain(text_blocks(source.file, source.container, source.encoding), [None]):
            data, end = data + (block or b""), end + len(block or b"")
            if end >= self.position:
                data = data[len(data) - (end - self.position) :]
                yield data, block is None
                data = data[len(data) - (end - self.position) :]

    def _records(self, data: bytes, final: bool) -> tuple[np.ndarray, np.ndarray]:
        name = self.source.file.name
        offsets, lines, _, broken = find_records(data, self.source.separator, final=final)
        if self.source.prophet:
            headings = np.flatnonzero(np.frombuffer(data, np.uint8)[offsets[:-1]] == ord("!"))
            if len(headings):
                self.second_table = True
                return offsets[: headings[0] + 1], lines[: headings[0] + 1]
        if broken:
            raise unclosed_quote(name, self.line + int(lines[-1]))
        too_long = np.flatnonzero(np.diff(offsets, append=len(data)) > limits.MAX_LINE_BYTES)
        if len(too_long):
            raise limits.line_too_long(name, self.line + int(lines[too_long[0]]))
        return offsets, lines
