"""Stepping a block of policies through their months, a lane each. The lanes of a block share one duration.

A negative duration is a future issue: its block starts at that many months from time 0.

A *node* is a state, and for a state with a clock also a *slot*: those who have not moved since time 0, those whose
clock no longer matters, or those who came in one given month. A *band* is a run of nodes with the same formula values.
"""

from typing import NamedTuple

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import inlined, inner
from valuation.engine.model import KEY_CLOCK, KEY_DURATION, KEY_MONTHS, KEY_STATE
from valuation.formulas.instructions import Code, execute_at
from valuation.lanes import LANES, Lanes, add_product, each, everywhere, load, pick, store, weigh
from valuation.limits import MAX_YEARS, MONTHS

SERIES_MONTHS = 2 * MONTHS
"""A clock can start as high as the months that are still to come."""
BLOCK, SLOW, SWITCHED, FAST, SLOW_CLOCK, FAST_CLOCK = LEVELS = range(6)
UNMOVED, SETTLED, FIRST_ENTRY = range(3)
SLOTS = MONTHS + FIRST_ENTRY
BAND_STATE, BAND_FIRST, BAND_STOP, BAND_OFFSET = range(4)
DURATION, START, FIRST_END, CAP, LEAST_CLOCK, EPOCH, HAS_CLOCKS, BLOCKS, HAS_PERIODS, STATUS = range(10)
_IS_FIRST_MONTH, _HAS_NOT_MOVED, _CLOCK = 1, 2, 3


class CannotStartError(ValueError):
    def __init__(
        self, message: str = "A policy has expired, or lacks its months of cover or its opening state."
    ) -> None:
        super().__init__(message)


class Machine(NamedTuple):
    interpreter: int  # an address, so a machine never leaves its process
    code: Code
    sections: Integers  # where each level's instructions start
    data: Floats
    registers: Floats
    keys: Integers  # the register of each key
    renews: Flags  # (by policy month or by time, month): whether a slow series changes
    thresholds: Integers  # the registers that the policy month is compared with
    periods: Integers  # those that it is divided by, for the remainder
    switches: Integers  # (policy month,): the last block in which the month passed a threshold then
    from_issue: bool
    clocked: Flags  # (state,)
    first_nodes: Integers  # (state + 1,)
    cap: int  # the clock from which nothing changes, apart from `limits`
    limits: (
        Integers  # (limit, 2): a register, and the place of the series of the clock that is compared with it
    )
    row_of_clock: Integers
    kept: Integers  # the registers that each clock's row keeps
    kept_slow: int
    first_kept: int
    accounts: Integers  # (account, 2): the register that holds it, and the one that fills it
    entries: Integers  # likewise, for amounts fixed on entry
    entered: Floats  # those amounts, by slot
    transfers: Integers  # (transfer, 4): the state reached, whether the clock restarts, and the chance
    first_transfers: Integers
    live: Flags  # (slot,)
    stamps: Integers  # (row,): the epoch in which it was worked out
    bands: Integers
    status: Integers


@inlined
def can_start(keys: Floats) -> bool:
    """The kernels trust a policy's first keys, and check no index."""
    left = keys[KEY_MONTHS] - keys[KEY_DURATION]
    return 0 <= left <= 12 * MAX_YEARS and keys[KEY_MONTHS] >= 0 and keys[KEY_STATE] + keys[KEY_CLOCK] >= 0


@inlined
def fill_lanes(registers: Floats, targets: Integers, table: Floats, rows: Integers) -> None:
    """Put a row of `table` in each lane. Spare lanes repeat the last."""
    for lane in range(LANES):
        row = table[rows[min(lane, len(rows) - 1)]]
        for index in range(len(targets)):
            registers[targets[index], lane] = row[index]


@inlined
def _run(machine: Machine, level: int, last_level: int, t: int) -> None:
    month = machine.status[DURATION] + t
    first, stop = machine.sections[level], machine.sections[last_level + 1]
    time = month if machine.from_issue else t
    execute_at(machine.interpreter, (machine.code, first, stop, machine.registers, machine.data, month, time))


