"""A run's products as definitions, checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from pipelines.inputs.loading import Loader
from pipelines.inputs.surrender_doubts import surrender_doubts
from pipelines.inputs.treaties import TreatyRule, net_of, treaty_doubts, treaty_rules
from pipelines.readers.policies.facts import FormulaColumn
from schemas.columns import POLICY_COLUMNS
from schemas.errors import InputError, blamed_on, suggestion
from schemas.settings.definitions import DefinitionSettings
from schemas.settings.products import AnyProduct
from valuation.engine import Basis
from valuation.engine.issue import column_nodes
from valuation.engine.model import Model
from valuation.formulas.nodes import columns_read, in_order
from valuation.formulas.syntax import pointed
from valuation.products.built_in import Product
from valuation.products.checks import check_definition, texts_compared
from valuation.products.columns import AS_NUMBER, AS_TEXT, heading_of
from valuation.products.expansion import expand
from valuation.products.scope import NAMES, Calendar, Scope
from valuation.products.treaties import fraction_heading

_STANDARD = {name.replace("_", ""): name for name in POLICY_COLUMNS}


class Products(NamedTuple):
    """As in `Run`."""

    built_in: list[Product | None]
    basis: Basis
    full_basis: Basis
    treaties: list[TreatyRule]
    formula_columns: dict[str, FormulaColumn]


def load_products(products: dict[str, AnyProduct], loader: Loader) -> Products:
    settings, name = loader.file.settings, loader.file.path.name
    shared = loader.formula_tables(settings.tables, "tables")
    built_in: list[Product | None] = []
    definitions = []
    in_treaties = {word for key, each in settings.reinsurance.items() for word in each.build(key).words}
    for code, product in products.items():
        place = f"products.{code}"
        if isinstance(product, DefinitionSettings):
            tables = shared | loader.formula_tables(product.tables, f"{place}.tables")
            with _within(f"{name}: {place}"):
                built_in.append(None)
                definitions.append(product.build(tables))
            continue
        decrements = [
            loader.life_table(each, f"{place}.decrements.{key}", code)
            for key, each in product.decrements.items()
        ]
        built_in.append(built := product.build())
        with _within(f"{name}: {place}"):
            marks = product.model_dump(include={"open_to_revision", "group_pension_fund"})
            definitions.append(replace(expand(built, shared, decrements, in_treaties), **marks))
        loader.warnings += [f"{place}: {doubt}" for doubt in product.doubts()]
    day = settings.valuation_date
    basis = Basis(
        definitions, loader.tables, settings.mortality.fractional_ages, Calendar(12 * day.year + day.month)
    )

    by_code = dict(zip(products, definitions, strict=True))
    with blamed_on(name):
        treaties = list(treaty_rules(settings, by_code))
        full_basis = net_of(basis, treaties, list(products))
    loader.warnings += [
        doubt for rule in treaties for doubt in treaty_doubts(rule, by_code, settings.products)
    ]
    loader.warnings += surrender_doubts(settings, by_code, treaties)
    is_stressed = settings.capital is not None or any(
        each.changes_moves for each in settings.stresses.values()
    )
    read_by_treaties = {f"formulas.{word} is never used." for word in in_treaties}

    columns: dict[str, FormulaColumn] = {}
    called: set[str] = set()
    for index, (code, definition) in enumerate(zip(products, full_basis.products, strict=True)):
        if built_in[index] and not definition.written_as:
            continue
        gross = definitions[index]
        with _within(f"{name}: products.{code}"):
            scope = Scope(definition, basis.calendar)
            own = scope if definition is gross else Scope(gross, basis.calendar)
            doubts = check_definition(own, is_stressed=is_stressed)
            if definition is not gross:
                check_definition(scope)
            if gross.written_as or not built_in[index]:
                loader.warnings += [
                    f"products.{code}: {doubt}" for doubt in doubts if doubt not in read_by_treaties
                ]
            model = full_basis.model(index)
            for position in range(len(treaties)):
                scope.columns.pop(fraction_heading(position), None)
            _add_columns(columns, model, scope, f"products.{code}")
        if code in settings.products:
            _check_lives(model, built_in[index], bool(settings.mortality.tables), f"{name}: products.{code}")
        called |= {
            key
            for key, table in shared.items()
            if f"tables.{key}" in scope.used and definition.tables[key] is table
        }
    loader.warnings += [f"tables.{key} is never used." for key in shared if key not in called]
    return Products(built_in, basis, full_basis, treaties, columns)


def _check_lives(model: Model, built_in: Product | None, has_tables: bool, place: str) -> None:
    if built_in and built_in.lives == "single" and "table_2" in model.columns:
        raise InputError(
            f"{place} has one life, so its formulas and its treaties' cannot read a second's mortality. Set `lives`."
        )
    if not has_tables and {"table", "table_2"} & set(model.columns):
        raise InputError(f"{place} reads mortality, and mortality.tables is missing. Add it.")


@contextmanager
def _within(product: str) -> Iterator[None]:
    """The messages of a definition start with their key."""
    try:
        yield
    except ValueError as error:
        joint = ", under " if str(error).startswith("reinsurance.") else "."
        raise InputError(f"{product}{joint}{error}") from None


def own_columns(model: Model) -> list[str]:
    """Those of a book that the model reads, at any date, from the user's own or text columns."""
    restated = [node for key in ("at_issue", "priced_with") for node in column_nodes(model, key).values()]
    return [
        name
        for name in dict.fromkeys([*model.columns, *columns_read(restated)])
        if heading_of(name) not in (None, name)
    ]


def _add_columns(columns: dict[str, FormulaColumn], model: Model, scope: Scope, place: str) -> None:
    definition, read = model.definition, own_columns(model)
    compared = list(texts_compared(definition))
    # Two columns that are compared may hold numbers, which only the file's format can read.
    tests = (node for node in in_order(model.roots) if node.op in ("equal", "unequal"))
    paired = columns_read(test for test in tests if all(arg.op != "constant" for arg in test.args))
    for key in ("at_issue", "priced_with", "carried"):
        for heading in (
            each for each in getattr(definition, key) if each not in (*scope.columns, *POLICY_COLUMNS)
        ):
            raise ValueError(
                f'{key}: no formula reads a column "{heading}".{suggestion(heading, scope.columns)}'
            )
    for heading, site in scope.columns.items():
        if heading in POLICY_COLUMNS and AS_NUMBER + heading in read:
            raise ValueError(f"{site.place}: {heading} is text, and a number is needed here.")
        if heading not in POLICY_COLUMNS:
            # It would be read as a column of the user's own, which pricing and movement don't restate.
            if meant := _STANDARD.get(heading.casefold().replace("_", "")):
                problem = f'"{heading}" is not how a formula spells this column. Did you mean "{meant}"?'
                raise ValueError(pointed(site.place, problem, site.formula, site.position))
            names = (*definition.formulas, *NAMES, *POLICY_COLUMNS)
            known = columns.get(
                heading,
                FormulaColumn(
                    False,
                    False,
                    site._replace(
                        place=f"{place}." * (not site.place.startswith("reinsurance.")) + site.place
                    ),
                    names,
                ),
            )
            columns[heading] = known._replace(
                is_number=known.is_number or AS_NUMBER + heading in read or AS_TEXT + heading in paired,
                is_text=known.is_text or AS_TEXT + heading in read,
                compared_with=(
                    *known.compared_with,
                    *(text.value for name, text, _ in compared if name == heading),
                ),
            )
