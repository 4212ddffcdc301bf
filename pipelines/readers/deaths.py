"""Deaths and exposures by age and year: one long table, or the Human Mortality Database's two files."""

import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from pipelines.readers.files import read_file
from pipelines.readers.rates.choice import listing
from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.series import open_sheets, read_numbers, sheet_place, words
from pipelines.readers.tabular import Cell, Sheet, cell_text
from pipelines.readers.tabular.stale import check_fresh
from pipelines.runtime.storage import redact
from schemas.errors import InputError, MissingInputError
from schemas.settings.sources import SheetOptions
from valuation.arrays import Floats, Integers

Span = tuple[int, int]
"""The first and the last."""

_SEXES = {
    "female": "f|females?|women",
    "male": "m|males?|men",
    "total": "t|total|both|all|persons",
}
_HEADINGS = {
    "deaths": ("deaths",),
    "exposures": ("central exposure", "central exposures", "exposure", "exposures"),
}
_TITLES = {"deaths": r"\bdeaths\b", "exposures": r"\bexposures?\b"}
_OTHER_TITLES = r"\b(?:cohort|death rates|life tables?|population size)\b"
_BLANKS = (".", "NA")


@dataclass
class DeathsReading(Findings):
    name: str
    sex: str | None
    ages: Integers
    years: Integers
    deaths: Floats
    """Shaped (age, year)."""
    exposures: Floats
    """Central: the years lived."""


@dataclass
class _Table:
    """The rows under the headings year and age."""

    sheet: Sheet
    place: str
    title: str
    headings: list[str]
    rows: list[int]

    def column(self, *names: str) -> int | None:
        for name in (name for name in names if name in self.headings):
            if self.headings.count(name) > 1:
                raise InputError(f'{self.place} has two columns headed "{name}". Keep one of them.')
            return self.headings.index(name)
        return None

    def cells(self, column: int) -> list[Cell]:
        return [self.sheet.rows[row][column] for row in self.rows]

    def row_place(self, index: int) -> str:
        return f"{self.place}, row {self.rows[index] + 1}"

    def numbers(self, column: int) -> Floats:
        cells = [None if cell in _BLANKS else cell for cell in self.cells(column)]
        return read_numbers(
            cells, lambda index: f"{self.row_place(index)}, {self.headings[column]}", self.sheet.decimal
        ).values

    def keep(self, flags: list[bool], otherwise: str) -> None:
        self.rows = [row for row, is_kept in zip(self.rows, flags, strict=True) if is_kept]
        if not self.rows:
            raise InputError(f"{self.place} {otherwise}")


def read_deaths(
    path: str,
    *,
    exposures: str | None = None,
    sex: str | None = None,
    ages: Span | None = None,
    years: Span | None = None,
    sheet: str | None = None,
) -> DeathsReading:
    """Every age and year of the spans, which default to all that the deaths have. A gap is refused."""
    chosen, findings = _sex_named(sex or ""), Findings()
    if sex is not None and chosen is None:
        raise InputError(f'The sex "{sex}" is not female, male or total.')
    for name, span in (("ages", ages), ("years", years)):
        if span and span[0] > span[1]:
            raise InputError(f"The {name} run from {span[0]} to {span[1]}. Give the lower first.")
    of_deaths = _open(path, sheet)
    deaths, ages, years = _grid(of_deaths, "deaths", chosen, ages, years, findings)
    if exposures is None and of_deaths.column(*_HEADINGS["deaths"]) is None:
        of_exposures = _open_sibling(path, sheet)
    else:
        of_exposures = _open(exposures or path, sheet)
    populations = [
        table.title.partition(",")[0] for table in (of_deaths, of_exposures) if "1x1" in table.title
    ]
    if len(set(populations)) > 1:
        raise InputError(
            f"{of_deaths.place} is of {populations[0]}, and {of_exposures.place} is of {populations[1]}. "
            "Give the deaths and exposures of one population."
        )
    exposed = _grid(of_exposures, "exposures", chosen, ages, years, findings)[0]
    at, when = np.arange(ages[0], ages[1] + 1), np.arange(years[0], years[1] + 1)
    gaps = np.isnan(deaths) | ~(exposed > 0)
    for row, column in np.argwhere(gaps)[:1]:
        table, what = (of_deaths, "deaths") if np.isnan(deaths[row, column]) else (of_exposures, "exposure")
        others = f", nor in {gaps.sum() - 1:,} more cells" * bool(gaps.sum() > 1)
        raise InputError(
            f"{table.place} gives no {what} for age {at[row]} in {when[column]}{others}. "
            f"Fill the gap, or choose ages and years without one{_whole_spans(gaps, at, when)}."
        )
    findings.notes.append(
        f"{chosen + ', ' if chosen else ''}ages {at[0]} to {at[-1]}, {when[0]} to {when[-1]}"
    )
    names = dict.fromkeys(PurePath(table.place).name for table in (of_deaths, of_exposures))
    notes, warnings = (list(dict.fromkeys(each)) for each in (findings.notes, findings.warnings))
    return DeathsReading(
        " and ".join(names), chosen, at, when, deaths, exposed, notes=notes, warnings=warnings
    )


