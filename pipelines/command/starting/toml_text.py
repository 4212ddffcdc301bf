"""Values as TOML, laid out as a person would type them. Whatever the text, it stays text."""

import re
from collections.abc import Mapping
from typing import Any

_WIDTH = 110


def quoted(text: str) -> str:
    def letter(each: str) -> str:
        if each.isprintable():
            return "\\" * (each in '"\\') + each
        return f"\\u{ord(each):04x}" if ord(each) < 0x10000 else f"\\U{ord(each):08x}"

    return f'"{"".join(map(letter, text))}"'


def toml_key(*names: str) -> str:
    return ".".join(name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else quoted(name) for name in names)


def toml_value(value: Any) -> str:
    """On one line."""
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{toml_key(key)} = {toml_value(each)}" for key, each in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, str):
        # A run file's reader takes a backslash after `path = "` for a Windows path's, but not after three quotes.
        return f'""{text}""' if "\\" in (text := quoted(value)) else text
    return str(value).lower() if isinstance(value, bool) else str(value).removesuffix(".0")


def toml_section(names: list[str], keys: Mapping[str, Any]) -> str:
    """A list of inline tables has a line for each, unless it is short."""
    lines = [f"[{toml_key(*names)}]"]
    for key, value in keys.items():
        line = f"{toml_key(key)} = {toml_value(value)}"
        if isinstance(value, list) and len(line) > _WIDTH:
            line = "\n".join([f"{toml_key(key)} = [", *(f"  {toml_value(each)}," for each in value), "]"])
        lines.append(line)
    return "\n".join(lines) + "\n"
