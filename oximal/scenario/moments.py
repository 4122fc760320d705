"""Times as people write them: dates in any clear order, and "now", "today" and "tomorrow"."""

from __future__ import annotations

import contextlib
import datetime
import re

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.profiles.clock import Time, is_number
from oximal.profiles.reading import stamps
from oximal.profiles.reading.dates import INVALID, to_days
from oximal.scenario import quantities

_DAYS = {"yesterday": -1, "today": 0, "tomorrow": 1}
_RELATIVE = re.compile(
    rf"(?P<word>now|{'|'.join(_DAYS)})(?: +(?:at )?(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d))?"
    r" *(?:(?P<sign>[+-]) *(?P<length>\d.*))?",
    re.I,
)


def written(text: str) -> pd.Timestamp | None:
    """The stamp that text spells; None if it is no date. Raises ValueError for one that does not exist."""
    if re.match(r"\d{4}-\d\d-\d\d(?:[T ]|$)", text):
        with contextlib.suppress(ValueError):
            return pd.Timestamp(datetime.datetime.fromisoformat(text))
    stamp, *ends = stamps.parse(np.array([text.encode(errors="replace")], "S120"))
    if ends or not 1000 <= abs(stamp.date[0]) // 10_000 < stamps.NO_YEAR:
        return None
    orders = ("dmy",) if stamp.mark == "." else ("dmy", "mdy")
    days = {int(to_days(stamp.date, order, None)[0]) for order in orders} - {INVALID}
    if len(days) > 1:
        raise DataError(f'"{text}" can be read day first or month first. Write the year first, as in "2025-06-01".')
    if not days or stamp.clock[0] > stamps.DAY:
        raise ValueError(text)
    wall = pd.Timestamp(days.pop() * stamps.DAY + max(int(stamp.clock[0]), 0), unit="us")
    ahead = stamp.offset[0]
    return wall if np.isnan(ahead) else wall.tz_localize(datetime.timezone(datetime.timedelta(microseconds=ahead)))


def relative(text: str, zone: datetime.tzinfo | None, now: Time) -> pd.Timestamp | None:
    """The stamp of text such as "tomorrow 07:00" or "now + 24h"; None for other text. Days follow the wall clock."""
    if not (match := _RELATIVE.fullmatch(text)):
        return None
    if is_number(now):
        raise DataError(f'"{text}" needs a calendar, but the present is given as elapsed time. Give a time stamp.')
    if zone is None and (now is None or now.tz):
        raise DataError(f'"{text}" needs a zone. Put tz = "Europe/Berlin" or the like at the top.')
    now, word = present(zone) if now is None else now, match["word"].lower()
    length = quantities.to_si(match["length"], "s", f'The length in "{text}"') if match["length"] else 0.0
    shift = pd.Timedelta(seconds=-length if match["sign"] == "-" else length)
    if word == "now" and not match["hour"]:
        return now + shift
    wall = now.tz_localize(None).normalize() + pd.Timedelta(
        days=_DAYS.get(word, 0), hours=int(match["hour"] or 0), minutes=int(match["minute"] or 0)
    )
    return (wall + shift).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def present(zone: datetime.tzinfo | None) -> pd.Timestamp:
    """The minute that it is now."""
    return pd.Timestamp.now("UTC").floor("min").tz_convert(zone or datetime.UTC)
