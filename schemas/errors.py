"""The error for input that cannot be used."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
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


@contextmanager
def blamed_on(place: str) -> Iterator[None]:
    """Report what the mathematics refuses as a fault of the input at `place`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None
    except ValueError as error:
        raise InputError(f"{place}: {error}") from error
