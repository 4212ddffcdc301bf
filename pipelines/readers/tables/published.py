"""What the tables of an XTbML document mean, with the quirks of the Society of Actuaries' files."""

import re
from itertools import pairwise

from pipelines.readers.rates.choice import listing
from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.series import words
from pipelines.readers.rates.units import stated_unit
from pipelines.readers.tables.building import (
    ByAge,
    Grid,
    Purpose,
    ScaleReading,
    Source,
    TableReading,
    build_scale,
    build_table,
    by_issue_age,
)
from pipelines.readers.tables.statements import statements_in
from pipelines.readers.tables.xtbml import Document, Part
from schemas.errors import InputError
from schemas.settings.sources import TableOptions

# Keyed by identity and the start of the name, so that a user's own table with that number is untouched.
_BY_ATTAINED_AGE = {"2360": "AM92", "2361": "92 Series", "2362": "92 Series", "2363": "92 Series"}
_ULTIMATE_BY_ISSUE_AGE = dict.fromkeys(("3601", "3602", "3603", "3604"), "1975-80")
_MISPRINTED_SURVIVORS = (({"2718": "Halley"}, 14), ({"2829": "Craig"}, 9))
_FALLS_ARE_NEGATIVE = dict.fromkeys(("1441", "1442", "1443"), "Australian")
_UNUSABLE_SCALES = (
    (
        {"1440": "Australian"},
        "its rates are a tenth of those of 1441 to 1443, which points to a misplaced decimal point",
    ),
    (
        dict.fromkeys(("2963", "2964"), "AV"),
        "it holds the trends of an exponential formula with damped time, not yearly falls in mortality",
    ),
)
_MORTALITY = re.compile(r"mortality|cso|life table|group life|^$", re.IGNORECASE)
_FACTORS = re.compile(r"projection scale|selection factors|claim cost|persistency", re.IGNORECASE)
_MISFILED = re.compile(r"remarriage|adjustment factors|factoring out", re.IGNORECASE)


def _has_quirk(document: Document, quirks: dict[str, str]) -> bool:
    return document.identity in quirks and document.name.startswith(quirks[document.identity])


def is_scale(document: Document) -> bool:
    return words(document.content_type) == "projection scale"


def _refuse_other_content(document: Document, name: str, purpose: Purpose) -> None:
    misfiled = _MISFILED.search(document.name)
    content = misfiled[0].lower().replace("factoring out", "adjustment factors") if misfiled else ""
    if is_scale(document):
        problem = f'is an improvement scale. Give it as improvement = {{ scale = "{name}", base_year = ... }}'
    elif _FACTORS.search(document.content_type) or "factors" in content:
        problem = f"holds {content or document.content_type.lower()}, not yearly probabilities"
    elif purpose == "mortality" and (content or not _MORTALITY.search(document.content_type)):
        problem = f"is a table of {content or document.content_type.lower()}, not of mortality"
    elif "claim cost" in document.name.lower():
        problem = "is part of a table of claim costs, not of yearly probabilities"
    else:
        return
    raise InputError(f"{name} ({document.name}) {problem}. To find another: makeham tables search TEXT")


def _shape(part: Part) -> str:
    """One of "age", "select" (age by duration), "years" (age by calendar year) and "other"."""
    axes = [words(axis) for axis in part.axes] or ["age"]
    key = next(iter(part.values))
    if len(key) == 2 and key[1] > 1600 and any("age" in axis for axis in axes):
        return "years"
    if "age" not in axes[0]:
        return "other"
    if len(key) == 1:
        return "age"
    return "select" if axes[-1].startswith("du") else "other"


def is_by_age(document: Document) -> bool:
    return any(_shape(part) != "other" for part in document.parts)


def _is_select(part: Part) -> bool:
    """A select period of one year is often stored by age alone."""
    one_year = len(part.axes) == 2 or "select age" in words(part.description)
    return _shape(part) == "select" or (_shape(part) == "age" and one_year)


def _is_select_and_ultimate(parts: list[Part]) -> bool:
    *select, last = parts
    return bool(select) and all(map(_is_select, select)) and _shape(last) == "age"


def _chosen_parts(document: Document, name: str, options: TableOptions) -> list[Part]:
    parts = document.parts
    if options.sheet is not None:
        raise InputError(f"{name} has no sheets, so remove that key.")
    if options.part is not None:
        chosen = parts[options.part - 1 : options.part]
    elif options.column is not None:
        chosen = [part for part in parts if f" {words(options.column)} " in f" {words(part.description)} "]
    elif _is_select_and_ultimate(parts) or _continue_each_other(parts):
        return parts
    else:
        chosen = parts
    if len(chosen) == 1:
        return chosen
    lines = "".join(f"\n  part = {number}: {part.description}" for number, part in enumerate(parts, 1))
    problem = "holds several tables" if chosen else "has no such part or column"
    raise InputError(f"{name} {problem}. Say which, with:{lines}")


def _continue_each_other(parts: list[Part]) -> bool:
    """An abridged table is stored as a part for each spacing of its ages."""
    return all(_shape(part) == "age" for part in parts) and all(
        max(earlier.values) < min(later.values) for earlier, later in pairwise(parts)
    )


def _source(
    document: Document, name: str, parts: list[Part], options: TableOptions, findings: Findings
) -> Source:
    title = document.name or name
    findings.notes.append(f"{title} ({document.content_type})" if document.content_type else title)
    if len(parts) < len(document.parts):
        findings.notes.append(f"only the part {parts[0].description}")
    for part in parts:
        if part.scaling.strip("0.") and options.unit is None:
            raise InputError(
                f"{name} has a scaling factor of {part.scaling}. Say what it means by setting unit."
            )
    # A file's name speaks for all its parts, unless one was picked out of them.
    own = [part.description for part in parts if len(parts) < len(document.parts)]
    says = statements_in(*own, document.name, document.description, year=options.year)
    return Source(name, name, title, says, stated_unit(*(part.description for part in parts)))


