"""Drafting a run file for an extract: what was recognised, what was guessed and what is still missing."""

import os
import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from pipelines.command.starting.formulas import name_of, propose_derive, propose_keep, status_heading
from pipelines.command.starting.toml_text import quoted, toml_key
from pipelines.readers.policies import read_partition, survey_policies
from pipelines.readers.policies.headings import ID, list_headings, match_headings, policy_request
from pipelines.readers.policies.opening import open_file
from pipelines.readers.tabular import heading_key
from pipelines.readers.tabular.evidence import UnsettledError
from pipelines.readers.tabular.files import find_files
from schemas.columns import code_key
from schemas.errors import InputError
from schemas.settings.policies import PolicySettings

# A wrong guess at these shows at once, so they are written into the file.
_GUESSES = {
    ID: r"(pol|contract|cert|member|vertrag).*(id|no|nr|num|number|nummer|ref)$|^(policy|contract|ref|reference)$",
    "product": r"^(prod|plan|tarif)(uct|ukt)?_?(code|cd|id|name|type)?$",
    "sex": r"sex(_?(cd|code))?$|gender|geschlecht|^is_(fe)?male$",
    "date_of_birth": r"birth|dob|born|geburt",
    "issue_date": r"(issue|iss|start|comm|incep|effective|eff|entry).*(date|dt)$|^(issued|start|doc)$|beginn",
}
# A wrong guess at these would only give a wrong reserve, so the user must confirm them.
_DOUBTS = {
    "issue_age": (r"(^|_)age($|_)|alter", "the age at issue, not today's"),
    "duration_months": (r"^dur|elapsed", "in months since issue"),
    "term": (r"^(?!prem).*(term($|_)|laufzeit)", "in years from issue"),
    "sum_assured": (
        r"(^|_)sa$|sum_?[ai]|face|benefit|cover|summe",
        "the benefit of one policy, not in thousands",
    ),
    "annual_premium": (
        r"prem(?!.*(term|freq|mode))|beitrag",
        'yearly; for an instalment, set premium_per = "instalment" under [policies], and a frequency',
    ),
    "premium_frequency": (r"freq|mode$", "payments a year; translate any codes in `values`"),
    "mortality_factor": (r"extra_?mort|mort.*(load|factor|rating)", "a multiple: 1.5 for +50%"),
    "count": (r"count$|lives|weight", "the number of policies in the row"),
}
_NEEDED = {
    ID: (),
    "product": (),
    "issue_age": ("date_of_birth",),
    "duration_months": ("issue_date",),
    "term": ("term_months",),
    "sum_assured": (),
    "annual_premium": (),
}
_TYPES = {
    "pure_endowment": r"pure",
    "endowment": r"endow|^end",
    "annuity": r"annuit|^ann|rente",
    "whole_life": r"whole|^wo?l",
    "term": r"term|^[ld]?ta?_?\d*$|mortgage|risiko",
}
_MOST_CODES, _MOST_STATUSES = 200, 30


@dataclass
class _Draft:
    settings: PolicySettings = field(default_factory=PolicySettings)
    to_do: list[str] = field(default_factory=list)
    policies: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    defaults: list[str] = field(default_factory=list)
    derive: list[str] = field(default_factory=list)
    status: str | None = None
    """The heading of a column that may say which rows are in force."""

    def assume(self, **settings: object) -> None:
        self.settings = self.settings.model_copy(update=settings)

    def ask(self, error: UnsettledError) -> None:
        """Leave the choice to the user, and go on with the first so as to see the rest of the file."""
        if getattr(self.settings, error.setting) is not None:
            raise error
        self.to_do.append(str(error))
        self.policies += [
            f"# {error.setting} = {quoted(choice)}  # TO DO: choose one" for choice in error.choices
        ]
        self.assume(**{error.setting: error.choices[0]})


