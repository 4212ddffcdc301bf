"""A results folder, which appears whole or not at all."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipelines.storage import filesystem
from schemas.errors import InputError


@dataclass(frozen=True)
class Folder:
    """Files by name under a location. Workers are given one, and open it for themselves."""

    location: str

    def open(self, name: str, mode: str = "rb") -> Any:
        system, path = filesystem(f"{self.location}/{name}")
        if "w" in mode:
            system.makedirs(path.rpartition("/")[0], exist_ok=True)
        return system.open(path, mode)

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return file.read()

    def write(self, name: str, data: Any) -> None:
        with self.open(name, "wb") as file:
            file.write(data)

    def exists(self, name: str) -> bool:
        system, path = filesystem(f"{self.location}/{name}")
        return system.exists(path)

    def join(self, name: str, parts: Sequence[str]) -> None:
        """Write the `parts` one after another as one file."""
        with self.open(name, "wb") as whole:
            for part in parts:
                with self.open(part) as file:
                    shutil.copyfileobj(file, whole)


SCRATCH = ".parts"
"""Within a draft: what partitions leave for the final step, and is not published."""


@contextmanager
def drafting(out: str, *, overwrite: bool) -> Iterator[Folder]:
    """A folder to fill, which becomes `out` if the block ends well."""
    target = Path(out).absolute()
    if target.exists() and any(target.iterdir()):
        if not (target / "manifest.json").exists():
            raise InputError(f"{out} holds files that are not results. Choose another folder with --out.")
        if not overwrite:
            raise InputError(f"{out} already holds results. Choose another --out, or add --overwrite.")
    draft = target.with_name(f".{target.name}.draft")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    try:
        yield Folder(str(draft))
        shutil.rmtree(draft / SCRATCH, ignore_errors=True)
        shutil.rmtree(target, ignore_errors=True)
        draft.rename(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
