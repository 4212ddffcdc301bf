"""The ways in: from bytes for a run, and from a path or "soa:N" for a notebook."""

import warnings
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pipelines.readers.rates.series import open_sheets
from pipelines.readers.tables.building import Purpose, ScaleReading, TableReading
from pipelines.readers.tables.plain import scale_from_sheets, table_from_sheets
from pipelines.readers.tables.published import scale_from_document, table_from_document
from pipelines.readers.tables.soa import soa_bytes, soa_number
from pipelines.readers.tables.xtbml import Document, is_soa_export, is_xml, read_soa_export, read_xtbml
from pipelines.readers.tabular import Sheet, limits
from pipelines.readers.tabular.containers import refusing_damage
from pipelines.readers.tabular.sheets import unpack
from pipelines.readers.tabular.stale import blaming_stale
from schemas.errors import InputError, MissingInputError
from schemas.settings.sources import TableOptions
from valuation.mortality import ImprovementScale, MortalityTable


def open_contents(data: bytes, name: str, options: TableOptions) -> Document | list[Sheet]:
    with refusing_damage(name):
        unpacked, _ = unpack(data, name)
    if is_xml(unpacked):
        return read_xtbml(unpacked, name, options.encoding)
    sheets = open_sheets(data, name, options)
    if len(sheets) == 1 and is_soa_export(sheets[0]):
        return read_soa_export(sheets[0], name, options.decimal)
    return sheets


def read_table(
    data: bytes, name: str, options: TableOptions, *, purpose: Purpose = "mortality"
) -> TableReading:
    """The table in a file's bytes. Messages call the file `name`; a "decrement" may be lapses or claims."""
    contents = open_contents(data, name, options)
    if isinstance(contents, Document):
        return table_from_document(contents, name, options, purpose)
    with blaming_stale(contents, name):
        return table_from_sheets(contents, name, options, purpose)


def read_scale(data: bytes, name: str, options: TableOptions) -> ScaleReading:
    """The improvement scale in a file's bytes."""
    contents = open_contents(data, name, options)
    if isinstance(contents, Document):
        return scale_from_document(contents, name, options)
    with blaming_stale(contents, name):
        return scale_from_sheets(contents, name, options)


def source_bytes(source: str | Path) -> bytes:
    """The contents of "soa:N" or of a local file."""
    number = soa_number(source) if isinstance(source, str) else None
    if number is not None:
        return soa_bytes(number)
    path = Path(source).expanduser()
    if not path.is_file():
        hint = (
            f' For a table of the Society of Actuaries, write "soa:{source}".'
            if str(source).isdigit()
            else ""
        )
        raise MissingInputError(f"There is no file {source}.{hint}")
    limits.check_size(path.stat().st_size, limits.MAX_SMALL_FILE_BYTES, str(source))
    with refusing_damage(str(source)):
        return path.read_bytes()


def table_options(**options: Any) -> TableOptions:
    """Checked options, with a plain message for a bad one."""
    try:
        return TableOptions(**options)
    except ValidationError as error:
        first = error.errors()[0]
        message = first["msg"].removeprefix("Value error, ")
        raise InputError(f"{first['loc'][0]}: {message}" if first["loc"] else message) from None


def load_table(source: str | Path, **options: Any) -> MortalityTable:
    """The table "soa:N" or in a file. `options` are the run file's keys: `sheet`, `column`, `year`, `unit`...

    Anything suspect or inferred is raised as a Python warning.
    """
    reading = read_table(source_bytes(source), str(source), table_options(**options))
    for warning in reading.warnings:
        warnings.warn(warning, stacklevel=2)
    return reading.table


def load_scale(source: str | Path, **options: Any) -> ImprovementScale:
    """The improvement scale "soa:N" or in a file, with options and warnings as for `load_table`."""
    reading = read_scale(source_bytes(source), str(source), table_options(**options))
    for warning in reading.warnings:
        warnings.warn(warning, stacklevel=2)
    return reading.scale


def load_soa_table(number: int) -> MortalityTable:
    """The Society of Actuaries' table with this identity."""
    return load_table(f"soa:{number}")
