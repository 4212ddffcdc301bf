"""Opening a file of any format, and finding our columns in it."""

from dataclasses import dataclass

from pipelines.readers.policies.formats import Clues, has_format, unsettled_in_sample
from pipelines.readers.policies.headings import (
    Request,
    check_present,
    columns_given,
    list_headings,
    match_headings,
)
from pipelines.readers.policies.parquet import open_parquet, parquet_file
from pipelines.readers.policies.part import Part
from pipelines.readers.policies.source import Opened
from pipelines.readers.policies.statements import heading_warnings
from pipelines.readers.policies.text_layout import open_text
from pipelines.readers.policies.workbook import open_workbook
from pipelines.readers.tabular.containers import (
    COMPRESSIONS,
    Container,
    container_of,
    decompressed,
    refusing_damage,
)
from pipelines.readers.tabular.files import InputFile, find_files
from schemas.errors import InputError

PARTITION_ROWS = 2**20
"""As many as a row group that pyarrow writes."""

_TYPICAL_ROW_BYTES = 50
_TYPICAL_COMPRESSION = 4


@dataclass
class Plan:
    """A file, opened."""

    opened: Opened
    parts: list[Part]
    positions: dict[str, int]
    """Of our columns, among the `headings`."""
    columns: set[str]
    unsettled: list[str]
    """The columns whose format depends on all their values."""
    clues: Clues

    @property
    def headings(self) -> tuple[str, ...]:
        return self.opened.source.all_headings


def _container(file: InputFile) -> Container:
    with file.open() as handle:
        return container_of(handle)


def open_file(file: InputFile, request: Request, partition_rows: int = PARTITION_ROWS) -> Opened:
    with refusing_damage(file.name):
        container = _container(file)
        if container == "parquet":
            return open_parquet(file, partition_rows)
        if container == "workbook":
            return open_workbook(file, request, partition_rows)
        if container in COMPRESSIONS:
            with file.open() as handle:
                if decompressed(handle, container, file.name).read(4) in (
                    b"PAR1",
                    b"PK\x03\x04",
                    b"\xd0\xcf\x11\xe0",
                ):
                    raise InputError(f"{file.name} holds a workbook or a Parquet file. Unpack it first.")
        return open_text(file, container, request, partition_rows)


def plan_file(file: InputFile, request: Request, partition_rows: int) -> Plan:
    opened = open_file(file, request, partition_rows)
    source, headings = opened.source, opened.source.all_headings
    matched = match_headings(headings, request, file.name)
    if not matched.positions:
        raise InputError(
            f"{file.name} has none of the columns that are needed. Its headings seem to be: "
            f'{list_headings(headings)}. Name them, as in columns = {{ policy_id = "{headings[0][:40]}" }}, '
            "or add a row of headings if there is none."
        )
    columns = columns_given(matched.positions, request)
    check_present(request, columns, headings, file.name)
    opened.notes += matched.notes
    opened.warnings += [
        f"{file.name}: {each}" for each in heading_warnings(headings, matched.positions, request)
    ]
    positions = {name: n for name, n in matched.positions.items() if n < len(source.headings)}
    if opened.sample is None:
        unsettled = [
            name for name, n in positions.items() if has_format(request.all_kinds[name], opened.types.get(n))
        ]
        clues = Clues()
    else:
        unsettled, clues = unsettled_in_sample(opened.sample, positions, source.delimiter, request)
    opened.sample = None
    parts = [Part(source, piece, request, matched.positions) for piece in opened.pieces]
    return Plan(opened, parts, matched.positions, columns, unsettled, clues)


def estimated_rows(location: str) -> int:
    """Roughly how many rows there are, from the files' sizes and a glance at the largest."""
    files, _ = find_files(location)
    largest = max(files, key=lambda file: file.size)
    with refusing_damage(largest.name):
        container = _container(largest)
        if container == "parquet":
            with parquet_file(largest) as parquet:
                rows_per_byte = parquet.metadata.num_rows / largest.size
        elif container == "text":
            with largest.open() as handle:
                head = handle.read(2**16)
            rows_per_byte = max(head.count(b"\n"), head.count(b"\r")) / max(len(head), 1)
        else:
            rows_per_byte = (1 if container == "workbook" else _TYPICAL_COMPRESSION) / _TYPICAL_ROW_BYTES
    return round(rows_per_byte * sum(file.size for file in files))
