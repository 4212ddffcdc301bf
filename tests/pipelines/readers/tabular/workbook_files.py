"""Workbooks made on the spot, some record by record."""

import io
import struct
import zipfile
from datetime import datetime

import xlsxwriter

ODS = "urn:oasis:names:tc:opendocument:xmlns"
POLICY_HEADINGS = [
    "policy_id",
    "product",
    "issue_age",
    "duration_months",
    "term",
    "sum_assured",
    "annual_premium",
]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def ods(*rows):
    spaces = " ".join(f'xmlns:{name}="{ODS}:{name}:1.0"' for name in ("office", "table", "text"))
    first = (
        '<table:table table:name="Notes"><table:table-row><table:table-cell/></table:table-row></table:table>'
    )
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>{first}"
        f'<table:table table:name="Book">{"".join(rows)}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    mimetype = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": mimetype, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def ods_row(cells, repeats=1):
    return f'<table:table-row table:number-rows-repeated="{repeats}">{cells}</table:table-row>'


def xlsb_record(kind, body=b""):
    """As laid out in MS-XLSB, section 2.1.4."""

    def number(value):
        return bytes([value]) if value < 128 else bytes([value % 128 + 128, value // 128])

    return number(kind) + number(len(body)) + body


def xlsb(*cells, about=b""):
    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheets = {"rId1": ("Notes", b""), "rId2": ("Book", b"".join(cells))}
    listed = b"".join(xlsb_record(156, bytes(8) + text(id) + text(name)) for id, (name, _) in sheets.items())
    links = "".join(f'<Relationship Id="{id}" Target="worksheets/{id}.bin"/>' for id in sheets)
    start = xlsb_record(129) + xlsb_record(148, struct.pack("<4I", 0, 2, 0, 2)) + xlsb_record(145)
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "xl/workbook.bin": xlsb_record(143) + listed + xlsb_record(144) + about + xlsb_record(132),
            "xl/_rels/workbook.bin.rels": f"<Relationships>{links}</Relationships>",
        }
        | {f"xl/worksheets/{id}.bin": start + data + xlsb_record(146) for id, (_, data) in sheets.items()}
    )


def xlsx(sheets):
    """Each sheet is rows, or cells by address. A tuple is a formula and its stored result.

    As with every file of XlsxWriter's, the workbook asks to be recalculated.
    """
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True, "default_date_format": "yyyy-mm-dd"}) as book:
        book.set_properties({"created": datetime(2026, 1, 1)})
        for name, cells in sheets.items():
            sheet = book.add_worksheet(name)
            if isinstance(cells, dict):
                placed = [((address,), cell) for address, cell in cells.items()]
            else:
                placed = [((r, c), cell) for r, row in enumerate(cells) for c, cell in enumerate(row)]
            for place, cell in placed:
                if isinstance(cell, tuple):
                    sheet.write_formula(*place, cell[0], None, cell[1])
                else:
                    sheet.write(*place, cell)
    return buffer.getvalue()


def rewritten(data, change):
    """A zip archive with `change` applied to the bytes of each member."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return zipped({name: change(archive.read(name)) for name in archive.namelist()})
