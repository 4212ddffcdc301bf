"""Dates that a file or a DataFrame stores with a time of day."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipelines import value_frame
from pipelines.readers.policies import batch_from_frame
from schemas.errors import InputError
from schemas.settings.policies import PolicySettings
from tests.pipelines.readers.policies.reading import plain, read, write
from tests.runs import printed, value_directly, write_run

DAYS = ["2021-01-01", "2018-08-01", None, "1965-03-01"]
NO_DEATHS = '{ law = "exponential", mu = 1e-12 }'


def midnights(zone, days=DAYS):
    return [
        day and datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC) for day in days
    ]


def stored(folder, form, instants, **settings):
    """The days read from `instants`, kept in that `form`, and the warnings."""
    table = pa.table(
        {"policy_id": range(len(instants)), "issue_date": pa.array(instants, pa.timestamp("us", "UTC"))}
    )
    if form in ("frame", "objects", "zoneless"):
        policies = table.to_pandas()
        if form == "objects":
            policies["issue_date"] = pd.Series(instants, dtype=object)
        elif form == "zoneless":
            policies["issue_date"] = policies["issue_date"].dt.tz_localize(None)
        batch = batch_from_frame(policies, PolicySettings(**settings))
        return plain(batch.frame["issue_date"]), list(batch.warnings)
    if form in ("parquet", "int96"):
        options = {"use_deprecated_int96_timestamps": True, "store_schema": False} if form == "int96" else {}
        pq.write_table(table, folder / "book", **options)
    else:
        rows = [f"{n},{format(each, form) if each else ''}\n" for n, each in enumerate(instants)]
        write(folder, "policy_id,issue_date\n" + "".join(rows), "book")
    found = read(folder / "book", partition_rows=1, **settings)
    return found.columns["issue_date"], found.survey.warnings


IN_UTC = ["parquet", "int96", "frame", "objects", "%Y-%m-%dT%H:%M:%S.000Z", "%d %b %Y %I:%M %p +0000"]


@pytest.mark.parametrize(
    "zone", ["Europe/Vienna", "Europe/London", "Asia/Kolkata", "America/Denver", "Pacific/Auckland"]
)
@pytest.mark.parametrize("form", [*IN_UTC, "zoneless", "%Y-%m-%d %H:%M:%S"])
def test_a_time_zone_gives_the_days_that_were_meant(tmp_path, form, zone):
    assert stored(tmp_path, form, midnights(zone), timezone=zone) == (DAYS, [])


@pytest.mark.parametrize("zone", ["Europe/Vienna", "Europe/London", "Asia/Kolkata", "America/Denver"])
@pytest.mark.parametrize("form", IN_UTC)
def test_with_no_zone_given_midnights_are_recognised_and_warned_of(tmp_path, form, zone):
    days, (warning,) = stored(tmp_path, form, midnights(zone))
    assert days == DAYS
    assert "issue_date holds instants" in warning
    assert "Set timezone" in warning


@pytest.mark.parametrize("form", IN_UTC)
def test_true_times_of_day(tmp_path, form):
    instants = [datetime(2020, 5, 31, 22, 0, tzinfo=UTC), datetime(2020, 6, 1, 3, 41, tzinfo=UTC)]
    days, (warning,) = stored(tmp_path, form, instants)
    assert (days, "its day in UTC" in warning) == (["2020-05-31", "2020-06-01"], True)
    assert stored(tmp_path, form, instants, timezone="Asia/Tokyo") == (["2020-06-01"] * 2, [])
    assert stored(tmp_path, form, instants, timezone="America/Denver") == (["2020-05-31"] * 2, [])
    assert stored(tmp_path, form, midnights("UTC")) == (DAYS, [])


def test_times_with_no_zone_are_local_but_are_doubted_if_they_look_like_midnights(tmp_path):
    local = [datetime(2020, 5, 31, 23, 40, tzinfo=UTC), datetime(2020, 7, 1, tzinfo=UTC)]
    for settings in ({}, {"timezone": "Europe/Vienna"}, {"timezone": "America/Denver"}):
        assert stored(tmp_path, "zoneless", local, **settings) == (["2020-05-31", "2020-07-01"], [])
    assert "a day early" in stored(tmp_path, "zoneless", midnights("Europe/Vienna"))[1][0]
    assert stored(tmp_path, "zoneless", midnights("Europe/Vienna"), timezone="UTC")[1] == []


def test_the_wrong_zone_is_warned_of(tmp_path):
    for meant, given in (("Europe/Vienna", "Europe/London"), ("UTC", "America/Denver")):
        (warning,) = stored(tmp_path, "parquet", midnights(meant), timezone=given)[1]
        assert f"in {given}, which look like midnights in another zone" in warning
    with pytest.raises(InputError, match=r'policies\.timezone: .* Did you mean "Europe/Vienna"'):
        value_frame(pd.DataFrame(), write_run(tmp_path, reading='timezone = "Europe/Viena"'))


def test_a_written_offset_is_the_local_day(tmp_path):
    path = write(
        tmp_path,
        "policy_id,issue_date\n1,2020-06-01T00:00:00+02:00\n2,2020-05-31 21:10-03:30\n3,2020-01-05\n",
    )
    found = read(path)
    assert (found.columns["issue_date"], found.survey.warnings) == (
        ["2020-06-01", "2020-05-31", "2020-01-05"],
        [],
    )
    assert read(path, timezone="UTC").columns["issue_date"] == ["2020-05-31", "2020-06-01", "2020-01-05"]


def test_a_far_placeholder_and_a_mixture_with_dates(tmp_path):
    far = [datetime(9999, 12, 30, 12, tzinfo=UTC)]
    assert stored(tmp_path, "int96", far, timezone="Europe/Vienna")[0] == ["9999-12-30"]
    mixed = pd.DataFrame({"issue_date": [date(2020, 2, 1), midnights("Europe/Vienna")[0]]})
    batch = batch_from_frame(mixed, PolicySettings(timezone="Europe/Vienna"))
    assert plain(batch.frame["issue_date"]) == ["2020-02-01", "2021-01-01"]


def test_a_time_before_1970_as_earlier_pyarrows_wrote_it(tmp_path):
    wrapped = datetime(1958, 3, 31, 23, tzinfo=UTC) + timedelta(microseconds=2**64 // 1000)
    assert stored(tmp_path, "int96", [wrapped], timezone="Europe/Vienna") == (["1958-04-01"], [])


def test_the_reserve_and_the_exits_follow_the_zone(tmp_path):
    """Issued on 1 January 2021 for ten years, so it matures four years after the end of 2026."""
    policies = pd.DataFrame({"policy_id": ["1", "2"], "issue_date": midnights("Europe/Vienna")[0]})
    policies = policies.assign(
        product="pure_endowment", issue_age=30, term=10, sum_assured=700, annual_premium=0
    )
    runs = {}
    for year, rows in ((2025, 2), (2026, 1)):
        reading = 'path = "book.parquet"\ntimezone = "Europe/Vienna"'
        runs[year] = write_run(tmp_path / str(year), table=NO_DEATHS, reading=reading, date=f"{year}-12-31")
        policies[:rows].to_parquet(tmp_path / str(year) / "book.parquet")
    summary = value_directly(runs[2026], tmp_path / "out")
    assert (summary["totals"]["reserve"], summary["warnings"]) == (pytest.approx(700 / 1.05**4), [])

    exits = write(tmp_path, "policy_id,date,cause\n2,2025-12-31T23:20:00Z,lapse\n", "exits.csv")
    printed("movement", *runs.values(), "--exits", exits, "--direct", "--out", tmp_path / "movement")
    steps = pd.read_csv(tmp_path / "movement" / "movement.csv", index_col="step")["amount"]
    assert steps["other_exits"] == 0
    assert steps["lapse_experience"] < -500
