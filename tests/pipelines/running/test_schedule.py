"""The schedule and a work pool, on real Prefect servers."""

import asyncio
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
    CARELESS_PROFILE,
    Started,
    book,
    call,
    eventually,
    one_bad_row,
    posix_only,
    prefect_records,
    small_run,
    tool,
    users_folder,
)
from tests.postgresql import postgresql
from tests.runs import COMMAND, makeham, summary_of, write_run
from tests.test_manual import PAGES, ROOT, blocks, commands

pytestmark = pytest.mark.xdist_group("prefect")
ZONE = "Pacific/Auckland"


@pytest.fixture
def home(tmp_path, undisturbed):
    """An empty Prefect home, with the kernels already compiled."""
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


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
def test_the_manuals_schedule_is_due_each_new_year(tmp_path, home):
    (words,) = commands(PAGES[ROOT / "docs" / "scheduling.md"])
    small_run(tmp_path / "book", reading='path = "extracts/{valuation_date}.csv"')
    with Started(tmp_path / "log", COMMAND, *words, cwd=tmp_path / "book", PREFECT_HOME=home) as served:
        served.until(lambda: 'on "0 2 1 1 *" in Europe/London. Ctrl-C stops it.' in served.output())
        stop(served, signal.SIGINT)
    due = re.findall(r"^Due \w+ (\d+)-01-01 02:00:00, to value (\d+)-12-31$", served.output(), re.MULTILINE)
    assert [int(year) - int(valued) for year, valued in due] == [1, 1, 1]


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