def _sex_named(text: str) -> str | None:
    return next((sex for sex, pattern in _SEXES.items() if re.fullmatch(pattern, words(text))), None)


def _open(path: str, sheet_name: str | None) -> _Table:
    name, found = redact(path), []
    for sheet in open_sheets(read_file(path), name, SheetOptions(sheet=sheet_name)):
        for number, row in enumerate(sheet.rows[:50]):
            headings = [words(cell or "") for cell in row]
            if {"year", "age"} <= set(headings):
                title = " ".join(cell_text(cell) for above in sheet.rows[:number] for cell in above if cell)
                rows = [n for n in range(number + 1, len(sheet.rows)) if set(sheet.rows[n]) != {None}]
                found.append(_Table(sheet, sheet_place(name, sheet), title, headings, rows))
                break
    if not found:
        raise InputError(f"{name} needs the columns year, age, deaths and central_exposure.")
    if len(found) > 1:
        sheets = listing(f'"{table.sheet.name}"' for table in found)
        raise InputError(f"{name} has several sheets by year and age. Say which, with --sheet: {sheets}.")
    return found[0]


def _open_sibling(path: str, sheet: str | None) -> _Table:
    """Exposures_1x1.txt, beside Deaths_1x1.txt."""
    sibling = re.sub(r"([Dd])eaths(?=[^/\\]*$)", lambda found: "Ee"[found[1] == "d"] + "xposures", path)
    remedy = f"{redact(path)} holds deaths alone. Give the file of exposures with --exposures."
    if sibling == path:
        raise InputError(remedy)
    try:
        return _open(sibling, sheet)
    except MissingInputError as error:
        raise MissingInputError(f"{error} {remedy}") from None


def _amounts_column(table: _Table, what: str, sex: str | None) -> int:
    """The column that holds `what`. Any rows of another sex are dropped."""
    if (column := table.column(*_HEADINGS[what])) is not None:
        if (sex_column := table.column("sex", "gender")) is not None:
            labels = [cell_text(cell) for cell in table.cells(sex_column)]
            if sex is None and len(set(labels)) > 1:
                raise InputError(f"{table.place} has the sexes {listing(labels)}. Say which, with --sex.")
            flags = [sex in (None, _sex_named(label)) for label in labels]
            table.keep(flags, f"has no rows of the sex {sex}. It has: {listing(labels)}.")
        elif sex:
            raise InputError(f"{table.place} has no column sex, so leave out --sex.")
        return column
    by_sex = {named: index for index, heading in enumerate(table.headings) if (named := _sex_named(heading))}
    if not by_sex:
        wanted = "deaths" if what == "deaths" else "central_exposure (or exposure), the years lived"
        raise InputError(
            f"{table.place} has no column {wanted}. It has: {listing(filter(None, table.headings))}."
        )
    title = words(table.title)
    is_other = any(re.search(pattern, title) for name, pattern in _TITLES.items() if name != what)
    if re.search(_OTHER_TITLES, title) or (is_other and not re.search(_TITLES[what], title)):
        raise InputError(
            f'{table.place} is titled "{table.title[:80]}", and {what} by calendar year are needed here. '
            "Give Deaths_1x1 as the file, and Exposures_1x1 with --exposures."
        )
    if sex not in by_sex:
        raise InputError(
            f"{table.place} has a column for each sex. Say which, with --sex: {listing(by_sex)}."
        )
    return by_sex[str(sex)]


