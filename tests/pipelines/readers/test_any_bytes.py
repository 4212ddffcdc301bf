"""Any bytes give either data or an InputError. Good files are damaged at random, to get past the first checks."""

import gzip
import io
import re
import struct
from contextlib import suppress
from datetime import date
from functools import cache
from random import Random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt

from pipelines.readers.curves import read_curve
from pipelines.readers.history import read_rate_history
from pipelines.readers.scenarios import read_scenarios
from pipelines.readers.tabular import parse_numbers
from pipelines.readers.tabular.dates import date_evidence, dates_from_text, settle_dates
from schemas.errors import InputError
from schemas.settings.sources import CurveOptions, ScenarioOptions
from tests.pipelines.readers.policies.reading import read, write
from tests.pipelines.readers.rate_files import scale_of, table_of, xtbml_of
from tests.pipelines.readers.tabular.workbook_files import ods, ods_row, rewritten, xlsb, xlsb_record, xlsx

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PIECES = [
    *",;\t|\"'\n\r -+.%‰#=/:()<>\0\ufeff²٣é歳",
    *[
        "",
        "0",
        "1",
        "-1",
        "-0",
        "1e999",
        "1e-999",
        "1e308",
        "9" * 30,
        "nan",
        "inf",
        "NA",
        "#N/A",
        "0.5",
        "2026",
    ],
    *["31/02/2026", "0001-01-01", "9999-12-31", "age", "term", "qx", "lx", "total", "select_1", "110+", "6M"],
]
TEXTS = {
    "table": [
        "age,qx\n60,0.01\n61,0.02\n62,0.03\n63,1\n",
        "Title\n\nx;lx\n0;1000\n1;990,5\n2;900\n3+;0\n",
        "issue age,1,2,ult,attained age\n40,0.1,0.2,0.3,42\n41,0.2,0.3,0.4,43\n",
        "sex,year,age,qx\nM,2020,1,0.1\nM,2020,2,0.2\nM,2021,1,0.1\nM,2021,2,0.2\n",
        "Table Name:,T\nTable # ,1\nRow\\Column,1\n40,0.1\n41,0.2\n",
        xtbml_of({40: {1: 0.1, 2: 0.2}, 41: {1: 0.2, 2: 0.3}}, {42: 0.3, 43: 0.4}),
    ],
    "scale": ["age,2025,2026\n60,0.01,0.02\n61,0.01,0.02\n", xtbml_of({1: 0.01}, content="Projection Scale")],
    "curve": [
        "As at 31 December 2026\nterm,rate\n0,0\n1,0.03\n2,0.04\n",
        "Date,6M,1Y\n2026-10-29,1%,2%\n2026-10-30,3%,4%\n",
        "month,discount factor\n1,0.99\n2,0.98\n",
    ],
    "scenarios": ["scenario,weight,1,2\na,0.5,0.03,0.04\nb,0.5,0.02,0.01\n"],
    "history": ["date,rate\n2026-01-31,0.01\n2026-02-28,0.02\n2026-03-31,0.03\n", "0.01\n0.02\n0.03\n0.02\n"],
}
POLICIES = (
    "policy_id,product,date_of_birth,issue_date,term,sum_assured,annual_premium\n"
    'A,term,25/12/1970,01/02/2020,10,"1,000.50",5\nB,term,01/02/1980,13/02/2020,20,2000,6\nTotal,,,,,3000.5,11\n'
)
READERS = {
    "table": lambda data: table_of(data).table.ultimate,
    "scale": lambda data: scale_of(data).scale.rates,
    "curve": lambda data: read_curve(data, "t", CurveOptions(), valuation_date=date(2026, 10, 31)).rates,
    "scenarios": lambda data: read_scenarios(data, "t", ScenarioOptions()).rates,
    "history": lambda data: read_rate_history(data, "t", CurveOptions()).rates,
}


def damaged(random, data):
    """With a few words, marks or lines changed, or cut short."""
    for _ in range(random.randint(1, 3)):
        parts = re.findall(random.choice([rb"[\w.]+|.", rb"[\w.]+|.", rb"[^\n]*\n|.+"]), data, re.DOTALL) or [
            b""
        ]
        start, piece = random.randrange(len(parts)), random.choice(PIECES).encode()
        changes = [[piece], [piece], [piece, parts[start]], [], [parts[start]] * 2, [random.randbytes(1)]]
        parts[start : start + 1 if random.random() < 0.95 else None] = random.choice(changes)
        data = b"".join(parts)
    return data


