"""What tables and scales say about themselves, held against the lives that the run puts on them."""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pipelines.readers.tables.statements import Statements, stated_age_basis
from pipelines.runtime.storage import redact
from schemas.columns import code_key
from schemas.settings.mortality import TableSettings
from valuation.engine.book import Book

if TYPE_CHECKING:
    from pipelines.inputs.run import Run

_SEXES = {"M": "males", "F": "females"}
_SMOKING_COLUMN = re.compile(r"(?i)(is_)?(smok(er|ing|e)|tobacco)(_?(status|flag|ind|code|class))?")
_SMOKING_CODES = {
    "smokers": "y|yes|true|s|sm|smoker|tobacco",
    "non-smokers": "n|no|false|ns|non.?(smoker|tobacco)",
}
_NEXT = ' (for that, set age_basis = "last" and age_shift = 1)'


def _sexes(entry: TableSettings) -> set[str]:
    return {code_key("sex", value).upper() for value in entry.where.get("sex", ())}


def _only_sex(entry: TableSettings, earlier: Sequence[TableSettings]) -> str | None:
    """The one sex that reaches an entry: by its own `where`, or because earlier ones take the other."""
    taken = [_sexes(other) for other in earlier if set(other.where) == {"sex"}]
    left = (_sexes(entry) or set(_SEXES)).difference(*taken)
    return left.pop() if len(left) == 1 and left <= set(_SEXES) else None


def _only_smoking(entry: TableSettings) -> str | None:
    codes = [v for column, values in entry.where.items() if _SMOKING_COLUMN.fullmatch(column) for v in values]
    for lives, pattern in _SMOKING_CODES.items():
        if codes and all(re.fullmatch(pattern, code_key("smoker", code)) for code in codes):
            return lives
    return None


def contradictions(
    entry: TableSettings, earlier: Sequence[TableSettings], table: Statements, scale: Statements
) -> Iterator[str]:
    """Warnings for an entry of a list of tables, which comes after the `earlier` ones."""
    name, sex = redact(str(entry.table)), _only_sex(entry, earlier)
    # A set-back is the usual way to put one sex, or smokers, on another's table.
    if not entry.age_shift:
        if sex and table.sex not in (None, sex):
            yield f"{name} says that it is for {_SEXES[str(table.sex)]}, and it is used for {_SEXES[sex]}."
        if (smoking := _only_smoking(entry)) and table.smoking not in (None, smoking):
            yield f"{name} says that it is for {table.smoking}, and it is used for {smoking}."
    if improvement := entry.improvement:
        lives = sex or table.sex
        if lives and scale.sex not in (None, lives) and not (entry.age_shift and scale.sex == table.sex):
            yield (
                f"{redact(improvement.scale)} says that it is for {_SEXES[str(scale.sex)]}, "
                f"and it is used for {_SEXES[lives]}."
            )
        if table.years and improvement.base_year not in table.years:
            years = "-".join(map(str, dict.fromkeys((table.years[0], table.years[-1]))))
            yield f"{name} gives the rates of {years}, and they are improved from base_year = {improvement.base_year}."


def on_another_age_basis(
    read: pd.DataFrame, book: Book, two_lives: Any, run: "Run"
) -> Iterator[tuple[str, Any]]:
    """What is suspect, and in which rows: ages that are counted otherwise than their table's.

    `read` is the policies as they were read. An age given outright says its basis only in its heading.
    """
    for life, is_there, table in (("", np.True_, book.table), ("_2", two_lives, book.table_2)):
        age = f"issue_age{life}"
        heading = run.settings.policies.columns.get(age, "")
        ways = [(stated_age_basis(heading), False, f'the column "{heading}"')]
        if f"date_of_birth{life}" in read:
            ways.append((run.settings.mortality.age_basis, True, "mortality.age_basis"))
        for (ours, from_dates, cause), rule in product(ways, run.rules):
            rates, theirs = run.basis.tables[rule.table], rule.says.age_basis
            # The age next birthday is one more than the last.
            is_shifted = (ours, theirs, rates.age_shift) in (("last", "next", 1), ("next", "last", -1))
            if ours and theirs not in (None, ours) and not is_shifted:
                tables = [
                    table,
                    *(book[name] for name, named in run.named_rules.items() if named.life == 1 + bool(life)),
                ]
                is_blank = read[age].isna().to_numpy() if age in read else np.True_
                yield (
                    f"an age at the {ours} birthday, by {cause}, though {rule.place} ({rates.table.name}) "
                    f"is by age {theirs} birthday{_NEXT * (theirs == 'next')}",
                    is_there & (is_blank == from_dates) & (sum(each == rule.table for each in tables) > 0),
                )
