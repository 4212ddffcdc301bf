"""Whether rates are decimals, percentages or per mille."""

import re

from pipelines.readers.rates.findings import Findings
from schemas.errors import InputError
from schemas.settings.sources import UNIT_DIVISORS


def _per(number: str) -> str:
    """The ways to write "per 1000", "1000 qx" and "qx × 1000", for any such number."""
    return rf"(?:per|pro|je|pour) ?{number}\b|\b{number} ?[*x×·]? ?q|q\S{{0,3}} ?[*x×·] ?{number}\b"


_STATEMENTS = {
    "per_100000": _per("100[ ,.']?000"),
    "basis_points": r"basis.points|\bbps?\b|" + _per("10[ ,.']?000"),
    "per_mille": r"‰|(?:per|pro|pour) ?(?:mille?\b|thousand)|" + _per("1[ ,.']?000"),
    "percent": r"(?<!\d)(?<!\d )(?:%|\bper ?cent(?:ages?)?\b|\bprozent\b)|\bpct\b|\b100 ?[*x×·]? ?q",
}


def stated_unit(*texts: str) -> str | None:
    """The unit named by the first of `texts` that names one."""
    for text in texts:
        for unit, pattern in _STATEMENTS.items():
            if re.search(pattern, text.replace("_", " "), re.IGNORECASE):
                return unit
    return None


def unit_divisor(
    place: str, given: str | None, stated: str | None, too_large: str | None, findings: Findings
) -> float:
    """What to divide the numbers by. `too_large` names a place and value that is unlikely as a decimal.

    The file's own statement counts only where the numbers bear it out: a workbook shows 3% and stores 0.03.
    """
    if given is not None:
        if stated not in (None, given):
            findings.warnings.append(f'{place} says "{stated}", and was read with unit = "{given}".')
        unit = given
    elif stated and not too_large:
        raise InputError(
            f"{place} says {stated.replace('_', ' ')}, but its numbers look like decimals. "
            f'Set unit = "{stated}" or unit = "decimal".'
        )
    elif too_large and not stated:
        raise InputError(
            f"{too_large} is out of range for a rate written as a decimal. Correct it, or say what the file "
            'holds: unit = "percent", "per_mille", "basis_points", "per_100000" or "decimal".'
        )
    else:
        unit = stated or "decimal"
    if unit != "decimal":
        findings.notes.append(f"rates in {unit.replace('_', ' ')}{'' if given else ', as the file says'}")
    return UNIT_DIVISORS[unit]