def _one_year(part: Part, name: str, year: int | str | None) -> ByAge:
    rates = {age: value for (age, column), value in part.values.items() if f"{column:g}" == str(year)}
    if not rates:
        years = listing(f"{column:g}" for column in sorted({column for _, column in part.values}))
        problem = "holds a table for each year" if year is None else f"has no year {year}"
        raise InputError(f"{name} {problem}. Say which, with:\n  year: {years}")
    return rates


def _select_rates(
    document: Document, parts: list[Part], name: str, options: TableOptions, findings: Findings
) -> Grid:
    cells = {(key[0], int(key[-1]) if key[1:] else 1): v for part in parts for key, v in part.values.items()}
    issue_ages = sorted({age for age, _ in cells})
    if any(later - earlier > 1 for earlier, later in pairwise(issue_ages)):
        groups = listing(f"{age:g}" for age in issue_ages)
        raise InputError(
            f"{name} has select rates only for groups of issue ages ({groups}). Take its ultimate rates "
            f"alone with part = {len(document.parts)}, or give a row for each issue age."
        )
    first = min(duration for _, duration in cells)
    if first not in (0, 1):
        raise InputError(f"{name}: its select durations start at {first}, and they must start at 0 or 1.")
    if first == 0:
        findings.notes.append("durations count from 0")
    select = {(age, duration - first + 1): value for (age, duration), value in cells.items()}
    known = "attained_age" if _has_quirk(document, _BY_ATTAINED_AGE) else "issue_age"
    if (options.select_by or known) == "issue_age":
        return select
    findings.notes.append("select rows are by attained age, and were rearranged by issue age")
    return by_issue_age(select)


def _mended(ultimate: ByAge, document: Document, name: str, findings: Findings) -> ByAge:
    if _has_quirk(document, _ULTIMATE_BY_ISSUE_AGE):
        findings.notes.append("the file lists each ultimate rate under the issue age 15 years before its own")
        return {age + 15: rate for age, rate in ultimate.items()}
    for quirks, misprint in _MISPRINTED_SURVIVORS:
        if _has_quirk(document, quirks):
            findings.warnings.append(
                f"{name} has a misprint at age {misprint}, after which its survivors rise. "
                f"It is used from age {misprint + 1}."
            )
            return {age: alive for age, alive in ultimate.items() if age > misprint}
    return ultimate


def table_from_document(
    document: Document, name: str, options: TableOptions, purpose: Purpose
) -> TableReading:
    _refuse_other_content(document, name, purpose)
    if not is_by_age(document):
        axes = " and ".join(document.parts[0].axes).lower()
        raise InputError(
            f"{name} ({document.name}) is by {axes}, and a table of yearly rates by age is needed."
        )
    findings = Findings()
    parts = _chosen_parts(document, name, options)
    source = _source(document, name, parts, options, findings)
    last = parts[-1]
    if re.search(r"\b(monthly|weekly)\b", last.description, re.IGNORECASE) or _shape(last) == "other":
        raise InputError(f"{name} does not hold yearly rates by age: {last.description}")
    if _shape(last) == "select":
        raise InputError(
            f"{name} has select rates but no ultimate rates to follow them. Choose another table."
        )
    select: Grid = {}
    if _shape(last) == "years":
        ultimate = _one_year(last, name, options.year)
        findings.notes.append(f"the column for {options.year}")
    elif options.year is not None:
        raise InputError(f"{name} is not split by year, so remove that key.")
    elif _is_select_and_ultimate(parts):
        select = _select_rates(document, parts[:-1], name, options, findings)
        ultimate = {age: value for (age,), value in last.values.items()}
    else:
        ultimate = {age: value for part in parts for (age,), value in part.values.items()}
    if parts[-1] is document.parts[-1]:
        ultimate = _mended(ultimate, document, name, findings)
    return build_table(ultimate, select, source, options, purpose, findings)


def scale_from_document(document: Document, name: str, options: TableOptions) -> ScaleReading:
    if document.content_type and not is_scale(document):
        raise InputError(
            f"{name} ({document.name}) is a table of {document.content_type.lower()}, "
            'not an improvement scale. To find one: makeham tables search "projection scale"'
        )
    for quirks, reason in _UNUSABLE_SCALES:
        if _has_quirk(document, quirks):
            raise InputError(
                f"{name} ({document.name}) is not used: {reason}. Give the rates in a plain file."
            )
    findings = Findings()
    parts = _chosen_parts(document, name, options)
    source = _source(document, name, parts, options, findings)
    if {_shape(part) for part in parts} not in ({"age"}, {"years"}):
        raise InputError(
            f"{name} ({document.name}) is neither by age nor by age and calendar year. "
            "Give its rates in a plain file, with a calendar year over each column."
        )
    sign = 1
    if _has_quirk(document, _FALLS_ARE_NEGATIVE):
        sign = -1
        findings.notes.append("the file writes a fall in mortality as negative, so its signs were reversed")
    if options.year is not None and _shape(parts[0]) == "years":
        rates = {(age, 0): value for age, value in _one_year(parts[0], name, options.year).items()}
        findings.notes.append(f"the rates of {options.year}, for every year")
    else:
        rates = {
            (key[0], int(key[-1]) if key[1:] else 0): v for part in parts for key, v in part.values.items()
        }
    return build_scale({key: sign * rate for key, rate in rates.items()}, source, options, findings)
