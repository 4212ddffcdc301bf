"""A small workbook that spans millions of cells is read or refused without their being filled."""

import io
import re
import struct
from datetime import date

import psutil
import pytest
import xlwt

from pipelines.readers.tabular import read_sheets
from schemas.errors import InputError
from tests.pipelines.readers.rate_files import table_of
from tests.pipelines.readers.tabular.workbook_files import (
    POLICY_HEADINGS,
    ods,
    ods_row,
    rewritten,
    xlsb,
    xlsb_record,
    xlsx,
)
from tests.runs import value_directly, write_run

STRAYS = {f"Notes {number}": {"A1": "Notes", "AN99": "end"} for number in range(6)}
NUMBER = '<table:table-cell office:value-type="float" office:value="1" table:number-columns-repeated="{}"/>'


def stretched(sheets):
    """With row 99 moved to the last that Excel has. XlsxWriter would visit each row on the way."""
    return rewritten(xlsx(sheets), lambda xml: re.sub(rb'( r="(?:AN)?)99"', rb'\g<1>1048576"', xml))


def without_addresses(xml):
    return re.sub(rb'<c r="\w+"', b"<c", xml)


def test_cells_far_apart_keep_their_places_and_take_little_memory():
    cells = {"B2": "x", "D2": date(2020, 1, 2), "B9": ("=NA()", "#N/A"), "AN99": 7}
    data = stretched({"Far": cells} | STRAYS)
    before = psutil.Process().memory_info().rss
    sheets = read_sheets(data, "t")
    # Filled, each of the seven would take 336 MB.
    assert psutil.Process().memory_info().rss - before < 200 * 2**20
    rows = sheets[0].rows
    assert [rows[1][1], rows[1][3], rows[8][1], rows[1048575][39]] == ["x", date(2020, 1, 2), "#N/A", 7]
    assert sum(cell is not None for row in sheets[0].filled_rows for cell in row) == 4


def test_policies_and_tables_beside_such_sheets_are_read(tmp_path):
    policies = [POLICY_HEADINGS, *([f"P{number}", "term", 40, 12, 10, 1000, 5] for number in range(5))]
    run_file = write_run(tmp_path, reading='path = "book.xlsx"')
    (tmp_path / "book.xlsx").write_bytes(stretched({"Book": policies} | STRAYS))
    assert value_directly(run_file, tmp_path / "out")["rows"]["valued"] == 5
    table = table_of(stretched(STRAYS | {"Table": [["age", "qx"], [40, 0.001], [41, 0.002]]})).table
    assert table.ultimate.tolist() == [0.001, 0.002]


def test_cells_with_no_address_are_placed_by_counting():
    data = xlsx({"S": {"A1": 1, "B1": ("=NA()", "#N/A"), "A200000": 2, "B200000": 3}})
    rows = read_sheets(rewritten(data, without_addresses), "t")[0].rows
    assert (len(rows), rows[0], rows[-1]) == (200_000, [1, "#N/A"], [2, 3])


def xls_with_a_stray_cell():
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Book")
    sheet.write(0, 0, 1)
    sheet.write(65535, 255, 1)
    book.save(buffer)
    return buffer.getvalue()


VAST = {
    "ods, past the limit": lambda: ods(ods_row(NUMBER.format(90), 10**6)),
    "ods, within it": lambda: ods(ods_row(NUMBER.format(45), 10**6)),
    "ods, a stray cell": lambda: ods(
        ods_row(NUMBER.format(45)), ods_row("", 10**6), ods_row(NUMBER.format(1))
    ),
    "xls": xls_with_a_stray_cell,
    "xlsb": lambda: xlsb(
        *(
            xlsb_record(0, struct.pack("<I21x", row)) + xlsb_record(5, struct.pack("<I4xd", column, 1))
            for row, column in ((0, 0), (10**6, 40))
        )
    ),
}


@pytest.mark.parametrize("make", VAST.values(), ids=VAST)
def test_what_cannot_be_read_sparsely_is_refused(make):
    with pytest.raises(InputError, match=r'sheet "Book".*stray cells'):
        read_sheets(make(), "t")


def test_the_formatted_blanks_that_end_an_ods_sheet_do_not_count():
    blanks = ods_row('<table:table-cell table:number-columns-repeated="16384"/>', 1048575)
    assert read_sheets(ods(ods_row(NUMBER.format(2)), blanks), "t", sheet="Book")[0].rows == [[1, 1]]
