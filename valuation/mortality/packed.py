"""Life tables as one flat array, for the kernels."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.compiled import inlined
from valuation.limits import LAST_ISSUE_YEAR, MAX_YEARS, YEARS
from valuation.mortality.basis import CERTAIN, MortalityBasis

_AGES, _ATTAINED_AGES = MAX_YEARS + 1, MAX_YEARS + YEARS
_TABLES, _FIRST_YEAR, _CALENDAR_YEARS, _HEADER = range(4)


class PackedTables:
    def __init__(self, tables: Sequence[MortalityBasis]) -> None:
        self.tables = tables
        self.rates: Floats = np.empty((len(tables), _AGES, YEARS))
        """(table, issue age, policy year): scaled, not yet improved or capped."""
        self.years: Integers = np.zeros((len(tables), _AGES), dtype=np.int64)
        """(table, issue age): policy years up to certain death."""
        for index, table in enumerate(tables):
            self.rates[index] = CERTAIN if table.closed else np.nan
            for age, row in enumerate(self.rates[index]):
                scaled = table.scaled_rates(age)
                if len(scaled) <= MAX_YEARS:
                    row[: len(scaled)] = scaled
                    self.years[index, age] = len(scaled) if table.closed else MAX_YEARS
                if not table.closed and len(scaled) and scaled[-1] == CERTAIN:
                    row[len(scaled) :] = CERTAIN
                if table.until_age is not None:
                    row[max(table.until_age - age, 0) :] = 0

    @cached_property
    def flat(self) -> Floats:
        """A header, where each table's improvement factors start (or 0), `years`, `rates`, and those factors."""
        improved = [table for table in self.tables if table.base_years]
        base_years = [year for table in improved for year in table.base_years]
        calendar = np.arange(min(base_years, default=0), max([*base_years, LAST_ISSUE_YEAR]) + YEARS)
        factors = [
            table.improvement_factors(np.arange(_ATTAINED_AGES)[:, None], calendar) for table in improved
        ]
        is_improved = np.array([bool(table.base_years) for table in self.tables], dtype=bool)
        first = _HEADER + len(self.tables) + self.years.size + self.rates.size
        starts = is_improved * (first + (np.cumsum(is_improved) - 1) * _ATTAINED_AGES * len(calendar))
        header = [len(self.tables), calendar[0], len(calendar)]
        return np.concatenate([header, starts, self.years, self.rates, *factors], axis=None)

    @cached_property
    def _next_gap(self) -> Integers:
        gaps = np.where(np.isnan(self.rates), np.arange(YEARS), YEARS)
        return np.minimum.accumulate(gaps[..., ::-1], axis=-1)[..., ::-1].copy()

    def covers(self, table: Integers, issue_age: Integers, first_year: Integers, end_year: Integers) -> Flags:
        """Whether a life can be in force in policy year `first_year`, with a rate up to `end_year`."""
        life = table * _AGES + issue_age
        alive = np.minimum(first_year, end_year - 1) < self.years.ravel()[life]
        return alive & (self._next_gap.ravel()[life * YEARS + first_year] >= end_year)


@inlined
def _is_index(value: float, stop: float) -> bool:
    return 0 <= value < stop and value == int(value)


@inlined
def life_months(flat: Floats, table: float, issue_age: float) -> float:
    """Policy months up to the end of the year in which death is certain."""
    if not (_is_index(table, flat[_TABLES]) and _is_index(issue_age, _AGES)):
        return np.nan
    return 12 * flat[_HEADER + int(flat[_TABLES] + table * _AGES + issue_age)]


@inlined
def tabled_rate(
    flat: Floats, table: float, issue_age: float, year: float, calendar: float
) -> tuple[float, float]:
    """The table's rate in a policy year, from 0, that starts in `calendar`; and the factor that improves it."""
    tables = flat[_TABLES]
    if not (_is_index(table, tables) and _is_index(issue_age, _AGES) and _is_index(year, YEARS)):
        return np.nan, 1.0
    rate = flat[_HEADER + int(tables * (1 + _AGES) + (table * _AGES + issue_age) * YEARS + year)]
    start = flat[_HEADER + int(table)]
    if start == 0 or rate == CERTAIN:
        return rate, 1.0
    since = (
        min(calendar - flat[_FIRST_YEAR], flat[_CALENDAR_YEARS] - 1) if calendar > flat[_FIRST_YEAR] else 0.0
    )
    return rate, flat[int(start + (issue_age + year) * flat[_CALENDAR_YEARS] + since)]
