"""Proposing `keep` and `derive` for an extract with a status, a maturity date or a split date."""

import keyword
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import pyarrow as pa

from pipelines.readers.policies import vocabulary as said
from pipelines.readers.policies.hints import ASSUMED
from pipelines.readers.policies.values import Values
from pipelines.readers.tabular import heading_key

_MATURITY = r"matur\w*|mat|expir\w*|(cover|policy)_?end|ablauf\w*"
_EVENTS = {
    "issue_date": r"issue|iss|entry|start|comm\w*|incep\w*|effective|beginn",
    "date_of_birth": r"birth|dob|geburt\w*",
    "maturity_date": _MATURITY,
}
_PARTS = ("year|yr|yyyy|yy|y|jahr", "month|mth|mon|mm|m|monat", "day|dd|d|tag")
_PAID_UP = ("paidup", "reducedpaidup", "rpu", "pu", "pup", "beitragsfrei")


class Proposal(NamedTuple):
    formula: str
    headings: list[str]
    """Those that it reads."""
    doubt: str


def name_of(heading: str) -> str | None:
    """How a formula spells a heading, if it can."""
    name = re.sub(r"[_.()\[\]]+", "_", heading_key(heading)).strip("_")
    return name if name.isidentifier() and not keyword.iskeyword(name) else None


def _find(pattern: str, headings: Sequence[str]) -> str | None:
    return next(
        (each for each in headings if name_of(each) and re.search(pattern, said.heading_words(each))), None
    )


def status_heading(headings: Sequence[str]) -> str | None:
    return _find(ASSUMED["status"].heading, headings)


def propose_derive(unused: Sequence[str], known: Collection[str]) -> dict[str, Proposal]:
    """`known` are those of our columns that the extract has."""
    found = {}
    for name, event in _EVENTS.items():
        year, month, day = (
            _find(rf"^(({event})_?({part})|({part})_?(of_)?({event}))$", unused) for part in _PARTS
        )
        if name not in known and year and month:
            formula = f"date({name_of(year)}, {name_of(month)}, {name_of(day) if day else 1})"
            doubt = "years need all four digits" + ", and with no day the 1st is taken" * (not day)
            found[name] = Proposal(formula, [year, month, *filter(None, [day])], doubt)
    heading = _find(
        rf"^(({_MATURITY}|end)_?(date|dt|datum)|date_?(of_)?({_MATURITY})|maturity|expiry)$", unused
    )
    end = "maturity_date" if "maturity_date" in found else heading and name_of(heading)
    if end and "issue_date" in (*known, *found) and {"term", "term_months"}.isdisjoint(known):
        doubt = (
            "days are ignored, so add 1 where cover ends on the last day of the month before an anniversary"
            "; an annuity's term is only its time in payment, after any deferment"
        )
        read = [heading] if heading and "maturity_date" not in found else []
        found["term_months"] = Proposal(f"months_between(issue_date, {end})", read, doubt)
    else:
        found.pop("maturity_date", None)
    return found


def propose_keep(heading: str, codes: Sequence[str]) -> tuple[Proposal, bool] | None:
    """And whether each code's meaning is plain. None where every row is in force."""
    values = Values(pa.array(codes, pa.string()))
    codes = values.text.to_pylist()
    in_force = values.among(said.IN_FORCE_CODES) | values.saying(said.IN_FORCE)
    if in_force.all():
        return None
    paid_up = values.saying(_PAID_UP)
    is_plain = in_force.any() and (in_force | paid_up | values.saying(said.POLICY_ENDED | said.ENDED)).all()
    kept = [code for code, stays in zip(codes, in_force | paid_up, strict=True) if stays] or codes[:1]
    doubt = f"its codes are {', '.join(codes)}"
    if paid_up.any():
        doubt += "; a paid-up policy needs a premium of 0"
    formula = f"{name_of(heading)} in ({', '.join(map(repr, kept))})"
    return Proposal(formula, [heading], doubt), bool(is_plain) and "\\" not in formula
