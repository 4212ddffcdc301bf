"""Files, folders, columns and repeated ids."""

import hashlib
import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import fsspec
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipelines.readers.policies import estimated_rows, ids, read_partition
from pipelines.readers.tabular import limits
from schemas.errors import InputError, MissingInputError
from tests.pipelines.readers.policies.reading import read, write


def book(*numbers):
    return "policy_id,term\n" + "".join(f"{number},10\n" for number in numbers)


def workbook(path, **sheets):
    made = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = made.create_sheet(name)
        for row in rows:
            sheet.append(row)
    made.save(path)
    return path


def by_pickle(function, items):
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(*pickle.loads(pickle.dumps((function, items))))
        return pickle.loads(pickle.dumps(list(results)))


def test_every_row_of_a_repeated_id_is_marked_across_files_and_formats(tmp_path):
    write(tmp_path, book("1", "01", " 2 ", "", "", "3"), "a.csv")
    pq.write_table(pa.table({"policy_id": [4, 2, 1, 4], "term": [10] * 4}), tmp_path / "b.parquet")
    found = read(tmp_path, partition_rows=2, map_tasks=by_pickle)
    assert [(row, value) for row, _, value in found.problems] == [
        (2, "1"),
        (4, "2"),
        (1, "4"),
        (2, "2"),
        (3, "1"),
        (4, "4"),
    ]


@pytest.mark.parametrize("rows", [30_000, 70_000])
def test_repeats_are_found_in_a_book_of_many_buckets(tmp_path, rows):
    numbers = np.arange(100_000)
    numbers[-300:] = numbers[:300]
    pq.write_table(pa.table({"policy_id": numbers}), tmp_path / "b.parquet")
    found = read(tmp_path, partition_rows=rows)
    assert [row for row, _, _ in found.problems] == [*range(1, 301), *range(99_701, 100_001)]


def test_equal_hashes_are_not_enough(tmp_path, monkeypatch):
    monkeypatch.setattr(ids, "hash_ids", lambda text: np.zeros(len(text), np.uint64))
    assert [row for row, _, _ in read(write(tmp_path, book(1, 2, 3, 2))).problems] == [3, 5]


def test_an_extract_given_twice_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_REPEATED_ROWS", 3)
    with pytest.raises(InputError, match="not there twice"):
        read(write(tmp_path, book(1, 2, 1, 2)))


def test_a_folder_is_read_in_natural_order_and_nothing_is_passed_over_in_silence(tmp_path):
    folder = tmp_path / "in force [2]"
    for name, text in {"p10.dat": book(3), "p2": book(2), "sub/p.CSV": book(4), ".old.csv": book(5)}.items():
        write(folder, text, name)
    for name in ("_SUCCESS", "~$p.xlsx", "README.md"):
        write(folder, "", name)
    found = read(folder)
    assert found.columns["policy_id"] == ["2", "3", "4"]
    assert [file.name for file in found.survey.files] == ["p2", "p10.dat", "sub/p.CSV"]
    assert [warning.split()[0] for warning in found.survey.warnings] == [".old.csv", "README.md"]
    assert found.survey.files[0].sha256 == hashlib.sha256(book(2).encode()).hexdigest()
    assert read(folder / "p*").columns["policy_id"] == ["2", "3"]
    write(folder, "age,qx\n40,0.001\n", "table.csv")
    with pytest.raises(InputError, match=r"table\.csv has none of the columns"):
        read(folder)


def test_missing_input(tmp_path):
    write(tmp_path, book(1))
    with pytest.raises(MissingInputError, match=r'Did you mean "book\.csv"'):
        read(tmp_path / "boook.csv")
    for location in (tmp_path / "*.parquet", tmp_path / "no" / "such", "memory://nothing/here"):
        with pytest.raises(MissingInputError):
            read(location)


def test_urls(tmp_path):
    memory = fsspec.filesystem("memory")
    memory.pipe({f"/{tmp_path.name}/a.csv": book(1, 2).encode(), f"/{tmp_path.name}/b.csv": book(3).encode()})
    for tail, count in (("", 3), ("/*.csv", 3), ("/a.csv", 2)):
        found = read(f"memory://{tmp_path.name}{tail}", partition_rows=1)
        assert (found.survey.rows, found.survey.files[0].name) == (count, "a.csv")
        found.survey.check_unchanged()


def test_a_change_after_the_survey_is_refused(tmp_path):
    write(tmp_path, book(1))
    survey = read(tmp_path).survey
    write(tmp_path, book(2), "late.csv")
    with pytest.raises(InputError, match=r"late\.csv arrived"):
        survey.check_unchanged()
    write(tmp_path, book(11))
    for check in (survey.check_unchanged, lambda: read_partition(survey.partitions[0])):
        with pytest.raises(InputError, match="changed while"):
            check()


def test_files_with_different_columns(tmp_path):
    write(tmp_path, book(1), "a.csv")
    write(tmp_path, "policy_id,term,count,sex\n2,10,5,m\n", "b.csv")
    found = read(tmp_path)
    assert (found.columns["count"], found.columns["sex"]) == ([None, 5], [None, "M"])
    assert "a.csv lacks sex, count" in found.survey.warnings[0]
    assert read(tmp_path, defaults={"count": 2}).columns["count"] == [2, 5]


