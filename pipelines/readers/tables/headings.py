"""What the headings and ages of a table in a sheet mean."""

import re
import unicodedata
from dataclasses import dataclass

from pipelines.readers.rates.layout import KeyKind
from pipelines.readers.rates.series import Series, words
from pipelines.readers.rates.stacks import is_number
from pipelines.readers.tables.building import Purpose
from pipelines.readers.tabular import cell_text
from schemas.errors import InputError
from schemas.settings.sources import TableOptions

_AGE = "(?:ages?|âge|alter|edad|idade|età|eta|leeftijd|ålder|alder|wiek|ikä|věk|yaş|возраст|年齢|年龄|年齡|연령|나이)"
_BASIS = "(?: (?:x|y|in|years?|anb|alb|last|nearest|next|birthday|exact|at|entry|issue|group|interval))*"
AGES = KeyKind(
    headings=(
        f"(?:(?:issue|iss|entry|select|exact|x) ?)?{_AGE}{_BASIS}",
        "(?:attained|att) ?age(?: x)?|age attained",
        "x|y",
    ),
    cells=r"(?:[<>≤≥='\"]|under |unter |moins de |menos de |[만満]|"
    + _AGE
    + r" )*\s?-?\d{1,4}(?:[.,]\d*)?(?:e\+?\d+)?"
    r"(?:\s?[-–]\s?\d{1,3})?(?:[^\d/.:-]\D{0,20})?",
    could_be=lambda numbers: 2 * sum(n % 1 == 0 and n <= 150 for n in set(numbers)) >= len(set(numbers)),
)

_OPEN_AGE = re.compile(
    r"(?:≥|>=|≤|<=) ?(\d+)|(\d+) ?(?:\+|(?:and|or|&) (?:over|older|above|more|under|less)|und (?:mehr|älter))"
)
_WORDED_AGE = re.compile(r"((?:\D* |[<>≤≥=]*)\d+(?: ?[-–~] ?\d+)?\+?) ?([^\W\d]\D*)")
_PART_OF_A_YEAR = re.compile(
    r"\b(?:m|mo|mths?|months?|mois|monate?n?|mes(?:es|e|i)?|maand(?:en)?|w|wks?|weeks?|semaines?|wochen?"
    r"|semanas?|d|days?|jours?|tage?n?|d[ií]as?|giorn[oi]|мес\w*|дн\w*|день)\b|[月週日天]|周(?![岁歲])|개월|주|일"
)
_HOLDS = {
    "rates": r"(?:\d+ )*(?:q ?[xy]?|q x|rates?|mortality(?: rates?)?|(?:death )?probability(?: of dying.*)?)",
    "survivors": r"[li] ?[xy]|survivors|lives|number surviving.*",
    "survival_rates": r"p ?[xy]",
    "central_rates": r"m ?[xy]|central.*",
    "other": r"(?:[adtewcnrs]|mu|µ|μ) ?[xy]|deaths|exposures?|life expectancy"
    r"|id|index|unnamed \d+|x \d+|.*\bage\b.*",
}
_SEX = re.compile(r"\b(?:(?:fe)?males?|(?:wo)?men|unisex)\b| [mf]$")
_UNIT_WORDS = r"(?: (?:in|per|x|mille|thousand|cent|percent|pct|\d+))*"


def holds(series: Series) -> str | None:
    """What the headings say that a column holds: a key of `_HOLDS`, or None."""
    for heading in reversed(series.headings):
        text = re.sub(r"^(\d+)(?=q)", r"\1 ", words(_SEX.sub("", words(heading))))
        for meaning, pattern in _HOLDS.items():
            if re.fullmatch(f"(?:{pattern}){_UNIT_WORDS}", text):
                return meaning
    return None


