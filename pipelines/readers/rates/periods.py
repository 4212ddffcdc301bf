"""The period that a rate is for. It is a year, unless the run file says otherwise."""

import re

from pipelines.readers.rates.series import words

_PERIODS = {
    "year": r"\b(?:annual(?:ly|i[sz]ed)?|yearly|per (?:annum|year)|p a|pa)\b",
    "half_year": r"\bper half year\b",
    "quarter": r"\bper quarter\b|\bquarterly (?:{})\b|^quarterly$",
    "month": r"\bper (?:month|mensem)\b|\b(?:monthly|mthly) (?:{})\b|^monthly$|\b(?:{}) (?:monthly|mth|p m)$",
}
_RATES = "(?:(?:effective|forward|fwd|spot|interest|discount|mortality|death|lapse) )*(?:rates?|returns?|qx?|forwards?)"
_COMPOUNDED = re.compile(r"(?:compounded|convertible) (?:month|quarter)ly")
_LOW_ANNUAL_RATE = 0.12


def stated_period(*texts: str) -> str | None:
    """The period named by the first of `texts` that names one. "Annualised monthly rates" are for a year."""
    for text in texts:
        for period, pattern in _PERIODS.items():
            if re.search(pattern.replace("{}", _RATES), _COMPOUNDED.sub("", words(text))):
                return period
    return None


def could_be_per_period(typical_rate: float, periods: float) -> bool:
    """Whether so many times the rate would still be an ordinary rate for a year."""
    return 0 < abs(typical_rate) * periods < _LOW_ANNUAL_RATE


def period_warnings(
    place: str, given: str | None, stated: str | None, likely: str | None = None
) -> list[str]:
    """`given` is `rates_per`, `stated` the file's word, and `likely` what its numbers suggest."""
    if given is not None:
        if stated == "year" and given != "year":
            return [f'{place} says that its rates are annual, and was read with rates_per = "{given}".']
        return []
    if (period := stated or likely or "year") == "year":
        return []
    cause = "says that its rates are" if stated else "has rates low enough to be"
    return [
        f"{place} {cause} for a {period.replace('_', ' ')} each, but they were read as annual. "
        f'Set rates_per = "{period}" or "year".'
    ]