def _grid(
    table: _Table, what: str, sex: str | None, ages: Span | None, years: Span | None, findings: Findings
) -> tuple[Floats, Span, Span]:
    """The amounts by (age, year), NaN where there is none, and the spans that they cover."""
    from schemas.checking import check_columns  # pandera is slow to import
    from schemas.deaths import AMOUNTS_SCHEMA, CELLS_SCHEMA

    column = _amounts_column(table, what, sex)
    columns = {name: table.column(name) or 0 for name in ("age", "year")}
    labels = [cell_text(cell) for cell in table.cells(columns["age"])]
    is_open = [re.fullmatch(r"\d+ ?\+", label) is not None for label in labels]
    table.keep([not each for each in is_open], "has no rows of single ages under its headings.")
    if any(is_open):
        findings.notes.append(f"{labels[is_open.index(True)]} was left out: it is not a single age")
    keys = {name: table.numbers(index) for name, index in columns.items()}
    for name, values in keys.items():
        for index in np.flatnonzero(np.isnan(values))[:1]:
            raise InputError(f"{table.row_place(index)} has no {name}. Fill it in, or remove the row.")
    check_columns(CELLS_SCHEMA, keys, table.row_place)
    spans, is_chosen = [], np.ones(len(table.rows), dtype=bool)
    for (name, values), asked in zip(keys.items(), (ages, years), strict=True):
        first, last = int(values.min()), int(values.max())
        if asked and not first <= asked[0] <= asked[1] <= last:
            raise InputError(
                f"{table.place} has the {name}s {first} to {last}, and not all of {asked[0]} to {asked[1]}. "
                f"Choose others, with --{name}s."
            )
        spans.append(span := asked or (first, last))
        is_chosen &= (span[0] <= values) & (values <= span[1])
    table.keep(is_chosen.tolist(), "has no rows for the ages and years chosen.")
    amounts = table.numbers(column)
    check_columns(AMOUNTS_SCHEMA, {"amount": amounts}, lambda i: f"{table.row_place(i)}, {what}")
    findings.warnings += check_fresh(table.sheet, table.place, [(row, column) for row in table.rows])
    grid = np.full([last - first + 1 for first, last in spans], np.nan)
    seen: dict[tuple[int, ...], int] = {}
    for index, (age, year) in enumerate(np.column_stack([*keys.values()])[is_chosen].astype(int).tolist()):
        if (earlier := seen.setdefault((age, year), index)) != index:
            raise InputError(
                f"{table.row_place(index)}: age {age} in {year} is also in row {table.rows[earlier] + 1}. "
                "Give one row for each age and year."
            )
        grid[age - spans[0][0], year - spans[1][0]] = amounts[index]
    return grid, spans[0], spans[1]


def _whole_spans(gaps: np.ndarray, ages: Integers, years: Integers) -> str:
    """The longest run of ages, and of years, that has no gap."""
    options = []
    for name, values, is_broken in (("ages", ages, gaps.any(axis=1)), ("years", years, gaps.any(axis=0))):
        edges = np.flatnonzero(np.r_[True, is_broken, True])
        longest = np.diff(edges).argmax()
        if len(run := values[edges[longest] : edges[longest + 1] - 1]) >= 3:
            options.append(f"--{name} {run[0]}-{run[-1]}")
    return f", such as {' or '.join(options)}" if options else ""