def rank(series: Series, purpose: Purpose = "mortality") -> int:
    """Which columns are meant where the user names none: qx, else lx, else those of no known meaning."""
    meaning = holds(series)
    # Another decrement has no usual heading, so any column could be it.
    if words(series.heading) in ("qx", "qy") or (purpose == "decrement" and meaning in (None, "rates")):
        return 5
    if series.heading == "Lx":  # years lived, where lx is there too
        return 2
    if meaning == "rates" or (meaning is None and re.search(r"\bqx\b", words(series.heading))):
        return 4
    return {"survivors": 3, "survival_rates": 2, None: 2, "central_rates": 1}.get(meaning, 0)


@dataclass(frozen=True)
class Duration:
    """A heading's place in a select table."""

    number: int | None
    """As written; None for an ultimate column that gives none."""
    is_ultimate: bool = False
    select_by: str | None = None
    """The layout, where the notation shows it."""
    is_bare: bool = False


def _squeezed(heading: str) -> str:
    text = unicodedata.normalize("NFKC", heading).casefold().replace("−", "-")
    return re.sub(r"\((?:%|‰|per [^)]*|in [^)]*)\)|[\s_{}().]|^1,?000", "", text)


def age_offset(series: Series) -> int:
    """The n of a heading such as qx+2, whose rates belong to the row's age plus n."""
    match = re.fullmatch(r"[ql]x\+(\d+)", _squeezed(series.heading))
    return int(match[1]) if match else 0


def duration(name: str) -> Duration | None:
    text = _squeezed(name)
    if match := re.fullmatch(r"(?:select|sel)-?(\d+)", text):
        return Duration(int(match[1]), select_by="plain")
    if match := re.fullmatch(r"q\[x(-\d+)?\](?:\+(\d+))?", text):
        return Duration(
            int(match[2] or 0), select_by=match[2] and ("attained_age" if match[1] else "issue_age")
        )
    if match := re.fullmatch(r"(durations?|dur|policyyear|year|yr|py|d|t)?-?(\d{1,3})(\+|andover)?", text):
        return Duration(int(match[2]), is_ultimate=bool(match[3]), is_bare=not (match[1] or match[3]))
    if re.fullmatch(r"ult(?:imate)?(?:qx?|rates?)?|qx(?:\+\d+)?|q", text):
        return Duration(None, is_ultimate=True)
    return None


def _without_words(series: Series) -> list[str]:
    """The keys without their word for years, in any language: "60 ans", "60歳", "100 años y más".

    A word on only a few rows is a slip, as in "6O", and stays to be refused. The last row may have its own.
    """
    texts = [unicodedata.normalize("NFKC", cell_text(key)).casefold() for key in series.keys]
    texts = [re.sub(rf"^(?:{_AGE} |[만満] ?)| years?\b", "", text) for text in texts]
    matches = [None if is_number(text) else _WORDED_AGE.fullmatch(text) for text in texts]
    is_usual = 2 * sum(map(bool, matches)) > len(matches)
    for index, match in enumerate(matches):
        if match and _PART_OF_A_YEAR.search(match[2]):
            raise InputError(
                f'{series.row_place(index)}: "{series.keys[index]}" is not an age in years. '
                "Give a rate for each whole year of age."
            )
        if match and (is_usual or (index == len(texts) - 1 and len(match[2]) > 1)):
            texts[index] = match[1]
    return texts


def read_ages(series: Series, options: TableOptions) -> list[float]:
    """The age of each row. "110+" is 110, "<1" is 0, and "40-41" is the year of age from 40."""
    cells = []
    for index, (key, text) in enumerate(zip(series.keys, _without_words(series), strict=True)):
        if match := _OPEN_AGE.fullmatch(text):
            text = match[1] or match[2]
        elif re.fullmatch(r"(<|under|unter|moins de|menos de) ?1", text):
            text = "0"
        elif match := re.fullmatch(r"(\d+) ?[-–] ?(\d+)", text):
            if int(match[2]) - int(match[1]) != 1:
                raise InputError(
                    f'{series.row_place(index)}: "{key}" is a group of ages. The table is abridged, '
                    "so give a rate for every age."
                )
            text = match[1]
        cells.append(key if isinstance(key, float) else text)
    return series.key_numbers(cells, options)
