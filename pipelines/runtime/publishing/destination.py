"""Where results are to go, whether they may, and how a finished draft gets there."""

import ctypes
import errno
import json
import os
import re
import shutil
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from pipelines.runtime.faults import RunError
from pipelines.runtime.publishing.locks import file_lock, lease
from pipelines.runtime.storage import UNFINISHED, Folder, filesystem, is_url, redact
from schemas.errors import InputError

MANIFEST, SUMMARY = "manifest.json", "summary.json"
_INSIDE = ".makeham"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", ".gitkeep"}
_READY = "ready"
"""Among the drafts: names the one that is being moved into place, file by file."""


def listed_files(folder: Folder) -> set[str] | None:
    """The files that a run published here, or None if its manifest is missing or is not ours."""
    try:
        manifest = json.loads(folder.read(MANIFEST))
        return {*manifest["files"], MANIFEST} if {"format", "kind"} <= manifest.keys() else None
    except (FileNotFoundError, IsADirectoryError, ValueError, KeyError, TypeError, AttributeError):
        return None


@dataclass(frozen=True)
class Destination:
    shown: str
    target: Folder
    hidden: str
    """The start of the location of the drafts and the lock: beside the folder if possible, else in it."""

    @classmethod
    def of(cls, out: str) -> Self:
        shown = redact(out)
        if is_url(out):
            try:
                system, path = filesystem(out)
            except (ImportError, ValueError) as error:
                raise InputError(redact(f"{out} cannot be written to: {error}")) from None
            if re.search(r"^https?://|[*?\[]", path) or "?" in out:
                raise InputError(f"{shown} cannot hold results. Give a folder, such as s3://bucket/results.")
            if "file" not in ([system.protocol] if isinstance(system.protocol, str) else system.protocol):
                return cls(shown, Folder(out.rstrip("/")), f"{out.rstrip('/')}/{_INSIDE}")
            out = path
        target = Path(os.path.realpath(Path(out).expanduser()))
        nearest = next(place for place in (target, *target.parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, and results are a folder. Choose another --out.")
        if not os.access(nearest, os.W_OK):
            raise InputError(f"{nearest} may not be written to. Choose another --out.")
        alone = nearest == target and (os.path.ismount(target) or not os.access(target.parent, os.W_OK))
        hidden = target / _INSIDE if alone else target.with_name(f".{target.name}")
        if Path(f"{hidden}.draft").is_symlink():
            raise InputError(f"{hidden}.draft is a link, but is needed for the run's drafts. Remove it.")
        return cls(shown, Folder(str(target)), str(hidden))

    @property
    def drafts(self) -> Folder:
        return Folder(f"{self.hidden}.draft")

    def make_drafts(self) -> None:
        """They are no easier to read than the folder that they are for."""
        self.drafts.make_room(_READY)
        if not is_url(self.hidden):
            with suppress(OSError):
                shutil.copymode(self.target.location, self.drafts.location)

    def lock(self) -> AbstractContextManager[Callable[[], None]]:
        place = f"{self.hidden}.lock"
        return lease(Folder(place), self.shown) if is_url(place) else file_lock(Path(place), self.shown)

    def check(self, *, overwrite: bool) -> None:
        """Refuse a folder that holds anything but results, or results that may not or cannot be replaced."""
        if self.drafts.exists(_READY) and not self.target.exists(SUMMARY):
            return
        if (earlier := listed_files(self.target)) is None:
            if self._entries() - _LITTER:
                raise InputError(
                    f"{self.shown} holds files that are not results. Choose a new or empty folder with --out."
                )
        elif not overwrite:
            raise InputError(f"{self.shown} already holds results. Choose another --out, or add --overwrite.")
        elif not is_url(self.target.location):
            for name in sorted(earlier & self.target.names()):
                if not _can_replace(Path(self.target.location, name)):
                    raise RunError(
                        f"{name} in {self.shown} cannot be replaced: it is open in another program, such as "
                        "Excel, or is protected. Close it, or choose another --out. The results are untouched."
                    )

    def check_room_for(self, files: set[str]) -> None:
        if clashes := (self.target.names() - (listed_files(self.target) or set())) & files:
            raise RunError(
                f"{min(clashes)} in {self.shown} is not a result, and would be replaced. Move it, and run again."
            )

    def publish(self, name: str, files: set[str]) -> None:
        """Put the draft called `name`, which holds `files`, in place of any earlier results."""
        draft, earlier = Folder(f"{self.drafts.location}/{name}"), listed_files(self.target) or set()
        if not is_url(draft.location):
            source, target = Path(draft.location), Path(self.target.location)
            if not target.exists():
                source.rename(target)
                return
            for each in files if earlier else ():  # on the disk before the only other copy goes
                with (source / each).open("r+b") as file:
                    os.fsync(file.fileno())
            held = {path.relative_to(target).as_posix() for path in target.rglob("*")}
            if held <= earlier | _folders_of(earlier) and _exchange(source, target):
                return
        self.drafts.write(_READY, name.encode())
        self.finish_publishing()

    def finish_publishing(self) -> bool:
        """Move a ready draft's files in. A kill at any point leaves this to do again, with nothing lost.

        Returns whether the folder was found part-way, without its summary.
        """
        if not self.drafts.exists(_READY):
            return False
        name, part_way = self.drafts.read(_READY).decode(errors="replace"), not self.target.exists(SUMMARY)
        draft = Folder(f"{self.drafts.location}/{name}")
        if name.isalnum() and (waiting := draft.names()):
            if files := listed_files(draft):
                stale = ((listed_files(self.target) or set()) - files) & self.target.names()
                for each in (SUMMARY, *stale):
                    self.target.remove(each)
                for folder in _folders_of(stale):
                    with suppress(OSError):  # unless it holds other files, or is on a URL
                        Path(self.target.location, folder).rmdir()
            for each in sorted(waiting, key=lambda each: (each == SUMMARY, each == MANIFEST)):
                draft.move(each, self.target)
        self.drafts.remove(_READY)
        return part_way

    def _entries(self) -> set[str]:
        """The names at the top of the folder, less our own hidden ones."""
        system, path = filesystem(self.target.location)
        system.invalidate_cache()
        if system.isfile(path):
            raise InputError(f"{self.shown} is a file, and results are a folder. Choose another --out.")
        found = system.ls(path, detail=False) if system.exists(path) else []
        names = {each.rstrip("/").rpartition("/")[2] for each in found if each.strip("/") != path.strip("/")}
        return {
            name for name in names if not name.startswith(f"{_INSIDE}.") and not name.endswith(UNFINISHED)
        }


def _can_replace(file: Path) -> bool:
    """Changes nothing. Windows, and a drive that it shares, will not give up a file that is open."""
    try:
        file.rename(file)
        if os.name == "nt" or os.access(file, os.W_OK):  # elsewhere, a read-only file can be replaced
            file.open("r+b").close()
    except FileNotFoundError:  # another run is publishing, which is for the lock to say
        return True
    except OSError as error:
        if isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY):
            return False
        raise
    return os.access(file.parent, os.W_OK)


def _folders_of(files: set[str]) -> set[str]:
    return {name.rpartition("/")[0] for name in files} - {""}


def _exchange(draft: Path, target: Path) -> bool:
    """Swap two folders in one step, where the system can and nothing but the contents would change."""
    if sys.platform != "linux" or draft.is_relative_to(target) or Path.cwd().is_relative_to(target):
        return False
    try:
        os.chown(draft, target.stat().st_uid, target.stat().st_gid)
        shutil.copystat(target, draft)
        os.utime(draft)
        at_cwd, exchange = -100, 2
        return not ctypes.CDLL(None).renameat2(at_cwd, bytes(draft), at_cwd, bytes(target), exchange)
    except (OSError, AttributeError):
        return False
