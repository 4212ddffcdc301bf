"""The covariance of a book's net outgo between months. Lives are independent, so it adds across policies."""

import math
from typing import NamedTuple

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import inlined, kernel
from valuation.engine.basis import Basis
from valuation.engine.cells import Cells, amount_spreads
from valuation.engine.covariance_rows import (
    add_exit_squares,
    fill_dues,
    fill_expected,
    solve_dues,
    take_off_mean,
)
from valuation.engine.decrements import guarantee_months, has_one_state, opening_state, project_states
from valuation.engine.layout import (
    ANNUITY,
    CHANCE_ROWS,
    COVER,
    DEATH,
    DEFERMENT,
    DURATION,
    IN_FORCE,
    INSTALMENT,
    MONTHS,
    PER_BENEFIT,
    PER_POLICY,
    PER_PREMIUM,
    PRODUCT,
    STATES,
    SURVIVAL,
    Packed,
    Terms,
    Workspace,
    new_workspace,
)
from valuation.engine.payments import Amounts, fill_payments, new_payments
from valuation.engine.projection import horizon_months, project_cell
from valuation.engine.schedule import first_year_share
from valuation.engine.timing import death_timing

# Rows g and h wait in bins by their length, so that a short policy never pays for a long one.
_BIN_MONTHS = 32
_BIN_ROWS = 256
_ANNUITY_YEARS_AT_STAKE = 10


class _Scratch(NamedTuple):
    payments: Floats
    from_state: Floats  # (opening state, chance row, policy month)
    factors: Floats  # (state, month): g
    band: Floats  # (lag, month)
    bins: Floats  # (g or h, every bin's rows, end to end)
    filled: Integers  # (bin,): rows


