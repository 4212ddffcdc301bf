"""The files at a path, folder or glob.

The globs of pathlib and fsspec pass over a folder that cannot be listed, which would leave its files out in silence.
These raise. Each gives the folder from which the search started, or None for a single file, and the files' paths.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatch, fnmatchcase
from pathlib import Path

from pipelines.runtime.faults import raise_if_storage_failed
from pipelines.runtime.storage import filesystem

_WILDCARD = re.compile(r"[*?\[]")
Entries = Callable[[str], list[tuple[str, bool]]]
"""Gives the path of everything in a folder, and whether it is a folder itself."""


def local_paths(path: Path) -> tuple[str | None, set[str]]:
    """Links are followed."""
    if path.is_file():
        return None, {path.as_posix()}
    # A folder that exists is meant literally, whatever brackets its name holds.
    root = next((folder for folder in (path, *path.parents) if folder.is_dir()), path)
    pattern = path.relative_to(root).parts
    if pattern and not _WILDCARD.search(pattern[0]):
        return root.as_posix(), set()

    def entries(folder: str) -> list[tuple[str, bool]]:
        with os.scandir(folder) as found:
            return [(Path(entry.path).as_posix(), entry.is_dir()) for entry in found]

    return root.as_posix(), set(_files(entries, fnmatch, root.as_posix(), pattern))


def remote_paths(url: str) -> tuple[str | None, set[str]]:
    system, path = filesystem(url)
    system.invalidate_cache()
    wildcard = _WILDCARD.search(path)
    root = path[: wildcard.start()].rpartition("/")[0] if wildcard else path
    try:
        if system.info(path)["type"] == "file":
            return None, {path}
    except FileNotFoundError as error:
        raise_if_storage_failed(error, url)
        if not wildcard:
            return root, set()

    def entries(folder: str) -> list[tuple[str, bool]]:
        found = [(each["name"], each["type"] == "directory") for each in system.ls(folder, detail=True)]
        # An object store may list a folder's marker among its files.
        return [
            (name.rstrip("/"), is_folder)
            for name, is_folder in found
            if name.rstrip("/") != folder.rstrip("/") and (is_folder or not name.endswith("/"))
        ]

    pattern = [part for part in path.removeprefix(root).split("/") if part]
    return root, set(_files(entries, fnmatchcase, root, pattern))


def _files(
    entries: Entries, matches: Callable[[str, str], bool], folder: str, pattern: Sequence[str]
) -> Iterator[str]:
    """Those that match `pattern`, a part for each level, or that lie in a folder that does."""
    first, *rest = pattern or ["*"]
    if first == "**":
        yield from _files(entries, matches, folder, rest)
    for path, is_folder in entries(folder):
        if first == "**":
            if is_folder and rest:
                yield from _files(entries, matches, path, pattern)
        elif matches(path.rpartition("/")[2], first):
            if is_folder:
                yield from _files(entries, matches, path, rest)
            elif not rest:
                yield path
