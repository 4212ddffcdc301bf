"""Where the rows of delimited text begin and end, as pyarrow will find once `unpad_quotes` has run."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipelines.readers.tabular.delimited import unclosed_quote
from valuation.compiled import compiled

_NEWLINE, _RETURN, _QUOTE, _SPACE = b'\n\r" '


class Records(NamedTuple):
    offsets: NDArray[np.int64]
    """Record i is bytes offsets[i] to offsets[i + 1]."""
    lines: NDArray[np.int64]
    """The number of lines before each of those offsets."""
    fields: NDArray[np.int64]
    broken: bool
    """Whether the records stop short at a quotation mark that opens a field and does not close it."""


@compiled
def _count_marks(data: NDArray[np.uint8]) -> tuple[int, int, int]:
    newlines = returns = quotes = 0
    for index in range(len(data) - 1):
        newlines += data[index] == _NEWLINE
        returns += (data[index] == _RETURN) & (data[index + 1] != _NEWLINE)
        quotes += data[index] == _QUOTE
    if len(data):
        newlines += data[-1] == _NEWLINE
        quotes += data[-1] == _QUOTE
    return newlines, returns, quotes


@compiled
def _scan(data: NDArray[np.uint8], delimiter: int, final: bool, found: NDArray[np.int64]) -> tuple[int, bool]:
    size, index, records, lines, fields, field_start = len(data), 0, 0, 0, 1, 0
    while index < size:
        byte = data[index]
        index += 1
        if byte == delimiter:
            fields, field_start = fields + 1, index
        elif byte > _QUOTE:
            continue
        elif byte == _SPACE and index - 1 == field_start and fields > 1:
            field_start = index
        elif byte == _QUOTE and index - 1 == field_start:
            opened_on = lines
            while True:
                if index >= size - (not final):
                    return records, final
                byte = data[index]
                index += 1
                following = data[index] if index < size else _NEWLINE
                if byte == _QUOTE:
                    if following != _QUOTE:
                        break
                    index += 1
                lines += byte == _NEWLINE or (byte == _RETURN and following != _NEWLINE)
            # Text straight after a closing mark on a later line: that mark really opens another field.
            if lines > opened_on and following != delimiter and following > _SPACE:
                return records, True
        elif byte in (_NEWLINE, _RETURN):
            if byte == _RETURN and index == size and not final:
                break
            index += byte == _RETURN and index < size and data[index] == _NEWLINE
            records, lines = records + 1, lines + 1
            found[0, records], found[1, records], found[2, records] = index, lines, fields
            fields, field_start = 1, index
    if final and found[0, records] < size:
        records += 1
        found[0, records], found[1, records], found[2, records] = size, lines + 1, fields
    return records, False


@compiled
def _count_padded_quotes(data: NDArray[np.uint8]) -> int:
    count = 0
    for index in range(len(data) - 1):
        count += (data[index] == _SPACE) & (data[index + 1] == _QUOTE)
    return count


@compiled
def _unpad(data: NDArray[np.uint8], delimiter: int) -> NDArray[np.uint8]:
    kept = np.empty(len(data), np.uint8)
    size = field_start = 0
    inside = closed = paddable = False
    for byte in data:
        if byte == _QUOTE and paddable:
            size = field_start
        opens = byte == _QUOTE and not inside and (closed or size == field_start)
        closed = inside and byte == _QUOTE
        inside = opens or (inside and not closed)
        kept[size] = byte
        size += 1
        paddable = not inside and (byte == delimiter or (paddable and byte == _SPACE))
        if not inside and (byte == delimiter or byte in (_NEWLINE, _RETURN)):
            field_start = size
    return kept[:size]


def unpad_quotes(data: bytes, delimiter: str) -> bytes:
    """Without the spaces between a delimiter and a quoted field, which would make the quotes plain text."""
    array = np.frombuffer(data, np.uint8)
    return _unpad(array, ord(delimiter)).tobytes() if b'"' in data and _count_padded_quotes(array) else data


def check_quotes(data: bytes, delimiter: str, name: str) -> None:
    """Refuse text in which a stray quotation mark would join rows together."""
    records = find_records(data, delimiter)
    if records.broken:
        raise unclosed_quote(name, int(records.lines[-1]) + 1)


def plain_lines(data: bytes) -> int | None:
    """The number of newlines, if each of them ends a row and nothing else does."""
    newlines, returns, quotes = _count_marks(np.frombuffer(data, np.uint8))
    return None if returns or quotes else newlines


def find_records(data: bytes, delimiter: str, *, final: bool = True) -> Records:
    """The complete rows in `data`. Unless it is `final`, what follows the last line end is left over."""
    array = np.frombuffer(data, np.uint8)
    newlines, returns, _ = _count_marks(array)
    found = np.zeros((3, newlines + returns + 2), np.int64)
    count, broken = _scan(array, ord(delimiter), final, found)
    return Records(found[0, : count + 1], found[1, : count + 1], found[2, 1 : count + 1], broken)