def _comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def draft_run_file(extract: Path, folder: Path, valuation_date: date) -> str:
    """The text of a run file, to be saved in `folder`, for the policies in `extract`."""
    draft = _Draft()
    _draft_columns(draft, _headings(draft, extract), extract)
    notes, codes = _look_through(draft, extract)
    _draft_keep(draft, codes["status"])
    sexes = [code for code in codes["sex"] if code not in ("M", "F")][:_MOST_CODES]
    if sexes:
        draft.to_do.append(f"Say which sex each of these codes is, in [policies.values]: {', '.join(sexes)}.")
    products = _products(draft, codes["product"])
    draft.to_do.append("Replace the mortality tables and the interest rate, which are only placeholders.")
    meanings = ", ".join(f'{quoted(code)} = "M or F"' for code in sexes)
    blocks = [
        [
            _comment(
                f"A draft for {extract.name}. Check every guess, then run `makeham check` on this file."
            ),
            "#",
        ]
        + [_comment(f"TO DO: {task}") for task in draft.to_do],
        [f"valuation_date = {valuation_date}  # TO DO: the date of the extract"],
        [
            "[policies]",
            f"path = {quoted(_path_from(folder, extract))}",
            *map(_comment, notes),
            *draft.policies,
        ],
        ["[policies.columns]  # ours = the file's", *draft.columns],
        ["[policies.derive]  # columns worked out from the file's", *draft.derive] if draft.derive else [],
        ["[policies.defaults]  # for columns that the file lacks", *draft.defaults] if draft.defaults else [],
        ["[policies.values]", f"# sex = {{ {meanings} }}  # TO DO"] if sexes else [],
        *_mortality(by_sex=bool(codes["sex"])),
        ["[interest]", 'model = "flat"', "rate = 0.04  # TO DO: a placeholder"],
        *products,
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _path_from(folder: Path, extract: Path) -> str:
    try:
        return Path(os.path.relpath(extract.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another Windows drive
        return extract.resolve().as_posix()


def _headings(draft: _Draft, extract: Path) -> list[str]:
    first = find_files(str(extract))[0][0]
    try:
        return [*open_file(first, policy_request(draft.settings)).source.headings, *first.folder_values]
    except UnsettledError as error:
        draft.ask(error)
        return _headings(draft, extract)


def _draft_columns(draft: _Draft, headings: list[str], extract: Path) -> None:
    matched = match_headings(headings, policy_request(draft.settings), extract.name)
    known = {ours: headings[position] for ours, position in matched.positions.items()}
    draft.columns += [f"{ours} = {quoted(theirs)}" for ours, theirs in known.items()]
    unused = [heading for heading in headings if heading and heading not in known.values()]

    def guess(pattern: str) -> str | None:
        return next((heading for heading in unused if re.search(pattern, heading_key(heading))), None)

    def lacks(ours: str) -> bool:
        return ours not in known and not any(other in known for other in _NEEDED.get(ours, ()))

    for ours, pattern in _GUESSES.items():
        if lacks(ours) and (theirs := guess(pattern)):
            draft.columns.append(f"{ours} = {quoted(theirs)}  # a guess")
            known[ours] = theirs
            unused.remove(theirs)
    named, derived = dict(known), propose_derive(unused, known)
    for ours, proposal in derived.items():
        draft.derive.append(f"{ours} = {quoted(proposal.formula)}  # a guess: {proposal.doubt}")
        draft.to_do.append(f"Confirm how {ours} is worked out, in [policies.derive].")
        known[ours], unused = "", [heading for heading in unused if heading not in proposal.headings]
    draft.status = status_heading(unused)
    doubted = {ours: theirs for ours in _DOUBTS if lacks(ours) and (theirs := guess(_DOUBTS[ours][0]))}
    for ours, theirs in doubted.items():
        draft.columns.append(
            f"# {ours} = {quoted(theirs)}  # TO DO: a guess; use it if it is {_DOUBTS[ours][1]}"
        )
        draft.to_do.append(f'Confirm that "{theirs}" is {ours}, in [policies.columns].')
    defaults = {
        ours: value for ours, value in {ID: "{file}:{row}", "product": "{file}"}.items() if lacks(ours)
    }
    draft.defaults += [
        f"{ours} = {quoted(value)}  # a guess: no column was found" for ours, value in defaults.items()
    ]
    missing = [ours for ours in _NEEDED if lacks(ours) and ours not in (*doubted, *defaults)]
    for ours in missing:
        draft.columns.append(f'# {ours} = ""  # TO DO: missing')
        needed = " or ".join((ours, *_NEEDED[ours]))
        draft.to_do.append(f"No column was found for {needed}. Name one, or give a default.")
    if "sex" not in known:
        draft.to_do.append(
            "No column was found for sex, so every life is on one table. Name one if there is one."
        )
    if "date_of_birth" in known and not {"issue_date", "issue_age"} & set(known):
        draft.to_do.append("A date of birth gives the issue age only with an issue_date. Name that column.")
    if unused := [heading for heading in unused if heading not in (*doubted.values(), draft.status)]:
        draft.columns.append(_comment(f"Not used: {list_headings(unused)}"))
    draft.assume(
        columns=named, defaults=defaults, derive={ours: each.formula for ours, each in derived.items()}
    )


def _draft_keep(draft: _Draft, rows: Counter[str]) -> None:
    codes = [code for code, _ in rows.most_common(_MOST_STATUSES)]
    if draft.status and (found := propose_keep(draft.status, codes)):
        proposal, is_plain = found
        line = f"keep = {quoted(proposal.formula)}  {_comment(f'TO DO: a guess; {proposal.doubt}')}"
        draft.policies.append(line if is_plain and len(rows) == len(codes) else f"# {line}")
        draft.to_do.append(f'Say which values of "{draft.status}" are in force, in `keep` under [policies].')


def _look_through(draft: _Draft, extract: Path) -> tuple[list[str], dict[str, Counter[str]]]:
    """Notes on how the extract reads, and the number of rows with each product, sex and status."""
    codes = {"product": Counter[str](), "sex": Counter[str](), "status": Counter[str]()}
    status = draft.status and name_of(draft.status)
    columns = {"product": "product", "sex": "sex"} | ({"status": status} if status else {})
    try:
        survey = survey_policies(str(extract), draft.settings, other_columns=[status] if status else [])
    except UnsettledError as error:
        draft.ask(error)
        return [], _look_through(draft, extract)[1]
    except InputError as error:
        if draft.settings.columns:
            raise
        draft.to_do.append(str(error))
        return [], codes
    problems = 0
    for batch in map(read_partition, survey.partitions):
        problems += batch.problems["position"].nunique()
        for name in (name for name, column in columns.items() if column in batch.frame):
            codes[name].update(batch.frame[columns[name]].value_counts(sort=False).to_dict())
    if problems:
        draft.to_do.append(
            f"{problems:,} rows have a repeated id or an unreadable value. `makeham check` lists why."
        )
    return [f"{survey.rows:,} rows: {'; '.join(survey.files[0].notes)}", *survey.warnings], codes


def _mortality(*, by_sex: bool) -> list[list[str]]:
    male = 'table = "soa:3287"  # TO DO: a placeholder; find yours with `makeham tables search`'
    if not by_sex:
        return [["[[mortality.tables]]", male]]
    return [
        ["[[mortality.tables]]", 'where = { sex = "M" }', male],
        ["[[mortality.tables]]", 'where = { sex = "F" }', 'table = "soa:3288"  # TO DO: a placeholder'],
    ]


def _products(draft: _Draft, rows: Counter[str]) -> list[list[str]]:
    spellings: dict[str, str] = {}
    merged: Counter[str] = Counter()
    for code, count in rows.most_common():
        merged[spellings.setdefault(code_key("product", code), code)] += count
    if len(merged) > _MOST_CODES:
        draft.to_do.append(
            f"There are {len(merged):,} product codes. Only the commonest {_MOST_CODES} are below."
        )
    blocks = []
    for code, count in merged.most_common(_MOST_CODES):
        key = heading_key(code)
        guess = next((kind for kind, pattern in _TYPES.items() if re.search(pattern, key)), None)
        name = toml_key(code)
        line = f'type = "{guess}"{"" if guess == key else "  # a guess"}'
        blocks.append(
            [
                f"[products.{name}]  # rows: {count:,}",
                line if guess else f"# type = ?  # TO DO: {', '.join(_TYPES)}, or custom for a definition",
            ]
        )
    draft.to_do.append("Give each product its type, benefit, premium frequency, lapses and expenses.")
    return blocks
