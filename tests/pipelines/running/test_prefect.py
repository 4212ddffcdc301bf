"""The flow, on real Prefect servers, started from a folder of the user's own modules."""

import html
import json
import os
import re
import sqlite3
import sys
from contextlib import closing

import pytest

from tests.pipelines.running.support import (
    CARELESS_PROFILE,
    PARTITION_ROWS,
    Started,
    closed_port,
    contents,
    eventually,
    one_bad_row,
    small_run,
    users_folder,
)
from tests.runs import COMMAND, makeham, summary_of, write_run

pytestmark = pytest.mark.xdist_group("prefect")
STAGES = [
    "load assumptions",
    "survey policies",
    "value policies",
    "summarise",
    "write results",
    "write reports",
]
MARKUP = "<img src=x>|[a](b) *c*"
SCRIPT = """
import sys, urllib.request
from pipelines import value_portfolio
from prefect.settings import get_current_settings

def try_without_the_password(*_):
    try:
        urllib.request.urlopen(get_current_settings().api.url + "/admin/settings")
    except OSError as error:
        print(error)

print("began")
flow = value_portfolio.with_options(name="renamed", on_running=[try_without_the_password])
print(flow(*sys.argv[1:]).summary["status"])
"""


@pytest.fixture(scope="module")
def first(tmp_path_factory, undisturbed):
    """Two first runs at once on a fresh Prefect home: the command, and a script with no `__main__` guard."""
    folder = tmp_path_factory.mktemp("first")
    good = small_run(folder / "good")
    bad = write_run(folder / "bad", one_bad_row(), f'[stresses."{MARKUP}"]\nmortality = 1.1')
    (folder / "script.py").write_text(SCRIPT)
    (folder / "profiles.toml").write_text(CARELESS_PROFILE)
    options = {"cwd": users_folder(folder / "cwd"), "PREFECT_HOME": folder / "home"}
    options["PREFECT_PROFILES_PATH"] = folder / "profiles.toml"
    value = (COMMAND, "value", good, "--out", "out", "--workers", 2, "--partition-rows", PARTITION_ROWS)
    script = (sys.executable, folder / "script.py", bad, f"file://{folder.as_posix()}/out-bad")
    with (
        Started(folder / "command.log", *value, **options) as command,
        Started(folder / "script.log", *script, **options) as script,
    ):
        hosts = set()
        eventually(lambda: hosts.update(command.hosts()) or command.process.poll() is not None)
        left = command.family()
        script.wait()
        yield {"folder": folder, "command": command, "script": script, "hosts": hosts, "left": left}


def recorded(home, query):
    with closing(sqlite3.connect(home / "prefect.db")) as database:
        return database.execute(query).fetchall()


def test_the_command_needs_no_set_up_and_prints_no_noise(first, undisturbed):
    lines = first["command"].output().splitlines()
    assert first["command"].wait() == 0, lines
    assert lines[: len(STAGES)] == [f"{stage.capitalize()}..." for stage in STAGES]
    assert lines[len(STAGES)].startswith("Valuation at 2026-12-31")
    assert lines[-1] == "Results: out"
    assert contents(first["folder"] / "cwd" / "out") == undisturbed


def test_every_socket_is_local_and_no_process_is_left(first):
    assert first["hosts"] == {"127.0.0.1"}
    assert not first["left"]


def test_a_plain_script_gets_incomplete_results_from_a_failed_flow_run(first):
    assert first["script"].wait() == 0, first["script"].output()
    assert re.findall(r"^(?:began|incomplete)$", first["script"].output(), re.M) == ["began", "incomplete"]
    assert "distributed." not in first["script"].output()
    states = recorded(first["folder"] / "home", "select state_name from flow_run order by state_name")
    assert states == [("Completed",), ("Failed",)]


def test_the_embedded_server_and_its_database_are_the_runs_alone(first):
    assert "HTTP Error 401" in first["script"].output()
    assert os.name != "posix" or not (first["folder"] / "home" / "prefect.db").stat().st_mode & 0o077


def test_a_flow_with_other_options_still_hides_credentials():
    from pipelines import analyse_movement, profit_test_portfolio, value_portfolio

    for flow in (analyse_movement, profit_test_portfolio, value_portfolio):
        changed = flow.with_options(name="mine").with_options(timeout_seconds=60)
        assert (changed.name, changed.timeout_seconds, type(changed)) == ("mine", 60, type(flow))
        assert changed.serialize_parameters({"out": "sftp://ann:secret@host/a"}) == {"out": "sftp://host/a"}


@pytest.mark.slow
def test_a_database_elsewhere_is_announced_before_anything_starts(capsys):
    from prefect.settings import PREFECT_SERVER_DATABASE_CONNECTION_URL, temporary_settings

    from pipelines.flows import server

    def go_no_further():
        server._servers.popitem()[1].stop()
        raise InterruptedError

    with closed_port() as address:
        elsewhere = {
            PREFECT_SERVER_DATABASE_CONNECTION_URL: f"postgresql+asyncpg://ann:secret@{address}/runs"
        }
        with (
            temporary_settings(elsewhere),
            pytest.raises(InterruptedError),
            server.prefect_api(meanwhile=go_no_further),
        ):
            pass
    assert f"recorded at postgresql+asyncpg://{address}/runs. " in capsys.readouterr().err


def test_stages_show_as_tasks(first):
    tasks = recorded(first["folder"] / "home", "select name, state_name from task_run")
    assert sorted(tasks) == sorted([(stage, "Completed") for stage in STAGES] * 2)


def test_the_headline_figures_are_an_artifact_in_which_users_text_is_text(first):
    rows = recorded(first["folder"] / "home", "select data from artifact where type = 'markdown'")
    (page,) = [json.loads(data) for (data,) in rows if "incomplete" in data]
    assert f"| reserve | {summary_of(first['folder'] / 'out-bad')['totals']['reserve']:,.2f} |" in page
    assert MARKUP in html.unescape(page)
    assert not re.search(r"[<\[*]", page)


def test_taken_results_are_refused_before_prefect_starts(first, tmp_path):
    folder = first["folder"]
    ended = makeham("value", folder / "good", "--out", folder / "cwd" / "out", PREFECT_HOME=tmp_path / "home")
    assert (ended.returncode, "already holds results" in ended.stderr) == (2, True)
    assert not (tmp_path / "home").exists()


@pytest.mark.slow
def test_an_unreachable_api_is_one_plain_message(tmp_path):
    with closed_port() as address:
        ended = makeham("value", small_run(tmp_path), PREFECT_API_URL=f"http://ann:secret@{address}/api")
    assert ended.returncode == 1
    assert ended.stderr.startswith(f"Error: Prefect's API at http://{address}/api cannot be used")
    assert ended.stderr.count("\n") == 1