@cache
def containers():
    rows = [["age", "qx"], [60, 0.01], [61, ("=B2*2", 0.02)]]
    old, book, parquet = io.BytesIO(), xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("S")
    for place, cell in {(0, 0): "age", (0, 1): "qx", (1, 0): 60, (1, 1): 0.01}.items():
        sheet.write(*place, cell)
    book.save(old)
    pq.write_table(pa.table({"age": [60, 61], "qx": [0.01, 0.02]}), parquet)
    number = (
        '<table:table-cell office:value-type="float" office:value="1" table:number-columns-repeated="2"/>'
    )
    return [
        xlsx({"S": rows}),
        xlsx({"S": {"A1": "age", "B1": "qx", "A2": 60, "B2": 0.01, "ZZ200": "end"}}),
        ods(ods_row(number, 2)),
        xlsb(xlsb_record(0, struct.pack("<I21x", 1)), xlsb_record(5, struct.pack("<I4xd", 0, 1))),
        old.getvalue(),
        parquet.getvalue(),
        gzip.compress(b"age,qx\n60,0.01\n", mtime=0),
    ]


def check_cells(random, folder):
    texts = ["".join(random.choices(PIECES, k=random.randint(1, 5))) for _ in range(5)]
    with suppress(InputError):
        numbers = parse_numbers(texts, "t", random.choice([None, ".", ","]))
        assert not np.isinf(numbers.values).any()
        assert np.isnan(numbers.values[numbers.unreadable]).all()
    with suppress(InputError):
        column = pa.array(texts)
        style = settle_dates("t", date_evidence(column), pattern=random.choice([None, "%d/%m/%Y", "%Y%m"]))
        dates = dates_from_text(column, style)
        assert np.isnat(dates.values[dates.unreadable]).all()


def check_rates(random, folder):
    kind = random.choice(list(TEXTS))
    with suppress(InputError):
        assert np.isfinite(READERS[kind](damaged(random, random.choice(TEXTS[kind]).encode()))).all()


def check_containers(random, folder):
    data = random.choice(containers())
    if data.startswith(b"PK") and random.random() < 0.7:
        data = rewritten(data, lambda part: damaged(random, part) if random.random() < 0.25 else part)
    else:
        data = bytearray(data)
        for _ in range(random.randint(1, 4)):
            data[random.randrange(len(data))] = random.randrange(256)
    with suppress(InputError):
        assert np.isfinite(READERS["table"](bytes(data))).all()


def check_policies(random, folder):
    """`read` checks that the rows which were counted are those which come back."""
    with suppress(InputError):
        assert read(write(folder, damaged(random, POLICIES.encode()))).rows


@pytest.mark.parametrize(
    ("check", "seeds"),
    [(check_cells, 200), (check_rates, 500), (check_containers, 200), (check_policies, 100)],
)
def test_any_bytes_give_data_or_an_input_error(tmp_path, check, seeds):
    for seed in range(seeds):
        check(Random(seed), tmp_path)


def patched(data, mark, offset, value):
    place = data.index(mark) + offset
    return data[:place] + value + data[place + len(value) :]


DAMAGED = {
    "nothing": lambda: b"",
    "a zip of an unknown version": lambda: patched(containers()[0], b"PK\1\2", 6, b"\x70"),
    "an unknown compression": lambda: patched(containers()[0], b"PK\1\2", 10, b"\x63"),
    "contents outside the archive": lambda: patched(containers()[0], b"PK\5\6", 18, b"\x51"),
    "an unknown encoding": lambda: rewritten(containers()[0], lambda xml: xml.replace(b"UTF-8", b"UTF-88")),
    "a column's name that is no text": lambda: containers()[5].replace(b"qx", b"q\x8e"),
}


@pytest.mark.parametrize("make", DAMAGED.values(), ids=DAMAGED)
def test_rare_damage(tmp_path, make):
    with pytest.raises(InputError):
        table_of(make())
    with pytest.raises(InputError):
        read(write(tmp_path, make()))
