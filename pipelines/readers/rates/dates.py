"""The dates that label curves, or key a history of rates."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np
import pyarrow as pa

from pipelines.readers.rates.series import Series
from pipelines.readers.tabular.dates import date_evidence, dates_from_text, settle_dates
from schemas.errors import InputError

DATE = (
    r"(?:\d{1,4}[-/. ](?:\d\d?|[^\W\d]{3,9}\.?)[-/. ]\d{1,4}"
    r"|[^\W\d]{3,9}\.? \d\d?,? \d{4}|\d\d?[A-Za-z]{3}\d{4}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d)(?:[ T]\d\d?:[\d:.]+.{0,7})?"
)


def read_dates(texts: Sequence[str], place: str, date_format: str | None) -> list[date]:
    """Texts that must all be dates, with the order of day and month settled once."""
    column = pa.array(texts, pa.string())
    dates = dates_from_text(column, settle_dates(place, date_evidence(column), pattern=date_format))
    for index in np.flatnonzero(np.isnat(dates.values))[:1].tolist():
        raise InputError(f'{place}: "{texts[index]}" is not a date like the others. Correct it.')
    return dates.values.tolist()


def date_names(series: Series) -> list[str]:
    """A curve along a row may be labelled by a spreadsheet's day number."""
    pattern = rf"{DATE}|[2-6]\d{{4}}" if series.across else DATE
    return [text for text in series.names if re.fullmatch(pattern, text)]


def dates_of(found: list[Series], name: str, date_format: str | None) -> dict[Series, date]:
    """The date among each series' names, where it has one."""
    texts = {series: text for series in found for text in date_names(series)}
    return dict(zip(texts, read_dates(list(texts.values()), name, date_format), strict=True))
