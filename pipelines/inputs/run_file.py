"""A run file, and the files that it names."""

import hashlib
import re
import tomllib
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from pipelines.readers.tables import soa_bytes, soa_number
from pipelines.readers.tabular import decode_text, limits
from pipelines.runtime.faults import raise_if_storage_failed
from pipelines.runtime.storage import Folder, filesystem, is_url, redact
from schemas.errors import InputError, MissingInputError, blamed_on
from schemas.settings.databases import is_database
from schemas.settings.run import RunSettings, month_end, parse_settings

_DATA_ENDINGS = (".csv", ".tsv", ".parquet", ".xlsx", ".xlsm", ".xls", ".rpt", ".gz")
_QUOTED_PATH = re.compile(r'(\b(?:path|table|scale)\s*=\s*")([^"\n]*\\[^"\n]*)"')
_ESCAPE_OF_A_LETTER = re.compile(r"\\u(?!00[0-7])([0-9a-fA-F]{4})")


@dataclass(frozen=True)
class InputRecord:
    """A file that the results depend on."""

    name: str
    sha256: str
    size: int
    notes: list[str] = field(default_factory=list)
    """How it was read."""


@dataclass(frozen=True)
class Snapshot:
    """Where the rows of `policies.query` are, and a `note` of where they came from."""

    folder: Folder
    name: str
    note: str


@dataclass
class RunFile:
    path: Path
    settings: RunSettings
    inputs: dict[str, InputRecord]
    """The run file itself, and each file read through it."""
    snapshot: Snapshot | None = None

    def dated(self, path: str) -> str:
        """With {valuation_date} and {year} filled in."""
        day = self.settings.valuation_date
        return path.replace("{valuation_date}", day.isoformat()).replace("{year}", str(day.year))

    def locate(self, path: str) -> str:
        """Where a path in the run file leads."""
        path = self.dated(path)
        return path if is_url(path) else str(self.path.parent / Path(_forward(path)).expanduser())

    def read(self, path: str) -> bytes:
        """The contents of a small file or of "soa:N", whose checksum is then on record."""
        number = soa_number(path)
        data = _read(self.locate(path)) if number is None else soa_bytes(number)
        self.inputs.setdefault(redact(path), _record(redact(path), data))
        return data

    def note(self, path: str, notes: list[str]) -> None:
        known = self.inputs[redact(path)].notes
        known += [note for note in notes if note not in known]


def open_run_file(path: str | Path, valuation_date: date | str | None = None) -> RunFile:
    """Read and check a run file. `valuation_date` overrides the file's own."""
    if is_database(str(path)):
        raise InputError(
            "A database is not a run file. Give its URL in one, as policies.database, with a query."
        )
    path = Path(path).expanduser().absolute()
    if path.is_dir():
        path /= "valuation.toml"
    if path.suffix.lower() in _DATA_ENDINGS:
        raise InputError(
            f"{path.name} is data, not a run file. Draft one with: makeham init DIR --from {path.name}"
        )
    if not path.exists():
        raise MissingInputError(
            f"{path} does not exist. Give a run file, or write one with: makeham init DIR"
        )
    data = _read(str(path))
    document = parse_toml(data, path.name)
    if valuation_date is not None:
        with blamed_on("the valuation date given"):
            document["valuation_date"] = month_end(valuation_date)
    return RunFile(path, parse_settings(document, path.name), {path.name: _record(path.name, data)})


def parse_toml(data: bytes, name: str) -> dict[str, Any]:
    text = decode_text(data, name)
    # TOML would take the \n of "C:\new" for a line break, and refuse the \d of "C:\data".
    text = _QUOTED_PATH.sub(lambda found: f'{found[1]}{_forward(_unescaped(found[2]))}"', text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = redact(text.split("\n")[int(found[1]) - 1].strip()) if found else ""
        line = "" if re.search("postgres|password", line) else line  # a broken URL cannot be redacted
        raise InputError(
            f"{name} is not valid TOML: {error}. {line and f'The line is: {line[:200]}'}\n"
            "Write text in straight double quotes, numbers as 0.04 with no % sign, and dates as 2026-12-31. "
            "Give each key and [section] once; a section that repeats has double brackets: [[mortality.tables]]."
        ) from None


def _unescaped(path: str) -> str:
    return _ESCAPE_OF_A_LETTER.sub(lambda found: chr(int(found[1], 16)), path)


def _forward(path: str) -> str:
    """A Windows path with forward slashes, which every system takes. A network share keeps its two."""
    return "/" * path.startswith("\\\\") + re.sub(r"\\+", "/", path)


def _record(name: str, data: bytes) -> InputRecord:
    return InputRecord(name, hashlib.sha256(data).hexdigest(), len(data))


def _read(location: str) -> bytes:
    try:
        system, path = filesystem(location)
        with system.open(path, "rb") as file:
            data = file.read(limits.MAX_SMALL_FILE_BYTES + 1)
    except FileNotFoundError as error:
        raise_if_storage_failed(error, location)
        raise MissingInputError(
            f"{redact(location)} does not exist. Check the path: those in a run file start from its folder."
        ) from None
    except (OSError, ImportError, ValueError) as error:
        raise_if_storage_failed(error, location)
        raise InputError(redact(f"{location} cannot be read: {error}")) from None
    limits.check_size(len(data), limits.MAX_SMALL_FILE_BYTES, redact(location))
    return data
