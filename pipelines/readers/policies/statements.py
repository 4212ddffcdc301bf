"""What an extract says about itself in its name, titles, footers and headings, held against the run."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta

from pipelines.readers.policies.headings import Request
from pipelines.readers.policies.unused import unused_positions
from pipelines.readers.policies.vocabulary import NO_HEADING, heading_words
from pipelines.readers.rates.stated_dates import BUSINESS_GAP_DAYS, date_warnings, stated_dates
from pipelines.readers.tables.statements import stated_age_basis
from pipelines.readers.tabular.cells import heading_key
from schemas.columns import IN_MONTHS

_AS_AT = re.compile(
    r"(?i)\b(?:as[ _](?:at|of)|valuation[ _]date|in[ -]?force (?:at|on)|stichtag|stand|bestand zum)\b"
)
_OF_THE_POLICIES = re.compile(r"(?i)\b(?:issued|written|sold|born|since|from|launched|matur\w+|expir\w+)\b")
_THOUSANDS = re.compile(
    r"(?i)\b(?:in )(?:thousands|millions|tausend|milliers|000s)\b|[£$€(] ?['’]?000s?\b|\b[kt]eur\b"
)
_NOT_IN_FORCE = re.compile(
    r"(?i)^\W*(?:lapsed|surrendered|terminated|cancell?ed|matured|deaths)(?: polic\w+)?\W*$"
)
_ROW_COUNT = re.compile(
    r"(?i)^\W*(\d[\d,]*) (?:rows?|records?)(?: selected| affected| exported)?\W*$"
    r"|^\W*(?:(?:row|record) ?count|(?:number of |total )?(?:rows|records))[ :=]+(\d[\d,]*)\W*$"
)

_MONTHS, _YEARS = r"(^|_)(months?|mths?|m)$", r"(^|_)(years?|yrs?|y)$"
_IN_THOUSANDS = r"(^|_)(000s?|k|thousands)$", "in thousands, but it is read as it stands"
_CONTRADICTIONS = {
    **{
        years: (_MONTHS, f"in months, but it is read as years. Name it {months} in `columns`")
        for years, months in IN_MONTHS.items()
    },
    **dict.fromkeys(("sum_assured", "fund_value", "declared_bonus", "surrender_value"), _IN_THOUSANDS),
    **dict.fromkeys(
        ("issue_age", "issue_age_2"),
        (r"current|attained|(^|_)now$", "today's age, but it is read as the age at issue"),
    ),
    **dict.fromkeys(("duration_months", *IN_MONTHS.values()), (_YEARS, "in years, but it is read as months")),
    "annual_premium": (
        r"^(?!.*(annual|yearly)).*(monthly|quarterly|modal|instal+ment|(^|_)(mth|pm)$)",
        'one instalment, but it is read as a year\'s. Set premium_per = "instalment"',
    ),
}


def heading_warnings(
    headings: Sequence[str], positions: Mapping[str, int], request: Request
) -> Iterator[str]:
    """Where the heading of a column that is read gives another unit or basis than ours, or one is hidden."""
    for heading in (headings[position] for position in unused_positions(headings, positions, request)):
        if (name := heading_key(heading)) in request.facts.formula_names:
            yield (
                f'the column "{heading}" is not used: in a formula, {name} is Makeham\'s own. To read the column, '
                f'give it another name in `columns`. If it does not matter, set ignore = ["{heading}"].'
            )
    for ours, position in positions.items():
        heading, basis = headings[position], request.facts.age_basis
        pattern, meaning = _CONTRADICTIONS.get(ours, (NO_HEADING, ""))
        if ours == "annual_premium" and getattr(request.settings, "premium_per", "") == "instalment":
            pattern, meaning = r"annual|yearly", "a year's, but premium_per has it read as one instalment"
            if heading_key(heading) == ours:
                continue
        if re.search(pattern, heading_words(heading)):
            yield f'the heading "{heading}" says that {ours} is {meaning}.'
        if basis and ours.startswith("issue_age") and stated_age_basis(heading) not in (None, "next", basis):
            yield (
                f'the heading "{heading}" gives ages at the {stated_age_basis(heading)} birthday, '
                f'but mortality.age_basis is "{basis}".'
            )


def remark_warnings(remarks: Sequence[str], name: str, rows: int, request: Request) -> Iterator[str]:
    """`remarks` are a file's rows of text that are not policies. Its `name` may be dated, or else be ""."""
    if "product" not in request.kinds:
        return
    valuation_date = request.facts.valuation_date
    for warning in date_warnings(
        _stated_dates(remarks, name), valuation_date, "it says that the policies are those"
    ):
        yield f"{warning} Check the extract and the valuation date."
    for remark in remarks:
        if _THOUSANDS.search(remark):
            yield f'it says "{remark[:60]}", but amounts are read as they stand.'
        if _NOT_IN_FORCE.match(remark):
            yield f'it says "{remark[:60]}", but every row is valued as in force.'
    counts = [
        int((found[1] or found[2]).replace(",", "")) for found in map(_ROW_COUNT.match, remarks) if found
    ]
    if counts and rows not in (*counts, sum(counts)):
        yield f"it says that it has {counts[-1]:,} rows, but {rows:,} were found. It may be cut short."


def _stated_dates(remarks: Sequence[str], name: str) -> list[date]:
    """Those that follow words such as "as at", or else any month's end that is not about the policies' own dates."""
    if stated := stated_dates((found[-1] for found in map(_AS_AT.split, remarks) if found[1:]), ""):
        return stated

    def bare(text: str) -> str:  # "extracted on" gives the day of an export, but "the extract" is the subject
        return re.sub(r"(?i)(?<![a-z])(?:extract|export)(?![a-z]| date)", "", text)

    days = [
        day for text in remarks if not _OF_THE_POLICIES.search(text) for day in stated_dates([bare(text)], "")
    ]
    ends = [day for day in days if (day + timedelta(BUSINESS_GAP_DAYS)).month != day.month]
    return ends or stated_dates([], bare(name))
