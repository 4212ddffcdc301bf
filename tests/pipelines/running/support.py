"""Real servers and processes for the tests of running, all on 127.0.0.1."""

import base64
import json
import os
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

from pipelines.jobs.movement import MovementInputs, run_movement
from pipelines.jobs.profit import run_profit
from pipelines.runtime.publishing.folder import publishing
from pipelines.runtime.storage import Folder, redact
from tests.runs import write_run

PATIENCE = 400
"""Seconds. Only a test that is failing waits this long."""
PARTITIONS, PARTITION_ROWS = 12, 10
SECRET = "not-a-real-secret"
posix_only = pytest.mark.skipif(os.name != "posix", reason="uses signals")
# Each of these would open a door, or spoil a run, if it were obeyed.
CARELESS_PROFILE = """
active = "careless"
[profiles.careless]
PREFECT_SERVER_API_AUTH_STRING = ""
PREFECT_API_AUTH_STRING = "for:another-server"
PREFECT_FLOW_DEFAULT_RETRIES = 1
PREFECT_TASK_DEFAULT_RETRIES = 1
PREFECT_RUNNER_SERVER_ENABLE = true
PREFECT_RUNNER_SERVER_HOST = "127.0.0.1"
PREFECT_RUNNER_SERVER_PORT = 0
PREFECT_SERVER_API_BASE_PATH = "/elsewhere"
PREFECT_SERVER_EVENTS_MESSAGING_BROKER = "a_shared_broker"
"""
_VARYING = ("manifest.json", "report.html", "report.xlsx")  # these say when they were made
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))

OLD = {"summary.json": b"old", "parts/1": b"old", "parts/2": b"old", "gone/1": b"old"}
NEW = {"summary.json": b"new", "parts/1": b"new", "extra.csv": b"new"}
OWN = {"notes.txt": b"mine", "parts/check.xlsx": b"mine"}

KILLER = '''
import os, signal, sys

def kill_at(name, allowed=lambda: True):
    """Kill this process as it is about to put a file or folder whose path holds `name` in place."""
    def hook(event, arguments):
        if event == "os.rename" and name in str(arguments[1]) and allowed():
            os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(hook)
'''


@contextmanager
def drafting(out, *, overwrite):
    """A folder to fill, which becomes `out` if the block ends well."""
    with publishing(out, overwrite=overwrite) as publication:
        yield publication.draft()


def publish(out, files, overwrite=False):
    with drafting(str(out), overwrite=overwrite) as draft:
        draft.write("manifest.json", json.dumps({"format": 1, "kind": "value"}).encode())
        for name, data in files.items():
            draft.write(name, data)


def add(folder, files):
    for name, data in files.items():
        Folder(str(folder)).write(name, data)


def book(rows=PARTITIONS * PARTITION_ROWS):
    number = pd.RangeIndex(rows)
    return pd.DataFrame(
        {
            "policy_id": [f"P{each:04d}" for each in number],
            "product": "term",
            "issue_age": 25 + number * 7 % 40,
            "duration_months": number * 13 % 100,
            "term": 10 + number % 3 * 5,
            "sum_assured": 50_000 + number * 1_234.56,
            "annual_premium": 100 + number * 3.21,
        }
    )


def users_folder(folder):
    (folder / "pipelines").mkdir(parents=True)
    for name in ("schemas.py", "pipelines/__init__.py"):
        (folder / name).write_text("raise SystemExit('not ours')")
    return folder


def one_bad_row():
    return book().assign(issue_age=lambda rows: rows["issue_age"].mask(rows.index == 3, -1))


def small_run(folder, more="", **options):
    return write_run(folder, book(), more, **options)


def analyse(command, folder, job, out):
    """The small run's profit test, or its movement to a year later. Inputs that are already there are kept."""
    if not (folder / "exits.csv").exists():
        small_run(folder, "[profit]\nrisk_discount_rate = 0.08")
        (folder / "exits.csv").write_text("policy_id,date,cause\nP0003,2027-03-01,death\n")
        later = book().drop(3).assign(duration_months=lambda rows: rows["duration_months"] + 12)
        write_run(folder / "later", later, date="2027-12-31")
    if command == "profit":
        return run_profit(folder, job, out=out)
    return run_movement(MovementInputs(folder, folder / "later", folder / "exits.csv"), job, out=out)


def contents(folder):
    """Every file that a rerun must repeat bit for bit."""
    files = [path for path in Path(folder).rglob("*") if path.is_file() and path.name not in _VARYING]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def entries(folder):
    return sorted(path.name for path in folder.iterdir())


def manifest_of(folder):
    return json.loads((Path(folder) / "manifest.json").read_text(encoding="utf-8"))


def eventually(find, explain=str):
    """The first true value of `find`."""
    deadline = time.monotonic() + PATIENCE
    while not (found := find()):
        assert time.monotonic() < deadline, f"waited in vain. {explain()}"
        time.sleep(0.1)
    return found


@contextmanager
def closed_port():
    """An address at which nothing answers, and which nobody else can take meanwhile."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def call(url, body=None, method=None):
    """A `name:password@` in the URL is sent as Prefect's server wants it."""
    data = None if body is None else json.dumps(body).encode()
    password = urllib.parse.urlsplit(url).netloc.rpartition("@")[0]
    headers = {"Content-Type": "application/json"}
    if password:
        headers["Authorization"] = f"Basic {base64.b64encode(password.encode()).decode()}"
    request = urllib.request.Request(redact(url), data, headers, method=method)

    def replies():
        try:
            with _DIRECT.open(request, timeout=PATIENCE) as reply:
                return [reply.read().decode()]
        except urllib.error.HTTPError as error:
            if error.code != 503:  # Prefect's way of saying that its database is busy
                raise
        return []

    return eventually(replies)[0]


def prefect_records(api, kind, **filters):
    return json.loads(call(f"{api}/{kind}/filter", filters))


def tool(name):
    return str(Path(sys.executable).with_name(name))


class Started:
    """A command in the background. Its descendants are known by a mark in their environment."""

    def __init__(self, log, *command, cwd=None, **environment):
        self.log, self.mark = Path(log), uuid.uuid4().hex
        given = {name: str(value) for name, value in environment.items()}
        with self.log.open("wb") as file:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdout=file,
                stderr=file,
                cwd=cwd,
                env=os.environ | given | {"STARTED_BY_TEST": self.mark, "PYTHONUNBUFFERED": "1"},
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.family():
            with suppress(psutil.Error):
                process.kill()
        self.process.wait()

    def output(self):
        return self.log.read_text(encoding="utf-8", errors="replace")

    def until(self, find):
        """As `eventually`, failing at once if the command ends first."""

        def while_alive():
            ended, found = self.process.poll() is not None, find()
            assert found or not ended, self.output()
            return found

        return eventually(while_alive, self.output)

    def wait(self):
        return self.process.wait(PATIENCE)

    def family(self):
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("STARTED_BY_TEST") == self.mark:
                    found.append(process)
        return found

    def hosts(self):
        """Both ends of every socket that the family has open."""
        found = set()
        for process in self.family():
            with suppress(psutil.Error):
                found |= {
                    end.ip for each in process.net_connections() for end in (each.laddr, each.raddr) if end
                }
        return found
