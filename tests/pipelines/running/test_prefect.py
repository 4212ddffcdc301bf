"""The flow and the schedule, on real Prefect servers, started from a folder of the user's own modules."""

import html
import json
import os
import re
import shutil
import signal
import sqlite3
import sys
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from pipelines.flows.schedule.timing import valuation_date_for
from tests.pipelines.running.support import (
    PARTITION_ROWS,
    Started,
    book,
    call,
    closed_port,
    contents,
    eventually,
    posix_only,
    prefect_records,
    small_run,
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
ZONE = "Pacific/Auckland"
SCRIPT = """
import sys
from pipelines import value_portfolio
print("began")
print(value_portfolio(*sys.argv[1:]).summary["status"])
"""


def users_folder(folder):
    (folder / "pipelines").mkdir(parents=True)
    for name in ("schemas.py", "pipelines/__init__.py"):
        (folder / name).write_text("raise SystemExit('not ours')")
    return folder


def one_bad_row():
    return book().assign(issue_age=lambda rows: rows["issue_age"].mask(rows.index == 3, -1))


@pytest.fixture(scope="module")
def first(tmp_path_factory, undisturbed):
    """Two first runs at once on a fresh Prefect home: the command, and a script with no `__main__` guard."""
    folder = tmp_path_factory.mktemp("first")
    good = small_run(folder / "good")
    bad = write_run(folder / "bad", one_bad_row(), f'[stresses."{MARKUP}"]\nmortality = 1.1')
    (folder / "script.py").write_text(SCRIPT)
    options = {"cwd": users_folder(folder / "cwd"), "PREFECT_HOME": folder / "home"}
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


def test_an_unreachable_api_is_one_plain_message(tmp_path):
    with closed_port() as address:
        ended = makeham("value", small_run(tmp_path), PREFECT_API_URL=f"http://ann:secret@{address}/api")
    assert ended.returncode == 1
    assert ended.stderr.startswith(f"Error: Prefect's API at http://{address}/api cannot be used")
    assert ended.stderr.count("\n") == 1


@pytest.fixture
def home(first, tmp_path):
    """A Prefect home that is already set up, which saves time."""
    return shutil.copytree(first["folder"] / "home", tmp_path / "home")


def schedule(folder, home, *options):
    command = (COMMAND, "schedule", folder / "valuation.toml", "--timezone", ZONE, "--port", 0, *options)
    return Started(folder / "log", *command, cwd=folder, PREFECT_HOME=home)


def api_of(served):
    served.until(lambda: "Serving" in served.output())
    return re.search(r"Prefect's pages: (\S+)", served.output())[1] + "/api"


def stop(started, number):
    """As a terminal does, to the whole group."""
    os.killpg(started.process.pid, number)
    assert started.wait() == 128 + number, started.output()
    eventually(lambda: not started.family())
    assert "Traceback" not in started.output()


def add_run(api, when):
    (deployment,) = prefect_records(api, "deployments")
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": when}}
    return json.loads(call(f"{api}/deployments/{deployment['id']}/create_flow_run", {"state": state}))["id"]


def end_of(served, api, run):
    def final_state():
        state = json.loads(call(f"{api}/flow_runs/{run}"))["state"]
        return state["type"] in ("COMPLETED", "FAILED", "CRASHED") and state

    return served.until(final_state)


@posix_only
@pytest.mark.slow
def test_a_schedule_through_late_extracts_bad_input_and_a_restart(tmp_path, home):
    folder = users_folder(tmp_path / "year end")
    small_run(folder, reading='path = "extract-{valuation_date}.csv"')
    today = datetime.now(ZoneInfo(ZONE))
    last_month = today.date() - timedelta(days=today.day)

    with schedule(folder, home, "--now", "--wait-hours", 0.2) as served:
        api = api_of(served)
        assert "<html" in call(api.removesuffix("/api") + "/").lower()
        retrying = {"state": {"name": {"any_": ["AwaitingRetry"]}}}
        served.until(lambda: prefect_records(api, "task_runs", task_runs=retrying))
        served.until(lambda: f"at {today.year}-12-31, due {today.year + 1}-01-01 02:00" in served.output())
        assert served.hosts() == {"127.0.0.1"}
        # Noon in Greenwich on 31 December is 1 January in Auckland. These wait their turn, and so are missed.
        incomplete, bad = (add_run(api, f"{year}-12-31T12:00:00Z") for year in (2020, 2021))
        stop(served, signal.SIGINT)
    assert not (folder / "results").exists()

    with closing(sqlite3.connect(home / "prefect.db")) as database, database:
        database.execute("update flow_run set auto_scheduled = 1")  # as if the cron had made them
    shutil.copy(folder / "policies.csv", folder / f"extract-{last_month}.csv")
    one_bad_row().to_csv(folder / "extract-2020-12-31.csv", index=False)
    (folder / "extract-2021-12-31.csv").write_text("colour,shape\nred,round\n")
    with schedule(folder, home) as served:
        api = api_of(served)
        assert "incomplete" in end_of(served, api, incomplete)["message"]
        assert "none of the columns" in end_of(served, api, bad)["message"]
        assert end_of(served, api, incomplete)["type"] == end_of(served, api, bad)["type"] == "FAILED"
        served.until(lambda: re.search(f"at {last_month}, .*: Completed", served.output()))
        tasks = prefect_records(api, "task_runs", flow_runs={"id": {"any_": [bad]}})
        assert {task["run_count"] for task in tasks} == {1}
        artifacts = prefect_records(api, "artifacts", flow_runs={"id": {"any_": [incomplete]}})
        assert "makeham-valuation" in {artifact["key"] for artifact in artifacts}
        stop(served, signal.SIGTERM)
    results = {path.name: summary_of(path) for path in (folder / "results").glob("2*")}
    assert {name: (each["valuation_date"], each["status"]) for name, each in results.items()} == {
        "2020-12-31": ("2020-12-31", "incomplete"),
        str(last_month): (str(last_month), "complete"),
    }


@posix_only
def test_the_server_fires_the_cron_and_serves_other_commands(tmp_path, home):
    folder = users_folder(tmp_path / "run")
    run, today = small_run(folder), datetime.now(ZoneInfo(ZONE))
    last_month = str(today.date() - timedelta(days=today.day))
    with schedule(folder, home, "--cron", "* * * * * */5", "--out", "by date") as served:
        api = api_of(served)
        served.until((folder / "by date" / last_month).exists)
        assert summary_of(folder / "by date" / last_month)["valuation_date"] == last_month
        (deployment,) = prefect_records(api, "deployments")
        call(f"{api}/deployments/{deployment['id']}", method="DELETE")  # and with it the queue of runs

        bad = write_run(tmp_path / "bad", "colour,shape\nred,round\n")
        ended = makeham("value", bad, "--out", "memory://ann:secret@host/out", PREFECT_API_URL=api)
        assert ended.returncode == 2
        assert ended.stderr.splitlines()[2].startswith("Error: policies.csv has none of the columns")
        records = [call(f"{api}/{kind}/filter", {}) for kind in ("flow_runs", "task_runs", "logs")]
        assert "memory://host/out" in records[0]
        assert "ann:secret" not in "".join(records)

        value = (COMMAND, "value", run, "--partition-rows", 1)
        with Started(tmp_path / "value.log", *value, PREFECT_API_URL=api) as valuing:
            valuing.until(lambda: "Value policies" in valuing.output())
            stop(valuing, signal.SIGTERM)
        assert not (folder / "results" / "2026-12-31").exists()


@pytest.mark.parametrize(
    ("scheduled", "zone", "expected"),
    [
        ((2027, 1, 1, 2), "Europe/London", date(2026, 12, 31)),
        ((2026, 12, 31, 13), "Pacific/Auckland", date(2026, 12, 31)),
        ((2027, 1, 1, 2), "America/New_York", date(2026, 11, 30)),
        ((2028, 3, 15, 0), "UTC", date(2028, 2, 29)),
    ],
)
def test_the_valuation_date_is_the_last_month_end_in_the_schedules_zone(scheduled, zone, expected):
    assert valuation_date_for(datetime(*scheduled, tzinfo=UTC), ZoneInfo(zone)) == expected


def test_a_misspelt_zone_is_unusable(tmp_path):
    ended = makeham("schedule", small_run(tmp_path), "--timezone", "Europe/Londn")
    assert (ended.returncode, 'Did you mean "Europe/London"?' in ended.stderr) == (2, True)
