"""Starting a valuation folder: from the example, or as a draft for an extract."""

import shutil
from datetime import date
from pathlib import Path

from schemas.errors import InputError, blamed_on


def example_folder() -> Path:
    beside = Path(__file__).resolve().parents[3]
    installed = beside / "makeham_data"
    return (installed if installed.is_dir() else beside / "data") / "example"


def write_example(folder: Path) -> None:
    source = example_folder()
    names = [
        path.relative_to(source)
        for path in sorted(source.rglob("*"))
        if path.suffix in (".toml", ".csv", ".md")
    ]
    names = [name for name in names if "results" not in name.parts]
    _make_room(folder, names)
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        shutil.copyfile(source / name, folder / name)


def write_draft(folder: Path, extract: Path, valuation_date: str | None) -> str:
    """Write a run file for `extract`, and return its text. The date defaults to the last 31 December."""
    from pipelines.command.starting.draft import draft_run_file
    from schemas.settings.databases import is_database
    from schemas.settings.run import month_end

    if is_database(str(extract)):
        raise InputError(
            "--from takes a file, not a database. Draft from an export of some rows, then put database and query "
            "in place of the draft's path."
        )
    with blamed_on("--valuation-date"):
        day = month_end(valuation_date or date(date.today().year - 1, 12, 31))
    text = draft_run_file(extract, folder, day)
    _make_room(folder, [Path("valuation.toml")])
    (folder / "valuation.toml").write_text(text, encoding="utf-8")
    return text


def _make_room(folder: Path, names: list[Path]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder.")
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name} already exists, and was left as it is. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
