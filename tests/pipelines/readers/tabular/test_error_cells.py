"""An error cell is never a blank, which would give an optional column its default."""

import io
import struct

import openpyxl
import pytest
import xlwt

from pipelines.readers.tabular import read_sheets
from schemas.errors import InputError
from tests.pipelines.readers.tabular.workbook_files import ods, ods_row, xlsb, xlsb_record
from tests.runs import value_directly, write_run
from tests.viewers import saved_as

ROWS = [[None, None, None], [1.0, "#N/A", None], [None, 2.0, "#DIV/0!"]]
HEADINGS = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium,count"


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


@pytest.mark.slow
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