def flow_covariance(cells: Cells, basis: Basis, left_out: Flags | None = None) -> tuple[Floats, Floats]:
    """Cov(X(s), X(t)) of the net outgo X by month, and for each policy the most that one life has at stake.

    The cells marked in `left_out` add nothing to the covariance.
    """
    months = horizon_months(basis.packed, cells.terms, False) + 1
    bins = -(-months // _BIN_MONTHS)
    scratch = _Scratch(
        new_payments(),
        np.zeros((STATES, CHANCE_ROWS, MONTHS)),
        np.zeros((STATES, MONTHS)),
        np.zeros((12, MONTHS)),
        np.empty((2, _bin_start(bins))),
        np.zeros(bins, dtype=np.int64),
    )
    upper, stakes = np.zeros((bins * _BIN_MONTHS,) * 2), np.zeros(len(cells))
    work, done = new_workspace(basis.packed), 0
    grouping = (
        cells.weights,
        amount_spreads(cells),
        np.zeros(len(cells), bool) if left_out is None else left_out,
    )
    while done < len(cells):
        done = _fill_bins(basis.packed, cells.terms, cells.figures, *grouping, done, work, scratch, stakes)
        for index in np.flatnonzero(scratch.filled > (_BIN_ROWS - 3 * STATES if done < len(cells) else 0)):
            _empty_bin(scratch, int(index), upper)

    upper = np.triu(upper[:months, :months], 1)
    for lag in range(1, min(12, months)):
        upper[np.arange(months - lag), np.arange(lag, months)] += scratch.band[lag, : months - lag]
    return upper + upper.T + np.diag(scratch.band[0, :months]), stakes[cells.of_policy] * cells.amounts[1]


def _empty_bin(scratch: _Scratch, index: int, upper: Floats) -> None:
    width, rows, start = (index + 1) * _BIN_MONTHS, scratch.filled[index], _bin_start(index)
    factors, expected = scratch.bins[:, start : start + rows * width].reshape(2, rows, width)
    step = _BIN_MONTHS * (1 if index < 10 else 2)
    for first in range(0, width, step):
        stop = min(first + step, width)
        upper[:stop, first:stop] += factors[:, :stop].T @ expected[:, first:stop]
    scratch.filled[index] = 0


@kernel
def _bin_start(index: int) -> int:
    return _BIN_ROWS * _BIN_MONTHS * index * (index + 1) // 2


@inlined
def _next_rows(scratch: _Scratch, months: int) -> tuple[Floats, Floats]:
    """Room for g and h in the bin for their length, with zeros after the last month."""
    index = months // _BIN_MONTHS
    width = (index + 1) * _BIN_MONTHS
    stop = _bin_start(index) + (scratch.filled[index] + 1) * width
    scratch.filled[index] += 1
    last_factors, last_expected = scratch.bins[0, stop - _BIN_MONTHS :], scratch.bins[1, stop - _BIN_MONTHS :]
    for month in range(_BIN_MONTHS):
        last_factors[month] = last_expected[month] = 0.0
    return scratch.bins[0, stop - width : stop], scratch.bins[1, stop - width : stop]


@inlined
def _add_policy(
    packed: Packed, terms: Terms, cell: int, end: int, amounts: Amounts, work: Workspace, scratch: _Scratch
) -> None:
    product, duration = packed.products[terms[PRODUCT, cell]], terms[DURATION, cell]
    months, timing, has_others = end - duration, death_timing(product, duration), product.decrements > 0
    window = (duration + 0, months, 1 / work.chances[IN_FORCE, duration])
    payments, band = scratch.payments, scratch.band
    opening, one_state = opening_state(product, terms, cell), has_one_state(product, terms, cell)
    fill_payments(packed, terms, cell, work.schedule, end, amounts, payments)
    if not one_state:
        guarantee = guarantee_months(product, terms, cell)
        solve_dues(product, guarantee, payments, scratch.from_state, opening, window, scratch.factors)
    add_exit_squares(payments, work.chances, window, timing, has_others, band)
    for state in range(opening, opening + 1 if one_state else STATES):
        if state == opening or _is_reached(scratch.from_state[opening, state, duration : end + 1]):
            factors, expected = _next_rows(scratch, months)
            if one_state:
                fill_dues(payments, months, factors)
            else:
                for month in range(months + 1):
                    factors[month] = scratch.factors[state, month]
            chances, row = (work.chances, IN_FORCE) if one_state else (scratch.from_state[state], INSTALMENT)
            fill_expected(payments, chances, row, window, timing, has_others, factors, expected, band)
            if state == opening:
                take_off_mean(expected, months, factors, band[0])


@kernel
def _is_reached(chances: Floats) -> bool:
    for chance in chances:  # noqa: SIM110  (numba has no generators)
        if chance > 0:
            return True
    return False


@kernel
def _fill_bins(
    packed: Packed,
    terms: Terms,
    figures: Floats,
    weights: Floats,
    spreads: Floats,
    left_out: Flags,
    first: int,
    work: Workspace,
    scratch: _Scratch,
    stakes: Floats,
) -> int:
    """Take cells from `first` until a bin is full, and return the next cell."""
    for cell in range(first, terms.shape[1]):
        end = project_cell(packed, terms, figures, cell, work)
        product, duration = packed.products[terms[PRODUCT, cell]], terms[DURATION, cell]
        if end == duration:
            continue
        schedule = work.schedule
        stake = max(schedule[DEATH, duration], schedule[DEATH, end - 1], schedule[SURVIVAL, end])
        if product.type == ANNUITY:
            stake = (
                _ANNUITY_YEARS_AT_STAKE
                * schedule[COVER, max(duration, min(12 * terms[DEFERMENT, cell], end))]
            )
        stakes[cell] = stake * first_year_share(product, terms, cell)
        if left_out[cell] or weights[PER_POLICY, cell] == 0:
            continue

        if not has_one_state(product, terms, cell):
            for state in range(opening_state(product, terms, cell), STATES):
                project_states(
                    packed, terms, cell, work.rates, state, duration, end, scratch.from_state[state]
                )
        # The covariance is quadratic in the amounts, so these three stand for all of the cell's policies.
        root = math.sqrt(weights[PER_POLICY, cell])
        for amounts in (
            (root, weights[PER_BENEFIT, cell] / root, weights[PER_PREMIUM, cell] / root),
            (0.0, spreads[cell, 0], spreads[cell, 1]),
            (0.0, 0.0, spreads[cell, 2]),
        ):
            if amounts != (0.0, 0.0, 0.0):
                _add_policy(packed, terms, cell, end, amounts, work, scratch)
        if scratch.filled[(end - duration) // _BIN_MONTHS] > _BIN_ROWS - 3 * STATES:
            return cell + 1
    return terms.shape[1]
