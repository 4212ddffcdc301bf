"""From numbers by age, whatever file they came from, to a checked table or scale."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from pipelines.readers.rates.findings import Findings
from pipelines.readers.rates.units import unit_divisor
from pipelines.readers.tables.statements import Statements
from schemas.errors import InputError
from schemas.settings.sources import TableOptions
from valuation.mortality import ImprovementScale, MortalityTable

Purpose = Literal["mortality", "decrement"]
ByAge = dict[float, float]
Grid = dict[tuple[float, int], float]
"""Numbers by age and by a policy year or calendar year."""

_CLOSING_UNITS = {100: "percent", 1000: "per_mille", 100_000: "per_100000"}


@dataclass
class TableReading(Findings):
    table: MortalityTable
    says: Statements


@dataclass
class ScaleReading(Findings):
    scale: ImprovementScale
    says: Statements


@dataclass(frozen=True)
class Source:
    """Where numbers came from, and what the file says that they are."""

    name: str
    place: str
    title: str
    says: Statements
    unit: str | None = None
    holds: str | None = None
    """"rates", "survivors", "central_rates" or "survival_rates"."""


def by_issue_age(select: Grid) -> Grid:
    """From q[x−j]+j in the row of attained age x. Lives selected before the first row are left out."""
    first = min(age for age, _ in select)
    return {(age - year + 1, year): rate for (age, year), rate in select.items() if age - year + 1 >= first}


def _require_every(values: Iterable[float], what: str, place: str) -> None:
    steps = [(low, high) for low, high in pairwise(sorted(values)) if high - low > 1]
    if steps:
        low, high = steps[0]
        cause = "The table is abridged" if len(steps) > 2 else "A missing rate is never taken as zero"
        raise InputError(
            f"{place} has no rate at {what} {low + 1:g}: it goes from {low:g} to {high:g}. "
            f"{cause}, so give a rate for every {what}."
        )


def _look_like_survivors(values: list[float]) -> bool:
    """Survivors start from 1 or more and fall. A rare rise is a misprint, which is reported as one."""
    rises = sum(later > earlier for earlier, later in pairwise(values))
    return len(values) > 2 and values[0] >= 1 and values[-1] < values[0] and rises < len(values) / 10


def _from_survivors(survivors: ByAge, place: str) -> ByAge:
    rates = {}
    for (age, alive), (_, later) in pairwise(survivors.items()):
        if not 0 <= later <= alive:
            raise InputError(
                f"{place}, age {age + 1:g}: the survivors go from {alive:g} to {later:g}, and they can only "
                'fall towards 0. Correct that or, if these are rates, set holds = "rates".'
            )
        if alive > 0:
            rates[age] = (alive - later) / alive
    if not rates:
        raise InputError(f"{place} needs survivors at two ages or more.")
    return rates


def _divisor(
    ultimate: ByAge, select: Grid, source: Source, options: TableOptions, findings: Findings
) -> float:
    cells = [*ultimate.items(), *((age, rate) for (age, _), rate in select.items())]
    too_large = next((f"{source.place}, age {age:g}: {rate:g}" for age, rate in cells if rate > 1), None)
    last_age, last = max(ultimate.items())
    stated = None if last == 1 and not too_large else source.unit
    is_closing = last_age >= 95 and last == max(ultimate.values()) and sum(rate > 1 for _, rate in cells) > 9
    if not (stated or options.unit) and last in _CLOSING_UNITS and is_closing:
        unit = _CLOSING_UNITS[int(last)]
        findings.warnings.append(
            f"{source.place} closes with {last:g} at age {last_age:g}, so it was read "
            f'in {unit.replace("_", " ")}. Confirm that with unit = "{unit}".'
        )
        return last
    return unit_divisor(source.place, options.unit, stated, too_large, findings)


def _as_rates(
    ultimate: ByAge, select: Grid, source: Source, options: TableOptions, findings: Findings
) -> tuple[ByAge, Grid]:
    holds = options.holds or source.holds
    if holds is None and not (select or options.unit) and _look_like_survivors(list(ultimate.values())):
        holds = "survivors"
    if holds == "survivors":
        findings.notes.append("survivors (lx), turned into rates")
        highest = {age: rate for (age, _), rate in sorted(select.items(), key=lambda cell: cell[1])}
        divisor = _divisor(highest, {}, source, options, findings) if select else 1
        return _from_survivors(ultimate, source.place), {key: rate / divisor for key, rate in select.items()}
    if select and holds not in (None, "rates"):
        raise InputError(f"{source.place}: a table with select columns must give rates (qx) in them.")
    divisor = _divisor(ultimate, select, source, options, findings)
    rates = {age: value / divisor for age, value in ultimate.items()}
    if holds == "central_rates":
        findings.notes.append("central rates (mx), turned into rates by q = m / (1 + m/2)")
        rates = {age: min(rate / (1 + abs(rate) / 2), 1) for age, rate in rates.items()}
    elif holds == "survival_rates":
        findings.notes.append("chances of survival (px), turned into rates")
        rates = {age: 1 - rate for age, rate in rates.items()}
    return rates, {key: value / divisor for key, value in select.items()}


def _without_padding(ultimate: ByAge, place: str, purpose: Purpose, findings: Findings) -> ByAge:
    """Zeros after a table's last rate fill out a file. Taken as rates, they would make lives immortal."""
    last = max((age for age, rate in ultimate.items() if rate != 0), default=max(ultimate))
    if last == max(ultimate):
        return ultimate
    if ultimate[last] == 1:
        findings.notes.append(f"the zeros after the rate of 1 at age {last:g} were left out")
    elif purpose == "mortality" and last >= 80:
        findings.warnings.append(f"{place} has only zeros after age {last:g}. They were taken as its end.")
    else:
        return ultimate
    return {age: rate for age, rate in ultimate.items() if age <= last}