def test_columns_values_and_defaults(tmp_path):
    found = read(
        write(
            tmp_path, "POL NO,Sex,MODE,Sum Assured (£),Region,Cout\n1,1.0,m,5,Gene\u0300ve ,1\n2,2,4,6,,1\n"
        ),
        columns={"policy_id": "pol_no", "premium_frequency": "Mode"},
        values={"sex": {"1": "male", "2": "F"}, "premium_frequency": {"M": 12}, "region": {"": "none"}},
        defaults={"product": "term", "issue_date": date(2020, 1, 1), "sum_assured": 9},
        other_columns=["region", "sex"],
    )
    assert found.columns == {
        "policy_id": ["1", "2"],
        "product": ["term", "term"],
        "sex": ["M", "F"],
        "premium_frequency": [12, 4],
        "sum_assured": [5, 6],
        "issue_date": ["2020-01-01"] * 2,
        "region": ["Genève", "none"],
    }
    assert 'count = "Cout"' in found.survey.warnings[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"other_columns": ["regoin"]}, 'Did you mean "region"'),
        ({"columns": {"count": "N"}}, 'no column "N"'),
        ({"columns": {"cuont": "term"}}, 'Did you mean "count"'),
        ({"defaults": {"count": "many"}}, "Give a number"),
        ({"defaults": {"policy_id": "x"}}, "its own id"),
        ({"other_columns": ["band"]}, r"\(column D\) and .* \(column E\)"),
    ],
)
def test_settings_that_do_not_fit(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, "policy_id,term,region,Band,BAND\n1,10,N,1,2\n"), **settings)


@pytest.mark.parametrize(("group", "size"), [(100, 7), (3, 7), (10, 7), (4, 1), (3, None)])
def test_parquet_row_groups_are_joined_and_split(tmp_path, group, size):
    table = pa.table({"policy_id": range(20), "term": range(20), "product": list("AB" * 10)})
    pq.write_table(table, tmp_path / "b.parquet", row_group_size=group)
    found = read(tmp_path, partition_rows=size, map_tasks=by_pickle)
    assert (found.columns["term"], found.columns["product"]) == (list(range(20)), list("AB" * 10))
    assert found.rows == list(range(1, 21))
    assert max(partition.rows for partition in found.survey.partitions) <= (size or 20)
    backwards = [
        read_partition(partition).frame["term"][0] for partition in reversed(found.survey.partitions)
    ]
    assert backwards == [partition.parts[0].piece.start for partition in reversed(found.survey.partitions)]


def test_parquet_types_and_partitioned_folders(tmp_path):
    table = pa.table(
        {
            "policy_id": [1.0, 12345678901234.0],
            "product": ["A", "B/C"],
            "sum_assured": [Decimal("1138.08"), None],
            "annual_premium": ["1.234,5", "x"],
            "count": pa.nulls(2),
            "date_of_birth": [19700315, 19800102],
            "issue_date": pa.array([datetime(2020, 6, 30, 22, 30)] * 2, pa.timestamp("s", "Europe/Zurich")),
        }
    )
    pq.write_to_dataset(table, tmp_path, ["product"])
    found = read(tmp_path, decimal=",")
    assert found.columns == {
        "policy_id": ["1", "12345678901234"],
        "product": ["A", "B/C"],
        "sum_assured": [1138.08, None],
        "annual_premium": [1234.5, None],
        "count": [None, None],
        "date_of_birth": ["1970-03-15", "1980-01-02"],
        "issue_date": ["2020-07-01"] * 2,
    }
    assert found.problems == [(1, "annual_premium", "x")]


def test_workbook(tmp_path):
    head = ["Policy number", "Count", "Issue date"]
    rows = [
        ["Extract"],
        [],
        head,
        [7, 1.234, date(2020, 2, 21)],
        ["08", "1,5", "25/03/2020"],
        [9, "#REF!"],
        ["Total", 3],
    ]
    found = read(workbook(tmp_path / "b.xlsx", Notes=[["Count", "of policies"]], Data=rows), partition_rows=2)
    assert found.columns == {
        "policy_id": ["7", "08", "9"],
        "count": [1.234, 1.5, None],
        "issue_date": ["2020-02-21", "2020-03-25", None],
    }
    assert (found.rows, found.problems) == ([4, 5, 6], [(6, "count", "#REF!")])
    assert 'not read: "Notes"' in found.notes
    two = workbook(tmp_path / "c.xlsx", Term=rows, Annuities=rows[:4])
    with pytest.raises(InputError, match='sheet = "Term" or sheet = "Annuities"'):
        read(two)
    assert read(two, sheet="annuities").rows == [4]


def test_estimated_rows(tmp_path):
    write(tmp_path, book(*range(100_000, 120_000)))
    assert estimated_rows(str(tmp_path)) == pytest.approx(20_000, rel=0.01)


@pytest.mark.parametrize(
    ("name", "rows", "column", "first"),
    [
        ("lifelib_BasicTerm_ME_model_point_table.xlsx", 10_000, "count", 86),
        ("pyprotolinc_portfolio_small.xlsx", 2, "issue_date", "2022-01-01"),
        ("osem_Unit_Linked_Policies.csv", 5, "date_of_birth", "1970-03-15"),
        ("footer.rpt", 2, "policy_id", "Alice"),
        ("header_variation.rpt", 2, "policy_id", "Alice"),
        ("leading_metadata.rpt", 3, "policy_id", "T_Rex"),
        ("no_variable_types.rpt", 2, "date_of_birth", "1990-01-15"),
    ],
)
def test_published_files(shared, name, rows, column, first):
    found = read(shared / "files" / "policies" / name, columns={"policy_id": "NAME"} if "rpt" in name else {})
    assert (found.survey.rows, found.columns[column][0], found.problems) == (rows, first, [])


def test_a_web_server_that_sends_only_whole_files(tmp_path):
    pytest.importorskip("aiohttp")
    write(tmp_path, book(1, 2))
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            found = read(f"http://127.0.0.1:{server.server_port}/book.csv?token=secret", partition_rows=1)
        finally:
            server.shutdown()
    assert found.columns["policy_id"] == ["1", "2"]
    assert "secret" not in repr(found.survey)
