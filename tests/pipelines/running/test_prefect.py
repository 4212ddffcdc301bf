"""The flow and the schedule, on real Prefect servers, started from a folder of the user's own modules."""

import asyncio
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
from pathlib import Path
from urllib.error import HTTPError
from zoneinfo import ZoneInfo

import psutil
import pytest

from pipelines.flows.schedule.timing import next_times, valuation_date_for
from pipelines.runtime.storage import redact
from schemas.errors import InputError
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
    tool,
)
from tests.postgresql import postgresql
from tests.runs import COMMAND, makeham, summary_of, write_run
from tests.test_manual import PAGES, ROOT, blocks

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


@pytest.fixture
def home(first, tmp_path):
    """A Prefect home that is already set up, which saves time."""
    return shutil.copytree(first["folder"] / "home", tmp_path / "home")


def schedule(folder, home, *options):
    command = (COMMAND, "schedule", folder / "valuation.toml", "--timezone", ZONE, "--port", 0, *options)
    (home / "profiles.toml").write_text(CARELESS_PROFILE)
    return Started(folder / "log", *command, cwd=folder, PREFECT_HOME=home)


def password_file(served):
    return Path(re.search("Their password is in (.*)", served.output())[1])


def api_of(served):
    served.until(lambda: "Serving" in served.output())
    address = re.search(r"Prefect's pages: http://(\S+)", served.output())[1]
    return f"http://{password_file(served).read_text()}@{address}/api"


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
def test_a_schedule_waits_for_a_querys_rows_and_tells_prefect_no_password(tmp_path, home):
    folder = users_folder(tmp_path / "year end")
    with postgresql() as server:
        server.run("create table loaded (as_at date)")
        query = (
            "select 1 as policy_id, 'endowment' as product, 40 as issue_age, 120 as duration_months, 10 as term, "
            "75 as sum_assured, 0 as annual_premium from loaded where as_at <= :valuation_date"
        )
        small_run(folder, reading=f'database = "{server.url}"\nquery = "{query}"')
        with schedule(folder, home, "--now", "--wait-hours", 0.05) as served:
            api, retrying = api_of(served), {"state": {"name": {"any_": ["AwaitingRetry"]}}}
            served.until(lambda: prefect_records(api, "task_runs", task_runs=retrying))
            server.run("insert into loaded values ('2000-12-31')")
            served.until(lambda: ": Completed" in served.output())
            stop(served, signal.SIGTERM)
    (results,) = (folder / "results").glob("2*")
    assert summary_of(results)["totals"]["reserve"] == 75
    assert not any(b"hunter2" in path.read_bytes() for path in (served.log, *home.glob("prefect.db*")))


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
@pytest.mark.slow
def test_the_server_fires_the_cron_and_serves_other_commands(tmp_path, home):
    folder = users_folder(tmp_path / "run")
    run, today = small_run(folder), datetime.now(ZoneInfo(ZONE))
    last_month = str(today.date() - timedelta(days=today.day))
    with schedule(folder, home, "--cron", "* * * * * */5", "--out", "by date") as served:
        api, password = api_of(served), password_file(served).read_text()
        assert len(re.findall(f"^Due .*, to value {last_month}$", served.output(), re.M)) == 3
        served.until((folder / "by date" / last_month).exists)
        assert summary_of(folder / "by date" / last_month)["valuation_date"] == last_month
        (deployment,) = prefect_records(api, "deployments")
        call(f"{api}/deployments/{deployment['id']}", method="DELETE")  # and with it the queue of runs

        with pytest.raises(HTTPError, match="401"):
            prefect_records(redact(api), "flow_runs")
        assert password_file(served).stat().st_mode & 0o777 == 0o600
        assert password not in str([served.output(), *(each.cmdline() for each in served.family())])
        # Prefect's runner talks to its runs on one port, with a token for each. Its web server would be a second.
        sockets = psutil.Process(served.process.pid).net_connections()
        assert sum(each.status == "LISTEN" for each in sockets) == 1

        # As a login leaves it, with nothing in the environment.
        profile = tmp_path / "logged in.toml"
        settings = f'PREFECT_API_URL = "{redact(api)}"\nPREFECT_API_AUTH_STRING = "{password}"'
        profile.write_text(f'active = "work"\n[profiles.work]\n{settings}')
        bad = write_run(tmp_path / "bad", "colour,shape\nred,round\n")
        ended = makeham("value", bad, "--out", "memory://ann:secret@host/out", PREFECT_PROFILES_PATH=profile)
        assert ended.returncode == 2
        announcement, _, _, error = ended.stderr.splitlines()
        assert announcement.startswith(f"Prefect's settings have this run recorded at {redact(api)}. ")
        assert error.startswith("Error: policies.csv has none of the columns")
        records = [call(f"{api}/{kind}/filter", {}) for kind in ("flow_runs", "task_runs", "logs")]
        assert "memory://host/out" in records[0]
        assert "ann:secret" not in "".join(records)

        value = (COMMAND, "value", run, "--partition-rows", 1)
        with Started(tmp_path / "value.log", *value, PREFECT_PROFILES_PATH=profile) as valuing:
            valuing.until(lambda: "Value policies" in valuing.output())
            stop(valuing, signal.SIGTERM)
        assert not (folder / "results" / "2026-12-31").exists()


@posix_only
@pytest.mark.slow
def test_the_manuals_work_pool_values_the_book(tmp_path, home):
    folder, page = tmp_path / "run", PAGES[ROOT / "docs" / "scheduling.md"].partition("## On a work pool")[2]
    script = blocks(page, "python")[0].replace("/srv/book/valuation.toml", str(small_run(folder)))
    create, ask, work = (
        [tool("prefect"), *line.split()[1:]] for line in blocks(page, "console")[0].splitlines()
    )
    with schedule(folder, home, "--out", "unused") as served:
        api = api_of(served)
        settings = {
            "PREFECT_API_URL": redact(api),
            "PREFECT_API_AUTH_STRING": password_file(served).read_text(),
        }
        for command in (create, [sys.executable, "-c", script], ask, [*work, "--run-once"]):
            with Started(tmp_path / "pool.log", *command, cwd=tmp_path, **settings) as step:
                assert step.wait() == 0, step.output()
        stop(served, signal.SIGTERM)
    assert summary_of(folder / "results" / "2026-12-31")["rows"]["valued"] == len(book())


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


@pytest.mark.parametrize(
    ("cron", "expected"),
    [
        ("0 2 1 */3 *", ["2027-01-01 02:00", "2027-04-01 02:00", "2027-07-01 02:00"]),
        ("0 2 29 2 *", ["2028-02-29 02:00", "2032-02-29 02:00", "2036-02-29 02:00"]),
        ("0 2 1 1 * 0 2028", ["2028-01-01 02:00"]),
        ("0 2 31 6 *", "never falls due"),
        ("0 2 1 1 * 0 2020", "never falls due"),
        ("0 0 2 1 1 *", "every second"),
        ("yearly", "is not a schedule"),
    ],
)
def test_a_cron_gives_its_next_times_or_is_refused(cron, expected):
    times = next_times(cron, ZoneInfo(ZONE), datetime(2026, 12, 20, tzinfo=UTC))
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            asyncio.run(times)
    else:
        assert [f"{time:%Y-%m-%d %H:%M}" for time in asyncio.run(times)] == expected


@pytest.mark.slow
def test_a_misspelt_zone_is_unusable(tmp_path):
    ended = makeham("schedule", small_run(tmp_path), "--timezone", "Europe/Londn")
    assert (ended.returncode, 'Did you mean "Europe/London"?' in ended.stderr) == (2, True)
