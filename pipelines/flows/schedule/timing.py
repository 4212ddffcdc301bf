"""When a scheduled run is due, which date it values, and where its results go."""

from contextlib import suppress
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from schemas.errors import InputError, suggestion


def zone_named(name: str | None) -> ZoneInfo:
    """This machine's zone, where no name is given."""
    if name is None:
        from tzlocal import get_localzone_name

        try:
            name = get_localzone_name() or "UTC"
        except (ZoneInfoNotFoundError, ValueError):
            raise InputError("This machine's time zone is unclear. Give --timezone.") from None
    known = available_timezones()
    if name not in known:
        hint = suggestion(name, known) or " Give one such as Europe/London."
        raise InputError(f'--timezone: there is no zone "{name}".{hint}')
    return ZoneInfo(name)


async def next_times(cron: str, zone: ZoneInfo, start: datetime) -> list[datetime]:
    """The first three times from `start` at which Prefect's server would fire `cron`."""
    from prefect.server.schemas.schedules import CronSchedule

    remedy = 'Give minute, hour, day, month and weekday: "0 2 1 1 *".'
    try:
        schedule = CronSchedule(cron=cron, timezone=zone.key)
    except ValueError:
        raise InputError(f'--cron: "{cron}" is not a schedule. {remedy}') from None
    if cron.split()[5:6] in (["*"], ["?"]):  # other tools put the seconds first
        raise InputError(f'--cron: "{cron}" would run every second, as a sixth field is the second. {remedy}')
    for count in (3, 2, 1):  # one that names its years can run out
        with suppress(ValueError):
            return [time.astimezone(zone) for time in await schedule.get_dates(count, start)]
    raise InputError(f'--cron: "{cron}" never falls due, as no such date is to come. {remedy}')


def valuation_date_for(scheduled: datetime, zone: ZoneInfo) -> date:
    """The last month end that has closed, in `zone`, by the scheduled time."""
    return scheduled.astimezone(zone).date().replace(day=1) - timedelta(days=1)


def folder_by_date(out: str) -> str:
    """`out`, made to differ for each valuation date."""
    return out if "{valuation_date}" in out else f"{out.rstrip('/')}/{{valuation_date}}"
