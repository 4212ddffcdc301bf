"""Result files as bytes, and back. Text in a CSV file can never become a spreadsheet's formula."""

import io
import json
from collections.abc import Collection
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

# An apostrophe makes a spreadsheet take what follows as text. It guards itself too, so that it can be taken off.
_NEEDS_GUARD = r"^(\s*[=+\-@]|[\t\r'])"
_PLAIN_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def _guarded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column
    low, high = pc.min_max(column).as_py().values()
    if (
        low is None or low >= "A" or "0" <= low <= high < "="
    ):  # far quicker than the pattern, and nearly always so
        return column
    risky = pc.match_substring_regex(column, _NEEDS_GUARD)
    if not pc.any(risky).as_py():
        return column
    risky = pc.and_not(risky, pc.match_substring_regex(column, _PLAIN_NUMBER))
    return pc.if_else(risky, pc.utf8_replace_slice(column, 0, 0, "'"), column)


def csv_bytes(table: pd.DataFrame, *, header: bool = True) -> bytes:
    """UTF-8, with every digit of each number. Text is in quotes."""
    arrow = pa.Table.from_pandas(table, preserve_index=False, nthreads=1)
    sink = io.BytesIO()
    if header:
        names = _guarded(pa.chunked_array([arrow.column_names], pa.string())).to_pylist()
        sink.write(pd.DataFrame(columns=names).to_csv(index=False, lineterminator="\n").encode())
    guarded = pa.table([_guarded(column) for column in arrow.columns], arrow.column_names)
    # pyarrow writes stray bytes for a table whose first chunk is empty.
    pyarrow.csv.write_csv(guarded.combine_chunks(), sink, pyarrow.csv.WriteOptions(include_header=False))
    return sink.getvalue()


def read_csv(data: bytes, text_columns: Collection[str] = ()) -> pd.DataFrame:
    """A file written by `csv_bytes`, with `text_columns` just as they were."""
    types = {prefix + name: pa.string() for name in text_columns for prefix in ("", "'")}
    table = pyarrow.csv.read_csv(
        io.BytesIO(data),
        parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
        convert_options=pyarrow.csv.ConvertOptions(column_types=types),
    ).to_pandas()
    table.columns = [name.removeprefix("'") for name in table.columns]
    return table.assign(**{name: table[name].str.removeprefix("'") for name in text_columns if name in table})


def parquet_bytes(table: pd.DataFrame) -> pa.Buffer:
    """A categorical column reads back as plain text."""
    arrow = pa.Table.from_pandas(table, preserve_index=False, nthreads=1).replace_schema_metadata()
    codes = [field.name for field in arrow.schema if pa.types.is_dictionary(field.type)]
    # Computed amounts neither repeat nor compress.
    compression = {
        field.name: "none" if pa.types.is_floating(field.type) else "snappy" for field in arrow.schema
    }
    sink = pa.BufferOutputStream()
    pq.write_table(
        arrow, sink, use_dictionary=codes, compression=compression, write_statistics=False, store_schema=False
    )
    return sink.getvalue()


def json_bytes(document: dict[str, Any]) -> bytes:
    return (json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode()


def table_bytes(name: str, table: pd.DataFrame) -> bytes | pa.Buffer:
    return parquet_bytes(table) if name.endswith(".parquet") else csv_bytes(table)
