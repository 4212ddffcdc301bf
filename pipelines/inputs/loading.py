"""Loading the tables and interest models that a run file names."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

from pipelines.inputs.interest import InterestBasis, build_interest
from pipelines.inputs.run_file import RunFile
from pipelines.inputs.statements import contradictions
from pipelines.readers.keyed_tables import read_keyed_table
from pipelines.readers.tables import read_scale, read_table
from pipelines.readers.tables.statements import Statements
from pipelines.runtime.storage import redact
from schemas.errors import blamed_on
from schemas.settings.interest import AnyInterest
from schemas.settings.mortality import LaterRates, LawSettings, TableList, TableSettings
from schemas.settings.sources import TableOptions
from schemas.settings.tables import AnyTable, LifeTableSettings
from valuation.formulas.tables import LifeTable
from valuation.mortality import MortalityBasis
from valuation.products.definition import Table


@dataclass(frozen=True)
class TableRule:
    """An entry of a list of tables. The first rule whose `where` matches a policy applies."""

    place: str
    where: dict[str, list[Any]]
    table: int
    """Its position in the basis."""
    says: Statements


@dataclass(frozen=True)
class NamedRules:
    """For a life table other than the run's mortality."""

    rules: list[TableRule]
    life: int
    decrement_of: str | None
    """The code of the built-in product, if the table is one of its further decrements."""


def _takes_all_of(earlier: dict[str, list[Any]], later: dict[str, list[Any]]) -> bool:
    return all(column in later and set(later[column]) <= set(values) for column, values in earlier.items())


_read_once = lru_cache(maxsize=8)(read_table)
"""A notebook values frame after frame on the same tables."""


def _options(entry: TableOptions) -> TableOptions:
    """Without the entry's other keys, which cannot be hashed."""
    return TableOptions.model_construct(**{key: getattr(entry, key) for key in TableOptions.model_fields})


class Loader:
    def __init__(self, file: RunFile) -> None:
        self.file = file
        self.tables: list[MortalityBasis] = []
        self.named: dict[str, NamedRules] = {}
        """By the book's column."""
        self.warnings: list[str] = []

    def interest(self, settings: AnyInterest, place: str) -> InterestBasis:
        found = build_interest(
            settings, self.file.read, place, valuation_date=self.file.settings.valuation_date
        )
        if path := getattr(settings, "path", None):
            self.file.note(path, found.notes)
        self.warnings += found.warnings
        return found

    def rules(
        self,
        entries: list[TableSettings],
        section: str,
        purpose: Literal["mortality", "decrement"],
        until_age: int | None = None,
    ) -> list[TableRule]:
        rules: list[TableRule] = []
        for number, entry in enumerate(entries, 1):
            place = f"{section}.tables[{number}]"
            for earlier in (rule for rule in rules if _takes_all_of(rule.where, entry.where)):
                self.warnings.append(
                    f"{place} is never used, because {earlier.place} takes all of its lives."
                )
            with blamed_on(place):
                table, says, scale_says = self._table(entry, purpose, until_age)
            self.warnings += [
                f"{place}: {w}" for w in contradictions(entry, entries[: number - 1], says, scale_says)
            ]
            rules.append(TableRule(place, entry.where, len(self.tables), says))
            self.tables.append(table)
        return rules

    def _table(
        self,
        entry: TableSettings | LaterRates,
        purpose: Literal["mortality", "decrement"],
        until_age: int | None,
    ) -> tuple[MortalityBasis, Statements, Statements]:
        """The entry's rates, and what its table and its scale say about themselves."""
        says = scale_says = Statements()
        if isinstance(entry.table, LawSettings):
            table = entry.table.build().table()
        else:
            reading = _read_once(
                self.file.read(entry.table), redact(entry.table), _options(entry), purpose=purpose
            )
            table, says = reading.table, reading.says
            self.file.note(entry.table, reading.notes)
            self.warnings += reading.warnings
            if purpose == "mortality" and table.ends_below_one and not entry.then:
                self.warnings.append(
                    f"{redact(entry.table)} ends at age {table.last_age} with a rate below 1, "
                    f"so a rate of 1 is taken at age {table.limiting_age}."
                )
        scale, base_year = None, None
        if improvement := entry.improvement:
            found = read_scale(self.file.read(improvement.scale), redact(improvement.scale), improvement)
            scale, base_year, scale_says = found.scale, improvement.base_year, found.says
            self.file.note(improvement.scale, found.notes)
            self.warnings += found.warnings
        closed = purpose == "mortality"
        rates = MortalityBasis(
            table, entry.select, entry.multiplier, entry.age_shift, scale, base_year, closed, until_age
        )
        if entry.then:
            with blamed_on("then"):
                rates = replace(
                    rates, then=(entry.then.from_age, self._table(entry.then, purpose, until_age)[0])
                )
        return rates, says, scale_says

    def life_table(self, settings: TableList, place: str, decrement_of: str | None = None) -> LifeTable:
        kind, life = (
            (settings.kind, settings.life) if isinstance(settings, LifeTableSettings) else ("decrement", 1)
        )
        table = LifeTable(f"table:{place}")
        self.named[table.column] = NamedRules(
            self.rules(settings.tables, place, kind, settings.until_age), life, decrement_of
        )
        return table

    def formula_tables(self, sections: dict[str, AnyTable], within: str) -> dict[str, Table]:
        tables: dict[str, Table] = {}
        for name, settings in sections.items():
            if isinstance(settings, LifeTableSettings):
                tables[name] = self.life_table(settings, f"{within}.{name}")
                continue
            with blamed_on(f"{within}.{name}"):
                if settings.path is None:
                    tables[name] = settings.from_rows()
                    continue
                reading = read_keyed_table(self.file.read(settings.path), redact(settings.path), settings)
            self.file.note(settings.path, reading.notes)
            self.warnings += reading.warnings
            tables[name] = reading.table
        return tables
