"""The error for input that cannot be used."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Unusable input. The message is shown as it stands, so it names the place and the remedy."""


class MissingInputError(InputError):
    """An input file is not there, or not there yet."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return ` Did you mean "x"?` for the choice nearest to `word`, or "" where none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    return f' Did you mean "{by_folded[nearest[0]]}"?' if nearest else ""
