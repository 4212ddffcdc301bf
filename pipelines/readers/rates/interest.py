"""The unit and compounding of interest rates, for curves, scenarios and histories alike."""

import re
from collections.abc import Callable

import numpy as np

from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.units import unit_divisor
from pipelines.readers.tabular import Numbers
from schemas.settings.sources import PERIODS_A_YEAR, RATES_A_YEAR
from valuation.arrays import Floats

_COMPOUNDINGS = {
    "continuous": r"continuous|\bcont\b\.? ?comp|force of interest|^force$",
    "semiannual": r"semi.?annual|half.yearly",
    "quarterly": r"(compounded|convertible) quarterly|quarterly.compound",
    "monthly": r"(compounded|convertible) monthly|monthly.compound",
    "annual": r"compounded annually|annual(ly)?.(compound|effective)|effective.annual",
}


def stated_compounding(*texts: str) -> str | None:
    """The compounding named by the first of `texts` that names one."""
    for text in texts:
        for compounding, pattern in _COMPOUNDINGS.items():
            if re.search(pattern, text.replace("_", " "), re.IGNORECASE):
                return compounding
    return None


def as_decimals(
    numbers: Numbers,
    unlikely: np.ndarray,
    place: str,
    locate: Callable[[int], str],
    units: tuple[str | None, str | None],
    findings: Findings,
) -> Floats:
    """`unlikely` marks values that are hardly decimals; `units` are the user's and the file's."""
    if numbers.percent:
        findings.notes.append("rates with percent signs")
        return numbers.values
    example = next((f"{locate(i)}: {numbers.values[i]:g}" for i in np.flatnonzero(unlikely).tolist()), None)
    rates = numbers.values / unit_divisor(place, *units, example, findings)
    if units[0] not in (None, "decimal") and 0 < np.nanmax(np.abs(rates)) < 0.001:
        findings.warnings.append(
            f'{place} has no rate above 0.1% once read with unit = "{units[0]}". Check that they were not '
            "decimals already, as a workbook's cells are when they show a percent sign."
        )
    return rates


def as_annual(rates: Floats, compounding: str, rates_per: str | None = None) -> Floats:
    """Annual effective rates, from nominal ones or from those earned over a shorter period."""
    in_a_year = RATES_A_YEAR[rates_per or "year"]
    if compounding == "continuous":
        return np.expm1(in_a_year * rates)
    if in_a_year > 1:
        return np.expm1(in_a_year * np.log1p(rates))
    periods = PERIODS_A_YEAR[compounding]
    return rates if periods == 1 else np.expm1(periods * np.log1p(rates / periods))
