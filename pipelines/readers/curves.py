"""Yield curves: the plain curve file, and the layouts that central banks and supervisors publish."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from pipelines.readers.rates import choice
from pipelines.readers.rates.dates import date_names, dates_of
from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.interest import as_annual, as_decimals, stated_compounding
from pipelines.readers.rates.layout import KeyKind, find_series
from pipelines.readers.rates.series import Series, open_sheets, words
from pipelines.readers.rates.units import stated_unit
from pipelines.readers.tabular import cell_text
from schemas.errors import InputError
from schemas.settings.sources import CurveOptions
from valuation.arrays import Floats

_PERIODS = {
    r"y|yrs?|years?|j|jahre?|ans?": 1.0,
    r"m|mos?|mths?|months?|monate?|mois": 12.0,
    r"w|wks?|weeks?": 365 / 7,
    r"d|days?|tage?": 365.0,
}
_PERIOD = "|".join(_PERIODS)
_TERM = "terms?|maturity|maturities|tenors?|duration|time|laufzeit|restlaufzeit|maturité|échéance"
TERMS = KeyKind(
    headings=(
        f"(?:(?:{_PERIOD}|time|term) to )?(?:{_TERM})(?: t| n)?(?:(?: in)? (?:{_PERIOD}))?",
        "(?:projection )?(?:years?|yrs?|jahre?)",
        "(?:projection )?(?:months?|days?)|t|n",
    ),
    cells=rf"['=\"]*-?(?:\d{{1,5}}(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?\"?[ -]?(?:{_PERIOD})?",
)
_MEANINGS = {
    "instantaneous": r"\binstantaneous\b",
    "discount_factors": r"\bdiscount factors?\b|^(?:df|discount|v|v t|zcb price)$",
    "forward": r"(?<!ultimate )\b(?:forwards?|fwds?)\b",
    "spot": r"\b(?:spots?|zeros?)\b",
    "par": r"^par$|\b(?:par (?:yields?|rates?|curve)|swaps?|cmt|constant maturity|yields? to maturity|ytm)\b",
}
_BANK_OF_ENGLAND = re.compile(r"^UK (?:nominal|implied real|implied inflation|OIS) spot curve", re.MULTILINE)
_BUSINESS_GAP_DAYS = 4


@dataclass
class CurveReading(Findings):
    terms: Floats
    """In years, above 0 and increasing."""
    rates: Floats
    """Spot rates, as annual effective decimals."""


def _meaning(series: Series) -> str | None:
    """What the file says that the numbers are: its headings first, then its title and its sheet's name."""
    for text in (*reversed(series.names), series.title, series.sheet.name or ""):
        for meaning, pattern in _MEANINGS.items():
            if re.search(pattern, words(text)):
                return meaning
    # The US Treasury's download names nothing but its terms.
    terms = [cell_text(key) for key in series.keys]
    return "par" if series.across and {"3 Mo", "10 Yr"} <= set(terms) else None


def _rank(series: Series) -> int:
    """Which columns are meant where the user names none."""
    if TERMS.rank(series.heading or None):
        return 0
    if words(series.heading) == "rate":
        return 3
    return 2 if _meaning(series) == "spot" and re.search(_MEANINGS["spot"], words(series.heading)) else 1


def _on_date(dated: dict[Series, date], name: str, wanted: date | None, valuation_date: date | None) -> date:
    """The date asked for or, with none asked for, the last business day up to the valuation date."""
    days = sorted(set(dated.values()))
    if not days:
        raise InputError(f"{name} has no dates, so remove the key date.")
    if wanted is None and valuation_date is not None:
        recent = (day for day in days if 0 <= (valuation_date - day).days <= _BUSINESS_GAP_DAYS)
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
            "discounting at them gives wrong values. Give a zero-coupon curve, published or bootstrapped. "
            'If these are spot rates after all, set holds = "spot".'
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
    if wanted or len(set(dated.values())) > 1:
        wanted = _on_date(dated, name, wanted, valuation_date)
        found = [series for series in found if dated.get(series) == wanted]
    series = choice.only(choice.preferred(found, _rank), name, "curves", by_year=False)
    _refuse_unusable(series, options)
    day = dated.get(series)
    if day and valuation_date and abs((valuation_date - day).days) > _BUSINESS_GAP_DAYS:
        findings.warnings.append(f"{series.file_place}: the curve is of {day}, not of {valuation_date}.")
    return series


