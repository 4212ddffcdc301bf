"""A run, ready to value: its settings, with every table and interest model loaded."""

from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Literal

from pipelines.inputs.interest import InterestBasis, build_interest, check_horizon
from pipelines.inputs.run_file import RunFile, open_run_file
from pipelines.inputs.statements import contradictions
from pipelines.readers.tables import read_scale, read_table
from pipelines.readers.tables.statements import Statements
from pipelines.runtime.storage import redact
from schemas.columns import POLICY_COLUMNS
from schemas.errors import InputError, blamed_on
from schemas.settings.interest import AnyInterest
from schemas.settings.mortality import LawSettings, TableSettings
from schemas.settings.products import ProductSettings
from schemas.settings.run import RunSettings
from valuation.arrays import Floats
from valuation.distribution.methods import unfit_reason
from valuation.engine import Basis
from valuation.engine.stress import Stress, shift_spot_rates
from valuation.engine.values import Discount
from valuation.interest import InterestModel
from valuation.mortality import MortalityBasis


@dataclass(frozen=True)
class TableRule:
    """An entry of a list of tables. The first rule whose `where` matches a policy applies."""

    place: str
    where: dict[str, list[Any]]
    table: int
    """Its position in the basis."""
    says: Statements


@dataclass(frozen=True)
class Run:
    file: RunFile
    products: dict[str, ProductSettings]
    """By code, in the order of the basis."""
    basis: Basis
    mortality_rules: list[TableRule]
    decrement_rules: list[dict[str, list[TableRule]]]
    """For each product, and each of its further decrements."""
    interest: InterestBasis
    pricing: InterestBasis | None
    stresses: dict[str, Stress]
    warnings: list[str]

    @property
    def settings(self) -> RunSettings:
        return self.file.settings

    @property
    def discount(self) -> Discount:
        return discount_of(self.interest.model, "interest")

    @property
    def rules(self) -> list[TableRule]:
        """Every rule, in the order of the basis's tables."""
        further = [rule for product in self.decrement_rules for rules in product.values() for rule in rules]
        return self.mortality_rules + further

    @property
    def other_columns(self) -> list[str]:
        """The user's own policy columns that the run names."""
        named = [*(column for rule in self.rules for column in rule.where), *self.settings.report.group_by]
        return [column for column in dict.fromkeys(named) if column not in POLICY_COLUMNS]

    def check_horizon(self, months: int) -> list[str]:
        """Refuse an interest model that overflows by the book's last payment, and return any warnings."""
        models = {"interest": self.interest, "pricing": self.pricing}
        return [
            w
            for place, found in models.items()
            if found
            for w in check_horizon(found.model, months / 12, place)
        ]


def discount_of(model: InterestModel, place: str, shift: float = 0.0) -> Discount:
    """The model's expected discount factors, with `shift` added to their spot rates."""
    return partial(_expected_discount, model, place, shift)


def _expected_discount(model: InterestModel, place: str, shift: float, times: Floats) -> Floats:
    with blamed_on(place):
        factors = model.expected_discount(times)
        return shift_spot_rates(factors, times, shift) if shift else factors


def load_run(run_file: str | Path, valuation_date: date | str | None = None) -> Run:
    return build_run(open_run_file(run_file, valuation_date))


def build_run(file: RunFile) -> Run:
    settings, loader = file.settings, _Loader(file)
    products = settings.all_products()
    mortality_rules = loader.rules(settings.mortality.tables, "mortality", "mortality")
    decrement_rules = [
        {
            name: loader.rules(each.tables, f"products.{code}.decrements.{name}", "decrement", each.until_age)
            for name, each in product.decrements.items()
        }
        for code, product in products.items()
    ]
    basis = Basis(
        [each.build() for each in products.values()], loader.tables, settings.mortality.fractional_ages
    )
    interest = loader.interest(settings.interest, "interest")
    pricing = loader.interest(settings.pricing, "pricing") if settings.pricing else None
    stresses = {}
    for name, stress in settings.stresses.items():
        place = f"stresses.{name}"
        curve = loader.interest(stress.interest, f"{place}.interest") if stress.interest else interest
        loader.warnings += [f"{place}: {doubt}" for doubt in stress.doubts()]
        discount = discount_of(curve.model, place, stress.interest_shift)
        stresses[name] = Stress(discount, **stress.model_dump(exclude={"interest", "interest_shift"}))
        with blamed_on(place):
            stresses[name].apply(basis)
    for method in (settings.distribution and settings.distribution.methods) or ():
        if reason := unfit_reason(method, interest.model):
            raise InputError(f"{file.path.name}: distribution.methods: {reason}")

    warnings = loader.warnings + [
        f"products.{code}: {doubt}" for code, p in products.items() for doubt in p.doubts()
    ]
    return Run(
        file,
        products,
        basis,
        mortality_rules,
        decrement_rules,
        interest,
        pricing,
        stresses,
        [*dict.fromkeys(warnings)],
    )


def _takes_all_of(earlier: dict[str, list[Any]], later: dict[str, list[Any]]) -> bool:
    return all(column in later and set(later[column]) <= set(values) for column, values in earlier.items())


class _Loader:
    def __init__(self, file: RunFile) -> None:
        self.file = file
        self.tables: list[MortalityBasis] = []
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
        self, entry: TableSettings, purpose: Literal["mortality", "decrement"], until_age: int | None
    ) -> tuple[MortalityBasis, Statements, Statements]:
        """The entry's rates, and what its table and its scale say about themselves."""
        says = scale_says = Statements()
        if isinstance(entry.table, LawSettings):
            table = entry.table.build().table()
        else:
            reading = read_table(self.file.read(entry.table), redact(entry.table), entry, purpose=purpose)
            table, says = reading.table, reading.says
            self.file.note(entry.table, reading.notes)
            self.warnings += reading.warnings
            if purpose == "mortality" and table.ends_below_one:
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
        return (
            MortalityBasis(
                table, entry.select, entry.multiplier, entry.age_shift, scale, base_year, closed, until_age
            ),
            says,
            scale_says,
        )
