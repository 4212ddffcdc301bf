"""Select tables in a sheet: which columns belong together, and what age a row stands for."""

import re
from collections import defaultdict
from dataclasses import dataclass

from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.series import Series, words
from pipelines.readers.tables.building import ByAge, Grid, by_issue_age
from pipelines.readers.tables.headings import Duration, duration, rank
from schemas.errors import InputError

_OVER_DURATIONS = re.compile("dur|select|ult|policy year")


@dataclass
class SelectColumns:
    select: list[Series]
    """In order of policy year."""
    ultimate: Series
    durations: list[Duration]
    """Of the select columns, then the ultimate one."""

    @property
    def is_plain(self) -> bool:
        return self.durations[0].select_by == "plain"


def _duration_of(series: Series) -> tuple[Duration | None, tuple[str, ...]]:
    """The series' duration, from a label (in a file with a row per rate) or a heading; its other names."""
    for label in series.labels:
        if (found := duration(label)) and not found.is_bare:
            return found, tuple(name for name in series.names if name != label)
    for level in reversed(range(len(series.headings))):
        if found := duration(series.headings[level]):
            upper = series.labels + series.headings[:level]
            return found, tuple(name for name in upper if not _OVER_DURATIONS.match(words(name)))
    return None, ()


def _add_other_ultimates(families: dict[tuple, list[tuple[Duration, Series]]], found: list[Series]) -> None:
    """Without a column qx, the plain file's ultimate rates are under lx or rate."""
    for members in families.values():
        if all(place.select_by == "plain" for place, _ in members):
            first = members[0][1]
            beside = [s for s in found if s.sheet is first.sheet and s.rows == first.rows and rank(s) > 2]
            members += [(Duration(None, is_ultimate=True), series) for series in beside]


def select_tables(found: list[Series], *, expected: bool) -> list[SelectColumns]:
    """Each set of columns that makes a select table. `expected` is whether the user says there is one."""
    families: dict[tuple, list[tuple[Duration, Series]]] = defaultdict(list)
    for series in found:
        place, others = _duration_of(series)
        if place:
            families[series.sheet.name, series.part, others].append((place, series))
    if not any(place.is_ultimate for members in families.values() for place, _ in members):
        _add_other_ultimates(families, found)
    tables = []
    for members in families.values():
        members.sort(key=lambda member: (member[0].is_ultimate, member[0].number or 0))
        durations, columns = [member[0] for member in members], [member[1] for member in members]
        numbers = [place.number for place in durations if not place.is_ultimate]
        bare = all(place.is_bare for place in durations)
        # Columns headed 1 and 2 may as well be the sexes.
        if not numbers or (bare and not expected and (len(members) < 3 or numbers[0] not in (0, 1))):
            continue
        table = SelectColumns(columns[:-1], columns[-1], durations)
        _check_durations(table)
        if table.select:
            tables.append(table)
    return tables


def _check_durations(table: SelectColumns) -> None:
    """A fault is raised only if the table is chosen."""
    *select, last = table.durations
    numbers = [place.number for place in table.durations if place.number is not None]
    headings = ", ".join(series.heading for series in (*table.select, table.ultimate))
    if table.is_plain and not last.is_ultimate:
        problem = "has select rates but no column qx of ultimate rates. Add it"
    elif any(place.is_ultimate for place in select):
        problem = f"has more than one ultimate column among {headings}. Keep one"
    elif numbers[0] not in (0, 1) or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        problem = f"has the select columns {headings}. Give each policy year once, from the first"
    else:
        return
    table.ultimate.fault = f"{table.ultimate.file_place} {problem}."


def _stated_layout(table: SelectColumns) -> str | None:
    key, title = words(table.ultimate.key_heading), re.sub(r"\s", "", table.ultimate.title)
    notation = {place.select_by for place in table.durations}
    if re.search(r"\batt", key) or "attained_age" in notation:
        return "attained_age"
    if re.search(r"iss|entry|select", key) or notation & {"plain", "issue_age"}:
        return "issue_age"
    if re.search(r"\[x[-−–]\w\]\+\w", title):
        return "attained_age"
    return "issue_age" if re.search(r"\[x\]\+\w", title) else None


def _inferred_layout(select: Grid, last: ByAge, offset: int) -> str | None:
    """The layout that fits selection, where the other one plainly does not."""
    by_issue = {age + offset: rate for age, rate in last.items()}
    above_own_row = [rate > last[age] for (age, _), rate in select.items() if age in last]
    # Old-age select rates do rise above the ultimate in some tables, but not a new entrant's.
    entrants = [rate > by_issue[age] for (age, year), rate in select.items() if year == 1 and age in by_issue]
    later = [
        rate > by_issue[age + year - 1] for (age, year), rate in select.items() if age + year - 1 in by_issue
    ]
    if min(len(above_own_row), len(entrants)) < 20:
        return None
    if not any(above_own_row) and sum(entrants) > len(entrants) / 10:
        return "attained_age"
    return "issue_age" if not any(later) and sum(above_own_row) > len(above_own_row) / 10 else None


def arrange(
    table: SelectColumns, select: Grid, last: ByAge, offset: int | None, given: str | None, findings: Findings
) -> tuple[Grid, ByAge]:
    """Select rates by issue age and ultimate rates by attained age, from both by the row's age.

    `offset` is the years from a row's age to the age of its ultimate rate, where the file gives them.
    """
    place, period = table.ultimate.file_place, len(table.select)
    layout = given or ("issue_age" if offset else _stated_layout(table))
    if offset is None:
        # In the plain file qx belongs to the row's age. Otherwise a row by issue age follows one life.
        is_qx = table.durations[-1].number is None and words(table.ultimate.heading) in ("qx", "q")
        offset = 0 if table.is_plain or is_qx else period
    if layout is None:
        layout = _inferred_layout(select, last, offset)
        if layout is None:
            raise InputError(
                f"{place} does not say whether a row's select rates share an issue age (q[x], q[x]+1) or "
                'an attained age (q[x], q[x-1]+1). Set select_by = "issue_age" or "attained_age".'
            )
        findings.warnings.append(
            f"{place} does not say how its select rows run. They were read by {layout.replace('_', ' ')}, "
            f'as the other way puts select rates above the ultimate. Confirm it with select_by = "{layout}".'
        )
    findings.notes.append(
        f"select rates from {table.select[0].description}"
        + (f" to {table.select[-1].description}" if period > 1 else "")
    )
    if not table.durations[-1].is_ultimate:
        findings.notes.append("the last duration's rates serve as the ultimate rates")
        if not given:
            findings.warnings.append(
                f"{place} has no column of ultimate rates, so those of {table.ultimate.description} go on for "
                f'life. Add a column headed "ultimate", or confirm it with select_by = "{layout}".'
            )
    if layout == "attained_age":
        findings.notes.append("select rows are by attained age, and were rearranged by issue age")
        return by_issue_age(select), last
    later = f" plus {offset}" if offset else ""
    findings.notes.append(f"select rows are by issue age, and the ultimate rate is for the row's age{later}")
    return select, {age + offset: rate for age, rate in last.items()}
