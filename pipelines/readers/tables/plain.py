"""Tables and improvement scales in sheets: the plain table file, and the layouts that publishers use."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

from pipelines.readers.rates import choice
from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.layout import find_series
from pipelines.readers.rates.periods import stated_period
from pipelines.readers.rates.series import Series, words
from pipelines.readers.rates.units import stated_unit
from pipelines.readers.tables import headings
from pipelines.readers.tables.building import (
    ByAge,
    Purpose,
    ScaleReading,
    Source,
    TableReading,
    build_scale,
    build_table,
)
from pipelines.readers.tables.selection import arrange, select_tables
from pipelines.readers.tables.statements import statements_in
from pipelines.readers.tabular import Sheet
from schemas.errors import InputError
from schemas.settings.sources import TableOptions

# The second is how the Human Mortality Database titles its files of central rates.
_CENTRAL_TITLE = re.compile(
    r"central (death |mortality )?rates?|death rates \((period|cohort)", re.IGNORECASE
)
_NOT_MORTALITY = re.compile(r"\b(improvement|lapse|withdrawal|surrender|incidence)")


def _all_series(sheets: list[Sheet], name: str, wanted: str) -> list[Series]:
    found = find_series(sheets, name, headings.AGES)
    if not found:
        raise InputError(
            f"{name} has no column of ages with numbers beside it. Give it the columns {wanted}."
        )
    return found


def _narrowed(found: list[Series], name: str, options: TableOptions, findings: Findings) -> list[Series]:
    found = choice.with_year(choice.with_part(found, options.part, name), options.year, name)
    return choice.with_column(found, options.column, name, findings)


def _read(columns: list[Series], options: TableOptions) -> tuple[list[ByAge], TableOptions, str | None]:
    """Each column's numbers by age, the options (percent signs overrule `unit`), and the stated unit."""
    numbers = [series.numbers(options) for series in columns]
    values = [
        {
            age: value
            for age, value in zip(headings.read_ages(series, options), read.values.tolist(), strict=True)
            if not math.isnan(value)
        }
        for series, read in zip(columns, numbers, strict=True)
    ]
    signed = {
        read.percent
        for series, read in zip(columns, numbers, strict=True)
        if (abs(read.values) > 0).any() and headings.holds(series) != "survivors"
    }
    if len(signed) > 1:
        raise InputError(f"{columns[0].file_place}: only some columns have percent signs. Write them alike.")
    if signed == {True}:
        return values, options.model_copy(update={"unit": "decimal"}), None
    names = " ".join(name for series in columns for name in series.names)
    return values, options, stated_unit(names, columns[0].title)


def _source(series: Series, name: str, unit: str | None) -> Source:
    details = [series.sheet.name, *(n for n in series.names if not headings.duration(n) and n != "lx")]
    title = f"{name} ({', '.join(filter(None, details))})" if any(details) else name
    file_name = re.split(r"[/\\]", name)[-1]
    says = statements_in(*series.statements, file_name, year=choice.year_or_sheet(series))
    return Source(name, series.place, title, says, unit)


def _doubts(series: Series, options: TableOptions) -> Iterator[str]:
    if series.has_row_numbers and headings.read_ages(series, options)[:2] in ([0, 1], [1, 2]):
        yield (
            f"{series.file_place} has no heading for its ages, so they may be only the numbers of its rows. "
            'If they are ages, head them "age".'
        )
    if (period := stated_period(*series.statements)) not in (None, "year"):
        yield f"{series.place} says that its rates are for a {period} each, but they were read as yearly."


def _neighbours(series: Series, found: list[Series]) -> list[Series]:
    return [other for other in found if other.sheet is series.sheet and other.rows == series.rows]


def _offset(series: Series, found: list[Series], options: TableOptions) -> int | None:
    """Years from a row's age to this rate's, from a heading qx+2 or a column of ages just after it."""
    for other in _neighbours(series, found):
        is_age = re.fullmatch(r"att(ained)? age|x \d+", words(other.heading))
        if is_age and other.column == series.column + 1:
            gaps = other.numbers(options).values - headings.read_ages(series, options)
            return int(next(gap for gap in gaps if not math.isnan(gap)))
    return headings.age_offset(series) or None


def _meaning(series: Series, found: list[Series], options: TableOptions, purpose: Purpose) -> str | None:
    meaning = headings.holds(series)
    if meaning is None and _CENTRAL_TITLE.search(series.title):
        meaning = "central_rates"
    if purpose == "mortality" and _NOT_MORTALITY.search(words(series.heading)):
        meaning = "other"
    if series.heading == "Lx" and any(other.heading == "lx" for other in _neighbours(series, found)):
        meaning = "other"
    if options.holds is None and meaning == "central_rates":
        raise InputError(
            f"{series.place} holds central rates, not probabilities. Choose a column qx or lx, "
            'or set holds = "central_rates" to have them converted.'
        )
    if options.holds is None and meaning == "other":
        raise InputError(
            f"{series.place} is neither rates of death (qx) nor survivors (lx), going by its heading. "
            'Choose another column, or set holds = "rates" or "survivors".'
        )
    return meaning