@inlined
def key(machine: Machine, index: int) -> Lanes:
    return load(machine.registers, machine.keys[index])


@inner
def open_block(machine: Machine, keys: Floats, rows: Integers) -> int:
    """Take up some rows of `keys`, and return the last month of the longest. The first is `status[START]`."""
    registers, status = machine.registers, machine.status
    fill_lanes(registers, machine.keys, keys, rows)
    status[DURATION], last = keys[rows[0], KEY_DURATION], 0
    status[FIRST_END] = status[LEAST_CLOCK] = SERIES_MONTHS
    start = status[START] = max(-status[DURATION], 0)
    machine.live[:] = False
    for row in rows:
        end = int(keys[row, KEY_MONTHS]) - status[DURATION]
        status[FIRST_END], last = min(status[FIRST_END], end), max(last, end)
        status[LEAST_CLOCK] = min(status[LEAST_CLOCK], int(keys[row, KEY_CLOCK]) - start)
        machine.live[UNMOVED] |= machine.clocked[int(keys[row, KEY_STATE])]
    status[HAS_CLOCKS] = machine.first_nodes[-1] > len(machine.clocked)
    _run(machine, BLOCK, BLOCK, start)
    status[BLOCKS] += 1
    for register in machine.thresholds:
        for value in registers[register]:
            if 0 <= value < SERIES_MONTHS - 1:
                machine.switches[int(value)] = machine.switches[int(value) + 1] = status[BLOCKS]
    status[HAS_PERIODS] = False
    for register in machine.periods:
        status[HAS_PERIODS] |= not everywhere(load(registers, register) == 1.0)
    cap = machine.cap
    for limit in machine.limits:
        for value in registers[limit[0]]:
            while cap < SERIES_MONTHS - 1 and machine.data[limit[1] + cap] <= value:
                cap += 1
    status[CAP] = cap
    return last


@inlined
def place_lanes(machine: Machine, chances: Floats, width: int) -> None:
    """Start each lane in its opening state. `chances` has `width` rows for each node."""
    for state in range(len(machine.clocked)):
        store(chances, machine.first_nodes[state] * width, pick(key(machine, KEY_STATE) == state, 1.0, 0.0))


@inlined
def open_month(machine: Machine, t: int) -> int:
    """Work out the month's formulas, and return how many `bands` it has."""
    status = machine.status
    month, gone = status[DURATION] + t, t - status[START]
    if gone < 2:
        store(machine.registers, _IS_FIRST_MONTH, 1 - gone)
    level = SWITCHED if status[HAS_PERIODS] or machine.switches[month] == status[BLOCKS] else FAST
    if gone == 0 or machine.renews[0, month] or machine.renews[1, month if machine.from_issue else t]:
        level = SLOW
        status[EPOCH] += 1
    _run(machine, level, FAST, t)
    if gone and not status[HAS_CLOCKS]:
        return len(machine.clocked)
    return _find_bands(machine, t)


@inner
def _find_bands(machine: Machine, t: int) -> int:
    count, cap, has_entries = 0, machine.status[CAP], len(machine.entries) > 0
    for state in range(len(machine.clocked)):
        if not machine.clocked[state]:
            count = _add_band(machine, count, state, 0, 1, 0)
    slot, stop = UNMOVED, FIRST_ENTRY + t
    while slot < stop:
        following = slot + 1
        if machine.live[slot]:
            clock = cap if slot < FIRST_ENTRY else stop - 1 - slot
            is_own = has_entries or (slot == UNMOVED and machine.status[LEAST_CLOCK] + t < cap)
            row = slot if is_own else machine.row_of_clock[clock]
            while (
                not is_own
                and FIRST_ENTRY < following < stop
                and machine.live[following]
                and machine.row_of_clock[stop - 1 - following] == row
            ):
                following += 1
            _work_out_row(machine, t, slot, clock, row, is_own)
            for state in range(len(machine.clocked)):
                if machine.clocked[state]:
                    count = _add_band(machine, count, state, slot, following, row * len(machine.kept))
        slot = max(following, stop - cap) if slot == SETTLED else following
    return count


