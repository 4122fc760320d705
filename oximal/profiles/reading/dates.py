"""Written dates as days: day or month first, and the year."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.profiles.reading.stamps import NO_YEAR, Stamps

INVALID = -(10**6)
_EPOCH = datetime.date(1970, 1, 1).toordinal()


def _fields(date: int, order: str) -> tuple[int, int, int]:
    year, month, day = abs(date) // 10_000, abs(date) // 100 % 100, abs(date) % 100
    if date < 0 and order == "dmy":
        month, day = day, month
    elif date < 0 and order == "ymd":
        year, month, day = month, day, year
    return (year + (2000 if year < 70 else 1900) if year < 100 else year), month, day


def to_days(dates: np.ndarray, order: str, year: int | None) -> np.ndarray:
    """Days since 1970, or INVALID. With `year` the dates start in that year, whichever they name."""
    starts = np.append(0, np.flatnonzero(dates[1:] != dates[:-1]) + 1)[: len(dates)]  # dates come in long runs
    codes, written = pd.factorize(dates[starts])
    fields = np.array([_fields(int(date), order) for date in written]).reshape(-1, 3)
    if year is not None and len(fields):
        turns = np.cumsum(np.fix(np.diff(fields[:, 1], prepend=fields[0, 1]) / -11)).astype(int)  # December to January
        fields[:, 0] = year + turns - turns.min()
    return np.array([_day(*row) for row in fields.tolist()], np.int64)[codes].repeat(np.diff(starts, append=len(dates)))


def _day(year: int, month: int, day: int) -> int:
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH if 1900 <= year <= 2200 else INVALID
    except ValueError:
        return INVALID


def calendars(dates: np.ndarray, order: str, year: int) -> list[int]:
    """The years in which these dates could start, for data that is to start in `year`.

    Their own year comes first, if they have one and keep to it, for its clock changes are the file's. Then comes
    `year`, or the nearest one before it that has a 29 February just where the dates do.
    """
    dates = pd.unique(dates)
    lengths = {}
    for start in (year, *range(year - 1, year - 8, -1), *range(year + 1, year + 8)):
        if ((days := to_days(dates, order, start)) != INVALID).all():
            lengths[start] = np.ptp(days)
    other = [min(lengths, key=lengths.__getitem__, default=year)]
    own = to_days(dates, order, None)
    if not lengths or (own == INVALID).any() or np.ptp(own) != lengths[other[0]]:
        return other
    return list(dict.fromkeys([datetime.date.fromordinal(int(own.min()) + _EPOCH).year, *other]))


def settle_order(
    columns: Sequence[Stamps], header: str, dayfirst: bool | None, year: int | None, quote: Callable[[int], str]
) -> str:
    """Which of "dmy", "mdy" and "ymd" the open dates are in. `quote` shows a row's place and stamp."""
    first = columns[0]
    if year is None and (yearless := np.abs(first.date) >= NO_YEAR * 10_000).any():
        raise DataError(f"{quote(int(yearless.argmax()))} has no year. Give one, as in year=2025.")
    if dayfirst is not None:
        return "dmy" if dayfirst else "mdy"
    written = [pd.unique(column.date[column.date < 0]) for column in columns]
    if not any(map(len, written)):
        return "dmy"
    for order, hint in ("ymd", "yy.mm.dd"), ("dmy", "dd.mm"), ("mdy", "mm.dd"):
        if re.search(hint, header, re.I):
            return order
    short_years = all((-dates < 10**6).all() for dates in written)
    orders = ("dmy", "mdy", "ymd") if short_years else ("dmy", "mdy")
    leap = year and 2000  # a 29 February says nothing against an order
    days = {order: np.concatenate([to_days(dates, order, leap) for dates in written]) for order in orders}
    faults = {order: int((found == INVALID).sum()) for order, found in days.items()}
    fitting = [order for order in orders if faults[order] == min(faults.values())]
    if len(fitting) > 1 and len(first.date) > 1.5 * len(written[0]):
        # With several rows a day, the right order runs from day to day and a wrong one leaps by months.
        steps = {order: np.diff(np.unique(days[order])) for order in fitting}
        running = [order for order in fitting if len(steps[order]) and np.mean(steps[order] < 27) > 0.5]
        fitting = running or fitting
    if "ymd" in fitting and len(fitting) > 1 and first.mark != "-":
        fitting.remove("ymd")
    same = all(np.array_equal(days[order], days[fitting[0]]) for order in fitting)
    if same or faults[fitting[0]] or first.mark == ".":  # no country writes the month first with dots
        return fitting[0]
    raise DataError(
        f"{quote(int((first.date < 0).argmax()))} can be read day first or month first, and no other date in the "
        "file settles it. Give dayfirst=True or dayfirst=False."
    )