def _suspicions(ultimate: ByAge, select: Grid) -> Iterable[str]:
    """Legal rates that no human population has."""
    working = [rate for age, rate in ultimate.items() if 25 <= age <= 50]
    old = {age: rate for age, rate in ultimate.items() if age >= 60}
    if len(working) > 5 and float(np.median(working)) > 0.08:
        yield f"has rates near {np.median(working):.2g} at ages 25 to 50. If they are percentages, set unit."
    elif old and 0 < max(old.values()) < 0.0012:
        yield f"has no rate above {max(old.values()):.2g} from age 60. Check its unit."
    if zeros := [age for age, rate in old.items() if rate == 0]:
        yield f"has a rate of 0 at age {zeros[0]:g}. Check that it does not stand for a missing rate."
    if zeros := [age for (age, year), rate in select.items() if rate == 0 < ultimate.get(age + year - 1, 0)]:
        yield f"has a select rate of 0 at issue age {min(zeros):g}. Check that it is not a missing rate."
    late = ((age, year) for age, year in select if year > 1 and (age, year - 1) not in select)
    if gaps := [(age, year) for age, year in late if age + year - 2 in ultimate]:
        age, year = min(gaps)
        yield f"has no select rate for issue age {age:g} before policy year {year}. Ultimate rates are used."
    certain = min((age for age, rate in ultimate.items() if rate == 1), default=None)
    if certain is not None and any(rate < 1 for age, rate in ultimate.items() if age > certain):
        yield f"has a rate of 1 at age {certain:g} and lower rates after it. No life gets past that age."


def _select_array(select: Grid, place: str) -> tuple[np.ndarray, int]:
    issue_ages = {age for age, _ in select}
    _require_every(issue_ages, "issue age", place)
    first = int(min(issue_ages))
    rates = np.full((len(issue_ages), max(year for _, year in select)), np.nan)
    for (age, year), rate in select.items():
        rates[int(age) - first, year - 1] = rate
    known = ~np.isnan(rates)
    inside = (
        np.logical_or.accumulate(known, axis=1) & np.logical_or.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    )
    for row, year in np.argwhere(inside & ~known)[:1]:
        raise InputError(
            f"{place} has no select rate for issue age {first + row} in policy year {year + 1}, "
            "though it has earlier and later ones. Fill it in."
        )
    return rates, first


def build_table(
    ultimate: ByAge, select: Grid, source: Source, options: TableOptions, purpose: Purpose, findings: Findings
) -> TableReading:
    """`ultimate` is by attained age, and `select` by issue age and policy year from 1, in the file's unit."""
    from schemas.tables import check_table  # pandera is slow to import

    if not ultimate:
        raise InputError(f"{source.place} has no rates.")
    _require_every(ultimate, "age", source.place)
    ultimate, select = _as_rates(dict(sorted(ultimate.items())), select, source, options, findings)
    check_table({(age, 0): rate for age, rate in ultimate.items()} | select, source.place)
    ultimate = _without_padding(ultimate, source.place, purpose, findings)
    select_rates, first_select_age = _select_array(select, source.place) if select else (None, None)
    table = MortalityTable(
        list(ultimate.values()),
        int(min(ultimate)),
        select=select_rates,
        first_select_age=first_select_age,
        name=source.title,
        source=source.name,
    )
    findings.notes.append(f"rates for ages {table.first_age} to {table.last_age}")
    if select:
        findings.notes.append(
            f"a select period of {table.select_period} year{'s' * (table.select_period > 1)} for issue ages "
            f"{first_select_age} to {table.first_select_age + len(table.select) - 1}; "
            "ultimate rates apply wherever there is no select rate"
        )
    if purpose == "mortality":
        findings.warnings += [f"{source.place} {suspicion}" for suspicion in _suspicions(ultimate, select)]
    return TableReading(table, source.says, notes=findings.notes, warnings=findings.warnings)


def build_scale(
    rates: Mapping[tuple[float, int], float], source: Source, options: TableOptions, findings: Findings
) -> ScaleReading:
    """`rates` is by age and calendar year, with the year 0 in a scale by age alone."""
    from schemas.tables import check_scale  # pandera is slow to import

    ages, years = sorted({age for age, _ in rates}), sorted({year for _, year in rates})
    _require_every(ages, "age", source.place)
    _require_every(years, "year", source.place)
    if len(rates) < len(ages) * len(years):
        age, year = next((age, year) for age in ages for year in years if (age, year) not in rates)
        raise InputError(f"{source.place} has no rate at age {age:g} in {year}. Fill it in, with 0 for none.")
    large = (f"{source.place}, age {age:g}: {rate:g}" for (age, _), rate in rates.items() if abs(rate) > 0.15)
    divisor = unit_divisor(source.place, options.unit, source.unit, next(large, None), findings)
    check_scale({key: rate / divisor for key, rate in rates.items()}, source.place)
    grid = np.array([[rates[age, year] for year in years] for age in ages]) / divisor
    span = f" and years {years[0]} to {years[-1]}" if years[0] else ""
    findings.notes.append(f"improvement rates for ages {ages[0]:g} to {ages[-1]:g}{span}")
    if grid.max() <= 0 and grid.min() < 0:
        findings.warnings.append(
            f"{source.place} has no positive rate, so mortality only rises. A fall is a positive rate here."
        )
    scale = ImprovementScale(
        grid if years[0] else grid[:, 0], int(ages[0]), years[0] or None, name=source.title
    )
    return ScaleReading(scale, source.says, notes=findings.notes, warnings=findings.warnings)
