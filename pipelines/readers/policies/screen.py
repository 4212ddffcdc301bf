"""Telling policies from the other rows of a file: empty rows, totals, notes and repeated headings."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.readers.policies.headings import ID
from pipelines.readers.policies.ids import unusual
from pipelines.readers.policies.recipe import Kind, shown_name
from pipelines.readers.policies.source import Rows, Source
from pipelines.readers.tabular.cells import heading_key
from pipelines.readers.tabular.columns import as_text
from schemas.errors import InputError

EMPTY, HEADINGS = "empty row", "repeated row of headings"
POLICY_ABOVE = "a row above the headings looks like a policy, and was not read. Move it below them."
_TOTALS = "(?:grand |sub[- ]?|control )?(?:totals?|sum|summe|gesamt(?:summe)?|insgesamt|totaal|totale|totaux)"
_TOTAL = rf"(?i)^(?:\w+ )?{_TOTALS}(?:$|[ :])"
_NOTE = (
    r"(?i)^(?:#|\*+ |//|(?:eof|end|trailer)$|[a-z ]{4,}:|\(?\d+ (?:rows?|records?|policies)\b)"
    r"|[a-z]{2,}[ ,.]+[a-z]{2,}"
)
_RULE = r"^[-=_+`~* ]+$"
_UNIT = r"(?i)[(\[]?(?:years?|yrs|months?|date|text|[£$€]|gbp|usd|eur|chf|dd.mm.yyyy|yyyy.mm.dd)[)\]]?$"
_INVISIBLE = "\ufeff\x1a\0 "
_AGES = ("issue_age", "date_of_birth", "date")


def key_position(source: Source, positions: Mapping[str, int]) -> int:
    """The column in which a row that is not a policy shows itself."""
    return 0 if source.prophet else positions.get(ID, min(positions.values(), default=0))


def other_rows(
    rows: Rows, source: Source, positions: Mapping[str, int], kinds: Mapping[str, Kind]
) -> dict[int, str]:
    """The index of each row that is not a policy, and what it is. In doubt, a row is a policy."""
    if rows.cells is None:
        return {}
    key = as_text(rows.columns[key_position(source, positions)])
    found = {}
    for index in sorted({*_suspects(key, source), *rows.ragged}):
        cells = [cell.strip(_INVISIBLE) for cell in rows.cells(index)]
        cells += [""] * (len(source.headings) - len(cells))
        if not any(cells):
            found[index] = EMPTY
        elif source.prophet:
            if cells[0] == "&" or (cells[0] != "*" and index in rows.ragged and not _has_figures(cells)):
                found[index] = "row that is not a model point"
            elif cells[0] != "*":
                rows.ragged[index] = ",".join(cells)[:200]
        elif _repeats_headings(cells, source, int(rows.numbers[index])):
            found[index] = HEADINGS
        elif _is_total(cells, positions, kinds):
            found[index] = "total row"
        elif _is_note(cells):
            found[index] = "row of text"
    return found


def _suspects(key: pa.Array, source: Source) -> list[int]:
    """A quick sieve, so that very few rows are looked at one by one."""
    if source.prophet:
        return pc.indices_nonzero(pc.not_equal(pc.utf8_trim_whitespace(key), "*")).to_pylist()
    indices = unusual(key)
    if not len(indices):
        return []
    text = pc.utf8_trim(pc.utf8_trim_whitespace(key.take(indices).fill_null("")), _INVISIBLE)
    labelled = pc.match_substring_regex(text, f"^$|{_RULE}|{_TOTAL}|{_NOTE}")
    headings = pa.array([heading.lower() for heading in source.headings], text.type)
    return indices[np.asarray(pc.or_(labelled, pc.is_in(pc.utf8_lower(text), headings)))].tolist()


def _repeats_headings(cells: list[str], source: Source, row: int) -> bool:
    keys, headings = [heading_key(cell) for cell in cells], [heading_key(cell) for cell in source.headings]
    if keys[: len(headings)] == headings and not any(keys[len(headings) :]):
        return True
    if len(set(keys) & set(headings) - {""}) > max(2, len(headings) // 2):
        raise InputError(
            f"{source.file.name}, row {row}: a second table starts here, with other headings than the first. "
            "Put each table in a file of its own."
        )
    return False


def _is_total(cells: list[str], positions: Mapping[str, int], kinds: Mapping[str, Kind]) -> bool:
    label = next((cell for cell in cells if re.match(_TOTAL, cell)), None)
    filled = {name for name, position in positions.items() if cells[position] not in ("", label)}
    if label is None or ID in filled:
        return False
    # An age that is derived comes from one of the columns that formulas read.
    ages = positions.keys() & _AGES or {name for name in positions if shown_name(name) != name}
    if filled.isdisjoint(ages):
        return True
    # Some totals add up every column of numbers, the ages too.
    return all(kinds[name] == "number" for name in filled) and bool(re.fullmatch(f"(?i){_TOTALS}:?", label))


def is_like_policy(cells: Sequence[str], policy: Sequence[str]) -> bool:
    """Whether a row outside the table has its figures and its words in the same columns as a policy has."""

    def shape(row: Sequence[str]) -> dict[int, bool]:
        return {n: bool(re.fullmatch(r"[-+]?\d[\d.,]*", cell)) for n, cell in enumerate(row) if cell}

    theirs, ours = shape(cells), shape(policy)
    shared = [theirs[n] == ours[n] for n in theirs if n in ours]
    in_step = [*filter(None, cells)] == [str(n) for n in range(1, len(theirs) + 1)]
    labelled = in_step or any(re.match(_TOTAL, cell) for cell in cells)
    return (
        len(shared) >= max(4, 0.8 * len(theirs | ours))
        and all(shared)
        and any(ours.values())
        and not labelled
    )


def _has_figures(cells: list[str]) -> bool:
    """Whether there are enough numbers for a policy, even one written with the wrong delimiter."""
    fields = [field.strip() for cell in cells for field in re.split(r"[;,|\t]| {2,}", cell)]
    return sum(bool(re.fullmatch(r"[-+]?\d[\d.]*", field)) for field in fields) > 1


def _is_note(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if all(re.match(_RULE, cell) or re.match(_UNIT, cell) for cell in filled):
        return True
    return (
        len(filled) <= max(1, len(cells) // 2)
        and bool(re.search(_NOTE, filled[0]))
        and not _has_figures(cells)
    )
