"""The one interpreter of formulas. Each instruction works on a row of registers, a lane for each policy.

No code is generated from a run file: a formula is only ever a list of these.
"""

import math
from collections.abc import Collection
from functools import cache

import numpy as np
from numba import types
from numpy.typing import NDArray

from valuation.addresses import address_of, caller_for
from valuation.arrays import Floats
from valuation.compiled import inlined, inner, kernel
from valuation.lanes import LANES, Lanes, each, everywhere, floor, fused, load, nowhere, pick, store, weigh
from valuation.mortality.basis import CERTAIN
from valuation.mortality.packed import life_months, tabled_rate

OPS = (
    *("add", "subtract", "multiply", "divide", "weigh", "choose", "less", "at_most", "equal", "unequal"),
    *("and", "or", "min", "max", "remainder", "quotient", "floor", "blank", "within", "constant", "by_month"),
    *("by_time", "monthly", "power", "exp", "expm1", "log", "by_clock", "exact", "step", "below", "above"),
    *("fetch", "life_rate", "life_months"),
)
ADD, SUBTRACT, MULTIPLY, DIVIDE, WEIGH, CHOOSE, LESS, AT_MOST, EQUAL, UNEQUAL = range(10)
AND, OR, MIN, MAX, REMAINDER, QUOTIENT, FLOOR, BLANK, WITHIN, CONSTANT, BY_MONTH = range(10, 21)
BY_TIME, MONTHLY, POWER, EXP, EXPM1, LOG, BY_CLOCK, EXACT, STEP, BELOW, ABOVE = range(21, 32)
FETCH, LIFE_RATE, LIFE_MONTHS = range(32, len(OPS))

Code = NDArray[np.int32]
"""A row for each instruction: the op, its result, five operands, a place and width in the data, and flags."""
OP, RESULT, OPERANDS, PLACE, WIDTH, FLAGS, FIELDS = 0, 1, 2, 7, 8, 9, 10
_LOADS, _SWAPPED, _CHECKS, _STORES = 1, 2, 4, 8
_PASSING_ON_INFINITY = (ADD, SUBTRACT, MULTIPLY, WEIGH)
_CAN_SWAP = (ADD, SUBTRACT, MULTIPLY, DIVIDE, EQUAL, UNEQUAL, AND, OR)
_NEVER_INFINITE = (*range(CHOOSE, REMAINDER), *range(FLOOR, MONTHLY))

_SERIES_LIMIT = 0.04
_SERIES = tuple(math.prod((k - 1 / 12) / (k + 1) for k in range(1, power)) / 12 for power in range(12, 0, -1))


def with_flags(code: Code, starts: Collection[int], wanted: Collection[int]) -> Code:
    """Spare each instruction the loads, the store and the check for overflow that it can do without.

    The code is run from any of `starts` to the next. `wanted` are the registers that anything else reads.
    """
    rows, flags = code.tolist(), [0] * len(code)
    stored, checked = set(wanted), set(wanted)
    for index, row in enumerate(rows):
        last = rows[index - 1][RESULT] if index and index not in starts and row[OP] < MONTHLY else None
        if row[OP] in _CAN_SWAP and row[OPERANDS + 1] == last:
            row[OPERANDS], row[OPERANDS + 1], flags[index] = last, row[OPERANDS], _SWAPPED
        for position, register in enumerate(row[OPERANDS:PLACE]):
            if register and (position > 0 or register != last):
                flags[index] |= _LOADS * (position == 0)
                stored.add(register)
            if row[OP] not in _PASSING_ON_INFINITY:
                checked.add(register)
    for index, row in enumerate(rows):
        flags[index] |= _CHECKS * (row[RESULT] in checked and row[OP] not in _NEVER_INFINITE)
        row[FLAGS] = flags[index] | _STORES * (row[RESULT] in stored)
    return np.array(rows, dtype=np.int32).reshape(-1, FIELDS)


