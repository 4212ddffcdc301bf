"""Delimited text: finding the delimiter, and splitting rows into fields."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from pipelines.readers.tabular.limits import MAX_LINE_BYTES, line_too_long
from schemas.errors import InputError

SPACES = " "
"""The delimiter of columns that are aligned by runs of spaces."""

_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"')
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\r?\n', re.IGNORECASE)
_SAMPLE_CHARACTERS = 2**17


def describe_delimiter(delimiter: str) -> str:
    return f"separated by {_NAMES.get(delimiter, repr(delimiter))}"


def detect_delimiter(text: str) -> str:
    """The delimiter that splits the most lines into equally many fields."""
    if declared := _DECLARATION.match(text):
        return declared[1]
    sample = _QUOTED.sub("q", text[:_SAMPLE_CHARACTERS])
    lines = [line for line in sample.splitlines() if line.strip() and not line.startswith("#")][:500]
    fits = {mark: _fit([line.count(mark) for line in lines]) for mark in "\t;|,"}
    best = max("\t;|", key=fits.__getitem__)
    (lines_split, marks), (comma_lines, commas) = fits[best], fits[","]
    # Decimal commas split rows evenly too, so the comma wins only where it does clearly better.
    is_even = comma_lines == len(lines) and not _only_decimal(lines[1:], commas)
    if comma_lines > 1.5 * lines_split or (comma_lines > lines_split and (is_even or commas > marks + 1)):
        best = ","
    if 2 * sum(best in line for line in lines) <= len(lines) or (
        best == "," and _only_decimal(lines, commas)
    ):
        spaced, _ = _fit([len(line.split()) - 1 for line in lines])
        if 2 * spaced > len(lines) and spaced >= fits[best][0]:
            return SPACES
    return best if fits[best][0] else ","


def _fit(counts: list[int]) -> tuple[int, int]:
    """How many lines have the commonest count above zero, and that count."""
    return max(((lines, count) for count, lines in Counter(counts).items() if count), default=(0, 0))


def _only_decimal(lines: list[str], commas: int) -> bool:
    return not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in lines if line.count(",") == commas)


def spaces_to_tabs(text: str) -> str:
    """Space-aligned text with one tab between fields. Quoted fields keep their spaces."""
    text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", text)
    return re.sub(r'("[^"\n]*")|[ \t]+', lambda match: match[1] or "\t", text)


def split_records(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line, counted from 1, and its trimmed fields."""
    if delimiter == SPACES:
        text, delimiter = spaces_to_tabs(text), "\t"
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            if sum(map(len, fields)) > MAX_LINE_BYTES:
                raise line_too_long(name, line)
            yield line, [field.strip() for field in fields]
            line = reader.line_num + 1
    except csv.Error:
        raise line_too_long(name, line) from None


def unclosed_quote(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: a quotation mark opens a field and does not close it, "
        "so the rows after it cannot be told apart. Remove or close it."
    )
