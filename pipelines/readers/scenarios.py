"""Interest scenarios: a row each, with a name, perhaps a weight, and a return for each year."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np

from pipelines.readers.rates.choice import listing
from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.interest import as_decimals, stated_compounding
from pipelines.readers.rates.layout import is_summary
from pipelines.readers.rates.periods import could_be_per_period, period_warnings, stated_period
from pipelines.readers.rates.series import open_sheets, read_numbers, sheet_place, words
from pipelines.readers.rates.stacks import is_number
from pipelines.readers.rates.stated_dates import date_warnings, stated_dates
from pipelines.readers.rates.units import stated_unit
from pipelines.readers.tabular import Cell, Sheet, cell_text, column_letter
from pipelines.readers.tabular.stale import blaming_stale, check_fresh
from schemas.errors import InputError, suggestion
from schemas.settings.sources import RATES_A_YEAR, ScenarioOptions
from valuation.arrays import Floats

_NAME = re.compile(r"(scenario|scen|path|trial|simulation|sim)s?( (name|id|no|number))?|name|id")
_WEIGHT = re.compile(r"(scenario )?(weights?|probability|prob)( in)?( percent| pct)?")
_LAYOUT = "scenario, weight (optional), then 1, 2, 3 and so on for the years"


@dataclass
class ScenarioReading(Findings):
    names: list[str]
    weights: Floats
    """They add up to 1."""
    rates: Floats
    """Annual effective decimals, by scenario and year."""


class _Header(NamedTuple):
    sheet: Sheet
    row: int
    name: int
    weight: int | None
    years: dict[int, int]
    """Each column's year, as headed."""


def _year(heading: Cell) -> int | None:
    try:
        number = float(re.sub(r"(?i)^(year|yr|[ytx])[\s_]*", "", cell_text(heading)).replace(",", "."))
    except ValueError:
        return None
    return int(number) if number.is_integer() else None


def _find_header(sheet: Sheet) -> _Header | None:
    """The row with a heading for the names and some years, or with any one heading and the years 1, 2, ..."""
    for index, row in enumerate(sheet.rows[:200]):
        keys = [words(cell_text(cell)) for cell in row]
        years = {column: year for column, cell in enumerate(row) if (year := _year(cell)) is not None}
        weight = next((column for column, key in enumerate(keys) if _WEIGHT.fullmatch(key)), None)
        names = [column for column, key in enumerate(keys) if _NAME.fullmatch(key)]
        others = [column for column in range(min(years, default=0)) if column != weight]
        if (
            not names
            and (len(years) > 2 or weight is not None)
            and list(years.values()) == list(range(1, len(years) + 1))
        ):
            names = [column for column in others if keys[column]][:1] or others[-1:]
        if names and (len(years) > 1 or 1 in years.values()):
            name = next((column for column in names if keys[column].startswith("scen")), names[0])
            return _Header(sheet, index, name, weight, years)
    return None


def _only_header(sheets: list[Sheet], name: str) -> _Header:
    headers = [header for header in map(_find_header, sheets) if header]
    if not headers:
        raise InputError(f"{name} has no heading row for scenarios. Give it the columns {_LAYOUT}.")
    if len(headers) > 1:
        sheet_names = listing(f'"{header.sheet.name}"' for header in headers)
        raise InputError(f"{name} holds several sets of scenarios. Say which, with:\n  sheet: {sheet_names}")
    return headers[0]


def _year_columns(header: _Header, place: str) -> list[int]:
    years = sorted(header.years.values())
    if years != list(range(1, len(years) + 1)):
        raise InputError(
            f"{place}, row {header.row + 1}: the years are headed {listing(years)}. "
            "Head them 1, 2, 3 and so on, each once: 1 is the year from the valuation date."
        )
    return sorted(header.years, key=header.years.__getitem__)


