"""The dates that label curves, or key a history of rates."""

import re
from collections.abc import Sequence
from datetime import date

from pipelines.readers.rates.series import Series
from schemas.errors import InputError

DATE = (
    r"(?:\d{1,4}[-/. ](?:\d\d?|[^\W\d]{3,9}\.?)[-/. ]\d{1,4}|[^\W\d]{3,9}\.? \d\d?,? \d{4}|\d\d?[a-z]{3}\d{4}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d)(?:[ T]\d\d?:[\d:.]+.{0,7})?"
)


def read_dates(texts: Sequence[str], place: str) -> list[date]:
    try:
        return [date.fromisoformat(text) for text in texts]
    except ValueError as error:
        raise InputError(f"{place}: {error}. Write the dates as 2026-12-31.") from None


def dates_of(found: list[Series], name: str) -> dict[Series, date]:
    """The date among each series' names, where it has one. All are read in one format."""
    texts = {
        series: text for series in found for text in series.names if re.fullmatch(DATE, text, re.IGNORECASE)
    }
    return dict(zip(texts, read_dates(list(texts.values()), name), strict=True))
