"""Locations: a local path or an fsspec URL, as text."""

import re
import secrets
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from schemas.errors import InputError

_URL = re.compile(r"^[a-z][a-z0-9+.-]+(::[a-z0-9]+)*://", re.IGNORECASE)
# A password may hold a slash. Azure's container@account is no secret.
_USER = r"(?<=://)(?:[^/\s:]*:(?!\d+/)[^\s@]*@(?:[^/\s]*@)?|(?<!abfs://)(?<!abfss://)[^/\s]*@)"
# Taken for a path, a URL loses one of its two slashes.
_USER_IN_PATH = r"(?<=[a-z]{2}:/)[^/\s:]*:(?!\d+/)[^\s@]*@(?:[^/\s]*@)?"
_HOLDS_URL = re.compile(r"://|[a-z]{2}:/")
_SECRETS = re.compile(rf"{_USER}|{_USER_IN_PATH}|(?<=\S)\?[^\s\"']*=[^\s\"']*")
_BUCKET_WITH_USER = re.compile(rf"^(s3a?|gc?s)://{_USER}", re.IGNORECASE)
_OBJECT_STORE = re.compile(r"^(s3a?|gc?s|abfss?|az)://", re.IGNORECASE)

UNFINISHED = ".unfinished"
"""Ends the name of a local file while it is being written."""


def is_url(location: str) -> bool:
    return _URL.match(location) is not None


def filesystem(location: str) -> tuple[Any, str]:
    """The fsspec file system that holds `location`, and the path within it."""
    import fsspec

    if not is_url(location):
        return fsspec.filesystem("file"), Path(location).expanduser().absolute().as_posix()
    if _BUCKET_WITH_USER.match(location):  # the client would quote them back, as the bucket's name
        raise ValueError("a bucket's credentials go in the environment, not in its URL")
    return fsspec.core.url_to_fs(location)


def redact(text: str) -> str:
    """`text` without the user names, passwords and query strings of any URLs in it."""
    return _SECRETS.sub("", text) if _HOLDS_URL.search(text) else text


@dataclass(frozen=True, repr=False)
class Folder:
    """Files by name under a location. Workers are given one, and open it for themselves."""

    location: str

    def __repr__(self) -> str:
        return f"{type(self).__name__}({redact(self.location)!r})"

    def open(self, name: str, mode: str = "rb") -> Any:
        system, path = self._find(name)
        if "r" not in mode:
            self.make_room(name)
        return system.open(path, mode)

    def read(self, name: str) -> bytes:
        system, path = self._find(name)
        return system.cat_file(path)

    def write(self, name: str, data: Any) -> None:
        """A reader finds the old contents or the new, never a part: locally, and on an object store."""
        system, path = self._find(name)
        self.make_room(name)
        if is_url(self.location):
            system.pipe_file(path, bytes(data))
            return
        unfinished = Path(path).with_name(f".{secrets.token_hex(8)}{UNFINISHED}")
        try:
            unfinished.write_bytes(data)
            with suppress(OSError):
                shutil.copymode(path, unfinished)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)

    def exists(self, name: str) -> bool:
        system, path = self._find(name)
        return system.exists(path)

    def join(self, name: str, parts: Sequence[str]) -> None:
        """Write the `parts` one after another as one file."""
        with self.open(name, "wb") as whole:
            for part in parts:
                with self.open(part) as file:
                    shutil.copyfileobj(file, whole)

    def names(self) -> set[str]:
        """Of all the files, at any depth. Links to folders are not followed."""
        system, root = self._find("")
        return {path.removeprefix(root).lstrip("/") for path in system.find(root) if path[-1] != "/"} - {""}

    def remove(self, name: str) -> None:
        system, path = self._find(name)
        with suppress(FileNotFoundError):
            system.rm_file(path)

    def move(self, name: str, to: "Folder") -> None:
        system, path = self._find(name)
        to.make_room(name)
        if is_url(self.location):
            system.mv(path, to._find(name)[1])
        else:
            Path(path).replace(to._find(name)[1])

    def delete(self) -> None:
        """The folder, and all that is in it."""
        system, root = self._find("")
        if not is_url(self.location):
            shutil.rmtree(root, ignore_errors=True)
        elif system.exists(root):
            system.rm(root, recursive=True)

    def make_room(self, name: str) -> None:
        """Make the folders that `name` lies in. An object store has none, and would make a misspelt bucket."""
        if not _OBJECT_STORE.match(self.location):
            system, path = self._find(name)
            system.makedirs(path.rpartition("/")[0], exist_ok=True)

    def _find(self, name: str) -> tuple[Any, str]:
        try:
            system, root = filesystem(self.location)
        except (ImportError, ValueError) as error:
            raise InputError(
                redact(f"{self.location} cannot be opened: {error}. Give a path, or the URL of a file store.")
            ) from None
        system.invalidate_cache()  # other processes write here too
        return system, f"{root.rstrip('/')}/{name}" if name else root.rstrip("/")
