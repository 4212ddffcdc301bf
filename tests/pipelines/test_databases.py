"""Policies from SQLite, and from a real PostgreSQL server."""

import hashlib
import io
import json
import sqlite3
import traceback
import zipfile
from contextlib import closing
from datetime import date

import pandas as pd
import pyarrow.parquet as pq
import pytest

from pipelines.inputs.run import load_run
from pipelines.jobs.check import check_run
from pipelines.jobs.explain import explain_policy
from pipelines.jobs.job import Job
from pipelines.jobs.movement import MovementInputs, run_movement
from pipelines.jobs.profit import run_profit
from pipelines.jobs.snapshots import database_of
from pipelines.readers.databases import open_database, sqlite, write_snapshot
from pipelines.readers.databases.database import with_parameter
from pipelines.runtime.faults import RunError
from pipelines.runtime.workers import Workers
from schemas.errors import InputError, MissingInputError
from schemas.settings.policies import PolicySettings
from tests.pipelines.running.support import closed_port, manifest_of
from tests.postgresql import PASSWORD, postgresql
from tests.runs import makeham, value_directly, write_run

pytestmark = pytest.mark.xdist_group("databases")  # one server
TABLE = """create table inforce (as_at date, policy_id text, product text, issue_age integer,
duration_months integer, term integer, sum_assured numeric(14, 2), annual_premium numeric(14, 2))"""
# At the later date each matures, so its reserve is its sum assured.
ROWS = """insert into inforce values ('2025-12-31', '007', 'endowment', 40, 108, 10, 1000, 0),
('2026-12-31', '007', 'endowment', 40, 120, 10, 1000, 0), ('2026-12-31', '8', 'endowment', 40, 120, 10, 234.56, 0)"""
QUERY = "select * from inforce where as_at = :valuation_date order by policy_id;"


@pytest.fixture(scope="module")
def server():
    with postgresql() as server:
        server.run(TABLE, ROWS)
        yield server


def in_sqlite(folder, *statements):
    with closing(sqlite3.connect(folder / "book.db")) as connection, connection:
        for statement in statements:
            connection.execute(statement)
    return "sqlite:///book.db"


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return in_sqlite(tmp_path, TABLE, ROWS)
    return request.getfixturevalue("server").url


def run_on(folder, url, query=QUERY):
    return write_run(folder, reading=f"database = {json.dumps(url)}\nquery = {json.dumps(query)}")


def snapshot_of(url, query):
    sink = io.BytesIO()
    write_snapshot(open_database(PolicySettings(database=url, query=query), date(2026, 12, 31), str), sink)
    return pq.read_table(sink).to_pydict()


def test_a_run_is_repeated_from_its_snapshot(tmp_path, url):
    summary = value_directly(run_on(tmp_path, url), out := tmp_path / "out")
    assert summary["totals"]["reserve"] == pytest.approx(1234.56)
    assert pd.read_parquet(out / "policies.parquet")["policy_id"].tolist() == ["007", "8"]
    manifest = manifest_of(out)
    assert (
        manifest["inputs"][1]["sha256"] == hashlib.sha256((out / "snapshot.parquet").read_bytes()).hexdigest()
    )
    assert manifest["settings"]["policies"]["query"] == QUERY
    assert "path" not in manifest["settings"]["policies"]
    again = write_run(tmp_path, reading='path = "out/snapshot.parquet"')
    assert value_directly(again, tmp_path / "again") == summary
    with pytest.raises(InputError, match="would remove the snapshot"):
        value_directly(again, out, overwrite=True)


