"""Finding the files that a location names, and telling whether they have changed since."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

from pipelines.runtime.faults import raise_if_storage_failed
from pipelines.runtime.listing import local_paths, remote_paths
from pipelines.runtime.storage import filesystem, is_url, redact
from schemas.errors import InputError, MissingInputError, suggestion

_LITTER = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(started|committed)_\d+|.*\.crc|\.DS_Store|\._.*|\.git(keep|ignore)"
    r"|Thumbs\.db|desktop\.ini|~\$.*|\.~lock\..*",
    re.IGNORECASE,
)
_DOCUMENT = re.compile(
    r"readme(\.txt)?|.*\.(md|pdf|docx?|pptx?|toml|log|png|jpe?g|py|sql|md5|sha256)", re.IGNORECASE
)
_VERSION_KEYS = (
    "ETag",
    "etag",
    "generation",
    "mtime",
    "LastModified",
    "last_modified",
    "Last-Modified",
    "created",
)


@dataclass(frozen=True)
class InputFile:
    name: str
    """For messages and results: the path within the folder given, with no credentials."""
    path: str = field(repr=False)
    url: str | None = field(repr=False)
    """The URL that gave the file system, or None for a local file."""
    size: int
    version: str

    @property
    def location(self) -> str:
        return redact(filesystem(self.url)[0].unstrip_protocol(self.path)) if self.url else self.path

    @property
    def folder_values(self) -> dict[str, str]:
        """Columns that a partitioned data set holds in its folders' names, such as product=TERM."""
        pairs = (folder.partition("=") for folder in self.name.split("/")[:-1])
        blank = "__HIVE_DEFAULT_PARTITION__"
        return {key: unquote(value).replace(blank, "") for key, equals, value in pairs if equals}

    def open(self) -> IO[bytes]:
        return filesystem(self.url)[0].open(self.path, "rb") if self.url else Path(self.path).open("rb")

    def sha256(self) -> str:
        digest = hashlib.sha256()
        with self.open() as file:
            while block := file.read(2**20):
                digest.update(block)
        return digest.hexdigest()

    def check_unchanged(self) -> None:
        try:
            if _stamp(self.path, self.url) == (self.size, self.version):
                return
        except FileNotFoundError as error:
            raise_if_storage_failed(error, self.name)
        raise self.changed()

    def changed(self) -> InputError:
        return InputError(f"{self.name} changed while it was being read. Run again once it is complete.")


def _stamp(path: str, url: str | None) -> tuple[int, str]:
    if url is None:
        status = Path(path).stat()
        return status.st_size, f"{status.st_mtime_ns} {status.st_ino}"
    system = filesystem(url)[0]
    system.invalidate_cache(path)
    info = system.info(path)
    return info["size"] or 0, next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), "")


def find_files(location: str) -> tuple[list[InputFile], list[str]]:
    """The files at a path, folder or glob, in natural order, and a warning for each that is passed over."""
    url = location if is_url(location) else None
    shown = redact(location)
    try:
        root, paths = remote_paths(location) if url else local_paths(Path(location).absolute())
        files, warnings = [], []
        for path in sorted(paths, key=_natural):
            name = PurePosixPath(path.partition("?")[0] if url else path).name
            if root is not None:
                name = path.removeprefix(root).lstrip("/")
                if _LITTER.fullmatch(PurePosixPath(path).name):
                    continue
                if _DOCUMENT.fullmatch(PurePosixPath(path).name) or re.search(r"(^|/)(\.|_temporary/)", name):
                    warnings.append(f"{name} in {shown} was not read: it is hidden, or is not a data file.")
                    continue
            files.append(InputFile(name, path, url, *_stamp(path, url)))
    except (OSError, ImportError, ValueError) as error:
        raise_if_storage_failed(error, shown)
        kind = MissingInputError if isinstance(error, FileNotFoundError) else InputError
        raise kind(f"{shown} cannot be read: {redact(str(error))}.") from None
    if not files:
        parent = Path(location).parent
        near = [] if url or not os.access(parent, os.R_OK) or not parent.is_dir() else parent.iterdir()
        hint = (
            "" if Path(location).is_dir() else suggestion(Path(location).name, (path.name for path in near))
        )
        raise MissingInputError(f"There is no data file at {shown}.{hint or ' Check the path.'}")
    return files, warnings


def _natural(path: str) -> tuple[list[Any], str]:
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", path))], path
