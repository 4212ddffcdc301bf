"""The profit test of a book."""

from dataclasses import dataclass

import numpy as np

from valuation.arrays import Floats
from valuation.engine import Basis, Book
from valuation.engine.basis import parts_of
from valuation.engine.in_units import share
from valuation.engine.recorder import Recorder
from valuation.engine.stress import surrender_values
from valuation.engine.tape import Tape
from valuation.engine.values import Discount, monthly_discount
from valuation.limits import YEARS
from valuation.profit.emergence import (
    MEASURES,
    Floor,
    Held,
    Tested,
    YearEnds,
    experience_channels,
    reserving_channels,
    strike_profits,
    tested_outgo,
    yearly_flows,
)
from valuation.profit.measures import IN_FORCE, ITEMS, ProfitTest


@dataclass(frozen=True)
class ProfitBasis:
    """`experience` has the same products as `reserving`, in the same order, with other assumptions."""

    reserving: Basis
    valuation: Discount
    experience: Basis
    earned: Discount
    risk: Discount
    floor: Floor = None


@dataclass(frozen=True)
class BookProfits:
    measures: dict[str, Floats]
    """MEASURES for each policy. `npv` and `pv_premiums` include its count."""
    years: Floats
    """(product, ITEMS, year)."""


def profit_test_of(years: Floats, pv_premiums: float, risk: Discount) -> ProfitTest:
    """From the sum of some products' `years`, cut to the last in which any policy is in force."""
    stop = int(np.flatnonzero(years[IN_FORCE]).max(initial=0)) + 1
    return ProfitTest(years[:, :stop], risk(np.arange(stop, dtype=float)), float(pv_premiums))


def book_profits(
    book: Book, experienced: Book, basis: ProfitBasis, given: Floats | None = None
) -> BookProfits:
    """`experienced` is `book` with the experience basis's tables.

    `given[year]` are reserves to hold at time 0 and each year's end, in place of those calculated.
    """
    measures = np.zeros((len(book), len(MEASURES)))
    years = np.zeros((len(basis.reserving.products), len(ITEMS), YEARS))
    for product, rows, part in parts_of(book):
        measures[rows] = _test_product(part, experienced.take(rows), basis, product, given, years[product])
    measures[:, :2] *= book.column("count")[:, None]
    return BookProfits(dict(zip(MEASURES, measures.T, strict=True)), years)


def check_clocks(basis: ProfitBasis, product: int) -> None:
    """Reserves are held by the clock, so the experience must follow it too."""
    reserving, experience = basis.reserving.model(product), basis.experience.model(product)
    for state, needed, kept in zip(reserving.states, reserving.clocked, experience.clocked, strict=True):
        if needed and not kept:
            raise ValueError(
                f'the reserves in "{state.name}" depend on the time in that state, so the experience must too.'
            )


def _test_product(
    book: Book, experienced: Book, basis: ProfitBasis, product: int, given: Floats | None, totals: Floats
) -> Floats:
    check_clocks(basis, product)
    # Units already cover what a unit-linked policy would get.
    is_linked = basis.reserving.products[product].unit_fund is not None
    surrenders = basis.floor == "surrender_value" and not is_linked
    sides = [(experienced, basis.experience), (book, basis.reserving)]
    shared = share(sides, product, surrender=surrenders, is_linear=not is_linked and given is None)
    (rows, reserved_rows), (model, reserved_model) = shared.books, shared.models
    actual = Recorder(
        *(rows, basis.experience, model, basis.earned, tested_outgo, experience_channels),
        together=shared.width,
        detail="chances",
    )
    reserving = Recorder(
        *(reserved_rows, basis.reserving, reserved_model, basis.valuation, tested_outgo, reserving_channels),
        like=actual,
        detail="reserves",
    )
    actual.caps = reserving.caps = np.maximum(actual.caps, reserving.caps)
    earned, risk = (
        monthly_discount(each, 12 * ((len(actual.discount) - 1) // 12 + 1))
        for each in (basis.earned, basis.risk)
    )
    tested = Tested(
        shared.policies,
        shared.starts,
        shared.scales,
        book.column("count").astype(float),
        book.column("duration_months") == 0,
        surrender_values(book, basis.reserving) if surrenders else np.zeros(len(book)),
    )
    measures, by_year = np.zeros((len(book), len(MEASURES))), (earned[::12].copy(), risk[::12].copy())
    for blocks in actual.chunks():
        tape = actual.record(blocks)
        ends = YearEnds(tape, actual.model)
        reserves = _reserves(ends, actual, reserving, blocks, 0.0 if is_linked else -np.inf)
        held = Held(
            np.searchsorted(ends.block, np.arange(len(tape.rows) + 1)),
            ends.month // 12,
            np.where(ends.lasts | (ends.month[:, None] == 0), tape.chains.chances[ends.nodes], 0.0),
            reserves if given is None else np.where(ends.in_force, given[ends.month // 12, None], reserves),
            tape.channels["surrender_value"][ends.spans],
            ends.lasts & ends.in_force & surrenders,
            0.0 if basis.floor else -np.inf,
        )
        flows, real = yearly_flows(tape, actual.places, earned, risk), np.where(tape.is_real, tape.rows, -1)
        strike_profits(real, tape.months, flows, held, tested, *by_year, measures, totals)
    return measures


def _reserves(ends: YearEnds, actual: Recorder, reserving: Recorder, blocks: slice, least: float) -> Floats:
    """Where an account grows otherwise than the reserves assume, the policies are valued again each year."""

    def record(**options: object) -> Tape:
        return reserving.record(blocks, least=least, entered=ends.tape.entered, **options)  # type: ignore[arg-type]

    tape = record()
    held, assumed = ends.reserves(reserving, tape), tape.memory[:, : ends.tape.memory.shape[1]]
    grown = assumed.copy()
    for index, remembered in enumerate(reserving.program.remembered):
        if remembered in actual.program.remembered:
            grown[:, :, index] = ends.tape.memory[
                :, : grown.shape[1], actual.program.remembered.index(remembered)
            ]
    if not np.array_equal(grown, assumed, equal_nan=True):
        for month in range(12, grown.shape[1], 12):
            held[ends.month == month] = ends.reserves(
                reserving, record(keep=month, memory=grown[:, :month]), month
            )
    return held