def _periods_a_year(text: str) -> float | None:
    named = (count for period, count in _PERIODS.items() if re.search(rf"\b(?:{period})\b", text))
    return next(named, None)


def _terms(series: Series, options: CurveOptions, findings: Findings) -> Floats:
    """In years, from numbers under a heading such as "months", or from labels such as "6M"."""
    labels = [re.fullmatch(rf"(.*\d)[ -]?({_PERIOD})", cell_text(key).casefold()) for key in series.keys]
    numbers = series.key_numbers(
        [label[1] if label else key for label, key in zip(labels, series.keys, strict=True)],
        options,
        divisors=[
            _periods_a_year(label[2] if label else words(series.key_heading)) or 1.0 for label in labels
        ],
    )
    terms = np.array(numbers)
    unnamed = not any(labels) and _periods_a_year(words(series.key_heading)) is None
    if unnamed and len(terms) > 3 and terms.max() >= 60 and not (terms[terms > 2] % 3).any():
        findings.warnings.append(
            f'{series.file_place}: the terms were read as years. If they are months, head them "months".'
        )
    return terms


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
        inside = ((terms[blank] > terms[kept[0]]) & (terms[blank] < terms[kept[-1]])).any()
        if inside:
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
    if series.across and not (options.compounding or stated):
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


def read_curve(
    data: bytes, name: str, options: CurveOptions, *, valuation_date: date | None = None
) -> CurveReading:
    """The curve in a file's bytes. `valuation_date` picks a date where `options.date` does not."""
    from schemas.checking import check_columns  # pandera is slow to import
    from schemas.curves import CURVE_SCHEMA

    found = find_series(open_sheets(data, name, options), name, TERMS)
    if not found:
        raise InputError(
            f"{name} has no column of terms with rates beside it. Give it the columns term and rate."
        )
    findings = Findings()
    series = _choose(found, name, options, valuation_date, findings)
    choice.note_source(series, findings)
    findings.notes.append(series.description)
    numbers, terms = series.numbers(options), _terms(series, options, findings)
    kept = _kept_rows(series, terms, numbers.values, len(found) == 1 and not series.across, findings)
    holds = options.holds or _meaning(series)
    if holds == "discount_factors":
        rates, compounding = _from_discount_factors(series, terms, numbers.values, kept), "annual"
        findings.notes.append("discount factors, turned into spot rates")
    else:
        unlikely = ((numbers.values > 0.3) | (numbers.values < -0.05)) & (terms != 0)
        stated = (
            "percent" if _BANK_OF_ENGLAND.search(series.title) else stated_unit(*series.names, series.title)
        )
        units = (options.unit, stated)
        rates = as_decimals(numbers, unlikely, series.place, series.row_place, units, findings)[kept]
        compounding = _compounding(series, options, findings)
        findings.notes.append(f"{holds or 'spot'} rates, with {compounding} compounding")
    terms = terms[kept]
    check_columns(CURVE_SCHEMA, {"term": terms, "rate": rates}, lambda index: series.row_place(kept[index]))
    rates = as_annual(rates, compounding)
    if holds == "forward":
        rates = np.expm1(np.cumsum(np.log1p(rates) * np.diff(terms, prepend=0)) / terms)
    if options.unit is None and not numbers.percent and np.median(rates) > 0.15:
        findings.warnings.append(
            f'{series.place} has rates near {np.median(rates):.0%}. Set unit = "percent" or "decimal".'
        )
    findings.notes.append(f"{len(terms)} terms, from {terms[0]:.4g} to {terms[-1]:.4g} years")
    return CurveReading(terms, rates, notes=findings.notes, warnings=findings.warnings)
