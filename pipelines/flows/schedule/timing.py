"""Which date a scheduled run values, and where its results go."""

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


def valuation_date_for(scheduled: datetime, zone: ZoneInfo) -> date:
    """The last month end that has closed, in `zone`, by the scheduled time."""
    return scheduled.astimezone(zone).date().replace(day=1) - timedelta(days=1)


def folder_by_date(out: str) -> str:
    """`out`, made to differ for each valuation date."""
    return out if "{valuation_date}" in out else f"{out.rstrip('/')}/{{valuation_date}}"