def test_every_job_reads_a_database(tmp_path):
    run = run_on(tmp_path, in_sqlite(tmp_path, TABLE, ROWS))
    assert check_run(run, Job(Workers(1)))["rows"]["valued"] == 2
    assert any("234.56" in line for line in explain_policy(run, "8", Job(Workers(1))).lines())
    assert run_profit(run, Job(Workers(1)), out=tmp_path / "profit").summary["rows"]["read"] == 2
    assert "snapshot.parquet" in manifest_of(tmp_path / "profit")["files"]
    inputs = MovementInputs(run, run, opening_date="2025-12-31")
    steps = run_movement(inputs, Job(Workers(1)), out=tmp_path / "moved").summary["steps"]
    assert (steps["opening"], steps["closing"]) == pytest.approx((1000 / 1.05, 1234.56), rel=1e-4)
    assert [
        len(pd.read_parquet(tmp_path / "moved" / f"snapshot_{n}.parquet")) for n in ("opening", "closing")
    ] == [1, 2]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("select * from in_force", 'no such table: in_force|relation "in_force" does not exist'),
        ("delete from inforce", "(?s)syntax error.*must be one SELECT"),
        ("select 1; delete from inforce", "syntax error"),
        ("select *, 1 as term from inforce", 'two columns named "term"'),
    ],
)
def test_a_bad_query_gets_the_databases_own_message(tmp_path, url, query, message):
    with pytest.raises(InputError, match=message):
        value_directly(run_on(tmp_path, url, query), tmp_path / "out")
    assert not list(tmp_path.glob("*out*/"))
    assert check_run(run_on(tmp_path, url), Job(Workers(1)))["rows"]["read"] == 2


def test_a_query_with_no_rows_yet_is_a_missing_input(tmp_path, url):
    run = run_on(tmp_path, url)
    database_of(load_run(run)).check_has_rows()
    with pytest.raises(MissingInputError, match=r"finds no rows in .* for 2027-12-31"):
        database_of(load_run(run, "2027-12-31")).check_has_rows()
    with pytest.raises(MissingInputError, match="finds no rows"):
        value_directly(run, tmp_path / "out", valuation_date="2027-12-31")


def test_the_parameter_is_not_sought_in_text_or_comments():
    query = (
        "select ':valuation_date;', a::valuation_date, $$:valuation_date$$ -- it's\n, :valuation_date; -- end"
    )
    assert with_parameter(query, "?") == query.replace(", :valuation_date; -- end", ", ?")


def test_sqlite_loses_nothing_of_columns_that_change_type(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "_BATCH_ROWS", 2)
    rows = """(1, null, 123456789.123456789, 9007199254740993, 'a'), (2, null, 1, 1, 'b'), (3, null, null, 2, 'c'),
    (4.5, 7, 'n/a', 0.5, cast(x'e9' as text))"""
    in_sqlite(tmp_path, "create table t (a, b, c, d, e)", f"insert into t values {rows}")
    found = snapshot_of(f"sqlite:///{tmp_path}/book.db", "select * from t order by a desc")
    assert found["a"] == [4.5, 3, 2, 1]
    assert found["b"] == [7, None, None, None]
    assert [each["number"] or each["text"] for each in found["c"]] == ["n/a", None, 1, 123456789.123456789]
    assert [each["number"] or each["text"] for each in found["d"]] == [0.5, 2, 1, "9007199254740993"]
    assert found["e"] == ["\\xe9", "c", "b", "a"]


def test_text_among_sqlites_numbers_rejects_its_own_row(tmp_path):
    url = in_sqlite(
        tmp_path, TABLE, ROWS, "update inforce set sum_assured = 'see file' where policy_id = '007'"
    )
    summary = value_directly(run_on(tmp_path, url), tmp_path / "out")
    assert summary["totals"]["reserve"] == pytest.approx(234.56)
    assert pd.read_csv(tmp_path / "out" / "rejected.csv")["value"].tolist() == ["see file"]


@pytest.mark.slow
def test_postgresqls_types_keep_their_meaning(server):
    server.run("create domain pounds as money", "create type sex as enum ('F')")
    columns = {
        "1.234::numeric": 1.234,
        "12345678901234567.00::numeric": 12345678901234567,
        "123456789012345678901::numeric": "123456789012345678901",
        "'NaN'::numeric": "NaN",
        "null::numeric": None,
        "1234.56::money": 1234.56,
        "7::pounds": 7,
        "0.1::real": 0.1,
        "1e20::real": 1e20,
        "'F'::sex": "F",
        "'a'::char(3)": "a",
        "'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid": "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
        "'infinity'::date": date(9999, 12, 31),
        "null::date": None,
        ":valuation_date - 31": date(2026, 11, 30),
        "'2020-02-29 23:00+00'::timestamptz": pd.Timestamp("2020-02-29 23:00", tz="UTC"),
    }
    query = "select " + ", ".join(f"{each} as v{number}" for number, each in enumerate(columns))
    assert [values[0] for values in snapshot_of(server.url, query).values()] == list(columns.values())