def _body(header: _Header, place: str, findings: Findings) -> dict[int, list[Cell]]:
    """The scenarios' rows by their numbers, without totals, repeated headings or a footer."""
    rows = header.sheet.rows
    passed_over = (rows[header.row], [None] * len(rows[0]))
    numbered = [(number, row) for number, row in enumerate(rows, 1) if row not in passed_over]
    numbered = [(number, row) for number, row in numbered if number > header.row]
    has_rates = [any(is_number(row[column]) for column in header.years) for _, row in numbered]
    if not any(has_rates):
        raise InputError(f"{place} has no scenarios under its headings.")
    while not has_rates.pop():
        number, row = numbered[-1]
        weighted = header.weight is not None and is_number(row[header.weight])
        label = cell_text(row[header.name])
        if not is_summary(label) and (weighted or re.fullmatch(r"[\w.+-]+( \w+)?", label)):
            break
        findings.notes.append(f"left out: row {number} ({listing(filter(None, row))})")
        numbered.pop()
    if len(numbered) > 1 and words(numbered[-1][1][header.name]) in ("total", "totals", "sum", "grand total"):
        findings.notes.append(f"left out: row {numbered.pop()[0]} (total)")
    number, row = numbered[-1]
    if len(numbered) > 2 and words(row[header.name]) in ("average", "mean"):
        findings.warnings.append(
            f'{place}, row {number}: "{row[header.name]}" counts as a scenario. Remove it if it is none.'
        )
    return dict(numbered)


def _refuse_unknown_numbers(header: _Header, body: dict[int, list[Cell]], place: str) -> None:
    """A misspelt weight or year would otherwise be dropped without a word."""
    headings = header.sheet.rows[header.row]
    for column in sorted(set(range(len(headings))) - {header.name, header.weight, *header.years}):
        heading = cell_text(headings[column])
        is_row_number = column < header.name and re.fullmatch(r"|index|id|no|row|unnamed 0", words(heading))
        if not is_row_number and any(is_number(row[column]) for row in body.values()):
            raise InputError(
                f'{place}, column {column_letter(column)}: there are numbers under "{heading}". '
                f"The columns are {_LAYOUT}.{suggestion(heading, ['weight'])}"
            )


def _names(header: _Header, body: dict[int, list[Cell]], place: str) -> list[str]:
    rows: dict[str, int] = {}
    for number, row in body.items():
        name = cell_text(row[header.name])
        if not name:
            raise InputError(f"{place}, row {number}: the scenario has no name. Name it, or remove the row.")
        if rows.setdefault(name, number) != number:
            raise InputError(
                f'{place}, row {number}: scenario "{name}" is also in row {rows[name]}. Rename one.'
            )
    return list(rows)


def _weights(
    cells: Sequence[Cell], places: list[str], decimal: str | None, place: str, findings: Findings
) -> Floats:
    from schemas.checking import check_columns  # pandera is slow to import
    from schemas.curves import WEIGHTS_SCHEMA

    weights = read_numbers(cells, places.__getitem__, decimal).values
    for index in np.flatnonzero(np.isnan(weights))[:1]:
        raise InputError(
            f"{places[index]}: the weight is blank. Give every scenario one, or remove the column."
        )
    check_columns(WEIGHTS_SCHEMA, {"weight": weights}, places.__getitem__)
    total = float(weights.sum())
    if not 0 < total < np.inf:
        raise InputError(f"{place}: the weights add up to {total:g}. Give some scenario a positive weight.")
    if abs(total - 1) > 1e-6:
        findings.notes.append(f"the weights add up to {total:g}, and were scaled to 1")
        # Whole numbers may be odds, such as 2, 1 and 1, unless they come close to being percentages.
        are_shares = (weights % 1).any() or (80 <= total <= 120 and len(set(weights)) > 1)
        if are_shares and min(abs(total - 1), abs(total / 100 - 1)) > 0.002:
            findings.warnings.append(
                f"{place}: the weights add up to {total:g}. Check that no scenario is missing."
            )
    return weights / total


def _with_last_rate_repeated(rates: Floats, places: list[str], findings: Findings) -> Floats:
    """A scenario may stop early, as any list by year may. It may not skip a year."""
    known = ~np.isnan(rates)
    lengths = known.sum(axis=1)
    for row in np.flatnonzero((lengths == 0) | (~known[:, :-1] & known[:, 1:]).any(axis=1))[:1]:
        raise InputError(f"{places[row]}: there is no rate for year {np.argmin(known[row]) + 1}. Fill it in.")
    rates = rates[:, : lengths.max()]
    short = np.flatnonzero(lengths < lengths.max())
    if len(short):
        others = f", and {len(short) - 1} more stop early" if len(short) > 1 else ""
        findings.warnings.append(
            f"{places[short[0]]} stops at year {lengths[short[0]]} of {lengths.max()}{others}. "
            "The last rate goes on."
        )
    return np.where(np.isnan(rates), rates[np.arange(len(rates)), lengths - 1][:, None], rates)


