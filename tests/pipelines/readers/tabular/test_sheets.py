import bz2
import gzip
import io
import lzma
import zipfile
from datetime import date

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt

from pipelines.readers.tabular import (
    column_index,
    column_letter,
    decode_text,
    heading_key,
    limits,
    read_sheets,
)
from schemas.errors import InputError

TEXT = "Männer, 2020\n\nage;qx\n40; 0,001\n41;0,002\n"
ROWS = [["Männer, 2020", None], [None, None], ["age", "qx"], ["40", "0,001"], ["41", "0,002"]]


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def workbook(**cells):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for cell, value in cells.items():
        book.active[cell] = value
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline):
    data = TEXT.replace("\n", newline).encode(encoding)
    (sheet,) = read_sheets(data, "t")
    assert (sheet.rows, sheet.decimal, decode_text(data, "t")) == (ROWS, ",", TEXT)


def test_other_code_pages():
    text = "Таблица смертности для мужчин и женщин\nвозраст;вероятность смерти\n"
    assert decode_text(text.encode("cp1251"), "t") == text
    assert decode_text("Łódź".encode("cp1250"), "t", "cp1250") == "Łódź"
    with pytest.raises(InputError, match="not known"):
        decode_text(b"a", "t", "klingon")


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda d: zipped(a=d),
        lambda d: pa.compress(d, "zstd", asbytes=True),
    ],
)
def test_compression_is_told_from_the_contents(pack):
    data = pack(TEXT.encode())
    assert read_sheets(data, "t")[0].rows == ROWS
    with pytest.raises(InputError, match="damaged"):
        read_sheets(data[:-12], "t")


@pytest.mark.parametrize(
    "text",
    [
        "age,qx\n40,1\n",
        "age\tqx\n40\t1\n",
        "age|qx\n40|1",
        "  age    qx\n   40     1\n",
        '"age", "qx"\n40, 1\n',
    ],
)
def test_delimiters(text):
    assert read_sheets(text.encode(), "t")[0].rows == [["age", "qx"], ["40", "1"]]


def test_decimal_commas_are_not_taken_for_delimiters():
    (sheet,) = read_sheets(b"age qx\n40 0,1\n41 0,2\n42 0,3\n", "t")
    assert sheet.rows[1] == ["40", "0,1"]


def test_workbook_cells_keep_their_places_and_errors_are_not_blanks():
    (sheet,) = read_sheets(workbook(B2=" x ", C2=date(2020, 1, 2), B3=1, C3="#N/A", D3="=1+1"), "t")
    assert sheet.rows == [[None] * 4, [None, "x", date(2020, 1, 2), None], [None, 1.0, "#N/A", "=1+1"]]


def test_old_excel_and_the_choice_of_sheet():
    book, buffer = xlwt.Workbook(), io.BytesIO()
    book.add_sheet("Notes")
    book.add_sheet("In force").write(0, 1, 2.5)
    book.save(buffer)
    assert read_sheets(buffer.getvalue(), "t", sheet="IN FORCE")[0].rows == [[None, 2.5]]
    with pytest.raises(InputError, match='Did you mean "In force"'):
        read_sheets(buffer.getvalue(), "t", sheet="Inforse")


def test_parquet():
    buffer = io.BytesIO()
    pq.write_table(pa.table({"age": [40, None]}), buffer)
    assert read_sheets(buffer.getvalue(), "t")[0].rows == [["age"], [40.0], [None]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"a," * 20_000, "over the limit of 16,384"),
        (lambda: b"a,b\n1," + b"x" * (2**20 + 1), "line 2: the row is over the limit"),
        (lambda: b'a,b\n1,"2\n3,4\n', "line 2: a quotation mark"),
        (lambda: workbook(A1=1, XFD1048576=1), "stray cells"),
        (lambda: zipped(**{"xl/workbook.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a/>'}), "entities"),
        (lambda: zipped(a="1", b="2"), "holds 2 files"),
        (lambda: b"\xd0\xcf\x11\xe0 not really", "cannot be read as a workbook"),
        (lambda: b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "password"),
        (lambda: bytes(range(256)), "is not text"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        read_sheets(make(), "t")


def test_unpacked_sizes_are_limited(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SMALL_FILE_BYTES", 2**20)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_XML_BYTES", 2**20)
    with pytest.raises(InputError, match="decompressed file is over the limit of 1 MB"):
        read_sheets(gzip.compress(b"1\n" * 2**20), "t")
    with pytest.raises(InputError, match="unpacked workbook is over the limit of 1 MB"):
        read_sheets(zipped(**{"xl/workbook.xml": " " * 2**21}), "t")


def test_headings_and_letters():
    assert {heading_key(text) for text in (" Sum  Assured", "SUM-ASSURED", "sum_assured")} == {"sum_assured"}
    assert [column_letter(index) for index in (0, 25, 26, 16383)] == ["A", "Z", "AA", "XFD"]
    assert column_index("XFD") == 16383