_ARGUMENTS = (
    *(types.int32[:, ::1].copy(readonly=True), types.intp, types.intp, types.float64[:, ::1]),
    *(types.float64[::1].copy(readonly=True), types.intp, types.intp),
)
execute_at = caller_for(_ARGUMENTS)


@cache
def interpreter() -> int:
    """The address of `execute`, for `execute_at`."""
    return address_of(execute, _ARGUMENTS)


@kernel
def execute(
    code: Code, first: int, stop: int, registers: Floats, data: Floats, month: int, time: int
) -> None:
    """`month` and `time` say where to read the series in `data`. Adding 0 × x passes on that x is missing."""
    part, value = code[first:stop], each(0.0)
    for index in range(len(part)):
        op, result, flags = part[index, OP], part[index, RESULT], part[index, FLAGS]
        a = load(registers, part[index, OPERANDS]) if flags & _LOADS else value
        # The second operand is loaded only where it is used: the two would fill the processor's registers.
        right = part[index, OPERANDS + 1]
        if op == ADD:
            value = a + load(registers, right)
        elif op == SUBTRACT:
            value = load(registers, right) - a if flags & _SWAPPED else a - load(registers, right)
        elif op == MULTIPLY:
            value = a * load(registers, right)
        elif op == DIVIDE:
            value = load(registers, right) / a if flags & _SWAPPED else a / load(registers, right)
        elif op == WEIGH:
            value = weigh(a, load(registers, right))
        elif op == CHOOSE:
            otherwise = load(registers, part[index, OPERANDS + 2])
            value = fused(a, 0.0, pick(a == 0.0, otherwise, load(registers, right)))
        elif op == MIN:
            b = load(registers, right)
            value = fused(a, 0.0, pick(a < b, a, b))
        elif op == MAX:
            b = load(registers, right)
            value = fused(a, 0.0, pick(b < a, a, b))
        elif op == CONSTANT:
            value = each(data[part[index, PLACE]])
        elif op == BY_MONTH:
            value = each(data[part[index, PLACE] + month])
        elif op == BY_TIME:
            value = each(data[part[index, PLACE] + time])
        elif op < MONTHLY:
            value = _less_common(op, a, load(registers, right))
        elif op == MONTHLY and nowhere(each(_SERIES_LIMIT) < a):
            value = _monthly(a, each(0.0))
        else:
            if op == LIFE_RATE:
                _life_rates(part[index], registers, data)
            else:
                _lane_by_lane(part[index], registers, data)
            value = load(registers, result)
        if flags & _CHECKS:
            value = fused(value, 0.0, value)  # infinite becomes missing
        if flags & _STORES:
            store(registers, result, value)


@inlined
def _less_common(op: int, a: Lanes, b: Lanes) -> Lanes:
    if op == LESS:
        return pick(a < b, 1.0, _nil(a, b))
    if op == AT_MOST:
        return pick(a <= b, 1.0, _nil(a, b))
    if op == EQUAL:
        return pick(a == b, 1.0, _nil(a, b))
    if op == UNEQUAL:
        return pick(a == b, 0.0, _nil(a, b) + 1.0)
    if op == AND:
        return pick(a == 0.0, 0.0, pick(b == 0.0, 0.0, 1.0)) + _nil(a, b)
    if op == OR:
        return pick(a == 0.0, pick(b == 0.0, 0.0, 1.0), 1.0) + _nil(a, b)
    if op == REMAINDER:
        return fused(0.0 - _quotient(a, b), b, a)
    if op == QUOTIENT:
        return _quotient(a, b)
    if op == FLOOR:
        return floor(a)
    if op == BLANK:
        return pick(a == a, 0.0, 1.0)
    return pick(a < 0.0, np.nan, pick(a <= b, a, np.nan))


@inlined
def _nil(a: Lanes, b: Lanes) -> Lanes:
    """0, or missing where either is."""
    return fused(a, 0.0, b * 0.0)


