"""Numbering the distinct combinations of some columns. Those of whole numbers come in their sorted order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import kernel

Positions = NDArray[np.int32]
_MOST_KEYS_A_ROW = 8
_WIDEST_RANGE = 4096
_MOST_VALUES = 4096
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_NONE_ALONE = np.zeros(0, dtype=bool)


class Digit(NamedTuple):
    """A column whose values, less `low`, are whole and below `radix`. A blank counts as `low`."""

    values: NDArray[Any]
    low: float
    radix: int


def as_digit(column: NDArray[Any]) -> Digit | None:
    """The column, if it holds only blanks and whole numbers that lie close together."""
    low, high = float(np.fmin.reduce(column)), float(np.fmax.reduce(column))
    if np.isnan(low):
        return Digit(column, 0.0, 1)
    if not (high - low < _WIDEST_RANGE and abs(low) < 2**31):
        return None
    fractions, blanks = _count_odd_values(column) if column.dtype.kind == "f" else (0, 0)
    return None if fractions else Digit(column, low - (blanks > 0), int(high - low) + 1 + (blanks > 0))


def coded(column: Floats) -> Digit:
    """A code from 1 for each of the first few thousand distinct values, and 0 for any later one."""
    codes, slots = np.empty(len(column), dtype=np.int32), np.zeros(4 * _MOST_VALUES, dtype=np.int32)
    found = _code(
        np.ascontiguousarray(column).view(np.uint64), slots, np.zeros(len(slots), dtype=np.uint64), codes
    )
    return Digit(codes, 0.0, found + 1)


def number_rows(digits: Sequence[Digit], alone: Flags | None, size: int) -> tuple[Positions, Positions]:
    """Each row's number, and a row for each number. A row that is `alone` has a number to itself.

    `alone` must follow from the digits.
    """
    keys, span, most = np.zeros(size, dtype=np.int64), 1, _MOST_KEYS_A_ROW * size
    for values, low, radix in (digit for digit in digits if digit.radix > 1):
        # Most combinations never occur. Drop those while it is cheap, or where the keys would overflow.
        if span <= most < span * radix or (span * radix).bit_length() + size.bit_length() > 63:
            numbers, rows = _number_keys(keys, span, _NONE_ALONE)
            keys[:], span = numbers, len(rows)
        _append_digit(keys, read_only(values), low, radix)
        span *= radix
    return _number_keys(keys, span, _NONE_ALONE if alone is None else alone)


def read_only(column: NDArray[Any]) -> NDArray[Any]:
    """One type of array for the kernels, and so one compilation."""
    view = np.ascontiguousarray(column).view()
    view.flags.writeable = False
    return view


@kernel
def _count_odd_values(column: Floats) -> tuple[int, int]:
    fractions = blanks = 0
    for row in range(len(column)):
        fractions += np.floor(column[row]) < column[row]
        blanks += column[row] != column[row]
    return fractions, blanks


@kernel
def _append_digit(keys: Integers, values: NDArray[Any], low: float, radix: int) -> None:
    for row in range(len(keys)):
        keys[row] = keys[row] * radix + (int(values[row] - low) if values[row] > low else 0)


@kernel
def _code(bits: NDArray[np.uint64], slots: Positions, held: NDArray[np.uint64], codes: Positions) -> int:
    found, mask = 0, np.uint64(len(slots) - 1)
    for row in range(len(bits)):
        slot = ((bits[row] ^ (bits[row] >> np.uint64(32))) * _MIXER >> np.uint64(40)) & mask
        while slots[slot] and held[slot] != bits[row]:
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot] and found < _MOST_VALUES:
            found += 1
            slots[slot], held[slot] = found, bits[row]
        codes[row] = slots[slot]
    return found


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
