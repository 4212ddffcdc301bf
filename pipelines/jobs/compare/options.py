"""What to compare, and how closely."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

from pydantic import Field

from schemas.errors import InputError
from schemas.settings.databases import is_database
from schemas.settings.policies import ReadingSettings
from schemas.settings.run import parse_section

KEYS = ("policy_id", "cover_id")


class SideSettings(ReadingSettings):
    scale: float = Field(default=1.0, strict=False)
    """What the figures are multiplied by: -1000 for thousands of the other sign."""


@dataclass(frozen=True)
class CompareOptions:
    """The `read_` options are lists of KEY=VALUE, with the keys of `SideSettings`."""

    a: str
    b: str
    figures: Sequence[str] = ()
    tolerance: float = 0.01
    relative_tolerance: float = 0.0
    group_by: Sequence[str] = ()
    groups_from: str | None = None
    loose_ids: bool = False
    read_a: Sequence[str] = ()
    read_b: Sequence[str] = ()
    read_groups: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.tolerance < inf:
            raise InputError(f"--tolerance cannot be {self.tolerance:g}. Give an amount of 0 or more.")
        if not 0 <= self.relative_tolerance < 1:
            raise InputError(
                f"--relative-tolerance cannot be {self.relative_tolerance:g}. Give a decimal: 0.001 for 0.1%."
            )
        if any(map(is_database, self.locations.values())):
            raise InputError(
                "compare takes results folders and files, not a database. Export its rows to a file."
            )
        named = [*KEYS, *self.figures, *self.group_by]
        for name in named:
            if not name.strip() or named.count(name) > 1:
                raise InputError(
                    f'"{name}" cannot be a figure or a group: it is blank, an id, or named twice.'
                )
        for side in ("a", "b", "groups"):
            self.reading(side)

    @property
    def locations(self) -> dict[str, str]:
        return {"a": self.a, "b": self.b} | ({"groups": self.groups_from} if self.groups_from else {})

    def reading(self, side: str) -> SideSettings:
        option, document = f"--read-{side}", dict[str, Any]()
        for pair in getattr(self, f"read_{side}"):
            key, equals, value = pair.partition("=")
            *tables, last = key.strip().split(".", 2 if key.startswith("values") else 1)
            table = document
            for name in tables:
                table = table.setdefault(name, {}) if isinstance(table, dict) else table
            if not equals or not isinstance(table, dict) or last in table:
                raise InputError(f'{option} "{pair}": give each key once, as in columns.reserve=BEL.')
            table[last] = value
        settings = parse_section(SideSettings, document, option)
        if not settings.scale:
            raise InputError(f"{option}: a scale of 0 would leave nothing to compare. Give another.")
        return settings
