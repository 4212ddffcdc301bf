"""Runs from and to an S3-compatible server."""

import http.client
import json
import sqlite3
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pytest

from pipelines.jobs.compare import CompareOptions, run_comparison
from pipelines.jobs.job import Job
from pipelines.jobs.value.stages import run_valuation
from pipelines.readers.tabular.files import find_files
from pipelines.runtime.faults import RunError
from pipelines.runtime.publishing import locks
from pipelines.runtime.storage import Folder
from pipelines.runtime.workers import Workers
from schemas.errors import InputError, MissingInputError
from tests.pipelines.running.support import (
    NEW,
    OLD,
    OWN,
    PARTITION_ROWS,
    SECRET,
    add,
    book,
    contents,
    drafting,
    publish,
    small_run,
)
from tests.runs import value_directly

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("s3")]


@pytest.fixture
def gateway(endpoint, bucket, monkeypatch):
    """Stands before the store, for reading, and answers 503 to the requests for which `fails` is true."""

    class Relay(BaseHTTPRequestHandler):
        def do_GET(self):
            if server.fails(f"{self.command} {self.path}"):
                status, headers, body = 503, [("Content-Length", "0")], b""
            else:
                store = http.client.HTTPConnection(endpoint.removeprefix("http://"))
                store.request(self.command, self.path, headers=dict(self.headers))
                reply = store.getresponse()
                status, headers, body = reply.status, reply.getheaders(), reply.read()
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

        do_HEAD = do_GET

    def use(address):
        monkeypatch.setenv("AWS_ENDPOINT_URL", address)
        fsspec.get_filesystem_class("s3").clear_instance_cache()

    def stand_before(files):
        add(bucket, files)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        use(f"http://127.0.0.1:{server.server_port}")
        return server

    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        server.fails = lambda request: False
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield stand_before
        server.shutdown()
    use(endpoint)


def stored(url):
    folder = Folder(url)
    return {name: folder.read(name) for name in folder.names() - {"manifest.json"}}


def test_a_run_from_and_to_a_bucket_on_dask_gives_the_local_bits(undisturbed, bucket, tmp_path):
    run = small_run(tmp_path, reading=f'path = "{bucket}/in/{{year}}/*.csv"')
    Folder(bucket).write("in/2026/policies.csv", (tmp_path / "policies.csv").read_bytes())
    (tmp_path / "policies.csv").unlink()
    run_valuation(run, Job(Workers(1, always_dask=True), PARTITION_ROWS), out=f"{bucket}/out")
    published = Folder(f"{bucket}/out")
    add(tmp_path / "copy", {name: published.read(name) for name in published.names()})
    assert contents(tmp_path / "copy") == undisturbed
    assert not any(
        SECRET.encode() in path.read_bytes() for path in (tmp_path / "copy").glob("*.*") if path.is_file()
    )
    with pytest.raises(InputError, match="already holds results"):
        value_directly(run, f"{bucket}/out")


def test_a_signed_url_is_used_but_never_recorded(endpoint, bucket, tmp_path):
    small_run(tmp_path)
    Folder(bucket).write("policies.csv", (tmp_path / "policies.csv").read_bytes())
    signed = fsspec.filesystem("s3").sign(f"{bucket}/policies.csv")
    summary = value_directly(small_run(tmp_path, reading=f'path = "{signed}"'), tmp_path / "out")
    assert summary["rows"]["valued"] == 120
    for name in ("manifest.json", "summary.json", "report.html"):
        assert signed.partition("?")[2][:22] not in (tmp_path / "out" / name).read_text(encoding="utf-8")


def test_credentials_in_a_buckets_url_are_refused_and_not_shown(endpoint, tmp_path):
    url = f"s3://testing:{SECRET}/more@bucket"
    for reading, out in [("", f"{url}/out"), (f'path = "{url}/in.csv"', tmp_path / "out")]:
        with pytest.raises(InputError, match="credentials go in the environment") as refused:
            value_directly(small_run(tmp_path, reading=reading), out)
        assert SECRET not in str(refused.value)


@pytest.mark.parametrize(
    ("name", "signed", "failing"),
    [("in.csv", False, "GET"), ("in.parquet", False, "GET"), ("in.csv", False, ""), ("in.csv", True, "")],
)
def test_a_503_in_mid_run_keeps_the_draft(gateway, bucket, tmp_path, name, signed, failing):
    server = gateway({"in.csv": book().to_csv(index=False).encode(), "in.parquet": book().to_parquet()})
    url = fsspec.filesystem("s3").sign(f"{bucket}/{name}") if signed else f"{bucket}/{name}"
    run, out = small_run(tmp_path, reading=f'path = "{url}"'), tmp_path / "out"

    def progress(stage, done, total):
        if stage == "value policies":
            server.fails = lambda request: request.startswith(failing) and any(tmp_path.rglob("checkpoint-0"))

    with pytest.raises(RunError, match=r"503|Service Unavailable"):
        run_valuation(run, Job(Workers(1), 60, progress=progress), out=out)
    server.fails = lambda request: False
    assert run_valuation(run, Job(Workers(1), 60), out=out).reused_partitions == 1


