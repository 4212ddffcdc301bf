"""Policy ids: trimming them, and finding those that are repeated with eight bytes of memory a row."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipelines.readers.tabular.columns import as_text, whole
from schemas.columns import COVER
from schemas.text import TEXT
from valuation.compiled import compiled, kernel

Hashes = NDArray[np.uint64]
_BUCKET_BITS = 10
_ROWS_AT_ONCE = 2**15
"""Fewer are left to numpy and pandas, which spares a first run two compilations."""


@kernel
def _mark_unusual(offsets: NDArray[np.int64], data: NDArray[np.uint8], found: NDArray[np.bool_]) -> None:
    for row in range(len(found)):
        digit = odd = False
        for index in range(offsets[row], offsets[row + 1]):
            byte = data[index]
            digit |= (byte >= 48) & (byte <= 57)
            odd |= (byte <= 35) | (byte > 126)
        found[row] = odd or not digit


@kernel
def _hash(offsets: NDArray[np.int64], data: NDArray[np.uint8], hashes: Hashes) -> None:
    """FNV-1a, then a final mix so that the top bits are even."""
    for row in range(len(hashes)):
        value = np.uint64(0xCBF29CE484222325)
        for index in range(offsets[row], offsets[row + 1]):
            value = (value ^ np.uint64(data[index])) * np.uint64(0x100000001B3)
        hashes[row] = (value ^ (value >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)


@compiled
def _by_bucket(hashes: Hashes) -> Hashes:
    """A counting sort on the top bits."""
    shift = np.uint64(64 - _BUCKET_BITS)
    counts = np.zeros(2**_BUCKET_BITS, np.int64)
    for value in hashes:
        counts[value >> shift] += 1
    places = np.cumsum(counts) - counts
    ordered = np.empty_like(hashes)
    for value in hashes:
        ordered[places[value >> shift]] = value
        places[value >> shift] += 1
    return ordered


@compiled
def _seen_before(hashes: Hashes) -> NDArray[np.bool_]:
    """Open addressing, in a table small enough for the processor's cache: several times faster than sorting."""
    size = 4
    while size < 3 * len(hashes):
        size *= 2
    table, seen = np.full(size, -1, np.int32), np.zeros(len(hashes), np.bool_)
    for row, value in enumerate(hashes):
        slot = np.int64(value >> np.uint64(20)) & (size - 1)
        while table[slot] >= 0 and hashes[table[slot]] != value:
            slot = (slot + 1) & (size - 1)
        seen[row] = table[slot] >= 0
        table[slot] = row
    return seen


def _buffers(text: pa.Array) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    text = text.cast(pa.large_string())
    _, offsets, data = text.buffers()
    arrays = (
        np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset),
        np.frombuffer(data or b"", np.uint8),
    )
    for array in arrays:
        # One compiled form then serves, wherever the memory came from.
        array.flags.writeable = False
    return arrays


def unusual(text: pa.Array) -> NDArray[np.int64]:
    """The indices of values that are not one word of ASCII with a digit in it, as nearly all ids are."""
    found = np.empty(len(text), np.bool_)
    _mark_unusual(*_buffers(text.fill_null("") if text.null_count else text), found)
    return np.flatnonzero(found)


def tidy_ids(column: pa.Array) -> pa.Array:
    """Ids as trimmed text, null where blank."""
    text = as_text(column).cast(pa.large_string())
    if pa.types.is_integer(column.type) or not len(unusual(text)):
        return text
    text = pc.utf8_trim_whitespace(text)
    # The usual way to keep leading zeros from Excel.
    if pc.any(pc.starts_with(text, '="')).as_py():
        text = pc.replace_substring_regex(text, r'^="(.*)"$', r"\1")
    return pc.if_else(pc.equal(text, ""), pa.scalar(None, text.type), text)


def row_keys(ids: pa.Array, covers: pa.Array | None) -> pa.Array:
    """What must be unique: the tidy id, with any cover's after a character that no id holds."""
    if covers is None:
        return ids
    ids, covers = (each.cast(pa.large_string()) for each in (ids, covers))
    return pc.coalesce(pc.binary_join_element_wise(ids, covers, pa.scalar("\x1f", ids.type)), ids)


def keys_of(columns: Mapping[str, pa.Array]) -> pa.Array:
    """The `row_keys` of columns as a file has them."""
    return row_keys(tidy_ids(columns["policy_id"]), tidy_ids(columns[COVER]) if COVER in columns else None)


def frame_keys(frame: pd.DataFrame) -> pd.Series:
    """Those of a frame under our names."""
    if COVER not in frame:
        return frame["policy_id"]
    ids, covers = (whole(pa.array(frame[name].astype(TEXT))) for name in ("policy_id", COVER))
    return pd.Series(pd.array(row_keys(ids, covers), dtype=TEXT), frame.index)


def id_columns(frame: pd.DataFrame) -> list[str]:
    """Those that name a row in the results."""
    return [name for name in ("policy_id", COVER) if name in frame]


def without(keys: pa.Array, rows: NDArray[np.bool_]) -> pa.Array:
    """Blank in these rows, and so never repeated there."""
    return pc.if_else(rows, pa.scalar(None, keys.type), keys)


def hash_ids(ids: pa.Array) -> Hashes:
    hashes = np.empty(len(ids), np.uint64)
    _hash(*_buffers(ids), hashes)
    return hashes


def bucketed_hashes(ids: pa.Array) -> Hashes:
    """The hashes of the ids that are not blank, in order of their top bits."""
    hashes = hash_ids(ids.drop_null())
    return np.sort(hashes) if len(hashes) < _ROWS_AT_ONCE else _by_bucket(hashes)


def among(hashes: Hashes, known: Hashes) -> NDArray[np.bool_]:
    """Which of `hashes` are in the sorted array `known`."""
    if not len(known):
        return np.zeros(len(hashes), np.bool_)
    return known[np.searchsorted(known, hashes).clip(max=len(known) - 1)] == hashes


def shared_hashes(parts: Sequence[Hashes], most: int) -> Hashes:
    """The hashes that occur more than once in the bucketed `parts`, sorted. The search stops past `most`."""
    bits = min(_BUCKET_BITS, (sum(map(len, parts)) // _ROWS_AT_ONCE).bit_length())
    bounds = np.array([bucket << (64 - bits) for bucket in range(1, 2**bits)], np.uint64)
    slices = [np.split(part, np.searchsorted(part, bounds)) for part in parts]
    found, count = [np.empty(0, np.uint64)], 0
    for bucket in zip(*slices, strict=True):
        merged = np.concatenate(bucket)
        found.append(np.unique(merged[_seen_before(merged) if bits else pd.Index(merged).duplicated()]))
        if (count := count + len(found[-1])) > most:
            break
    return np.concatenate(found)


def suspects(ids: pa.Array, shared: Hashes) -> tuple[NDArray[np.int64], pa.Array]:
    """The indices and the text of the ids whose hashes are in the sorted array `shared`."""
    indices = np.flatnonzero(among(hash_ids(ids), shared) & ids.is_valid().to_numpy(zero_copy_only=False))
    return indices, ids.take(indices)


def confirm(found: Sequence[tuple[NDArray[np.int64], pa.Array]]) -> list[NDArray[np.int64]]:
    """Of each part's `suspects`, the indices of those whose text really is repeated."""
    codes = pa.concat_arrays([ids for _, ids in found]).dictionary_encode().indices.to_numpy()
    repeated = np.split(np.bincount(codes)[codes] > 1, np.cumsum([len(ids) for _, ids in found])[:-1])
    return [indices[mask] for (indices, _), mask in zip(found, repeated, strict=True)]
