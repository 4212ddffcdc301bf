"""Yield curves: the plain curve file, and the layouts that central banks and supervisors publish."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from pipelines.readers.rates import choice
from pipelines.readers.rates.dates import date_names, dates_of
from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.interest import as_annual, as_decimals, stated_compounding
from pipelines.readers.rates.layout import find_series
from pipelines.readers.rates.periods import could_be_per_period, period_warnings, stated_period
from pipelines.readers.rates.series import Series, open_sheets, words
from pipelines.readers.rates.stated_dates import BUSINESS_GAP_DAYS, date_warnings, stated_dates
from pipelines.readers.rates.terms import TERMS, Terms, read_terms
from pipelines.readers.rates.units import stated_unit
from pipelines.readers.tabular import Numbers, Sheet, cell_text
from pipelines.readers.tabular.dates import possible_dates
from pipelines.readers.tabular.stale import RECALCULATE, blaming_stale
from schemas.errors import InputError
from schemas.settings.sources import PERIODS_A_YEAR, RATES_A_YEAR, CurveOptions
from valuation.arrays import Floats

_MEANINGS = {
    "instantaneous": r"\binstantaneous\b",
    "discount_factors": r"\bdiscount factors?\b|^(?:df|discount|v|v t|zcb price)$",
    "forward": r"(?<!ultimate )\b(?:forwards?|fwds?)\b",
    "spot": r"\b(?:spots?|zeros?)\b",
    "par": r"^par$|\b(?:par (?:yields?|rates?|curve)|swaps?|cmt|constant maturity|yields? to maturity|ytm)\b",
}
_BANK_OF_ENGLAND = re.compile(r"^UK (?:nominal|implied real|implied inflation|OIS) spot curve", re.MULTILINE)
_ADJUSTMENT = re.compile(r"va|volatility adjustments?|(?:credit )?spreads?")
_WITH_ADJUSTMENT = re.compile(r"\b(?:with|spot|incl|including) (?:va|volatility adjustment)\b")
_SHOCK = re.compile(r"\b(?:shock|stress)(?:e?s)?\b")


@dataclass
class CurveReading(Findings):
    terms: Floats
    """In years, above 0 and increasing."""
    rates: Floats
    """Spot rates, as annual effective decimals; or, with holds = "par", the par yields as decimals."""
    coupon_frequency: int | None = None
    """Of par yields, where the file or the key compounding tells it."""
    weights: dict[float, float] | None = None
    """By term, from the column llfr_weight."""
    has_volatility_adjustment: bool = False
    """Whether the file says that its rates include one."""


def _meaning(series: Series) -> str | None:
    """What the file says that the numbers are: its headings first, then its title and its sheet's name."""
    for text in (*reversed(series.names), series.title, series.sheet.name or ""):
        for meaning, pattern in _MEANINGS.items():
            if re.search(pattern, words(text)):
                return meaning
    if any(_ADJUSTMENT.fullmatch(words(text)) for text in (series.heading, series.sheet.name)):
        return "adjustments"
    # A shocked curve is headed so too, but its rates are far smaller.
    shares = [cell for cell in series.cells if isinstance(cell, float)]
    if _SHOCK.search(words(series.heading)) and shares and min(shares) > 0.15 and 0.3 < max(shares) <= 1:
        return "shocks"
    return "par" if _is_treasury(series) else None


def _is_treasury(series: Series) -> bool:
    """The US Treasury's download names nothing but its terms."""
    return series.across and {"3 Mo", "10 Yr"} <= {cell_text(key) for key in series.keys}


def _is_weights(series: Series) -> bool:
    return words(series.heading) in ("llfr weight", "llfr weights")


def _rank(series: Series, holds: str | None) -> int:
    """Which columns are meant where the user names none."""
    if TERMS.rank(series.heading or None) or _is_weights(series):
        return 0
    if holds == "par" and re.search(_MEANINGS["par"], words(series.heading)):
        return 4
    if words(series.heading) == "rate":
        return 3
    is_spot = _meaning(series) == "spot" and re.search(_MEANINGS["spot"], words(series.heading))
    return 2 if is_spot and holds != "par" else 1


