"""Whole columns as Arrow arrays. One that mixes numbers and text is a struct of the two."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipelines.readers.tabular.cells import as_cell, cell_text
from pipelines.readers.tabular.instants import stored_days

_EXACT_INTEGERS = 2**53


def mixed(number: pa.Array, text: pa.Array) -> pa.Array:
    return pa.StructArray.from_arrays([number, text], ["number", "text"])


def is_mixed(column: pa.Array) -> bool:
    return pa.types.is_struct(column.type) and column.type.names == ["number", "text"]


def is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def is_number(column: pa.Array) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def from_values(values: Iterable[object]) -> pa.Array:
    """A column from Python values of any types. Dates become ISO text."""
    cells = [
        str(value) if isinstance(value, Integral) and abs(int(value)) > _EXACT_INTEGERS else as_cell(value)
        for value in values
    ]
    number = [cell if isinstance(cell, float) else None for cell in cells]
    text = [None if cell is None or isinstance(cell, float) else str(cell) for cell in cells]
    return mixed(pa.array(number, pa.float64()), pa.array(text, pa.string()))


def all_finite(column: pa.Array) -> bool:
    """False where pyarrow has parsed words such as "inf" or "-nan" as numbers."""
    return not pa.types.is_floating(column.type) or pc.all(pc.is_finite(column), min_count=0).as_py()


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def as_text(column: pa.Array) -> pa.Array:
    """Each value as a spreadsheet would show it: 1.0 is "1"."""
    kind = column.type
    if is_text(column):
        return column
    if is_mixed(column):
        return pc.coalesce(column.field("text").cast(pa.string()), as_text(column.field("number")))
    if pa.types.is_dictionary(kind):
        return as_text(column.dictionary).take(column.indices)
    if pa.types.is_integer(kind) or pa.types.is_string_view(kind):
        return column.cast(pa.string())
    if pa.types.is_floating(kind):
        values = column.to_numpy(zero_copy_only=False).astype(np.float64)
        integral = (np.abs(values) < 2.0**63) & (values == np.floor(values))
        integers = pa.array(np.where(integral, values, 0).astype(np.int64), mask=~integral).cast(pa.string())
        return pc.coalesce(integers, pa.array(values, mask=integral | np.isnan(values)).cast(pa.string()))
    if pa.types.is_decimal(kind):
        return pc.replace_substring_regex(column.cast(pa.string()), r"\.0*$|(\.\d*[1-9])0+$", r"\1")
    values = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in column.to_pylist())
    return pa.array([cell_text(as_cell(value)) or None for value in values], pa.string())


def distinct_texts(column: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """A column's distinct values as text, of which the last is the blank, and each row's index among them."""
    if not pa.types.is_dictionary(column.type):
        is_plain = is_number(column) or pa.types.is_boolean(column.type) or pa.types.is_temporal(column.type)
        column = (
            column if is_plain and not pa.types.is_float16(column.type) else as_text(column)
        ).dictionary_encode()
    found = column.dictionary
    if pa.types.is_timestamp(found.type) or pa.types.is_date(found.type):
        # Python's own dates would overflow on some placeholders.
        found = pa.array(stored_days(found)[0].astype(str), pa.string())
    texts = pa.concat_arrays([as_text(found).cast(pa.string()).fill_null(""), pa.array([""])])
    return texts, column.indices.cast(pa.int32()).fill_null(len(found)).to_numpy()


def split_numbers(column: pa.Array) -> tuple[pa.Array | None, pa.Array | None]:
    """The values that are stored as numbers, and those that are text and so have a format."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if is_mixed(column):
        return column.field("number"), column.field("text")
    if is_number(column):
        return column.cast(pa.float64(), safe=False), None
    if pa.types.is_decimal(column.type):
        # By way of text, which rounds correctly.
        return column.cast(pa.string()).cast(pa.float64()), None
    return None, as_text(column)
