"""An explanation as lines for the terminal, ending in the reserve."""

from collections.abc import Iterator
from textwrap import wrap

from pipelines.reports.document import TEXT_KINDS, Column, Document, Table
from pipelines.reports.formats import shown


def as_lines(document: Document) -> Iterator[str]:
    yield from (document.title, document.subtitle, f"{document.status.title} {document.status.detail}")
    yield from (f"Warning: {warning}" for warning in document.warnings)
    for section in document.sections:
        if paragraphs := [part for part in section.parts if isinstance(part, str)]:
            yield from ("", section.title, *(f"  {paragraph}" for paragraph in paragraphs))
        for part in section.parts:
            if isinstance(part, Table) and part.only_in != "workbook":
                yield from ("", f"{part.title}. {part.note}" if part.note else part.title, *_grid(part))
    # The workbook goes on to compare its own sum with the reserve.
    if closing := [
        each
        for each in document.headlines
        if each.label.startswith("Present") or each.label in ("Reinsurance asset", "Reserve")
    ]:
        width = max(len(shown(each.value, each.kind)) for each in closing)
        yield from ("", *(f"{each.label:<28}{shown(each.value, each.kind):>{width}}" for each in closing))


def _grid(table: Table) -> list[str]:
    """Set by hand, since a table library takes seconds over a lifetime of months."""
    cells = [_cells(column) for column in table.columns]
    headings = [
        wrap(column.heading, max(8, *map(len, own)), break_long_words=False)
        for column, own in zip(table.columns, cells, strict=True)
    ]
    depth, set_out = max(map(len, headings)), []
    for column, heading, own in zip(table.columns, headings, cells, strict=True):
        width = max(map(len, heading + own))
        pad = str.ljust if column.kind in TEXT_KINDS else str.rjust
        set_out.append(
            [pad(text, width) for text in (*[""] * (depth - len(heading)), *heading, "-" * width, *own)]
        )
    return ["  " + "  ".join(row).rstrip() for row in zip(*set_out, strict=True)]


def _cells(column: Column) -> list[str]:
    return [
        value.isoformat() if column.kind == "date" else shown(value, column.kind) for value in column.values
    ]