@pytest.mark.parametrize("signed", [False, True])
def test_a_table_that_is_missing_is_told_from_a_store_that_is_down(gateway, bucket, tmp_path, signed):
    server, url = gateway({}), f"{bucket}/table.csv"
    run = small_run(tmp_path, table=f'"{fsspec.filesystem("s3").sign(url) if signed else url}"')
    with pytest.raises(MissingInputError):
        value_directly(run, tmp_path / "out")
    server.fails = lambda request: True
    with pytest.raises(RunError, match=r"The storage that holds \S+/table.csv failed"):
        value_directly(run, tmp_path / "out")


def test_a_503_for_one_folder_of_a_glob_does_not_leave_it_out(gateway, bucket):
    server = gateway({"in/north/a.csv": b"1", "in/south/a.csv": b"1", "in/south/": b""})
    assert [file.name for file in find_files(f"{bucket}/in/*/*")[0]] == ["north/a.csv", "south/a.csv"]
    server.fails = lambda request: "south" in request
    with pytest.raises(RunError, match="The storage that holds"):
        find_files(f"{bucket}/in/*/*")


def test_a_misspelt_bucket_is_not_created(endpoint):
    with pytest.raises(RunError, match="could not be read or written"):
        publish("s3://misspelt/out", NEW)
    assert not fsspec.filesystem("s3").exists("misspelt")


def test_the_summary_goes_first_and_comes_last_and_a_break_loses_nothing(bucket, monkeypatch):
    out, move, moved = f"{bucket}/out", Folder.move, []
    publish(out, OLD)
    add(out, OWN)

    def move_until_the_line_drops(draft, name, target):
        assert not target.exists("summary.json")
        moved.append(name)
        if len(moved) == 2:
            raise ConnectionError("the line dropped")
        move(draft, name, target)

    monkeypatch.setattr(Folder, "move", move_until_the_line_drops)
    with pytest.raises(RunError, match="the line dropped"):
        publish(out, NEW, overwrite=True)
    with pytest.raises(InputError, match="only to start"), drafting(out, overwrite=False):
        raise InputError("the next run has only to start")
    assert moved[-1] == "summary.json"
    assert stored(out) == NEW | OWN


def test_a_live_runs_lease_is_respected_and_a_dead_ones_is_taken_over(bucket, monkeypatch):
    monkeypatch.setattr(locks, "RENEWAL_SECONDS", 0.5)
    with drafting(f"{bucket}/live", overwrite=True), pytest.raises(RunError, match="Another run"):
        publish(f"{bucket}/live", NEW, overwrite=True)
    monkeypatch.setattr(locks, "RENEWAL_SECONDS", 0.05)
    add(f"{bucket}/dead", {".makeham.lock/1": json.dumps({"run": "", "host": "another", "pid": 1}).encode()})
    publish(f"{bucket}/dead", NEW)
    assert stored(f"{bucket}/dead") == NEW


def test_a_run_that_has_lost_its_lease_does_not_publish(bucket):
    with pytest.raises(RunError, match="Another run"), drafting(f"{bucket}/out", overwrite=False) as draft:  # noqa: PT012
        draft.write("summary.json", b"late")
        add(f"{bucket}/out", {".makeham.lock/2": b'{"run": "another"}'})
    assert not Folder(f"{bucket}/out").exists("summary.json")


def test_a_snapshot_and_a_comparison_go_to_a_bucket(tmp_path, bucket):
    with closing(sqlite3.connect(tmp_path / "book.db")) as connection:
        book().to_sql("book", connection, index=False)
    run_file = small_run(tmp_path, reading='database = "sqlite:///book.db"\nquery = "select * from book"')
    value_directly(run_file, f"{bucket}/queried")
    value_directly(
        small_run(tmp_path, reading=f'path = "{bucket}/queried/snapshot.parquet"'), tmp_path / "again"
    )
    options = CompareOptions(f"{bucket}/queried", str(tmp_path / "again"), tolerance=0)
    summary = run_comparison(options, Job(Workers(1)), out=f"{bucket}/compared").summary
    assert (summary["agree"], summary["policies"]["within"]) == (True, len(book()))
