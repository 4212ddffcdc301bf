"""A curve's terms: their unit, and whether they are terms at all."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.layout import KeyKind
from pipelines.readers.rates.series import Series, words
from pipelines.readers.tabular import cell_text
from schemas.errors import InputError
from schemas.settings.sources import CurveOptions
from valuation.arrays import Floats

_PERIODS = {
    r"half[ -]?years?|semesters?": 2.0,
    r"y|yrs?|years?|j|jahre?|ans?|années?|años?|ann[oi]|anos?|jaar|jaren|år|年|년": 1.0,
    r"quarters?|qtrs?|quartale?|trimestres?": 4.0,
    r"m|mos?|mths?|months?|monate?|mois|mes|meses|mes[ei]|maand|maanden|[ヶか]月|개월": 12.0,
    r"w|wks?|weeks?": 365 / 7,
    r"d|days?|tage?|jours?|días?": 365.0,
}
_PERIOD = "|".join(_PERIODS)
_TERM = "terms?|maturity|maturities|tenors?|duration|time|laufzeit|restlaufzeit|maturité|échéance"


def _could_be_terms(numbers: Sequence[float]) -> bool:
    """Whole months, or a long span. A column of rates is neither."""
    whole = sum(number > 0.04 and abs(12 * number - round(12 * number)) < 0.05 for number in numbers)
    return 2 * whole >= len(numbers) or max(numbers) >= 15


TERMS = KeyKind(
    headings=(
        f"(?:(?:{_PERIOD}|time|term) to )?(?:{_TERM})(?: t| n)?(?:(?: in)? (?:{_PERIOD}))?",
        "(?:projection )?(?:years?|yrs?|jahre?)",
        "(?:projection )?(?:quarters?|months?|days?)|t|n",
    ),
    cells=rf"['=\"]*-?(?:\d{{1,5}}(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?\"?[ -]?(?:{_PERIOD})?",
    could_be=_could_be_terms,
)


class Terms(NamedTuple):
    years: Floats
    has_unit: bool
    """Whether the file says what they are counted in."""


def _periods_a_year(text: str) -> float | None:
    named = (count for period, count in _PERIODS.items() if re.search(rf"\b(?:{period})\b", text))
    return next(named, None)


def read_terms(series: Series, values: Floats, options: CurveOptions, findings: Findings) -> Terms:
    """From numbers under a heading such as "months", or from labels such as "6M". `values` are the curve's."""
    labels = [re.fullmatch(rf"(.*\d)[ -]?({_PERIOD})", cell_text(key).casefold()) for key in series.keys]
    units = [_periods_a_year(label[2] if label else words(series.key_heading)) for label in labels]
    divisors = np.array([unit or 1.0 for unit in units])
    cells = [label[1] if label else key for label, key in zip(labels, series.keys, strict=True)]
    terms = np.array(series.key_numbers(cells, options, divisors))
    counted = not any(labels) and np.allclose(terms * divisors, np.arange(len(terms)))
    if options.first_term is not None:
        if not counted:
            raise InputError(
                f"{series.place} does not count its rows 0, 1, 2 and so on, so remove first_term."
            )
        terms = terms + options.first_term / divisors
    elif counted and len(terms) > 1:
        _doubt_count(series, values, findings)
    if not any(units):
        if options.rates_per not in (None, "year") and not (terms % 1).any():
            raise InputError(
                f"{series.file_place} has rates per {options.rates_per.replace('_', ' ')}, and does not say what "
                'its terms are counted in. Head them "years", "half years", "quarters" or "months".'
            )
        if len(terms) > 3 and terms.max() >= 60 and _look_like_months(series, terms):
            findings.warnings.append(
                f'{series.file_place}: the terms were read as years. Head them "months" if they are months, '
                'or else "years".'
            )
    return Terms(terms, any(units))


def _look_like_months(series: Series, terms: Floats) -> bool:
    """They go in quarters, or they count the steps of a projection that lasts whole years."""
    is_step = re.fullmatch(r"t|n|(time ?)?(step|period)s?|time", words(series.key_heading)) is not None
    return not (terms[terms > 2] % 3).any() or (is_step and terms.max() % 12 == 0)


def _doubt_count(series: Series, values: Floats, findings: Findings) -> None:
    """Term 0 needs no rate, so one in row 0 may be the first period's, and all the others a period late."""
    first, second = values[:2]
    is_unit_factor = first == 1 and abs(second - 1) < 0.3
    if first == 0 or np.isnan(first) or is_unit_factor:
        return
    question = (
        f"{series.place} has a rate in the row numbered 0. If that is the first period's, set first_term = 1. "
        "If the numbers are the terms, set first_term = 0, and that rate is left out."
    )
    if series.has_row_numbers:
        raise InputError(question)
    if (values != first).any():
        findings.warnings.append(question)
