"""A run file's settings as a reader sees them."""

from collections.abc import Mapping
from typing import Any

Settings = Mapping[str, Any]


def plain(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + pairs(value) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(plain, value)) + "]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value).lower() if isinstance(value, bool) else str(value)


def pairs(settings: Settings) -> str:
    return ", ".join(f"{key} = {plain(value)}" for key, value in settings.items() if value not in ({}, []))


def adjustments(entry: Settings) -> str:
    """Of an entry in a list of tables."""
    improvement, later = entry.get("improvement"), entry.get("then")
    found = [
        entry["multiplier"] != 1 and f"{100 * entry['multiplier']:g}% of the rates",
        entry["age_shift"] and f"age {entry['age_shift']:+} years",
        not entry["select"] and "ultimate rates only",
        improvement and f"improved by {improvement['scale']} from {improvement['base_year']}",
    ]
    if later:
        own = adjustments(later)
        found.append(f"from age {later['from_age']}, {source_of(later)}" + f" ({own})" * (own != "none"))
    return "; ".join(each for each in found if each) or "none"


def source_of(table: Settings) -> str:
    """Its file or law, and which part of the file."""
    part = pairs({key: table[key] for key in ("sheet", "part", "column") if table.get(key) is not None})
    return plain(table.get("table", table.get("path"))) + f", {part}" * bool(part)
