"""Which of a file's columns are ours: by the `columns` setting, by our name, or by another system's."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property, lru_cache
from typing import Literal

from pipelines.readers.policies.facts import NO_RUN, RunFacts
from pipelines.readers.tabular.cells import Cell, cell_text, column_letter, heading_key
from schemas.columns import CODE_COLUMNS, DATE_COLUMNS, NUMBER_COLUMNS
from schemas.errors import InputError, suggestion
from schemas.settings.policies import PolicySettings

Kind = Literal["id", "code", "number", "date"]
ID = "policy_id"
HEADING_ROWS = 200
"""How far down a file its headings are looked for."""

# Only names whose meaning and unit are sure. "Premium", "Age" and "Duration" are not.
ALIASES = {
    ID: "policy_number policy_no policy_num policy_ref pol_number pol_no pol_num pol_id point_id",
    "product": "product_code prod_code prod_name",
    "sex": "gender",
    "sex_2": "gender_2",
    "issue_age": "age_at_entry entry_age age_at_issue",
    "issue_age_2": "age2_atentry age_at_entry_2 entry_age_2",
    "date_of_birth": "dob birth_date",
    "date_of_birth_2": "dob_2 birth_date_2",
    "issue_date": "date_of_issue commencement_date inception_date entry_date date_start_of_cover",
    "duration_months": "duration_mth duration_if_m",
    "term": "policy_term pol_term_y",
    "premium_term": "prem_paybl_y prem_term_y premium_paying_term premium_payment_term",
    "premium_frequency": "prem_freq",
    "sum_assured": "sum_insured face_amount",
    "annual_premium": "annual_prem",
    "count": "policy_count init_pols_if no_of_policies number_of_policies",
    "date": "exit_date date_of_exit",
    "cause": "exit_cause cause_of_exit exit_reason",
}
_IN_YEARS = ("issue_age", "issue_age_2", "term", "premium_term", "deferment", "guarantee")
_FROM_ISSUE_DATE = ("issue_age", "issue_age_2", "duration_months")
_CURRENCY = re.compile(r"_?[(\[](?:in_)?(?:[£$€¥]|gbp|usd|eur|chf|cad|aud)[)\]]$")


@lru_cache(maxsize=4096)
def _squeeze(heading: str) -> str:
    return re.sub(r"[_.()\[\]]|^#", "", _CURRENCY.sub("", heading_key(heading)))


@dataclass(frozen=True)
class Request:
    """The columns to look for, and the settings to read them by."""

    settings: PolicySettings
    kinds: Mapping[str, Kind]
    required: tuple[str, ...] = ()
    facts: RunFacts = NO_RUN

    @cached_property
    def _names(self) -> dict[str, str]:
        names = {_squeeze(ours): ours for ours in self.kinds}
        names |= {_squeeze(alias): ours for ours in self.kinds for alias in ALIASES.get(ours, "").split()}
        names |= {
            _squeeze(ours) + unit: ours
            for ours in _IN_YEARS
            if ours in self.kinds
            for unit in ("years", "yrs")
        }
        return names

    @cached_property
    def _headings(self) -> dict[str, str]:
        named = {_squeeze(theirs): ours for ours, theirs in self.settings.columns.items()}
        return {"id": ID} | self._names | named

    def recognised(self, row: Sequence[Cell]) -> set[str]:
        """Our columns that `row` would give, as a row of headings."""
        keys = (_squeeze(cell) for cell in row if isinstance(cell, str))
        return {self._headings[key] for key in keys if key in self._headings}

    def ignores(self, heading: str) -> bool:
        return any(_squeeze(heading) == _squeeze(ignored) for ignored in self.settings.ignore)

    def alias_of(self, heading: str) -> str | None:
        return self._names.get(_squeeze(heading))


def policy_request(
    settings: PolicySettings, other_columns: Sequence[str] = (), facts: RunFacts = NO_RUN
) -> Request:
    kinds: dict[str, Kind] = {ID: "id"}
    kinds |= dict.fromkeys(CODE_COLUMNS, "code")
    kinds |= dict.fromkeys(NUMBER_COLUMNS, "number")
    kinds |= dict.fromkeys(DATE_COLUMNS, "date")
    own = [name for name in other_columns if name not in kinds]
    kinds |= dict.fromkeys([*own, *(f"{name}_2" for name in own)], "code")  # a second life may have its own
    for name, column in facts.formula_columns.items():
        kinds.setdefault(name, "number" if column.is_number and not column.is_text else "code")
    return Request(settings, kinds, (*other_columns, *facts.formula_columns), facts)


def check_settings(request: Request) -> list[str]:
    """Refuse a misspelt column in the settings, and return a warning for each that nothing uses."""
    warnings = []
    for setting in ("columns", "values", "defaults"):
        for name in getattr(request.settings, setting):
            if name in request.kinds:
                continue
            if near := request.alias_of(name) or nearest_name(name, request.kinds):
                raise InputError(
                    f'policies.{setting}: "{name}" is not one of our columns. Did you mean "{near}"?'
                )
            warnings.append(
                f'policies.{setting}: "{name}" is not one of our columns, nor in `where`, `group_by` or a formula.'
            )
    for heading in filter(request.ignores, (*request.settings.columns.values(), *request.required)):
        raise InputError(
            f'policies.ignore: "{heading}" is also named as a column to use. Remove one of the two.'
        )
    if ID in request.settings.values:
        raise InputError("policies.values: ids are kept as the file has them. Remove policy_id.")
    if "{row}" not in str(request.settings.defaults.get(ID, "{row}")):
        raise InputError('policies.defaults: each row needs its own id. Give policy_id = "{file}:{row}".')
    return warnings


def nearest_name(heading: str, names: Iterable[str]) -> str | None:
    squeezed = {_squeeze(name): name for name in names}
    near = get_close_matches(_squeeze(heading), squeezed, n=1, cutoff=0.8)
    return squeezed[near[0]] if near else None


def find_heading_row(rows: Sequence[Sequence[Cell]], request: Request) -> int | None:
    """The index of the row of headings, below any titles."""
    rows = rows[:HEADING_ROWS]
    scores = [len(request.recognised(row)) for row in rows]
    best = max(scores, default=0)
    if best > 1:
        return next(index for index, score in enumerate(scores) if 2 * score > best)
    widths = [sum(cell is not None and cell != "" for cell in row) for row in rows]
    return next((index for index, width in enumerate(widths) if 3 * width > 2 * max(widths)), None)


@dataclass
class Matched:
    positions: dict[str, int] = field(default_factory=dict)
    """Our name for a column, and its index among the headings."""
    notes: list[str] = field(default_factory=list)


def match_headings(headings: Sequence[str], request: Request, place: str) -> Matched:
    matched = Matched()
    positions, named = matched.positions, request.settings.columns
    for ours, theirs in named.items():
        if ours in request.kinds:
            position = _find(theirs, headings, ours, place)
            if position is not None:
                positions[ours] = position
    free = [
        "" if index in positions.values() or request.ignores(heading) else heading
        for index, heading in enumerate(headings)
    ]
    aliases = [request.alias_of(heading) for heading in free]
    for ours in request.kinds:
        if ours in named:
            continue
        position = _find(ours, headings if ours in request.required else free, ours, place)
        if position is None:
            position = _only([i for i, alias in enumerate(aliases) if alias == ours], free, ours, place)
            if position is None and ours == ID and ID not in request.settings.defaults:
                position = _find("id", free, ours, place)
            if position is not None:
                matched.notes.append(f'"{headings[position]}" was read as {ours}')
        if position is not None:
            positions[ours] = position
    unused = [
        heading for index, heading in enumerate(headings) if heading and index not in positions.values()
    ]
    if unused:
        matched.notes.append(f"columns not used: {list_headings(unused)}")
    return matched


def _find(wanted: str, headings: Sequence[str], ours: str, place: str) -> int | None:
    """A heading named in `columns` may differ from another by case alone, so an exact match comes first."""
    same = [
        index for index, heading in enumerate(headings) if heading and _squeeze(heading) == _squeeze(wanted)
    ]
    exact = [index for index in same if headings[index] == wanted]
    return _only(exact if exact and wanted != ours else same, headings, ours, place)


def _only(found: list[int], headings: Sequence[str], ours: str, place: str) -> int | None:
    if len(found) > 1:
        listed = " and ".join(f'"{headings[index]}" (column {column_letter(index)})' for index in found)
        raise InputError(
            f"{place}: {listed} could each be {ours}. Rename one, or name the right one in `columns`."
        )
    return found[0] if found else None


def list_headings(headings: Sequence[Cell]) -> str:
    named = [cell_text(heading)[:40] for heading in headings if heading]
    return ", ".join(named[:40]) + (", ..." if len(named) > 40 else "")


def check_present(request: Request, found: set[str], headings: Sequence[str], place: str) -> None:
    """Refuse input that lacks a column that the settings name. `found` are the columns that it has."""
    derived = _FROM_ISSUE_DATE if "issue_date" in found else ()
    named = [ours for ours in request.settings.columns if ours in request.kinds]
    for ours in (*named, *(ours for ours in request.required if ours not in derived)):
        if ours not in found:
            if ours not in named and (column := request.facts.formula_columns.get(ours)):
                raise InputError(column.unknown(ours, headings, place))
            theirs = request.settings.columns.get(ours, ours)
            remedy = (
                "Correct `columns`" if ours in named else "Name it in `columns`, or give it in `defaults`"
            )
            raise InputError(
                f'{place} has no column "{theirs}".{suggestion(theirs, headings)} {remedy}. '
                f"Its headings are: {list_headings(headings)}."
            )
