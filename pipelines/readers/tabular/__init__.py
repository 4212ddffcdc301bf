"""Internal. The one way in for tabular input: encodings, delimiters, workbooks, numbers and dates."""

from pipelines.readers.tabular import limits
from pipelines.readers.tabular.cells import Cell, cell_text, column_index, column_letter, heading_key
from pipelines.readers.tabular.encoding import decode_text
from pipelines.readers.tabular.numbers import Numbers, parse_numbers
from pipelines.readers.tabular.sheets import Sheet, read_sheets

__all__ = [
    "Cell",
    "Numbers",
    "Sheet",
    "cell_text",
    "column_index",
    "column_letter",
    "decode_text",
    "heading_key",
    "limits",
    "parse_numbers",
    "read_sheets",
]