def _on_date(dated: dict[Series, date], name: str, wanted: date | None, valuation_date: date | None) -> date:
    """The date asked for or, with none asked for, the last business day up to the valuation date."""
    days = sorted(set(dated.values()))
    if wanted is None and valuation_date is not None:
        recent = (day for day in days if 0 <= (valuation_date - day).days <= BUSINESS_GAP_DAYS)
        wanted = max(recent, default=None)
    if wanted is None or wanted not in days:
        problem = "holds a curve for each date" if wanted is None else f"has no curve for {wanted}"
        raise InputError(f"{name} {problem}. Say which, with:\n  date: {choice.listing(days)}")
    return wanted


def _refuse_unusable(series: Series, options: CurveOptions) -> None:
    meaning = None if options.holds else _meaning(series)
    if meaning == "par":
        raise InputError(
            f"{series.file_place} holds par yields, which are the coupons of bonds and not spot rates: "
            'discounting at them gives wrong values. To build the curve from them, set holds = "par". '
            'If these are spot rates after all, set holds = "spot".'
        )
    if meaning in ("adjustments", "shocks"):
        raise InputError(
            f"{series.file_place} holds {meaning} to apply to a curve, and not the rates themselves. "
            'Choose the curve. If these are spot rates after all, set holds = "spot".'
        )
    if meaning == "instantaneous":
        raise InputError(
            f"{series.file_place} holds instantaneous forward rates. Choose the spot curve instead."
        )
    if meaning == "forward":
        raise InputError(
            f"{series.place} holds forward rates. If each runs from the term before it to its own, "
            'set holds = "forward". If they are spot rates, set holds = "spot".'
        )


def _choose(
    found: list[Series], name: str, options: CurveOptions, valuation_date: date | None, findings: Findings
) -> Series:
    sheets = {series.sheet.name: series for series in found}
    if len(sheets) > 1 and options.column is None:
        choice.only(list(sheets.values()), name, "curves")
    if len({_meaning(series) for series in found}) == 1:
        _refuse_unusable(found[0], options)
    # A lone date is no choice, so it need not be readable.
    several = len({text for series in found for text in date_names(series)}) > 1
    dated = dates_of(found, name, options.date_format) if several or options.date else {}
    wanted = options.date or next((day for day in dated.values() if str(day) == options.column), None)
    if options.column != str(wanted):
        found = choice.with_column(found, options.column, name, findings)
    dated = {series: dated[series] for series in found if series in dated}
    if (wanted and dated) or len(set(dated.values())) > 1:
        wanted = _on_date(dated, name, wanted, valuation_date)
        found = [series for series in found if dated.get(series) == wanted]
    series = choice.only(
        choice.preferred(found, lambda each: _rank(each, options.holds)), name, "curves", by_year=False
    )
    _refuse_unusable(series, options)
    days = [dated[series]] if series in dated else _own_dates(series, name)
    if wanted and wanted not in days:
        problem = f"is of {days[0]}, and has no curve for {wanted}" if days else "has no dates"
        raise InputError(f"{name} {problem}, so remove the key date.")
    findings.warnings += date_warnings(days, valuation_date, f"{series.file_place}: the curve is")
    return series


def _own_dates(series: Series, name: str) -> list[date]:
    """Of a curve that is not one of several dates'. EIOPA puts the date in a code: EUR_31_12_2025_SWP."""
    alone = [day for text in date_names(series) for day in possible_dates(text)]
    return alone or stated_dates(series.statements, name)


def _kept_rows(series: Series, terms: Floats, values: Floats, alone: bool, findings: Findings) -> np.ndarray:
    """The rows that count, in order of term."""
    order = np.argsort(terms)
    if 0 in terms:
        findings.notes.append("term 0 was left out: its discount factor is always 1")
    order = order[terms[order] != 0]
    kept = order[~np.isnan(values[order])]
    blank = order[np.isnan(values[order])]
    if not len(kept):
        raise InputError(f"{series.place} has no rate at a term above 0.")
    if len(blank) and alone:
        raise InputError(
            f"{series.row_place(blank[0])}: there is no rate at term {terms[blank[0]]:g}. "
            "Fill it in, or remove the row to have it interpolated."
        )
    if len(blank):
        listed = choice.listing(f"{term:g}" for term in terms[blank])
        # Publishers often leave out the first months, which the first rate covers well enough.
        if terms[blank].max() > min(terms[kept[0]], 1):
            findings.warnings.append(f"{series.place} has no rate at terms {listed}, which were passed over.")
        else:
            findings.notes.append(f"no rate at terms {listed}")
    return kept