@inlined
def _add_band(machine: Machine, count: int, state: int, first: int, stop: int, offset: int) -> int:
    band, first_node = machine.bands[count], machine.first_nodes[state]
    band[BAND_STATE], band[BAND_FIRST], band[BAND_STOP] = state, first_node + first, first_node + stop
    band[BAND_OFFSET] = offset
    return count + 1


@inlined
def _work_out_row(machine: Machine, t: int, slot: int, clock: int, row: int, is_own: bool) -> None:
    registers, kept, first = machine.registers, machine.kept, machine.first_kept + row * len(machine.kept)
    if is_own or machine.stamps[row] != machine.status[EPOCH]:
        machine.stamps[row] = machine.status[EPOCH]
        store(registers, _HAS_NOT_MOVED, slot == UNMOVED)
        own = key(machine, KEY_CLOCK) + (t - machine.status[START])
        store(registers, _CLOCK, own if is_own and slot == UNMOVED else each(clock))
        for index in range(len(machine.entries)):
            store(
                registers,
                machine.entries[index, 0],
                load(machine.entered, slot * len(machine.entries) + index),
            )
        _run(machine, SLOW_CLOCK, SLOW_CLOCK, t)
        for index in range(machine.kept_slow):
            store(registers, first + index, load(registers, kept[index]))
    if len(kept) > machine.kept_slow:
        for index in range(machine.kept_slow):
            store(registers, kept[index], load(registers, first + index))
        _run(machine, FAST_CLOCK, FAST_CLOCK, t)
        for index in range(machine.kept_slow, len(kept)):
            store(registers, first + index, load(registers, kept[index]))


@inlined
def output(machine: Machine, row: Integers, column: int, offset: int, t: int) -> Lanes:
    """The value of the `Output` that starts at `column` of a listing's row, in a band with this `offset`."""
    usual, final = row[column], row[column + 1]
    value = load(machine.registers, usual + offset * (usual >= machine.first_kept))
    if t < machine.status[FIRST_END]:
        return value
    ended = key(machine, KEY_MONTHS) <= machine.status[DURATION] + t
    return pick(ended, load(machine.registers, final + offset * (final >= machine.first_kept)), value)


@inlined
def band_total(band: Integers, amounts: Floats, width: int, column: int) -> Lanes:
    found = load(amounts, band[BAND_FIRST] * width + column)
    for node in range(band[BAND_FIRST] + 1, band[BAND_STOP]):
        found += load(amounts, node * width + column)
    return found


@inlined
def slot_after(machine: Machine, slot: int, t: int) -> int:
    """Where those in a slot are next month."""
    return SETTLED if slot >= FIRST_ENTRY and FIRST_ENTRY + t - slot >= machine.status[CAP] else slot


@inlined
def destination(machine: Machine, state: int, node: int, to: int, restarts: int, t: int) -> int:
    if not machine.clocked[to]:
        return machine.first_nodes[to]
    slot = FIRST_ENTRY + t if restarts else node - machine.first_nodes[state]
    return machine.first_nodes[to] + slot_after(machine, slot, t)


@inlined
def carry(
    machine: Machine,
    band: Integers,
    transfer: Integers,
    t: int,
    share: Lanes,
    amounts: tuple[Floats, Floats, int],
    columns: tuple[int, int, int],
) -> None:
    """Add a share of the band's amounts to where `transfer` takes them. The share is 0 where the band has no chance.

    `amounts` are this month's, next month's, and the rows for each node. `columns` are the first of those rows to
    take, the first to add to, and how many.
    """
    (now, later, width), (source, target, count) = amounts, columns
    state, to, restarts = band[BAND_STATE], transfer[0], transfer[1]
    if (restarts or not machine.clocked[to]) and band[BAND_STOP] > band[BAND_FIRST] + 1:
        reached = destination(machine, state, 0, to, 1, t) * width + target
        for column in range(count):
            add_product(later, reached + column, band_total(band, now, width, source + column), share)
        return
    for node in range(band[BAND_FIRST], band[BAND_STOP]):
        reached = destination(machine, state, node, to, restarts, t) * width + target
        for column in range(count):
            add_product(later, reached + column, load(now, node * width + source + column), share)


