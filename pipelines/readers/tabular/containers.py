"""What a file holds, told from its first bytes and never from its name; and decompression."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, Literal

import pyarrow as pa

from pipelines.runtime.faults import raise_if_storage_failed
from pipelines.runtime.storage import redact
from schemas.errors import InputError

Container = Literal["text", "parquet", "workbook", "gzip", "bzip2", "xz", "zstd", "zip"]
COMPRESSIONS = ("gzip", "bzip2", "xz", "zstd", "zip")

_SIGNATURES: tuple[tuple[bytes, Container], ...] = (
    (b"PAR1\x15", "parquet"),
    (b"\xd0\xcf\x11\xe0", "workbook"),
    (b"\x1f\x8b", "gzip"),
    (b"\xfd7zXZ\0", "xz"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"PK\x03\x04", "zip"),
    *((b"BZh%d1AY" % level, "bzip2") for level in range(1, 10)),
)
_DAMAGE = (OSError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, pa.ArrowInvalid)


@contextmanager
def refusing_damage(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise_if_storage_failed(error, name)
        if isinstance(error, PermissionError):
            raise InputError(
                f"{name} may not be read. Check its permissions, and close it in Excel."
            ) from None
        if getattr(error, "errno", None):
            raise InputError(f"{name} cannot be read: {redact(str(error))}.") from None
        raise InputError(
            f"{name} is damaged or cut short ({redact(str(error))}). Copy or export it again."
        ) from None
    except ValueError as error:
        if isinstance(error, InputError) or not re.search("range requests|seek streaming", str(error)):
            raise
        raise InputError(
            f"{name} is on a server that cannot send part of a file. Download it first."
        ) from None


@contextmanager
def refusing_bad_parquet(name: str) -> Iterator[None]:
    """For what pyarrow finds in a column's name, type or values only once it is asked for them."""
    try:
        yield
    except (pa.ArrowNotImplementedError, UnicodeDecodeError, OverflowError) as error:
        raise InputError(f"{name} cannot be read as Parquet ({error}). Export it again.") from None


def container_of(file: IO[bytes]) -> Container:
    start = file.read(8)
    container: Container = next((kind for mark, kind in _SIGNATURES if start.startswith(mark)), "text")
    if container == "zip" and {"[Content_Types].xml", "content.xml", "xl/workbook.xml"} & _zip_names(file):
        container = "workbook"
    file.seek(0)
    return container


def _zip_names(file: IO[bytes]) -> set[str]:
    """zipfile has other errors than its own for some kinds of damage."""
    try:
        with zipfile.ZipFile(file) as archive:
            if any(member.header_offset < 0 for member in archive.infolist()):
                raise zipfile.BadZipFile("its list of contents points outside it")
            return set(archive.namelist())
    except (NotImplementedError, UnicodeDecodeError) as error:
        raise zipfile.BadZipFile(str(error)) from None


def open_member(archive: zipfile.ZipFile, member: str, name: str) -> IO[bytes]:
    try:
        return archive.open(member)
    except (RuntimeError, UnicodeDecodeError) as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Unpack it first, or save it again.") from None


def decompressed(file: IO[bytes], container: Container, name: str) -> Any:
    """A stream of the file's contents."""
    match container:
        case "gzip":
            return gzip.GzipFile(fileobj=file)
        case "bzip2":
            return bz2.BZ2File(file)
        case "xz":
            return lzma.LZMAFile(file)
        case "zstd":
            return pa.CompressedInputStream(file, "zstd")
        case "zip":
            return _only_member(zipfile.ZipFile(file), name)
    return file


def _only_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    members = [m for m in archive.namelist() if not m.endswith(("/", ".DS_Store")) and "__MACOSX" not in m]
    if len(members) != 1:
        raise InputError(
            f"{name} holds {len(members)} files ({', '.join(members[:5])}), and only an archive of one file "
            "can be read. Unpack it into a folder."
        )
    return open_member(archive, members[0], name)
