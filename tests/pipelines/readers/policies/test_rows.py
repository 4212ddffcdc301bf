"""Every row of a text file is a policy, a problem or a noted skip, under its true line number."""

import gzip

import pytest

from pipelines.readers.tabular import limits
from schemas.errors import InputError
from tests.pipelines.readers.policies.reading import read, write

HEAD = "policy_id,product,issue_age,sum_assured\n"
sizes = pytest.mark.parametrize("size", [None, 1, 2])


@sizes
def test_other_rows_are_skipped_and_noted(tmp_path, size):
    text = (
        f'In force, December\n\n{HEAD},,years,EUR\n007,"two\nlines",40,10\n\n,,,\n{HEAD}'
        "008,B,41,20\nTotal,,81,30\n(2 rows affected)\n\x1a"
    )
    found = read(write(tmp_path, text), partition_rows=size)
    assert (found.columns["policy_id"], found.rows, found.problems) == (["007", "008"], [5, 10], [])
    for note in (
        'starting "In force"',
        "total row skipped: row 11",
        "headings skipped: row 9",
        "text skipped: row 4, 12",
    ):
        assert note in found.notes


@pytest.mark.parametrize(
    "row",
    ["TOTAL,A,40,10", ",Total Protect,40,10", ",A,40,10", ",,,30", "P9", "P9;Term life;40;10", "#9,A,40,10"],
)
def test_a_row_that_may_be_a_policy_is_kept(tmp_path, row):
    assert read(write(tmp_path, f"{HEAD}1,A,40,10\n{row}\n")).rows == [2, 3]


@sizes
def test_ragged_rows_are_problems_and_give_no_values(tmp_path, size):
    found = read(write(tmp_path, f"{HEAD}1,A,40,10\n2,A,40,1,000\n3,A,40\n4,A,40,10,\n"), partition_rows=size)
    assert found.problems == [(3, "", "2,A,40,1,000"), (4, "", "3,A,40")]
    assert found.columns["sum_assured"] == [10, None, None, 10]
    assert found.columns["policy_id"] == ["1", "2", "3", "4"]


@pytest.mark.parametrize("end", ["", ","])
def test_a_shift_into_a_blank_last_column_is_caught(tmp_path, end):
    rows = ["policy_id,sum_assured,count", "1,5,", "2,6,", "3,1,000,"]
    assert [row for row, _, _ in read(write(tmp_path, f"{end}\n".join([*rows, ""]))).problems] == [4]


def test_short_rows_can_be_padded(tmp_path):
    found = read(write(tmp_path, f"{HEAD}1,A,40\n2,A,41,10\n"), short_rows="pad")
    assert (found.columns["issue_age"], found.problems) == ([40, 41], [])


@sizes
def test_quotes_inside_and_after_spaces(tmp_path, size):
    found = read(write(tmp_path, f'{HEAD}1,5" disk,40,10\n="02", "a, ""b""",40,10\n'), partition_rows=size)
    assert (found.columns["product"], found.columns["policy_id"]) == (['5" disk', 'a, "b"'], ["1", "02"])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('1,"A,40,10\n2,B,40,10\n', "line 2: a quotation mark"),
        ('1,"A,40,10\n2,"B,40,10\n', "line 2: a quotation mark"),
        ('1,"A,40,10\n2,B",40,10\n', "line 2: a quotation mark"),
        ("1,A,40,10\npolicy_id,product,sum_assured,issue_age\n2,A,10,40\n", "row 3: a second table"),
        ("1,A,40,10\n" * 1300 + "x" * (2**20 + 9) + "\n1,A,40,10\n", "line 1302: the row is over the limit"),
        ("", "headings but no policies"),
    ],
    ids=range(6),
)
def test_refusals(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, HEAD + body))


def test_decompressed_size_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SMALL_FILE_BYTES", 2**20)
    with pytest.raises(InputError, match="decompressed file is over the limit"):
        read(write(tmp_path, gzip.compress(HEAD.encode() + b"\n" * 2**22)))


@pytest.mark.slow
@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode("utf-16"), 1)])
@pytest.mark.parametrize("product", ["é", '"é\r\n,"""'])
def test_a_file_of_many_blocks(tmp_path, pack, product):
    count, lines = 120_000, 1 + product.count("\n")
    text = HEAD + "".join(f"{n:07},{product},40,{n}\r\n" for n in range(count))
    found = read(write(tmp_path, pack(text)), partition_rows=110_001)
    assert [partition.rows for partition in found.survey.partitions] == [110_001, 9_999]
    assert found.columns["sum_assured"] == list(range(count))
    assert found.rows == list(range(2, 2 + lines * count, lines))


def test_a_windows_letter_far_into_the_file(tmp_path):
    text = HEAD + "".join(f"{n},{'A' * 200},40,10\n" for n in range(2000)) + "x1,Zürich,40,10\n"
    found = read(write(tmp_path, text.encode("cp1252")))
    assert found.columns["product"][-1] == "Zürich"
    assert "Windows-1252" in found.notes


PROPHET = """OUTPUT_FORMAT, MPF
NUMLINES, 2
VARIABLE_TYPES,T1,I,I,I,I,N,N,I,N
!1,SPCODE,AGE_AT_ENTRY,SEX,POL_TERM_Y,ANNUAL_PREM,SUM_ASSURED,DURATIONIF_M,INIT_POLS_IF
&,a,b,c,d,e,f,g,h
*,1,40,0,20,120.5,50000,13,2
*,1,41,1,25,130.5,60000,14,1
##END##
"""


@sizes
def test_prophet_model_points(tmp_path, size):
    found = read(
        write(tmp_path, PROPHET, "C_TERM.rpt"),
        partition_rows=size,
        defaults={"policy_id": "{file}:{row}", "product": "{file}"},
        values={"sex": {"0": "M", "1": "F"}},
    )
    assert found.columns == {
        "policy_id": ["C_TERM.rpt:6", "C_TERM.rpt:7"],
        "product": ["C_TERM", "C_TERM"],
        "sex": ["M", "F"],
        "issue_age": [40, 41],
        "duration_months": [13, 14],
        "term": [20, 25],
        "sum_assured": [50000, 60000],
        "annual_premium": [120.5, 130.5],
        "count": [2, 1],
    }
    assert not found.problems


def test_prophet_control_count_and_second_table(tmp_path):
    with pytest.raises(InputError, match="NUMLINES 3, but has 2"):
        read(write(tmp_path, PROPHET.replace("NUMLINES, 2", "NUMLINES, 3")))
    found = read(write(tmp_path, PROPHET + "!,SEX\n*,1\n"))
    assert found.rows == [6, 7]
    assert "line 9" in found.survey.warnings[0]
