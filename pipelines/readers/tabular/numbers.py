"""Numbers as people write them, with the decimal mark settled once for many values."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipelines.readers.tabular.evidence import Evidence, UnsettledError

BLANKS = (
    "",
    "NA",
    "N/A",
    "n/a",
    "na",
    "NULL",
    "null",
    "Null",
    "NaN",
    "nan",
    "NaT",
    "None",
    "<NA>",
    "\\N",
    ".",
)
"""What databases and statistics packages write for a missing number or date."""

_CODES = "USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|CNY|HKD|SGD|INR|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN"
_CURRENCY = rf"(?:[A-Z]{{0,2}}\p{{Sc}}|{_CODES}|kr\.?|Fr\.|Rs\.?|zł|Kč)"
_STANDS_FOR = {
    **{"€": "EUR", "£": "GBP", "₹": "INR", "Rs": "INR", "Fr": "CHF", "zł": "PLN", "Kč": "CZK", "R$": "BRL"},
    **{
        "US$": "USD",
        "C$": "CAD",
        "CA$": "CAD",
        "A$": "AUD",
        "AU$": "AUD",
        "NZ$": "NZD",
        "HK$": "HKD",
        "S$": "SGD",
    },
    **{"$": "USD CAD AUD NZD HKD SGD MXN", "¥": "JPY CNY", "kr": "SEK NOK DKK"},
}
_REWRITES = (
    (r"[\p{Zs}]+", " "),
    (r"[−–]", "-"),
    (r'^="(.*)"$|^\'(.*)$', r"\1\2"),
    (rf"^([-+(]?) ?{_CURRENCY} ?", r"\1"),
    (rf" ?{_CURRENCY}(\)?)$", r"\1"),
    (r"^\((.*)\)$|^([\d.,'’ ]+)-$", r"-\1\2"),
)
_SCALES = {"%": "e-2", "‰": "e-3"}


def _pattern(decimal: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|[1-9]\d{{0,2}}(?:[ '’]\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    digits = rf"(?:(?:{grouped}{lakhs}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return rf"^[-+]?(?:{digits}(?: ?[%‰])?|\d+(?:[{decimal}]\d*)?[eE][-+]?\d+)$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Numbers(NamedTuple):
    values: NDArray[np.float64]
    """NaN where blank or unreadable. Signs are applied already: "4%" is 0.04 and "4‰" is 0.004."""
    unreadable: NDArray[np.bool_]
    percent: bool
    """Whether any value had a percent or per-mille sign."""


def blanks_as_nulls(text: pa.Array) -> pa.Array:
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(text, pa.array(BLANKS, text.type)), pa.scalar(None, text.type), text)


def _bare(text: pa.Array) -> pa.Array:
    """Without currency signs, and with a plain leading minus."""
    if not pc.any(pc.match_substring_regex(text, r"[^\d.,]")).as_py():
        return text
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def currencies_of(text: pa.Array) -> pa.Array:
    """The currency sign or code in each value; null where there is none."""
    return pc.struct_field(pc.extract_regex(text, f"(?P<sign>{_CURRENCY})"), "sign").cast(pa.string())


def is_currency(text: str) -> bool:
    return currencies_of(pa.array([text]))[0].as_py() == text != ""


def are_one_currency(signs: Collection[str]) -> bool:
    """Whether these signs and codes could all stand for the same."""
    meant = [set(_STANDS_FOR.get(sign.removesuffix("."), sign).split()) for sign in signs]
    return len(meant) < 2 or bool(set.intersection(*meant))


def decimal_evidence(text: pa.Array) -> Evidence:
    """Which values can be read only with a decimal point, which only with a comma, and which both ways."""
    text = text.filter(pc.or_(pc.match_substring(text, "."), pc.match_substring(text, ",")))
    text = _bare(pc.utf8_trim_whitespace(text))
    point, comma = (pc.match_substring_regex(text, _PATTERNS[mark]) for mark in ".,")
    fits = {".": pc.and_not(point, comma), ",": pc.and_not(comma, point), "": pc.and_(point, comma)}
    votes = +Counter({mark: fit.true_count for mark, fit in fits.items()})
    examples = {mark: text[pc.index(fits[mark], True).as_py()].as_py() for mark in votes}
    doubts = votes.pop("", 0)
    return Evidence(votes, doubts, examples)


def proven_decimal(evidence: Evidence, delimiter: str | None) -> str | None:
    """The decimal mark of a file. Between commas it is the point, unless some value says otherwise."""
    return "." if delimiter == "," and "," not in evidence.votes else evidence.verdict


def ambiguous_decimal(place: str, evidence: Evidence) -> UnsettledError:
    if len(evidence.votes) > 1:
        cause = (
            f'"{evidence.examples["."]}" has a decimal point, but "{evidence.examples[","]}" a decimal comma'
        )
    else:
        cause = f'the mark in "{evidence.examples[""]}" could be a decimal mark or a thousands separator'
    return UnsettledError(f"{place}: {cause}", "decimal", [".", ","])


def numbers_from_text(text: pa.Array, decimal: str, *, allow_percent: bool = True) -> Numbers:
    text = blanks_as_nulls(text)
    given = text.is_valid().to_numpy(zero_copy_only=False)
    text = _bare(text)
    scaled = pc.or_(pc.ends_with(text, "%"), pc.ends_with(text, "‰"))
    readable = pc.match_substring_regex(text, _PATTERNS[decimal])
    if not allow_percent:
        readable = pc.and_not(readable, scaled)
    text = pc.if_else(readable, text, pa.scalar(None, text.type))
    grouping = dict.fromkeys(" '’" + ("," if decimal == "." else "."), "")
    for old, new in (grouping | {decimal: "."} | _SCALES).items():
        text = pc.replace_substring(text, old, new)
    values = text.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    values[np.isinf(values)] = np.nan
    return Numbers(values, given & np.isnan(values), bool(pc.any(pc.and_(scaled, readable)).as_py()))


def parse_numbers(cells: Sequence[object], place: str, decimal: str | None = None) -> Numbers:
    """Read cells as numbers, all in one format.

    `decimal` is the user's setting, or else the sheet's `decimal`. Where it is None the cells must settle
    the mark themselves, or an InputError that starts with `place` asks for the setting.
    """
    text = pa.array(
        [None if cell is None or isinstance(cell, float) else str(cell) for cell in cells], pa.string()
    )
    if decimal is None:
        evidence = decimal_evidence(text)
        decimal = evidence.verdict
        if decimal is None and evidence.doubts:
            raise ambiguous_decimal(place, evidence)
    numbers = numbers_from_text(text, decimal or evidence.leader or ".")
    for index, cell in enumerate(cells):
        if isinstance(cell, float):
            numbers.values[index] = cell
    numbers.unreadable[np.isinf(numbers.values)] = True
    numbers.values[numbers.unreadable] = np.nan
    return numbers
