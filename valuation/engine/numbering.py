"""Numbering the distinct combinations of some whole-number columns, in their sorted order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Flags, Integers
from valuation.compiled import kernel

Positions = NDArray[np.int32]
_MOST_KEYS_A_ROW = 8
_NONE_ALONE = np.zeros(0, dtype=bool)


def number_rows(columns: Sequence[Any], alone: Flags | None, size: int) -> tuple[Positions, Positions]:
    """Each row's number, and a row for each number. A row that is `alone` has a number to itself.

    A column may be one value for every row. `alone` must follow from the columns.
    """
    keys, span, most = np.zeros(size, dtype=np.int64), 1, _MOST_KEYS_A_ROW * size
    for column in (column for column in columns if np.ndim(column) and size):
        low, radix = int(column.min()), int(column.max()) - int(column.min()) + 1
        if radix > 1:
            # Most combinations never occur. Drop those while it is cheap, or where the keys would overflow.
            if span <= most < span * radix or (span * radix).bit_length() + size.bit_length() > 63:
                numbers, rows = _number_keys(keys, span, _NONE_ALONE)
                keys[:], span = numbers, len(rows)
            keys *= radix
            keys += column
            keys -= low
            span *= radix
    return _number_keys(keys, span, _NONE_ALONE if alone is None else alone)


def _number_keys(keys: Integers, span: int, alone: Flags) -> tuple[Positions, Positions]:
    if span > _MOST_KEYS_A_ROW * len(keys):
        span = _rank(keys)
    numbers, rows = np.empty(len(keys), dtype=np.int32), np.empty(len(keys), dtype=np.int32)
    return numbers, rows[: _count_off(keys, alone, np.zeros(span, dtype=np.int32), numbers, rows)]


def _rank(keys: Integers) -> int:
    """Replace each key by its rank among the distinct ones, and return how many those are."""
    row_bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + row_bits > 63:
        distinct, keys[:] = np.unique(keys, return_inverse=True)
        return len(distinct)
    # Sorting integers that carry their row in the low bits is several times faster than argsort.
    packed = (keys << row_bits) | np.arange(len(keys))
    packed.sort()
    return _unpack_ranks(packed, row_bits, keys)


@kernel
def _unpack_ranks(packed: Integers, row_bits: int, ranks: Integers) -> int:
    distinct, previous = 0, -1
    for entry in packed:
        key = entry >> row_bits
        distinct += key != previous
        ranks[entry - (key << row_bits)], previous = distinct - 1, key
    return distinct


@kernel
def _count_off(keys: Integers, alone: Flags, slots: Positions, numbers: Positions, rows: Positions) -> int:
    """A counting sort, in which the rows of a key share one place unless they are alone."""
    for row in range(len(keys)):
        slots[keys[row]] = slots[keys[row]] + 1 if len(alone) and alone[row] else 1
    total = 0
    for key in range(len(slots)):
        slots[key], total = total, total + slots[key]
    for row in range(len(keys)):
        numbers[row] = slots[keys[row]]
        rows[numbers[row]] = row
        if len(alone) and alone[row]:
            slots[keys[row]] += 1
    return total