def _mention_unused(
    used: list[Series], found: list[Series], options: TableOptions, findings: Findings
) -> None:
    unused = [series for series in _neighbours(used[-1], found) if series not in used]
    if unused and options.column is None and options.year is None:
        findings.notes.append(f"not used: {choice.listing(series.description for series in unused)}")
        for series in unused:
            if any(re.search(r"^sel|\[x|^dur", text, re.IGNORECASE) for text in series.headings):
                raise InputError(
                    f"{series.place} looks like select rates, and its place in the table is not clear. Head "
                    "them select_1, select_2 and so on, beside qx. To use one column alone, set column."
                )
        if rivals := [series.description for series in unused if headings.rank(series) >= 4]:
            findings.warnings.append(
                f"{used[-1].place} was used, though there are rates in {choice.listing(rivals)} too. "
                "Say which, with column."
            )


def table_from_sheets(
    sheets: list[Sheet], name: str, options: TableOptions, purpose: Purpose
) -> TableReading:
    findings = Findings()
    found = _all_series(sheets, name, "age and qx (or lx)")
    narrowed = _narrowed(found, name, options, findings)
    # A column picked out of a select table stands alone, except for the plain file's own qx.
    tables = {
        table.ultimate: table
        for table in select_tables(found, expected=options.select_by is not None)
        if table.ultimate in narrowed and (table.is_plain or set(table.select) <= set(narrowed))
    }
    taken = {series for table in tables.values() for series in table.select}
    candidates = choice.preferred(
        [series for series in narrowed if series not in taken],
        lambda series: 5 if series in tables else headings.rank(series, purpose),
    )
    series = choice.only(candidates, name, "tables")
    table = tables.get(series)
    columns = [*table.select, series] if table else [series]
    choice.note_source(columns, findings)
    findings.warnings += _doubts(series, options)
    findings.notes.append(series.description)
    _mention_unused(columns, found, options, findings)
    (*by_year, ultimate), options, unit = _read(columns, options)
    select = {(age, year): rate for year, rates in enumerate(by_year, 1) for age, rate in rates.items()}
    offset = _offset(series, found, options)
    if table and select:
        select, ultimate = arrange(table, select, ultimate, offset, options.select_by, findings)
    elif offset:
        findings.notes.append(f"each value is for the row's age plus {offset}")
        ultimate = {age + offset: value for age, value in ultimate.items()}
    source = replace(_source(series, name, unit), holds=_meaning(series, found, options, purpose))
    if table:
        source = replace(source, place=series.file_place)
    return build_table(ultimate, select, source, options, purpose, findings)


def _calendar_year(series: Series) -> int:
    """0 for a series that is not one year's. A last column may be headed "2036+"."""
    year = words(choice.year_of(series) or "")
    return int(year) if year.isdigit() else 0


def scale_from_sheets(sheets: list[Sheet], name: str, options: TableOptions) -> ScaleReading:
    findings = Findings()
    found = _narrowed(_all_series(sheets, name, "age and rate"), name, options, findings)
    found = choice.preferred(found, lambda series: int(headings.holds(series) != "other"))
    scales: dict[object, list[Series]] = {}
    for series in found:
        others = tuple(name for name in series.names if name != choice.year_of(series))
        # A heading over the years may be merged across only some of them.
        others = tuple(name for name in others if not re.fullmatch(r"(calendar )?years?", words(name)))
        key = (series.sheet.name, series.part, others) if _calendar_year(series) else series
        scales.setdefault(key, []).append(series)
    first = choice.only([columns[0] for columns in scales.values()], name, "scales")
    columns = next(columns for columns in scales.values() if columns[0] is first)
    if options.column is None and re.fullmatch("[ql]x", words(first.heading)):
        raise InputError(
            f"{first.place} is mortality, going by its heading, and an improvement scale is needed. "
            "If it is one, head the column rate."
        )
    years = [_calendar_year(series) for series in columns] if len(columns) > 1 else [0]
    if len(set(years)) < len(years):
        raise InputError(f"{first.file_place} has a year twice. Keep one column for each calendar year.")
    choice.note_source(columns, findings)
    findings.warnings += _doubts(first, options)
    findings.notes.append(first.description + (f" to {columns[-1].description}" if len(columns) > 1 else ""))
    values, options, unit = _read(columns, options)
    rates = {
        (age, year): rate for year, by_age in zip(years, values, strict=True) for age, rate in by_age.items()
    }
    source = _source(first, name, unit)
    if len(columns) > 1:
        source = replace(source, place=first.file_place, title=first.file_place)
    return build_scale(rates, source, options, findings)