@inlined
def clear(band: Integers, amounts: Floats, width: int, count: int) -> None:
    for node in range(band[BAND_FIRST], band[BAND_STOP]):
        for column in range(count):
            store(amounts, node * width + column, 0.0)


@inlined
def advance(machine: Machine, band: Integers, t: int, now: Floats, later: Floats) -> None:
    """Move the band's chances on to next month."""
    if len(now) == len(machine.transfers) == 1:  # most products, which need no search for where to go
        store(later, 0, weigh(load(now, 0), output(machine, machine.transfers[0], 2, band[BAND_OFFSET], t)))
        store(now, 0, 0.0)
        return
    state, is_nil = band[BAND_STATE], band_total(band, now, 1, 0) == 0.0
    for index in range(machine.first_transfers[state], machine.first_transfers[state + 1]):
        transfer = machine.transfers[index]
        share = pick(is_nil, 0.0, output(machine, transfer, 2, band[BAND_OFFSET], t))
        carry(machine, band, transfer, t, share, (now, later, 1), (0, 0, 1))
    clear(band, now, 1, 1)


@inlined
def is_entered(machine: Machine, t: int, later: Floats, width: int) -> bool:
    """Whether a clock restarted in this month, in any lane."""
    for state in range(len(machine.clocked) if machine.status[HAS_CLOCKS] else 0):
        if machine.clocked[state] and not everywhere(
            load(later, destination(machine, 0, 0, state, 1, t) * width) == 0.0
        ):
            return True
    return False


@inlined
def close_month(machine: Machine, t: int, entered: bool) -> None:
    """Remember what later months will read."""
    registers, slot = machine.registers, FIRST_ENTRY + t
    if entered:
        machine.live[slot] = True
        for index in range(len(machine.entries)):
            store(
                machine.entered,
                slot * len(machine.entries) + index,
                load(registers, machine.entries[index, 1]),
            )
    if t >= machine.status[CAP] and machine.live[slot - machine.status[CAP]]:
        machine.live[SETTLED] = True
    for index in range(len(machine.accounts)):
        store(registers, machine.accounts[index, 0], load(registers, machine.accounts[index, 1]))


@inlined
def paid_in(machine: Machine, date: int, t: int) -> int:
    """The month of a payment that arises in the month from `t`, and has one of `model.DATES`."""
    return t + (date if date < 2 else 12 - (machine.status[DURATION] + t) % 12)


def blocks_of(keys: Floats, size: int = LANES) -> tuple[Integers, Integers]:
    """The rows of `keys` in an order that puts like with like, and where each block of `size` starts in it."""
    standing = keys[:, : KEY_STATE + 1].astype(np.int32)  # one pass over the wide rows
    duration = standing[:, KEY_DURATION].astype(np.int64) - standing[:, KEY_DURATION].min(initial=0)
    likeness = (duration * 64 + standing[:, KEY_STATE]) * 2048 + standing[:, KEY_MONTHS]
    order = np.arange(len(keys))
    if (likeness[1:] < likeness[:-1]).any():
        # Sorting integers that carry their row in the low bits is several times faster than argsort.
        order = np.sort(likeness << 32 | order) & 0xFFFFFFFF
    counts = np.bincount(duration)
    stops = np.cumsum(counts)[counts > 0].tolist()
    starts = [np.arange(first, stop, size) for first, stop in zip([0, *stops], stops, strict=False)]
    return order, np.concatenate([*starts, [len(keys)]]).astype(np.int64)