@pytest.mark.slow
def test_postgresql_is_read_only(server):
    server.run("create sequence counter")
    with pytest.raises(InputError, match="read-only transaction"):
        snapshot_of(server.url, "select nextval('counter')")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("late", "error", "message"),
    [
        ("(1 / (n - 40000))::text", InputError, "division by zero"),
        ("pg_terminate_backend(pg_backend_pid())::text", RunError, "failed"),
    ],
)
def test_a_failure_after_the_first_batches_is_not_the_end_of_the_rows(server, late, error, message):
    query = f"select case when n = 40000 then {late} else repeat('x', 1000) end from generate_series(1, 50000) as n"
    with pytest.raises(error, match=message):
        snapshot_of(server.url, query)


@pytest.mark.slow
def test_the_password_is_in_no_result(tmp_path, server, monkeypatch):
    monkeypatch.setenv("BOOK", server.url)
    urls = [f"postgresql://actuary:{PASSWORD}@{server.place}", "env:BOOK"]
    for url in [*urls, f"postgres://{server.place}?user=actuary&password={PASSWORD}"]:
        value_directly(run := run_on(tmp_path, url), out := tmp_path / "out", overwrite=True)
        with zipfile.ZipFile(out / "report.xlsx") as book:
            written = [
                *map(book.read, book.namelist()),
                *(p.read_bytes() for p in out.iterdir() if p.is_file()),
            ]
        assert not any(b"hunter2" in each for each in written)
        assert f"postgresql://{server.place}" in manifest_of(out)["inputs"][1]["notes"][0]
        assert "hunter2" not in repr(load_run(run).file)


@pytest.mark.slow
def test_the_password_is_in_no_error(tmp_path, server):
    with closed_port() as nowhere:
        for url, error, message in [
            (
                f"postgresql://actuary:a@ {PASSWORD}@{server.place}",
                InputError,
                "password authentication failed",
            ),
            (f"{server.url}_other", InputError, '"postgres_other" does not exist'),
            (f"postgresql://actuary:{PASSWORD}@{nowhere}/book", RunError, "Connection refused"),
            (f"host=127.0.0.1 password={PASSWORD}", InputError, "not a database that can be read"),
        ]:
            with pytest.raises(error, match=message) as caught:
                value_directly(run_on(tmp_path, url), tmp_path / "out")
            assert "hunter2" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ('database = "sqlite:///book.db"', "database and query go together"),
        ('database = "sqlite:///book.db"\nquery = "q"\npath = "a.csv"', "Remove one"),
        ('path = "sqlite:///book.db"', "Give this URL as database"),
        ('database = "sqlite:///absent.db"\nquery = "q"', r"absent\.db does not exist"),
        ('database = "sqlite:///valuation.toml"\nquery = "select * from t"', "not a database"),
        ('database = "env:NOT_SET_ANYWHERE"\nquery = "q"', "NOT_SET_ANYWHERE: it holds no URL"),
        ('database = "postgresql://me:a hunter2@127.0.0.1', "(?s)^(?!.*hunter2).*not valid TOML"),
    ],
)
def test_mistakes_in_the_run_file(tmp_path, reading, message):
    with pytest.raises(InputError, match=message):
        value_directly(write_run(tmp_path, reading=reading), tmp_path / "out")
    assert not (tmp_path / "absent.db").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "scheme", "message"),
    [
        (["init", "draft", "--from"], "postgresql", "--from takes a file, not a database"),
        (["init", "draft", "--from"], "unheard-of", "There is no data file"),
        (["check"], "postgresql", "A database is not a run file"),
        (["compare", "--direct", "."], "postgresql", "not a database"),
        (["compare", "--direct", "."], "unheard-of", "cannot be opened"),
        (["report"], "postgresql", "cannot be opened"),
    ],
)
def test_a_url_in_place_of_a_file_is_refused_without_its_password(tmp_path, arguments, scheme, message):
    with closed_port() as nowhere:
        ended = makeham(*arguments, f"{scheme}://actuary:hunter2@{nowhere}/book", cwd=tmp_path)
    assert (ended.returncode, message in ended.stderr) == (2, True)
    assert "hunter2" not in ended.stdout + ended.stderr
