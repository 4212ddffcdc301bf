"""A run's products as the text of definitions."""

from dataclasses import MISSING, fields
from typing import Any

from pipelines.command.starting.toml_text import toml_key, toml_section
from pipelines.inputs.run import Run
from schemas.columns import code_key
from schemas.errors import InputError, suggestion
from schemas.settings.base import Section
from schemas.settings.products import ProductSettings
from valuation.formulas.syntax import parse
from valuation.formulas.tables import KeyedTable
from valuation.products.checks import names_used
from valuation.products.definition import Definition, Table
from valuation.products.scope import Scope

_KEYS = {"leaves": "from", "states": "while"}
_FORMULA_KEYS = ("yearly", "chance", "amount", "fund_growth")
_BUILT_IN = 'The built-in type "{}" as a definition. Paste it in place of all of the product\'s sections.'
_PER_INSTALMENT = (
    "Premiums are read per instalment, so an immediate annuity's row then needs a premium_frequency of 0."
)
_EXPERIENCE = "Its entry in [profit.experience] must then be restated as `formulas`, or removed."


def product_summaries(run: Run) -> list[tuple[str, str, str]]:
    """Code, type and states. A type's name is a code too, and is listed if no section is given."""
    return [
        (code, settings.type, ", ".join(definition.states))
        for (code, settings), definition in zip(run.products.items(), run.basis.products, strict=True)
        if code in run.settings.products or not run.settings.products
    ]


def definition_text(run: Run, wanted: str) -> str:
    """All that belongs to the product. The run's `[mortality]` and `[tables]` serve others too, and stay there."""
    codes = {code_key("product", code): code for code in run.products}
    if (code := codes.get(code_key("product", wanted))) is None:
        hint = suggestion(wanted, run.products) or f" The codes are: {', '.join(run.products)}."
        raise InputError(f'"{wanted}" is not a product of {run.file.path.name}.{hint}')
    settings, definition = run.products[code], run.basis.products[list(run.products).index(code)]
    used = names_used(Scope(definition, run.basis.calendar))
    if isinstance(settings, ProductSettings):
        keys, notes = _written_out(run, code, settings, definition, used), [_BUILT_IN.format(settings.type)]
        experience = run.settings.profit.experience.products if run.settings.profit else {}
        notes += [_EXPERIENCE] * any(codes.get(code_key("product", given)) == code for given in experience)
        notes += [_PER_INSTALMENT] * (
            (settings.type, run.settings.policies.premium_per) == ("annuity", "instalment")
        )
    else:
        keys, notes = _given(settings), []
    own = keys.pop("tables", {})
    shared = [name for name in run.settings.tables if f"tables.{name}" in used and name not in own]
    notes += [f"It calls the run file's [{toml_key('tables', name)}]." for name in shared]
    parts = [([name], keys.pop(name, {})) for name in ("formulas", "payments")]
    parts = [([], keys), *parts, *((["tables", name], table) for name, table in own.items())]
    sections = [toml_section(["products", code, *names], part) for names, part in parts if part]
    return "".join(f"# {note}\n" for note in notes) + "\n".join(sections)


def _given(settings: Section) -> dict[str, Any]:
    return settings.model_dump(by_alias=True, exclude_unset=True, exclude_none=True, serialize_as_any=True)


def _written_out(
    run: Run, code: str, settings: ProductSettings, definition: Definition, used: set[str]
) -> dict[str, Any]:
    """Formulas and tables that nothing reads are left out."""
    keys = {"type": "custom"} | _changed(definition)
    keys.pop("written_as", None)
    if "premium_frequency" in settings.model_fields_set:
        keys = {"type": "custom", "premium_frequency": settings.premium_frequency} | keys
    if economic := [name for name in keys.pop("economic", ()) if name in used]:
        keys["economic"] = economic
    keys["moves"] = [_part(move) for move in keys.pop("moves")]
    decrements = {
        column: {"kind": "decrement"} | _life_table(each)
        for column, each in zip(
            (column for column, named in run.named_rules.items() if named.decrement_of == code),
            settings.decrements.values(),
            strict=True,
        )
    }

    def table(found: Table) -> dict[str, Any]:
        return _rows(found) if isinstance(found, KeyedTable) else decrements[found.column]

    return keys | {
        "formulas": {name: _plain(text) for name, text in definition.formulas.items() if name in used},
        "payments": {name: _part(payment) for name, payment in definition.payments.items()},
        "tables": {
            name: table(found)
            for name, found in definition.tables.items()
            if f"tables.{name}" in used and name not in run.settings.tables
        },
    }


def _changed(record: Any) -> dict[str, Any]:
    """A dataclass's fields that are not their defaults."""
    found = {}
    for field in fields(record):
        value = getattr(record, field.name)
        default = field.default if field.default_factory is MISSING else field.default_factory()
        if (tuple(value) if isinstance(value, list) else value) != default:
            found[field.name] = _plain(value) if field.name in _FORMULA_KEYS else value
    return found


def _part(record: Any) -> dict[str, Any]:
    """A move or a payment, with its amount last."""
    keys = {
        _KEYS.get(name, name): value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, value in _changed(record).items()
        if (name, value) != ("inflation", 0)
    }
    return dict(sorted(keys.items(), key=lambda pair: pair[0] in _FORMULA_KEYS))


def _plain(formula: Any) -> Any:
    """A number loses its quotes."""
    return term.value if isinstance(formula, str) and (term := parse(formula)).kind == "number" else formula


def _life_table(decrement: Section) -> dict[str, Any]:
    return {key: value for key, value in _given(decrement).items() if key in ("tables", "until_age")}


def _rows(table: KeyedTable) -> dict[str, Any]:
    columns = {**table.keys, **table.values}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return {"keys": list(table.keys), "match": table.match, "rows": rows}
