"""An error cell is never a blank, which would give an optional column its default."""

import io
import struct
import zipfile

import openpyxl
import pytest
import xlwt

from pipelines.readers.tabular import read_sheets
from schemas.errors import InputError
from tests.runs import value_directly, write_run
from tests.viewers import saved_as

ROWS = [[None, None, None], [1.0, "#N/A", None], [None, 2.0, "#DIV/0!"]]
HEADINGS = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium,count"
ODS = "urn:oasis:names:tc:opendocument:xmlns"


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


def xlsb(*cells):
    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    sheets = {"rId1": ("Notes", b""), "rId2": ("Book", b"".join(cells))}
    listed = b"".join(xlsb_record(156, bytes(8) + text(id) + text(name)) for id, (name, _) in sheets.items())
    links = "".join(f'<Relationship Id="{id}" Target="worksheets/{id}.bin"/>' for id in sheets)
    start = xlsb_record(129) + xlsb_record(148, struct.pack("<4I", 0, 2, 0, 2)) + xlsb_record(145)
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "xl/workbook.bin": xlsb_record(143) + listed + xlsb_record(144) + xlsb_record(132),
            "xl/_rels/workbook.bin.rels": f"<Relationships>{links}</Relationships>",
        }
        | {f"xl/worksheets/{id}.bin": start + data + xlsb_record(146) for id, (_, data) in sheets.items()}
    )


def test_xls():
    book, buffer = xlwt.Workbook(), io.BytesIO()
    book.add_sheet("Notes")
    sheet = book.add_sheet("Book")
    sheet.write(1, 0, 1)
    sheet.row(1).set_cell_error(1, 42)
    sheet.write(2, 1, 2)
    sheet.row(2).set_cell_error(2, 7)
    book.save(buffer)
    assert [sheet.rows for sheet in read_sheets(buffer.getvalue(), "t")] == [[], ROWS]


def test_xlsb():
    data = xlsb(
        xlsb_record(0, struct.pack("<I21x", 1)),
        xlsb_record(5, struct.pack("<I4xd", 0, 1)),
        xlsb_record(3, struct.pack("<I4xB", 1, 42)),
        xlsb_record(0, struct.pack("<I21x", 2)),
        xlsb_record(5, struct.pack("<I4xd", 1, 2)),
        xlsb_record(11, struct.pack("<I4xB200x", 2, 7)),
    )
    assert [sheet.rows for sheet in read_sheets(data, "t")] == [[], ROWS]


def test_ods_with_repeated_cells_and_formulas_of_each_kind():
    error = (
        '<table:table-cell table:number-columns-repeated="2" table:formula="of:=NA()" '
        'office:value-type="string" office:string-value=""><text:p>#N/A</text:p></table:table-cell>'
    )
    formulas = (
        '<table:table-cell table:formula="of:=1" office:value-type="float" office:value="1"/>'
        '<table:table-cell table:formula="of:=T(1)"><text:p/></table:table-cell>'
        '<table:table-cell table:formula="of:=1+1"/>'
    )
    data = ods(ods_row(f"<table:table-cell/>{error}", 2), ods_row(formulas))
    expected = [[None, "#N/A", "#N/A"], [None, "#N/A", "#N/A"], [1.0, None, "=1+1"]]
    assert [sheet.rows for sheet in read_sheets(data, "t")] == [[], expected]


def test_an_error_far_from_the_data_is_within_the_limit_on_cells():
    data = xlsb(xlsb_record(0, struct.pack("<I21x", 10**6)), xlsb_record(11, struct.pack("<I4xB", 9999, 42)))
    with pytest.raises(InputError, match="stray cells"):
        read_sheets(data, "t")


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_a_failed_lookup_saved_by_a_spreadsheet_rejects_its_row(tmp_path, suffix):
    book = openpyxl.Workbook()
    book.active.append(HEADINGS.split(","))
    for number, count in enumerate(["=1+1", "=NA()", None, "=1/0", '=""']):
        book.active.append([f"P{number}", "term", 40, 12, 10, 1000, 5, count])
    book.save(tmp_path / "book.xlsx")
    (saved,) = saved_as(suffix, [tmp_path / "book.xlsx"], tmp_path)
    summary = value_directly(write_run(tmp_path, reading=f'path = "{saved.as_posix()}"'), tmp_path / "out")
    assert (summary["rows"]["rejected"], summary["totals"]["count"]) == (2, 4)
