"""Locations: a local path or an fsspec URL, as text."""

import re
from typing import Any

_URL = re.compile(r"^[a-z][a-z0-9+.-]+(::[a-z0-9]+)*://", re.IGNORECASE)
_SECRETS = re.compile(r"(?<=://)[^/\s]*@|(?<=\S)\?[^\s\"']*=[^\s\"']*")


def is_url(location: str) -> bool:
    return _URL.match(location) is not None


def filesystem(location: str) -> tuple[Any, str]:
    """The fsspec file system that holds `location`, and the path within it."""
    from fsspec.core import url_to_fs

    return url_to_fs(location)


def redact(text: str) -> str:
    """`text` without the user names, passwords and query strings of any URLs in it."""
    return _SECRETS.sub("", text) if "://" in text else text
