"""The definitions that are shipped, to copy from. The first line of each says what it is."""

from pathlib import Path

from pipelines.command.starting.example import example_folder
from schemas.errors import InputError, suggestion


def _files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(example_folder().with_name("products").glob("*.toml"))}


def library_summaries() -> list[tuple[str, str]]:
    return [(name, library_text(name).partition("\n")[0].removeprefix("# ")) for name in _files()]


def library_text(name: str) -> str:
    files = _files()
    if (path := files.get("_".join(name.casefold().replace("-", " ").split()))) is None:
        hint = suggestion(name, files) or f" It has: {', '.join(files)}."
        raise InputError(
            f'"{name}" is not in the library.{hint} For a product of a run file: makeham products show RUN CODE'
        )
    return path.read_text(encoding="utf-8")
