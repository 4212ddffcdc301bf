"""A run, ready to value: its settings, with every table and interest model loaded."""

from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np

from pipelines.inputs.guarantees import MarketPaths, load_paths
from pipelines.inputs.interest import InterestBasis, check_horizon
from pipelines.inputs.loading import Loader, NamedRules, TableRule
from pipelines.inputs.products import load_products
from pipelines.inputs.run_file import RunFile, open_run_file
from pipelines.inputs.treaties import TreatyRule
from pipelines.readers.policies.facts import FormulaColumn, RunFacts
from pipelines.readers.policies.headings import policy_request
from schemas.columns import POLICY_COLUMNS
from schemas.errors import InputError, blamed_on
from schemas.settings.products import AnyProduct
from schemas.settings.run import RunSettings
from valuation.arrays import Flags, Floats
from valuation.distribution.methods import unfit_reason
from valuation.engine import Basis, Book
from valuation.engine.stress import Stress, shift_spot_rates
from valuation.engine.values import Discount
from valuation.interest import InterestModel
from valuation.products.built_in import Product
from valuation.products.scope import NAMES
from valuation.products.treaties import fraction_column


@dataclass(frozen=True)
class Run:
    file: RunFile
    products: dict[str, AnyProduct]
    """By code, in the order of the basis."""
    built_in: list[Product | None]
    """Likewise; None for a defined product."""
    basis: Basis
    """Gross of reinsurance."""
    full_basis: Basis
    """With the treaties' payments too, and so all that a policy needs."""
    treaties: list[TreatyRule]
    mortality_rules: list[TableRule]
    named_rules: dict[str, NamedRules]
    """By the book's column."""
    formula_columns: dict[str, FormulaColumn]
    interest: InterestBasis
    pricing: InterestBasis | None
    stresses: dict[str, Stress]
    warnings: list[str]
    paths: MarketPaths | None

    @property
    def settings(self) -> RunSettings:
        return self.file.settings

    @property
    def discount(self) -> Discount:
        return discount_of(self.interest.model, "interest")

    @property
    def rules(self) -> list[TableRule]:
        """Every rule, in the order of the basis's tables."""
        return self.mortality_rules + [rule for named in self.named_rules.values() for rule in named.rules]

    @property
    def net(self) -> "Run":
        """The run whose reserves and cash flows are net of reinsurance."""
        return replace(self, basis=self.full_basis)

    def is_ceded(self, book: Book) -> Flags:
        """Whether any treaty takes a part of each row."""
        return (
            sum((book[fraction_column(each)] for each in range(len(self.treaties))), np.zeros(len(book))) > 0
        )

    @property
    def where_columns(self) -> list[str]:
        """The policy columns that choose a table or a treaty."""
        return [column for rules in (self.rules, self.treaties) for rule in rules for column in rule.where]

    @property
    def other_columns(self) -> list[str]:
        """The user's own policy columns that choose a table, a treaty or a group."""
        named = [*self.where_columns, *self.settings.report.group_by]
        return [column for column in dict.fromkeys(named) if column not in POLICY_COLUMNS]

    @property
    def facts(self) -> RunFacts:
        defined = [
            self.full_basis.model(code) for code, built_in in enumerate(self.built_in) if built_in is None
        ]
        reads = frozenset(name for model in defined for name in model.columns) if defined else None
        written = filter(self.has_formulas, range(len(self.products)))
        used = {name for product in written for name in self.full_basis.model(product).scope.used}
        names = tuple(name for name in NAMES if name in used)
        return replace(
            RunFacts.of(self.settings),
            formula_columns=self.formula_columns,
            defined_reads=reads,
            formula_names=names,
        )

    def has_formulas(self, product: int) -> bool:
        """Whether the user wrote any of the product's, or of its treaties'."""
        return self.built_in[product] is None or bool(self.full_basis.products[product].written_as)

    def also_reading(self, other: "Run") -> "Run":
        """For a survey of policies that are to be valued on both runs' bases."""
        columns = other.formula_columns | self.formula_columns
        for name, theirs in other.formula_columns.items():
            ours = columns[name]
            columns[name] = ours._replace(
                is_number=ours.is_number or theirs.is_number, is_text=ours.is_text or theirs.is_text
            )
        treaties = self.treaties + [replace(rule, products=[], unfit=[]) for rule in other.treaties]
        rules = self.mortality_rules + other.rules
        return replace(self, mortality_rules=rules, treaties=treaties, formula_columns=columns)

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
    settings, loader = file.settings, Loader(file)
    mortality_rules = loader.rules(settings.mortality.tables, "mortality", "mortality")
    products = settings.all_products()
    built_in, basis, full_basis, treaties, formula_columns = load_products(products, loader)
    interest = loader.interest(settings.interest, "interest")
    pricing = loader.interest(settings.pricing, "pricing") if settings.pricing else None
    stresses = {}
    for name, stress in settings.stresses.items():
        place = f"stresses.{name}"
        curve = loader.interest(stress.interest, f"{place}.interest") if stress.interest else interest
        loader.warnings += [f"{place}: {doubt}" for doubt in stress.doubts()]
        if stress.interest_shock:
            with blamed_on(place):
                curve = curve.shocked(stress.interest_shock)
            loader.warnings += [f"{place}: {doubt}" for doubt in curve.warnings]
        discount = discount_of(curve.model, place, stress.interest_shift)
        others = stress.model_dump(exclude={"interest", "interest_shock", "interest_shift"})
        stresses[name] = Stress(discount, **others)
        with blamed_on(place):
            stresses[name].apply(basis)
    for method in (settings.distribution and settings.distribution.methods) or ():
        if reason := unfit_reason(method, interest.model):
            raise InputError(f"{file.path.name}: distribution.methods: {reason}")
    paths = load_paths(loader, full_basis, interest.model)

    warnings = [*dict.fromkeys(loader.warnings)]
    run = Run(
        file,
        products,
        built_in,
        basis,
        full_basis,
        treaties,
        mortality_rules,
        loader.named,
        formula_columns,
        interest,
        pricing,
        stresses,
        warnings,
        paths,
    )
    with blamed_on(file.path.name):
        _ = policy_request(
            settings.policies, run.other_columns, RunFacts(formula_columns=formula_columns)
        ).recipe
    return run
