"""A scenario generator's paths: a row for each scenario and month, with the funds' return and the discount factor."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.series import open_sheets, read_numbers, sheet_place, words
from pipelines.readers.tabular import Cell, Sheet, cell_text
from pipelines.readers.tabular.stale import blaming_stale, check_fresh
from schemas.errors import InputError
from schemas.settings.sources import UNIT_DIVISORS, SheetOptions
from valuation.arrays import Flags, Floats

_HEADINGS = {
    "scenario": r"(scenario|scen|path|trial|simulation|sim)( ?(name|id|no|number))?",
    "month": r"month",
    "fund_return": r"fund ?return",
    "discount_factor": r"discount( ?factor)?|deflator",
}
_WEIGHT = r"(scenario )?(weight|probability|prob)"
_HEADING_ROWS = 200
_PERCENT = 'If these are percentages, set unit = "percent".'
_LAYOUT = "Give it a row for each scenario and month, under scenario, month, fund_return and discount_factor."


@dataclass
class PathReading(Findings):
    names: list[str]
    fund_returns: Floats
    """Shaped (scenario, month from 1): the return earned in the month."""
    discount_factors: Floats
    """Likewise: from the month's end to the valuation date."""


def read_market_paths(data: bytes, name: str, options: SheetOptions) -> PathReading:
    """The paths in a file's bytes. Messages call the file `name`."""
    sheets = open_sheets(data, name, options)
    with blaming_stale(sheets, name):
        return _read(*_heading_row(sheets, name), name, options)


def _columns(headings: list[Cell], pattern: str) -> list[int]:
    return [index for index, cell in enumerate(headings) if re.fullmatch(pattern, words(cell_text(cell)))]


def _heading_row(sheets: list[Sheet], name: str) -> tuple[Sheet, int]:
    lacking = {
        (number, index): [key for key, pattern in _HEADINGS.items() if not _columns(row, pattern)]
        for number, sheet in enumerate(sheets)
        for index, row in enumerate(sheet.rows[:_HEADING_ROWS])
    }
    found = [place for place, keys in lacking.items() if not keys]
    if not found:
        nearest = min(lacking.values(), key=len, default=list(_HEADINGS))
        raise InputError(f"{name} has no column {' or '.join(nearest)}. {_LAYOUT}")
    if len(titles := dict.fromkeys(f'"{sheets[number].name}"' for number, _ in found)) > 1:
        raise InputError(
            f"{name}: the sheets {', '.join(titles)} could each be the paths. Choose one with `sheet`."
        )
    return sheets[found[0][0]], found[0][1]


def _read(sheet: Sheet, heading_row: int, name: str, options: SheetOptions) -> PathReading:
    place, headings = sheet_place(name, sheet), sheet.rows[heading_row]
    for key in (key for key, pattern in _HEADINGS.items() if len(_columns(headings, pattern)) > 1):
        raise InputError(f"{place}: several columns could be {key}. Rename all but one.")
    columns = {key: _columns(headings, pattern)[0] for key, pattern in _HEADINGS.items()}
    blank = [None] * len(headings)
    rows = [index for index in range(heading_row + 1, len(sheet.rows)) if sheet.rows[index] != blank]
    if any(len({sheet.rows[row][column] for row in rows}) > 1 for column in _columns(headings, _WEIGHT)):
        raise InputError(f"{place}: the scenarios have weights, and market paths must be equally likely.")
    stale = check_fresh(
        sheet, place, *([(row, column) for row in rows] for column in columns.values() if sheet.stale)
    )
    codes, names = pd.factorize(
        np.array([cell_text(sheet.rows[row][columns["scenario"]]) for row in rows], object)
    )
    if len(names) < 2:
        raise InputError(f"{place} has {len(names)} scenario(s), and a market value needs many. {_LAYOUT}")

    def locate(index: int) -> str:
        return f"{place}, row {rows[index] + 1}"

    def refuse(is_wrong: Flags, problem: Callable[[int], str]) -> None:
        for index in np.flatnonzero(is_wrong)[:1].tolist():
            raise InputError(f"{locate(index)}: {problem(index)}")

    months, returns, factors = (
        read_numbers(
            [sheet.rows[row][columns[key]] for row in rows], locate, options.decimal or sheet.decimal
        )
        for key in ("month", "fund_return", "discount_factor")
    )
    month, factor = months.values, factors.values
    earned = returns.values / (1 if returns.percent else UNIT_DIVISORS[options.unit or "decimal"])
    refuse((names == "")[codes], lambda _: "the scenario has no name. Name it, or remove the row.")
    refuse(
        ~((month >= 0) & (month % 1 == 0)),
        lambda _: "month must be a whole number of months from the valuation date.",
    )
    refuse(
        (month == 0) & ((np.nan_to_num(earned) != 0) | (np.abs(factor - 1) > 1e-9)),
        lambda _: (
            "month 0 is the valuation date, with no return and a discount factor of 1. Number the months from 1."
        ),
    )
    refuse(
        (month > 0) & ~(earned > -1),
        lambda index: (
            "fund_return is blank. Fill it in."
            if np.isnan(earned[index])
            else f"a fund_return of {earned[index]:.0%} is -100% or below. {_PERCENT}"
        ),
    )
    refuse((month > 0) & ~(factor > 0), lambda _: "discount_factor must be a number above 0.")
    refuse(
        pd.MultiIndex.from_arrays([codes, month]).duplicated(),
        lambda index: f'scenario "{names[codes[index]]}" has month {month[index]:.0f} twice. Remove one.',
    )
    order = np.lexsort((month, codes))
    order, last = order[month[order] > 0], max(int(month.max()), 1)
    for code in np.flatnonzero(np.bincount(codes[order], minlength=len(names)) < last)[:1].tolist():
        own = month[order[codes[order] == code]]
        absent = np.setdiff1d(np.arange(1, len(own) + 2), own)[0]
        raise InputError(
            f'{place}: scenario "{names[code]}" has no month {absent}. '
            f"Give every scenario each month from 1 to {last:,}: longer steps would hide what happens within them."
        )
    if (usual := float(np.median(earned[order]))) > 0.5:
        raise InputError(
            f"{place}: a month's fund_return is typically {usual:.0%}. Give the return, such as 0.004, and not "
            f"an index or 1 plus the return. {_PERCENT}"
        )
    notes = [*sheet.notes, f"{len(names):,} equally likely scenarios of {last:,} months"]
    grids = [values[order].reshape(len(names), last) for values in (earned, factor)]
    return PathReading(names.tolist(), grids[0], grids[1], notes=notes, warnings=stale)
