"""What a table or scale says about the lives that it is for."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from pipelines.readers.rates.series import words

_AGE_BASES = {
    "nearest": r"anb|age near(?:est)?|nearest (?:birthday|age)|anniversaire le plus proche",
    "last": r"alb|age (?:at )?last|last birthday|dernier anniversaire|último cumpleaños|vollendetes alter",
    "next": r"axb|age (?:at )?next|next birthday",
}
_SEXES = {
    "M": r"males?|men|hommes?|männer|männlich|hombres|maschi|mannen|homens|男性?|남자|^m$|(?<=^qx )m",
    "F": r"females?|women|femmes?|frauen|weiblich|mujeres|femmine|vrouwen|mulheres|女性?|여자|^f$|(?<=^qx )f",
    "": r"unisex|blend(?:ed)?|both sexes|persons|sexes combined",
}
_SMOKING = {
    "smokers": r"(?<!non )(?:smokers?|tobacco)",
    "non-smokers": r"non ?(?:smokers?|tobacco)",
    "": r"composite|aggregate|unismoke",
}


@dataclass(frozen=True)
class Statements:
    """Each is None where the file is silent, or speaks of several."""

    age_basis: str | None = None
    """"nearest", "last" or "next"."""
    sex: str | None = None
    """"M" or "F"."""
    smoking: str | None = None
    """"smokers" or "non-smokers"."""
    years: range | None = None
    """The calendar years that it was picked by, in a file of several."""


def _stated(patterns: Mapping[str, str], texts: Iterable[str]) -> str | None:
    # "80% male" is a blend.
    for text in (words(re.sub(r"\b\d\d ?% ?(?=(?:fe)?male)", "blend ", text, flags=re.I)) for text in texts):
        if said := [name for name, pattern in patterns.items() if re.search(rf"\b(?:{pattern})\b", text)]:
            return said[0] or None if len(said) == 1 else None
    return None


def stated_age_basis(*texts: str) -> str | None:
    return _stated(_AGE_BASES, texts)


def statements_in(*texts: str, year: object = None) -> Statements:
    """For each matter, the first of `texts` that speaks of it decides. `year` is such as "2021-2023"."""
    years = [int(found) for found in re.findall(r"\d{4}", str(year))]
    if short := re.fullmatch(r"(\d\d)\d\d\D+(\d\d)", str(year)):
        years.append(int(short[1] + short[2]))
    span = range(min(years), max(years) + 1) if years else None
    return Statements(stated_age_basis(*texts), _stated(_SEXES, texts), _stated(_SMOKING, texts), span)
