"""A database's URL. No message quotes one, since it may hold a password."""

import re
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, PlainSerializer

SQLITE, FROM_ENVIRONMENT = "sqlite:///", "env:"

# A password may hold any character. What follows host:5432/ is not one, though it may have an @.
_SERVER = re.compile(
    r"postgres(?:ql)?(?:\+\w+)?://(?:(?P<user>[^:/?]*)(?::(?!\d+/[^@]*\?)(?P<password>.*))?@)?"
    r"(?P<place>(?:[\w.%-]+|\[[\w:.%]+\])?(?::\d+)?(?:,[\w.%-]+(?::\d+)?)*(?:/[^?@]*)?)"
    r"(?:\?(?P<options>\w+=[^&]*(?:&\w+=[^&]*)*))?",
    re.DOTALL,
)


class ServerAddress(NamedTuple):
    user: str | None
    password: str | None
    place: str
    """host:port/database"""
    options: dict[str, str]

    @classmethod
    def of(cls, url: str) -> Self:
        if not (found := _SERVER.fullmatch(url)):
            raise ValueError(
                'this is not a database that can be read. Give "sqlite:///book.db", '
                '"postgresql://user@host:5432/name", or "env:NAME" for a variable that holds one of these.'
            )
        pairs = (pair.partition("=") for pair in (found["options"] or "").split("&") if pair)
        return cls(found["user"], found["password"], found["place"], {key: value for key, _, value in pairs})


def is_database(location: str) -> bool:
    """Even where it has been taken for a path, and so has lost a slash."""
    return re.match(r"(sqlite|postgres)[\w+]*:[/\\]", location) is not None


def check_database(url: str) -> str:
    shown_database(url)
    return url


def shown_database(url: str) -> str:
    """Without a user, a password or options."""
    if re.fullmatch(rf"{SQLITE}.+|{FROM_ENVIRONMENT}\w+", url):
        return url
    return f"postgresql://{ServerAddress.of(url).place}"


DatabaseUrl = Annotated[str, AfterValidator(check_database), PlainSerializer(shown_database)]
