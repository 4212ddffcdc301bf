"""Policy ids: trimming them, and finding those that are repeated with eight bytes of memory a row."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipelines.readers.tabular.columns import as_text
from valuation.compiled import compiled

Hashes = NDArray[np.uint64]
_BUCKET_ROWS = 2**22


@compiled
def _unusual(offsets: NDArray[np.int64], data: NDArray[np.uint8]) -> NDArray[np.bool_]:
    found = np.empty(len(offsets) - 1, np.bool_)
    for row in range(len(found)):
        digit = odd = False
        for index in range(offsets[row], offsets[row + 1]):
            byte = data[index]
            digit |= (byte >= 48) & (byte <= 57)
            odd |= (byte <= 35) | (byte > 126)
        found[row] = odd or not digit
    return found


@compiled
def _hash(offsets: NDArray[np.int64], data: NDArray[np.uint8]) -> Hashes:
    """FNV-1a, then a final mix so that the top bits are even."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(hashes)):
        value = np.uint64(0xCBF29CE484222325)
        for index in range(offsets[row], offsets[row + 1]):
            value = (value ^ np.uint64(data[index])) * np.uint64(0x100000001B3)
        hashes[row] = (value ^ (value >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return hashes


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
    return np.flatnonzero(_unusual(*_buffers(text.fill_null("") if text.null_count else text)))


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


def hash_ids(ids: pa.Array) -> Hashes:
    return _hash(*_buffers(ids))


def sorted_hashes(ids: pa.Array) -> Hashes:
    hashes = hash_ids(ids.drop_null())
    hashes.sort()
    return hashes


def among(hashes: Hashes, known: Hashes) -> NDArray[np.bool_]:
    """Which of `hashes` are in the sorted array `known`."""
    if not len(known):
        return np.zeros(len(hashes), np.bool_)
    return known[np.searchsorted(known, hashes).clip(max=len(known) - 1)] == hashes


def shared_hashes(parts: Sequence[Hashes], most: int) -> Hashes:
    """The hashes that occur more than once in the sorted `parts`. The search stops past `most`."""
    buckets = 1 + sum(map(len, parts)) // _BUCKET_ROWS
    bounds = np.array([2**64 * bucket // buckets for bucket in range(1, buckets)], np.uint64)
    slices = [np.split(part, np.searchsorted(part, bounds)) for part in parts]
    found = [np.empty(0, np.uint64)]
    for bucket in zip(*slices, strict=True):
        merged = np.concatenate(bucket)
        merged.sort()
        found.append(np.unique(merged[1:][merged[1:] == merged[:-1]]))
        if sum(map(len, found)) > most:
            break
    return np.concatenate(found)


def suspects(ids: pa.Array, shared: Hashes) -> tuple[NDArray[np.int64], pa.Array]:
    """The indices and the text of the ids whose hashes are `shared`."""
    indices = np.flatnonzero(among(hash_ids(ids), shared) & ids.is_valid().to_numpy(zero_copy_only=False))
    return indices, ids.take(indices)


def confirm(found: Sequence[tuple[NDArray[np.int64], pa.Array]]) -> list[NDArray[np.int64]]:
    """Of each part's `suspects`, the indices of those whose text really is repeated."""
    codes = pa.concat_arrays([ids for _, ids in found]).dictionary_encode().indices.to_numpy()
    repeated = np.split(np.bincount(codes)[codes] > 1, np.cumsum([len(ids) for _, ids in found])[:-1])
    return [indices[mask] for (indices, _), mask in zip(found, repeated, strict=True)]
