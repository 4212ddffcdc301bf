"""The assumptions of a run, as a section of any report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from pipelines.reports.document import Section, Table, table_of
from pipelines.reports.sections import listed, titled
from schemas.settings.products import ExpenseSettings, ProductSettings

Settings = Mapping[str, Any]

_MOST_SETTINGS = 5_000


def basis_section(run: Settings, limits: Sequence[str] = (), *, prefix: str = "") -> Section:
    """From what `describe_run` puts in a manifest. The `limits` of the method follow as paragraphs."""
    settings, mortality = run["settings"], run["settings"]["mortality"]
    others = "All others" if len(run["tables"]) > 1 else "All"
    tables = [
        (use["where"] or others, use["table"], adjustments(entry), use["rows"])
        for use, entry in zip(run["tables"], mortality["tables"], strict=True)
    ]
    products = [
        (
            code,
            each["type"].replace("_", " "),
            product_terms(each),
            changes(each.get("expenses", {}), ExpenseSettings),
        )
        for code, each in settings["products"].items()
    ]
    parts: list[str | Table] = [
        f"Interest follows {interest_model(settings['interest'])}.",
        *([f"Pricing uses {interest_model(settings['pricing'])}."] if "pricing" in settings else []),
        f"The projection is monthly. {fractional_ages(mortality['fractional_ages'])}",
        *listed(
            titled(prefix, "mortality"),
            {"Lives": "text", "Table": "text", "Adjustments": "text", "Rows": "count"},
            tables,
            "manifest.json",
            note="The first entry that matches a life applies. Rows are counted by their first life.",
        ),
        *listed(
            titled(prefix, "products"),
            {"Product": "text", "Type": "text", "Terms": "text", "Expenses": "text"},
            products,
            "manifest.json",
            note="Settings that differ from their defaults. A list is by policy year, and its last entry goes on.",
        ),
        _every_setting(settings, titled(prefix, "settings")),
        *limits,
    ]
    return Section(titled(prefix, "basis and its limits" if limits else "basis"), parts)


def interest_model(interest: Settings) -> str:
    keys = {key: value for key, value in interest.items() if key != "model"}
    return f"the {interest['model']} model, with {pairs(keys)}"


def fractional_ages(convention: str) -> str:
    spread = "evenly" if convention == "udd" else "at a constant force"
    return f"Deaths fall {spread} within each policy year."


def adjustments(entry: Settings) -> str:
    """Of an entry in a list of tables."""
    improvement = entry.get("improvement")
    found = [
        entry["multiplier"] != 1 and f"{100 * entry['multiplier']:g}% of the rates",
        entry["age_shift"] and f"age {entry['age_shift']:+} years",
        not entry["select"] and "ultimate rates only",
        improvement and f"improved by {improvement['scale']} from {improvement['base_year']}",
    ]
    return "; ".join(each for each in found if each) or "none"


def product_terms(product: Settings) -> str:
    if product["type"] == "custom":
        return pairs({"states": product["states"], "payments": list(product["payments"])})
    terms = {key: value for key, value in product.items() if key not in ("type", "expenses")}
    return changes(terms, ProductSettings)


def changes(settings: Settings, section: type[BaseModel]) -> str:
    """The settings that are not at the defaults of their `section`."""
    defaults = {key: field.default for key, field in section.model_fields.items()}
    return pairs({key: value for key, value in settings.items() if value != defaults.get(key)})


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + pairs(value) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_plain, value)) + "]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value).lower() if isinstance(value, bool) else str(value)


def pairs(settings: Settings) -> str:
    return ", ".join(f"{key} = {_plain(value)}" for key, value in settings.items() if value not in ({}, []))


def _every_setting(settings: Settings, title: str) -> Table:
    rows = list(_flattened(settings, ""))
    note = "The run file with its defaults filled in."
    if len(rows) > _MOST_SETTINGS:
        note += f" These are the first {_MOST_SETTINGS:,} of {len(rows):,}; manifest.json has them all."
    headings: Any = {"Setting": "text", "Value": "text"}
    return table_of(title, headings, rows[:_MOST_SETTINGS], note=note, only_in="workbook")


def _flattened(value: Any, place: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _flattened(each, f"{place}.{key}" if place else key)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for number, each in enumerate(value, 1):
            yield from _flattened(each, f"{place}[{number}]")
    else:
        yield place, _plain(value)
