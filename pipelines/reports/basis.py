"""The assumptions of a run, as a section of any report."""

from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import BaseModel

from pipelines.reports.definitions import definition_tables, definition_terms, tables_read
from pipelines.reports.document import Section, Table, table_of
from pipelines.reports.sections import listed, titled
from pipelines.reports.wording import Settings, adjustments, pairs, plain
from schemas.settings.products import ExpenseSettings, ProductSettings

_MOST_SETTINGS = 5_000


def basis_section(run: Settings, limits: Sequence[str] = (), *, prefix: str = "") -> Section:
    """From what `describe_run` puts in a manifest. The `limits` of the method follow as paragraphs."""
    settings, mortality = run["settings"], run["settings"]["mortality"]
    others = "All others" if len(run["tables"]) > 1 else "All"
    tables = [
        (use["where"] or others, use["table"], adjustments(entry), use["rows"])
        for use, entry in zip(run["tables"], mortality["tables"], strict=True)
    ]
    defined = {code: each for code, each in settings["products"].items() if each["type"] == "custom"}
    products = [
        (
            code,
            "defined below" if code in defined else each["type"].replace("_", " "),
            product_terms(each),
            changes(each.get("expenses", {}), ExpenseSettings),
        )
        for code, each in settings["products"].items()
    ]
    parts: list[str | Table] = [
        f"Interest follows {interest_model(settings['interest'])}.",
        *([f"Pricing uses {interest_model(settings['pricing'])}."] if "pricing" in settings else []),
        f"The projection is monthly. {fractional_ages(mortality['fractional_ages'])}",
        *_filter_and_derived(settings["policies"], prefix),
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
        *definition_tables(defined, prefix),
        *tables_read(settings, prefix),
        _every_setting(settings, titled(prefix, "settings")),
        *limits,
    ]
    return Section(titled(prefix, "basis and its limits" if limits else "basis"), parts)


def _filter_and_derived(policies: Settings, prefix: str) -> list[Table]:
    """What the run file does to the extract is signed for with the rest of the basis."""
    given = {key: policies.get(key) for key in ("query", "keep")}
    given |= {f"derive.{name}": formula for name, formula in policies.get("derive", {}).items()}
    if policies.get("future_issues", "reject") != "reject":
        given["future_issues"] = policies["future_issues"]
    rows = [(key, plain(value)) for key, value in given.items() if value is not None]
    return listed(
        titled(prefix, "use of the extract"), {"Key": "text", "Setting": "text"}, rows, "manifest.json"
    )


def interest_model(interest: Settings) -> str:
    keys = {key: value for key, value in interest.items() if key != "model"}
    return f"the {interest['model']} model, with {pairs(keys)}"


def fractional_ages(convention: str) -> str:
    spread = "evenly" if convention == "udd" else "at a constant force"
    return f"Deaths fall {spread} within each policy year."


def product_terms(product: Settings) -> str:
    if product["type"] == "custom":
        return definition_terms(product)
    terms = {key: value for key, value in product.items() if key not in ("type", "expenses")}
    return changes(terms, ProductSettings)


def changes(settings: Settings, section: type[BaseModel]) -> str:
    """The settings that are not at the defaults of their `section`."""
    defaults = {key: field.default for key, field in section.model_fields.items()}
    return pairs({key: value for key, value in settings.items() if value != defaults.get(key)})


def _every_setting(settings: Settings, title: str) -> Table:
    rows = list(flattened(settings))
    note = "The run file with its defaults filled in."
    if len(rows) > _MOST_SETTINGS:
        note += f" These are the first {_MOST_SETTINGS:,} of {len(rows):,}; manifest.json has them all."
    headings: Any = {"Setting": "text", "Value": "text"}
    return table_of(title, headings, rows[:_MOST_SETTINGS], note=note, only_in="workbook")


def flattened(value: Any, place: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from flattened(each, f"{place}.{key}" if place else key)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for number, each in enumerate(value, 1):
            yield from flattened(each, f"{place}[{number}]")
    else:
        yield place, plain(value)