def _compounding(series: Series, options: CurveOptions, findings: Findings) -> str:
    stated = stated_compounding(*reversed(series.names), series.title)
    if stated is None and _BANK_OF_ENGLAND.search(series.title):
        stated = "continuous"
        findings.notes.append("a Bank of England curve, which the Bank publishes continuously compounded")
    if options.compounding and stated not in (None, options.compounding):
        findings.warnings.append(
            f"{series.file_place} is {stated} by its own account, and was read with compounding = "
            f'"{options.compounding}".'
        )
    if series.across and not (options.compounding or options.rates_per or stated):
        findings.warnings.append(
            f"{series.file_place} does not give its compounding, so the rates were read as annual effective. "
            'Set compounding = "annual" or "continuous".'
        )
    return options.compounding or stated or "annual"


def _from_discount_factors(series: Series, terms: Floats, factors: Floats, kept: np.ndarray) -> Floats:
    for index in kept[(factors[kept] <= 0) | (factors[kept] > 2)][:1]:
        raise InputError(
            f"{series.row_place(index)}: {factors[index]:g} is not a discount factor, the value today of 1."
        )
    with np.errstate(over="ignore"):
        return np.expm1(-np.log(factors[kept]) / terms[kept])


def _likely_period(terms: Terms, kept: np.ndarray, rates: Floats, holds: str | None) -> str | None:
    """A model's own rates come one for each step, and are often for that step alone."""
    steps = np.diff(terms.years[kept])
    for period, count in RATES_A_YEAR.items():
        if len(steps) and np.allclose(steps * count, 1, atol=0.02) and (holds == "forward" or terms.has_unit):
            return period if could_be_per_period(float(np.abs(rates).max()), count) else None
    return None


def _annual_rates(
    series: Series,
    numbers: Numbers,
    terms: Terms,
    kept: np.ndarray,
    options: CurveOptions,
    findings: Findings,
) -> Floats:
    """The kept rows' spot or forward rates, as annual effective spot rates. Par yields are only made decimals."""
    holds = options.holds or _meaning(series)
    unlikely = ((numbers.values > 0.3) | (numbers.values < -0.05)) & (terms.years != 0)
    is_bank = _BANK_OF_ENGLAND.search(series.title)
    in_percent = is_bank or (holds == "par" and _is_treasury(series) and unlikely.any())
    units = (options.unit, "percent" if in_percent else stated_unit(*series.names, series.title))
    rates = as_decimals(numbers, unlikely, series.place, series.row_place, units, findings)[kept]
    _check(series, terms.years, rates, kept)
    if holds == "par":
        return rates
    compounding = _compounding(series, options, findings)
    how = f"with {compounding} compounding"
    if options.rates_per not in (None, "year"):
        how = f"per {options.rates_per}{', continuously compounded' * (compounding == 'continuous')}"
    findings.notes.append(f"{holds or 'spot'} rates, {how}")
    # A title's "monthly" may be how often the curve is published, so there only "annual" counts.
    is_annual = is_bank or options.compounding == "annual" or stated_period(series.title) == "year"
    likely = None if is_annual else _likely_period(terms, kept, rates, holds)
    findings.warnings += period_warnings(
        series.place, options.rates_per, stated_period(*series.names), likely
    )
    rates = as_annual(rates, compounding, options.rates_per)
    if holds == "forward":
        years = terms.years[kept]
        rates = np.expm1(np.cumsum(np.log1p(rates) * np.diff(years, prepend=0)) / years)
    return rates


def _coupon_frequency(series: Series, options: CurveOptions) -> int | None:
    stated = options.compounding or stated_compounding(*reversed(series.names), series.title)
    return PERIODS_A_YEAR.get(stated or "", 2 if _is_treasury(series) else None)