def _doubts(rates: Floats, place: str, title: str, rates_per: str | None) -> list[str]:
    """Whether the columns are years, and hold effective returns, by the `title` above them and their look."""
    count, stated = rates.shape[1], stated_period(title)
    if stated is None and (steps := re.search(r"\b(month|quarter)(?:s|ly)?\b", words(title))):
        stated = steps[1]
    is_monthly = count > 150 or (count % 12 == 0 and count > 12 and could_be_per_period(rates.mean(), 12))
    doubts = period_warnings(place, rates_per, stated, "month" if is_monthly else None)
    if (compounding := stated_compounding(title)) not in (None, "annual"):
        doubts.append(f"{place} is {compounding} by its own account, but was read as effective returns.")
    return doubts


def _by_year(rates: Floats, periods: int) -> Floats:
    """Each year's return, from those of its periods. The last period's rate goes on to the year's end."""
    if periods == 1:
        return rates
    whole = np.pad(rates, ((0, 0), (0, -rates.shape[1] % periods)), mode="edge")
    return (1 + whole).reshape(len(rates), -1, periods).prod(axis=2) - 1


def read_scenarios(
    data: bytes, name: str, options: ScenarioOptions, *, valuation_date: date | None = None
) -> ScenarioReading:
    """The scenarios in a file's bytes. Messages call the file `name`."""
    sheets = open_sheets(data, name, options)
    with blaming_stale(sheets, name):
        return _from_header(_only_header(sheets, name), name, options, valuation_date)


def _from_header(
    header: _Header, name: str, options: ScenarioOptions, valuation_date: date | None
) -> ScenarioReading:
    from schemas.checking import check_columns  # pandera is slow to import
    from schemas.curves import RATES_SCHEMA

    sheet, place = header.sheet, sheet_place(name, header.sheet)
    findings = Findings(notes=list(sheet.notes))
    columns = _year_columns(header, place)
    body = _body(header, place, findings)
    returns = ((number - 1, column) for number in body for column in columns)
    weighted = ((number - 1, header.weight) for number in body if header.weight is not None)
    findings.warnings += check_fresh(sheet, place, returns, weighted)
    _refuse_unknown_numbers(header, body, place)
    names = _names(header, body, place)
    places = [
        f'{place}, row {number} (scenario "{label}")' for number, label in zip(body, names, strict=True)
    ]
    decimal = options.decimal or sheet.decimal

    def locate(index: int) -> str:
        return f"{places[index // len(columns)]}, year {index % len(columns) + 1}"

    numbers = read_numbers([row[column] for row in body.values() for column in columns], locate, decimal)
    # One year's return on shares can be large; a typical year's cannot.
    sizes = np.nan_to_num(np.abs(numbers.values))
    unlikely = sizes > (0.3 if np.mean(numbers.values >= 1) > 0.2 else np.inf)
    title = "\n".join(" ".join(map(cell_text, filter(None, row))) for row in sheet.rows[: header.row])
    flat = as_decimals(numbers, unlikely, place, locate, (options.unit, stated_unit(title)), findings)
    check_columns(RATES_SCHEMA, {"rate": np.nan_to_num(flat)}, locate)
    if options.unit is None and not numbers.percent and np.median(sizes) > 0.2 and not unlikely.any():
        findings.warnings.append(
            f'{place} has returns near {np.median(sizes):.0%}. Set unit = "percent" or "decimal".'
        )
    elif np.nanmax(flat) >= 1:
        findings.warnings.append(
            f"{locate(int(np.nanargmax(flat)))} has a return of {np.nanmax(flat):.0%}. Check it."
        )
    rates = _with_last_rate_repeated(flat.reshape(len(names), -1), places, findings)
    findings.warnings += _doubts(rates, place, title, options.rates_per)
    stated = stated_dates((title, sheet.name or ""), name)
    findings.warnings += date_warnings(stated, valuation_date, f"{place}: the scenarios are")
    if (periods := RATES_A_YEAR[options.rates_per or "year"]) > 1:
        findings.notes.append(f"returns per {options.rates_per}, compounded into years")
    rates = _by_year(rates, periods)
    if header.weight is None:
        weights = np.full(len(names), 1 / len(names))
    else:
        weights = _weights([row[header.weight] for row in body.values()], places, decimal, place, findings)
    findings.notes.append(
        f"{len(names):,} scenarios of {rates.shape[1]} years{', equally likely' * (header.weight is None)}"
    )
    return ScenarioReading(names, weights, rates, notes=findings.notes, warnings=findings.warnings)
