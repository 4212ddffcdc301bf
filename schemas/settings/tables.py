"""A `[tables.NAME]` section: a keyed table, or a life table, for formulas to call."""

import keyword
import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from schemas.errors import suggestion
from schemas.settings.base import Section, as_list
from schemas.settings.mortality import TableList
from schemas.settings.sources import SheetOptions
from valuation.formulas.tables import MOST_KEYS, KeyedTable, Match


def check_names(given: Any) -> Any:
    for name in given if isinstance(given, dict) else ():
        if not name.isidentifier() or keyword.iskeyword(name):
            raise ValueError(
                f'a formula could not name "{name}". Use letters, digits and _, starting with a letter.'
            )
    return given


class KeyedTableSettings(SheetOptions):
    keys: Annotated[list[str], Field(min_length=1, max_length=MOST_KEYS), BeforeValidator(as_list)]
    match: dict[str, Match] = Field(default_factory=dict)
    path: str | None = None
    rows: Annotated[list[dict[str, Any]], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if (self.path is None) == (self.rows is None):
            raise ValueError("give either path or rows.")
        if len(set(self.keys)) < len(self.keys):
            raise ValueError("keys names a column twice.")
        for name in (name for name in self.match if name not in self.keys):
            raise ValueError(f'match: "{name}" is not one of its keys.{suggestion(name, self.keys)}')
        if self.rows and (idle := self.model_fields_set & set(SheetOptions.model_fields)):
            raise ValueError(f"{min(idle)} is for a table in a file. Remove it.")
        return self

    def from_rows(self) -> KeyedTable:
        """A row that leaves out a column has a blank there."""
        rows = self.rows or []
        columns = [
            name for name in dict.fromkeys(name for row in rows for name in row) if name not in self.keys
        ]
        for number, row in enumerate(rows, 1):
            for name, value in row.items():
                if not isinstance(value, int | float | str) or (isinstance(value, str) and name in columns):
                    raise ValueError(
                        f"rows[{number}]: {name} should be a number, without quotes, or else one of keys."
                    )
        keys = {name: [row.get(name, "") for row in rows] for name in self.keys}
        return KeyedTable(
            keys, {name: [row.get(name, math.nan) for row in rows] for name in columns}, self.match
        )


class LifeTableSettings(TableList):
    """A table of mortality is closed with a rate of 1, and one of another decrement is not."""

    kind: Literal["mortality", "decrement"] = "mortality"
    life: Literal[1, 2] = 1


def _table(given: Any) -> Any:
    if isinstance(given, dict):
        is_life_table = "keys" not in given and ("table" in given or "tables" in given)
        return (LifeTableSettings if is_life_table else KeyedTableSettings).model_validate(given)
    if not isinstance(given, Section):
        raise ValueError('give a table its keys, as in { path = "rates.csv", keys = ["age"] }.')
    return given


AnyTable = Annotated[KeyedTableSettings | LifeTableSettings, BeforeValidator(_table)]