def _weights(
    found: list[Series], series: Series, terms: Floats, options: CurveOptions
) -> dict[float, float] | None:
    """Those beside the chosen rates. A blank is 0."""
    beside = (each for each in found if each.sheet is series.sheet and each.rows == series.rows)
    for column in filter(_is_weights, beside):
        weights = np.nan_to_num(column.numbers(options).values)
        for index in np.flatnonzero(weights < 0)[:1]:
            raise InputError(f"{column.row_place(index)}: the llfr_weight is negative. Give 0 or more.")
        return dict(zip(terms.tolist(), weights.tolist(), strict=True))
    return None


def _check(series: Series, terms: Floats, rates: Floats, kept: np.ndarray) -> None:
    from schemas.checking import check_columns  # pandera is slow to import
    from schemas.curves import CURVE_SCHEMA

    columns = {"term": terms[kept], "rate": rates}
    check_columns(CURVE_SCHEMA, columns, lambda index: series.row_place(kept[index]))


def _flat_formulas(series: Series, values: Floats, kept: np.ndarray) -> list[str]:
    """LibreOffice keeps stale results when it saves, and drops the workbook's request to be recalculated."""
    last = series.rows[kept[-1]]
    row, column = (series.column, last) if series.across else (last, series.column)
    if len(kept) < 10 or np.ptp(values[kept]):
        return []
    if not any(row in down and column in across for down, across in series.sheet.formulas):
        return []
    return [
        f"{series.place} has formulas whose stored result is {values[kept[0]]:g} at every term, so they may be "
        f'stale. {RECALCULATE} For one rate throughout, use model = "flat".'
    ]


def read_curve(
    data: bytes, name: str, options: CurveOptions, *, valuation_date: date | None = None
) -> CurveReading:
    """The curve in a file's bytes. `valuation_date` picks a date where `options.date` does not."""
    sheets = open_sheets(data, name, options)
    with blaming_stale(sheets, name):
        return _from_sheets(sheets, name, options, valuation_date)


def _from_sheets(
    sheets: list[Sheet], name: str, options: CurveOptions, valuation_date: date | None
) -> CurveReading:
    found = find_series(sheets, name, TERMS)
    if not found:
        place = f'{name}, sheet "{options.sheet}"' if options.sheet else name
        raise InputError(
            f"{place} has no column of terms with rates beside it. Give it the columns term and rate."
        )
    findings = Findings()
    series = _choose(found, name, options, valuation_date, findings)
    choice.note_source([series], findings)
    findings.notes.append(series.description)
    numbers = series.numbers(options)
    terms = read_terms(series, numbers.values, options, findings)
    alone = sum(not _is_weights(each) for each in found) <= 1 and not series.across
    kept = _kept_rows(series, terms.years, numbers.values, alone, findings)
    if (options.holds or _meaning(series)) == "discount_factors":
        rates = _from_discount_factors(series, terms.years, numbers.values, kept)
        _check(series, terms.years, rates, kept)
        findings.notes.append("discount factors, turned into spot rates")
    else:
        rates = _annual_rates(series, numbers, terms, kept, options, findings)
    if options.unit is None and not numbers.percent and np.median(rates) > 0.15:
        findings.warnings.append(
            f'{series.place} has rates near {np.median(rates):.0%}. Set unit = "percent" or "decimal".'
        )
    findings.warnings += _flat_formulas(series, numbers.values, kept)
    years = terms.years[kept]
    findings.notes.append(f"{len(years)} terms, from {years[0]:.4g} to {years[-1]:.4g} years")
    if options.holds == "par" and (meaning := _meaning(series)) not in (None, "par"):
        findings.warnings.append(
            f"{series.place} holds {meaning.replace('_', ' ')} values by its own account, "
            'and was read with holds = "par".'
        )
    return CurveReading(
        years,
        rates,
        _coupon_frequency(series, options) if options.holds == "par" else None,
        _weights(found, series, terms.years, options),
        any(_WITH_ADJUSTMENT.search(words(text)) for text in (*series.names, series.sheet.name)),
        notes=findings.notes,
        warnings=findings.warnings,
    )