@inlined
def _quotient(a: Lanes, b: Lanes) -> Lanes:
    """As Python's //, which rounds down the exact ratio."""
    if everywhere(b == 1.0):  # as for monthly premiums, and division is slow
        return floor(a)
    whole = floor(a / b)
    return whole - pick(fused(0.0 - whole, b, a) * b < 0.0, 1.0, 0.0)


@inlined
def _monthly(rate: Lanes, total: Lanes) -> Lanes:
    """1 − (1 − rate)^(1/12), for small rates: the binomial series is as exact there, and much quicker."""
    for coefficient in _SERIES:
        total = (total + coefficient) * rate
    return total


@inner
def _life_rates(instruction: Code, registers: Floats, data: Floats) -> None:
    """The chance of each table's event: improved, times its factor, and capped."""
    results, packed = registers[instruction[RESULT]], data[instruction[PLACE] :]
    tables, ages = registers[instruction[OPERANDS]], registers[instruction[OPERANDS + 1]]
    years, calendar = registers[instruction[OPERANDS + 2]], registers[instruction[OPERANDS + 3]]
    factors = registers[instruction[OPERANDS + 4]]
    last, rate, improvement = (np.nan, np.nan, np.nan, np.nan), np.nan, 1.0
    for lane in range(LANES):
        life = tables[lane], ages[lane], years[lane], calendar[lane]
        if life != last:  # neighbours are often alike
            last, (rate, improvement) = life, tabled_rate(packed, *life)
        found = rate * (factors[lane] * improvement)
        results[lane] = 1.0 if rate == CERTAIN or found > 1 else found


@inner
def _lane_by_lane(instruction: Code, registers: Floats, data: Floats) -> None:
    op, results, packed = instruction[OP], registers[instruction[RESULT]], data[instruction[PLACE] :]
    left, right = registers[instruction[OPERANDS]], registers[instruction[OPERANDS + 1]]
    last_a = last_b = value = np.nan
    for lane in range(LANES):
        a, b = left[lane], right[lane]
        if a != last_a or b != last_b:  # neighbours are often alike
            last_a, last_b = a, b
            value = np.nan if math.isnan(a + b) else _one(op, a, b, packed, instruction[WIDTH])
        results[lane] = value


@inlined
def _one(op: int, a: float, b: float, packed: Floats, width: int) -> float:
    if op == FETCH:
        return packed[int(a) * width + int(b)]
    if EXACT <= op <= ABOVE:
        return _entry(op, packed, width, int(a), b)
    if op == MONTHLY:
        return _monthly(a, 0.0) if a <= _SERIES_LIMIT else -math.expm1(math.log1p(-a) / 12)
    if op == POWER:
        return np.power(a, b)
    if op == EXP:
        return math.exp(a)
    if op == EXPM1:
        return math.expm1(a)
    if op == LOG:
        return np.log(a)
    if op == BY_CLOCK:
        return packed[int(min(max(a, 0.0), width - 1))]
    return life_months(packed, a, b)


@inlined
def _entry(op: int, tree: Floats, width: int, parent: int, key: float) -> float:
    """The entry under `parent` that matches `key`."""
    first, stop = int(tree[parent * width + 1]), int(tree[(parent + 1) * width + 1])
    # Keys are often consecutive whole numbers.
    found = first + int(min(max(key - tree[first * width], 0.0), stop - first - 1))
    if tree[found * width] == key:
        return found
    found, beyond = first - 1, stop
    while beyond - found > 1:
        middle = (found + beyond) // 2
        found, beyond = (middle, beyond) if tree[middle * width] <= key else (found, middle)
    if found >= first and (op == STEP or tree[found * width] == key):
        return found
    if op == BELOW:
        return max(found, first)
    return min(found + 1, stop - 1) if op == ABOVE else np.nan
