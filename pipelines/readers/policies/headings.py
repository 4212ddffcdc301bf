"""Which of a file's columns are ours: by the `columns` setting, by our name, or by another system's."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property, lru_cache
from typing import TypeVar

from pipelines.readers.policies.facts import NO_RUN, RunFacts
from pipelines.readers.policies.recipe import VALUATION_DATE, Kind, Recipe, recipe_of, shown_name
from pipelines.readers.tabular.cells import Cell, cell_text, column_letter, heading_key
from schemas.columns import CODE_COLUMNS, COVER, DATE_COLUMNS, IN_MONTHS, NUMBER_COLUMNS
from schemas.errors import InputError, suggestion
from schemas.settings.policies import PolicySettings, Value
from valuation.formulas.syntax import pointed

Setting = TypeVar("Setting")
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
        read = {_squeeze(name): name for name in self.recipe.sites}
        return {"id": ID} | read | self._names | named

    @cached_property
    def derived(self) -> dict[str, str]:
        """Each column that `derive` gives, and its key there. That may be a heading which is read as the column."""
        ours = {_squeeze(name): name for name in self.kinds}
        named = {
            _squeeze(theirs): name for name, theirs in self.settings.columns.items() if name in self.kinds
        }
        found = {ours[_squeeze(key)]: key for key in self.settings.derive if _squeeze(key) in ours}
        for key in (key for key in self.settings.derive if key not in found.values()):
            alias = self.alias_of(key)
            if name := named.get(_squeeze(key), None if alias in self.settings.columns else alias):
                found.setdefault(name, key)
        return found

    @property
    def recipe(self) -> Recipe:
        targets = tuple((name, key, self.kinds[name]) for name, key in self.derived.items())
        return recipe_of(self.settings.keep, tuple(self.settings.derive.items()), targets, _squeeze)

    @cached_property
    def all_kinds(self) -> dict[str, Kind]:
        """Of our columns, and of those that `keep` and `derive` read."""
        return {**self.kinds, **self.recipe.kinds}

    @cached_property
    def defaults(self) -> dict[str, Value]:
        """By the names of `all_kinds`."""
        day = self.facts.valuation_date
        given = ({VALUATION_DATE: day} if day else {}) | self.settings.defaults
        given.pop(ID, None)  # a pattern, not a value
        found = {name: _setting_for(name, given) for name in self.recipe.kinds}
        return self.settings.defaults | {name: value for name, value in found.items() if value is not None}

    def meanings(self, name: str) -> dict[str, Value]:
        """What `values` says of a column."""
        values = self.settings.values
        return (values.get(name) if name in self.kinds else _setting_for(name, values)) or {}

    def formulas_read(self, name: str) -> bool:
        return _setting_for(name, self.recipe.sites) is not None

    def recognised(self, row: Sequence[Cell]) -> set[str]:
        """Our columns that `row` would give, as a row of headings."""
        keys = (_squeeze(cell) for cell in row if isinstance(cell, str))
        return {self._headings[key] for key in keys if key in self._headings}

    def ignores(self, heading: str) -> bool:
        return any(_squeeze(heading) == _squeeze(ignored) for ignored in self.settings.ignore)

    def alias_of(self, heading: str) -> str | None:
        return self._names.get(_squeeze(heading))


def _setting_for(name: str, settings: Mapping[str, Setting]) -> Setting | None:
    """A formula spells a name as loosely as a heading."""
    wanted = _squeeze(shown_name(name))
    return next((value for key, value in settings.items() if _squeeze(key) == wanted), None)


def policy_request(
    settings: PolicySettings, other_columns: Sequence[str] = (), facts: RunFacts = NO_RUN
) -> Request:
    kinds: dict[str, Kind] = {
        ID: "id",
        COVER: "code" if COVER in (*other_columns, *facts.formula_columns) else "id",
    }
    kinds |= dict.fromkeys(CODE_COLUMNS, "code")
    kinds |= dict.fromkeys([*NUMBER_COLUMNS, *IN_MONTHS.values()], "number")
    kinds |= dict.fromkeys(DATE_COLUMNS, "date")
    own = [name for name in other_columns if name not in kinds]
    kinds |= dict.fromkeys([*own, *(f"{name}_2" for name in own)], "code")  # a second life may have its own
    for name, column in facts.formula_columns.items():
        kinds.setdefault(name, "number" if column.is_number and not column.is_text else "code")
    return Request(settings, kinds, (*other_columns, *facts.formula_columns), facts)


def check_settings(request: Request) -> list[str]:
    """Refuse a misspelt column in the settings, and return a warning for each that nothing uses."""
    warnings = _check_derived(request)
    for setting in ("columns", "values", "defaults"):
        for name in getattr(request.settings, setting):
            if name in request.kinds or request.formulas_read(name):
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
    for name in (ID, COVER):
        if name in request.settings.values and request.kinds.get(name) == "id":
            raise InputError(f"policies.values: ids are kept as the file has them. Remove {name}.")
    if "{row}" not in str(request.settings.defaults.get(ID, "{row}")):
        raise InputError('policies.defaults: each row needs its own id. Give policy_id = "{file}:{row}".')
    return warnings


def _check_derived(request: Request) -> list[str]:
    for name, key in request.derived.items():
        if name in (ID, COVER):
            raise InputError(f"policies.derive: ids are kept as the file has them. Remove {key}.")
        if name in request.settings.values and not request.formulas_read(name):
            raise InputError(
                f"policies.values: {name} is derived, and values are for what the file says. "
                "Give them under the name that its formula reads."
            )
    for key in request.recipe.idle:
        if near := nearest_name(key, request.kinds):
            raise InputError(f'policies.derive: nothing reads "{key}". Did you mean "{near}"?')
    return [
        f'policies.derive: "{key}" is not one of our columns, nor in `where`, `group_by` or a formula.'
        for key in request.recipe.idle
    ]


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
    _match_formulas(positions, headings, request, place)
    unused = [
        heading for index, heading in enumerate(headings) if heading and index not in positions.values()
    ]
    if unused:
        matched.notes.append(f"columns not used: {list_headings(unused)}")
    return matched


def _match_formulas(positions: dict[str, int], headings: Sequence[str], request: Request, place: str) -> None:
    """Add the columns that `keep` and `derive` read, and drop those that they replace."""
    ours = dict(positions)
    for name, key in request.derived.items():
        position = positions.pop(name, None)
        if position is not None and _squeeze(key) not in (_squeeze(name), _squeeze(headings[position])):
            raise InputError(
                f'{place}: "{headings[position]}" and the derived "{key}" could each be {name}. '
                f"Call the derived column {name}, or something else."
            )
    for key in request.recipe.kinds:
        name = shown_name(key)
        theirs = _setting_for(name, request.settings.columns)
        choices = [theirs, name] if _setting_for(name, request.derived) else [name, theirs]
        found = (_find(heading, headings, "", place, name) for heading in choices if heading)
        position = next((each for each in found if each is not None), _setting_for(name, ours))
        if position is not None:
            positions[key] = position


def _find(wanted: str, headings: Sequence[str], ours: str, place: str, called: str = "") -> int | None:
    """A heading named in `columns` may differ from another by case alone, so an exact match comes first."""
    same = [
        index for index, heading in enumerate(headings) if heading and _squeeze(heading) == _squeeze(wanted)
    ]
    exact = [index for index in same if headings[index] == wanted]
    return _only(exact if exact and wanted != ours else same, headings, ours or called, place)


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


def columns_given(positions: Mapping[str, int], request: Request) -> set[str]:
    """Those that a file has, or that are derived or given a default."""
    return {*positions, *request.derived, *(name for name in request.defaults if name in request.all_kinds)}


def check_present(request: Request, found: set[str], headings: Sequence[str], place: str) -> None:
    """Refuse input that lacks a column that the settings name. `found` are the columns that it has."""
    for name in (shown_name(key) for key in request.recipe.kinds if key not in found):
        others = [key for key in request.settings.derive if _squeeze(key) != _squeeze(name)]
        site, hint = request.recipe.sites[name], suggestion(name, [*others, *headings])
        problem = f'"{name}" is neither derived nor a column of {place}.{hint}'
        problem += f" Its headings are: {list_headings(headings)}."
        raise InputError(pointed(site.place, problem, site.formula, site.position))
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
