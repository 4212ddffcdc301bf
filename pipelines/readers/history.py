"""A history of interest rates, one for each date, to fit a model to."""

import re
from dataclasses import dataclass, replace

import numpy as np

from pipelines.readers.rates import choice
from pipelines.readers.rates.dates import DATE, read_dates
from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.interest import as_annual, as_decimals, stated_compounding
from pipelines.readers.rates.layout import KeyKind, find_series
from pipelines.readers.rates.periods import period_warnings, stated_period
from pipelines.readers.rates.series import Series, open_sheets, words
from pipelines.readers.rates.stacks import is_number
from pipelines.readers.rates.units import stated_unit
from pipelines.readers.tabular import Sheet, cell_text
from schemas.errors import InputError
from schemas.settings.sources import CurveOptions
from valuation.arrays import Floats

_MONTH = r"(\d{4}) ?[-/M](\d\d?)"
_QUARTER = r"(\d{4})[- ]?Q([1-4])"
TIMES = KeyKind(
    headings=(
        "(?:observation |valuation )?date|datum|time period",
        "years?|jahr|months?|quarters?|period|time|t",
    ),
    cells=rf"{DATE}|{_MONTH}|{_QUARTER}|\d{{1,5}}(?:\.0+)?|\d{{4}}\.\d+",
)
_DAYS_A_YEAR = 365.25
_LONGEST_HOLIDAY_DAYS = 10


@dataclass
class RateHistory(Findings):
    rates: Floats
    """Annual effective decimals, the latest last."""
    step_years: float


def _numbered(sheet: Sheet) -> Sheet:
    """A lone column of rates, with each row's position as its year."""
    if len({column for row in sheet.rows for column, cell in enumerate(row) if cell is not None}) != 1:
        return sheet
    rows = [
        [float(index) if any(map(is_number, row)) else None, *row] for index, row in enumerate(sheet.rows)
    ]
    return replace(sheet, rows=rows)


def _times(series: Series, options: CurveOptions) -> tuple[Floats, bool]:
    """Each row's time in years, and whether they are days, which skip weekends and holidays."""
    texts = [cell_text(key) for key in series.keys]
    for pattern, periods in ((_MONTH, 12), (_QUARTER, 4)):
        matches = [match for text in texts if (match := re.fullmatch(pattern, text, re.IGNORECASE))]
        if len(matches) == len(texts):
            return np.array([int(match[1]) + int(match[2]) / periods for match in matches]), False
    day_numbers = all(re.fullmatch(r"[2-6]\d{4}", text) for text in texts)
    if not day_numbers and not any(re.fullmatch(DATE, text) for text in texts):
        periods = {"month": 12, "quarter": 4}.get(words(series.key_heading).rstrip("s"), 1)
        return np.array(series.key_numbers(series.keys, options, periods)), False
    days = np.array([day.toordinal() for day in read_dates(texts, series.file_place, options.date_format)])
    if np.median(np.diff(np.sort(days))) < 25:
        return days / _DAYS_A_YEAR, True
    return np.round((days - days.min()) / _DAYS_A_YEAR * 12) / 12, False


def _step(series: Series, times: Floats, order: np.ndarray, daily: bool) -> float:
    gaps = np.diff(times[order])
    usual = float(np.median(gaps))
    allowed = _LONGEST_HOLIDAY_DAYS / _DAYS_A_YEAR if daily else 0.15 * usual
    for index in np.flatnonzero(np.abs(gaps - usual) > allowed)[:1]:
        earlier, later = (cell_text(series.keys[row]) for row in order[index : index + 2])
        raise InputError(
            f"{series.row_place(order[index + 1])}: the rates go from {earlier} to {later}, and they must be "
            "evenly spaced. Fill the gap, or keep one unbroken stretch."
        )
    return float(gaps.mean())


def read_rate_history(data: bytes, name: str, options: CurveOptions) -> RateHistory:
    """The history in a file's bytes: a column of dates, months, quarters or years, and one of rates."""
    from schemas.checking import check_columns  # pandera is slow to import
    from schemas.curves import RATES_SCHEMA

    found = find_series([_numbered(sheet) for sheet in open_sheets(data, name, options)], name, TIMES)
    if not found:
        raise InputError(
            f"{name} has no dates with rates beside them. Give it the columns date (or year) and rate."
        )
    findings = Findings()
    found = choice.with_column(found, options.column, name, findings)
    found = choice.preferred(
        found, lambda s: (words(s.heading) == "rate") - bool(TIMES.rank(s.heading or None))
    )
    series = choice.only(found, name, "series of rates", by_year=False)
    choice.note_source([series], findings)
    numbers = series.numbers(options)
    known = np.flatnonzero(~np.isnan(numbers.values))
    if len(known) < 3:
        raise InputError(f"{series.place} has {len(known)} rates, and a history needs at least 3.")
    if blank := [
        cell_text(series.keys[index]) for index in np.flatnonzero(np.isnan(numbers.values)).tolist()
    ]:
        findings.notes.append(f"no rate at {choice.listing(blank)}")
    times, daily = _times(series, options)
    series.refuse_repeats(times.tolist())
    order = known[np.argsort(times[known])]
    step = _step(series, times, order, daily)
    unlikely = np.abs(numbers.values) > (0.3 if np.nanmedian(np.abs(numbers.values)) > 0.3 else 1)
    units = (options.unit, stated_unit(*series.names, series.title))
    rates = as_decimals(numbers, unlikely, series.place, series.row_place, units, findings)[order]
    check_columns(RATES_SCHEMA, {"rate": rates}, lambda index: series.row_place(order[index]))
    compounding = options.compounding or stated_compounding(*reversed(series.names), series.title) or "annual"
    findings.notes += [
        f"{series.heading or series.description}, with {compounding} compounding",
        f"{len(rates):,} rates, {1 / step:.4g} a year"
        + ("" if series.key_heading or daily or step != 1 else " (the file gives no dates)"),
    ]
    findings.warnings += period_warnings(series.place, options.rates_per, stated_period(*series.names))
    rates = as_annual(rates, compounding, options.rates_per)
    return RateHistory(rates, step, notes=findings.notes, warnings=findings.warnings)
