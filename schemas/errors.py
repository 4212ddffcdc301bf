"""The error for input that cannot be used."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from valuation.formulas.syntax import likely

suggestion = likely
_JUDGES_OF_INPUT = {"valuation", "schemas", "pipelines", "pydantic"}


class InputError(ValueError):
    """Unusable input. The message is shown as it stands, so it names the place and the remedy."""

    def at(self, place: str) -> "InputError":
        """The same error, with `place` before its message."""
        return type(self)(f"{place}: {self}")


class MissingInputError(InputError):
    """An input file is not there, or not there yet."""


def packages_behind(error: BaseException) -> list[str]:
    """The package of each call that `error` came up through, ending with the one that raised it."""
    frames = traceback.walk_tb(error.__traceback__)
    return [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]


@contextmanager
def blamed_on(place: str) -> Iterator[None]:
    """Report what the mathematics refuses as a fault of the input at `place`. A library's failure is not."""
    try:
        yield
    except InputError as error:
        raise error.at(place) from None
    except ValueError as error:
        if packages_behind(error)[-1] not in _JUDGES_OF_INPUT:
            raise
        raise InputError(f"{place}: {error}") from error
