"""The time of each row, from the columns that tell it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.profiles.reading import stamps
from oximal.profiles.reading.cells import words
from oximal.profiles.reading.dates import INVALID, calendars, settle_order, to_days
from oximal.profiles.reading.numbers import loose_numbers
from oximal.profiles.reading.options import Options
from oximal.profiles.reading.roles import SPANS, Source, several_times
from oximal.profiles.reading.shapes import distinct
from oximal.profiles.reading.stamps import DAY, HOUR, MINUTE, NO_YEAR, SECOND, Stamps
from oximal.profiles.reading.table import Table
from oximal.profiles.reading.zones import NEVER, Zone, plain_instants, to_instants, zone_in_name, zone_of_offsets

_SERIAL_1970 = 25_569
_Quote = Callable[[int], str]


@dataclass(frozen=True)
class Times:
    """When rows are, in microseconds: since 1970 if `dated`, and in UTC if there is a `zone`.

    Attributes:
        at: each row's stamp, or NEVER where the clocks skip it.
        until: each row's end where the file gives both ends, or NEVER where that is unclear.
        ends: whether `at` is the end of an interval; None if nothing says.
        backwards: whether the file runs from new to old, and these arrays the other way.
        clocks: the first and the last time of day, as written.
        on_the_wall: whether the stamps are readings of a clock, without an offset.
    """

    at: np.ndarray
    until: np.ndarray | None
    ends: bool | None
    zone: Zone | None
    dated: bool
    backwards: bool
    clocks: tuple[int, int] = (-1, -1)
    on_the_wall: bool = False


def read_stamps(table: Table, source: Source, rows: np.ndarray) -> tuple[list[Stamps], np.ndarray]:
    """A source's stamps as written (two lists of them for ranges), and which rows have one."""
    cells = {role: table.grid.column(j, rows) for role, j in source.columns.items()}
    role = next(iter(cells))
    if role == "elapsed":
        seconds = loose_numbers(cells[role]) * _span(source.label)
        found = np.abs(seconds) < 4e9
        result = Stamps.empty(len(rows))
        result.clock[found] = np.round(seconds[found] * SECOND)
        return [result], found
    dates = _dates(role, cells)
    if "clock" in cells and role != "clock":
        clocks = stamps.parse(cells["clock"])
        filled = np.maximum.accumulate(np.where(cells[role] != b"", np.arange(len(rows)), 0))  # a date heads its day
        date = dates[0].date[filled]
        ends = [Stamps(np.zeros_like(date), end.clock, end.offset) for end in clocks[1:]]
        dates = [Stamps(date, clocks[0].clock, clocks[0].offset, dates[0].mark), *ends]
    elif not {"hour", "period", "packed"}.isdisjoint(cells):
        dates = [Stamps(dates[0].date, _counted_clock(table, cells), np.full(len(rows), np.nan), dates[0].mark)]
    needs_clock = not {"clock", "hour", "period", "packed"}.isdisjoint(cells)
    return dates, ((dates[0].date != 0) | (role == "clock")) & ((dates[0].clock >= 0) | (not needs_clock))


def _span(label: str) -> float:
    last = words(label).split()[-1]
    return SPANS.get(last) or SPANS.get(last + "s") or 1.0


def _dates(role: str, cells: dict[str, np.ndarray]) -> list[Stamps]:
    if role in ("stamp", "date", "clock"):
        return stamps.parse(cells[role])
    result = Stamps.empty(len(cells[role]))
    if role in ("year", "month"):
        codes, names = distinct(cells["month"])
        month = np.fmax(
            loose_numbers(cells["month"]), np.array([stamps.month_number(n) or np.nan for n in names])[codes]
        )
        year, day = loose_numbers(cells["year"]) if "year" in cells else NO_YEAR, loose_numbers(cells["day"])
        date = year * 10_000 + np.clip(month, 0, 99) * 100 + np.clip(day, 0, 99)
        result.date[:] = np.where((date > 0) & (date < 1e8), date, 0)
        return [result]
    numbers = loose_numbers(cells[role])
    found = (numbers > 0) & (numbers < 5e18)
    if not found.any():
        return [result]
    numbers = numbers[found]
    size = int(np.log10(np.median(numbers)))
    if role == "compact":
        date, clock = np.divmod(np.minimum(numbers * 10.0 ** (13 - size), 9e13).astype(np.int64), 10**6)
        result.date[found] = date
        result.clock[found] = clock // 10_000 * HOUR + clock // 100 % 100 * MINUTE + clock % 100 * SECOND
        return [result]
    if role == "epoch":
        ticks = numbers * 1e3 ** (2 - (size - 8) // 3)
        result.offset[:] = 0
    else:  # fractions of a day are rounded when written, by up to 4.3 s at four decimals
        seconds = (numbers - _SERIAL_1970) * 86_400
        minutes = np.round(seconds / 60) * 60
        whole = np.abs(seconds - minutes).max() < 5 and np.ptp(seconds) > 30
        ticks = (minutes if whole else np.round(seconds)) * SECOND
    days, result.clock[found] = np.divmod(np.round(np.clip(ticks, -8e15, 8e15)).astype(np.int64), DAY)
    codes, seen = pd.factorize(days)
    index = pd.DatetimeIndex(seen.astype("datetime64[D]"))
    result.date[found] = np.asarray(index.year * 10_000 + index.month * 100 + index.day)[codes]
    return [result]


def _counted_clock(table: Table, cells: dict[str, np.ndarray]) -> np.ndarray:
    """The time of day from numbered hours, or the end of each numbered period."""
    if "packed" in cells:
        packed = np.round(loose_numbers(cells["packed"]) * np.where(np.char.find(cells["packed"], b".") < 0, 1, 100))
        clock = packed // 100 * HOUR + packed % 100 * MINUTE
        return np.where((packed >= 0) & (packed <= 2400) & (packed % 100 < 60), clock, -1).astype(np.int64)
    counts = loose_numbers(cells["hour" if "hour" in cells else "period"])
    most = np.max(counts, initial=0, where=np.isfinite(counts))
    per_hour = next((n for n in (1, 2, 4, 12) if 23 * n <= most <= 25 * n), 0)
    if "hour" in cells and most <= 25:
        per_hour = 1
    elif not per_hour or (counts == 0).any():
        raise DataError(
            f"{table.grid.name} numbers the periods of a day up to {most:g}, which does not tell their length. "
            "Export whole days with periods counted from 1, or write the time of day."
        )
    clock = counts * (HOUR // per_hour)
    for role, length in ("minute", MINUTE), ("second", SECOND):
        if role in cells:
            clock += np.clip(loose_numbers(cells[role]), -1e4, 1e4) * length
    return np.where(clock >= 0, clock, -1).astype(np.int64)


def locate(table: Table, sources: list[Source], written: list[Stamps], options: Options, quote: _Quote) -> Times:
    """Times from the stamps of rows of data: one list of them, or two that may be starts and ends."""
    source, first = sources[0], written[0]
    if not first.date.any():
        return Times(first.clock, None, _marks_ends(source, first, options, quote), None, False, False)
    order = settle_order(written, source.label, options.dayfirst, options.year, quote)
    days = to_days(first.date, order, options.year)
    counted = "hour" in source.columns or "period" in source.columns
    wrong = (days == INVALID) | (first.clock > (25 if counted else 24) * HOUR) | (first.offset > 15 * HOUR)
    wrong |= first.offset < -15 * HOUR
    if wrong.any():
        reading = f" when read {'day' if order == 'dmy' else 'month'} first" if first.date[wrong][0] < 0 else ""
        remedy = ", or change dayfirst=" if reading else ", or change year=" if options.year else ""
        raise DataError(f"{quote(int(wrong.argmax()))} is no time from 1900 to 2200{reading}. Correct it{remedy}.")
    zone, shown = _zones(table, source, days * DAY + first.clock, options.tz)
    said = ~np.isnan(first.offset)
    if zone is None and said.any() and not said.all():
        raise DataError(f"{quote(int(said.argmin()))} has no UTC offset, though other rows do. Give its zone as tz=.")

    wall = days * DAY
    np.add(wall, first.clock, out=wall, where=first.clock > 0)
    backwards = bool(np.count_nonzero(wall[1:] < wall[:-1]) > np.count_nonzero(wall[1:] > wall[:-1]))
    way = slice(None, None, -1 if backwards else 1)
    days, wall, first = days[way], wall[way], first[way]
    # Some meters close a day with 00:00 under that day's date.
    closing = np.append(False, (first.clock[1:] == 0) & (days[1:] == days[:-1]) & (first.clock[:-1] >= 23 * HOUR))
    if closing.any() and not np.isin(days[closing], days[(first.clock == 0) & ~closing]).any():
        wall, first.clock = wall + DAY * closing, first.clock + DAY * closing

    until = None
    if len(written) > 1:
        last = written[1][way]
        other = _other_end(wall, days, last, order, options.year)
        if len(sources) == 1 or sources[1].is_end != source.is_end or _follows(wall, other):
            until = (other, last.offset)
        elif _follows(other, wall):
            return locate(table, sources[::-1], written[::-1], options, quote)
        elif not np.array_equal(wall, other):
            raise several_times(table, sources)
    offset = first.offset
    if counted and zone and first.clock.all() and options.stamps != "start":
        offset = _counted_offsets(days, first.clock, zone)
    counts_ends = counted and np.isfinite(offset).any()
    ends = False if until else counts_ends or _marks_ends(source, first, options, quote)
    return Times(
        to_instants(wall, offset, zone, bool(ends)),
        _end_instants(*until, zone) if until else None,
        ends,
        shown or (zone_of_offsets(offset) if said.all() else None),
        True,
        backwards,
        (int(first.clock[0]), int(first.clock[-1])),
        zone is shown and not said.any(),
    )


def _zones(table: Table, source: Source, wall: np.ndarray, tz: Zone | None) -> tuple[Zone | None, Zone | None]:
    """The zone that stamps without an offset are written in, and the zone in which to show them."""
    facts, noted = table.facts, "" if source.twin and not tz else table.stated(min(source.columns.values()))
    named = zone_in_name(source.label) or zone_in_name(noted) or zone_in_name(facts.zone)
    if facts.offset and not (named and np.diff(wall, 2).any()):  # even steps show that no hour is skipped or repeated
        return zone_in_name(source.label) or zone_in_name(facts.offset), tz or named or zone_in_name(facts.offset)
    return named or tz, tz or named


def written_years(source: Source, written: list[Stamps], options: Options, quote: _Quote) -> list[int]:
    """Years in which the dates can be read so as to be moved to `options.year` afterwards, the best first."""
    year, dates = options.year or 0, written[0].date
    order = settle_order(written, source.label, options.dayfirst, year, quote)
    return calendars(dates, order, year) if dates.any() else [year]


def _follows(starts: np.ndarray, ends: np.ndarray) -> bool:
    return len(starts) > 1 and np.mean((starts[1:] == ends[:-1]) & (ends[:-1] > starts[:-1])) > 0.3


def _other_end(wall: np.ndarray, days: np.ndarray, last: Stamps, order: str, year: int | None) -> np.ndarray:
    """The wall time of the second stamp of each row, or NEVER. Without a date it falls on the first one's day."""
    own = to_days(last.date, order, year)
    other = np.where(last.date == 0, days, own) * DAY + np.maximum(last.clock, 0)
    other += DAY * ((other < wall - 2 * HOUR) & (other > wall - DAY) | (other == wall) & (last.clock < 0))
    # An end of 00:59 or 00:59:59 means up to 01:00.
    for short, grid in (SECOND // 1000, MINUTE), (SECOND, MINUTE), (MINUTE, 5 * MINUTE):
        inclusive = ((other + short) % grid == 0) & (wall % grid == 0)
        if inclusive.mean() > 0.9:
            other += short * inclusive
    return np.where(np.where(last.date == 0, last.clock < 0, own == INVALID), NEVER, other)


def _end_instants(wall: np.ndarray, offset: np.ndarray, zone: Zone | None) -> np.ndarray:
    return plain_instants(wall, np.where(wall == NEVER, np.nan, offset), zone)


def _marks_ends(source: Source, written: Stamps, options: Options, quote: _Quote) -> bool | None:
    if "period" in source.columns:
        return True
    if options.stamps:
        return options.stamps == "end"
    if source.is_end:
        return True
    if "elapsed" in source.columns:
        return False
    if (written.clock == 0).any():
        return None
    if (written.clock >= DAY).any():
        return True
    if "hour" in source.columns and "minute" not in source.columns and "begin" not in source.label.lower():
        raise DataError(f"{quote(0)}: hours may count from 0 or from 1. Give stamps='start' or stamps='end'.")
    return None


def _counted_offsets(days: np.ndarray, clock: np.ndarray, zone: Zone) -> np.ndarray:
    """Markets count 23 or 25 hours from midnight when the clocks change; those days keep midnight's offset."""
    unsaid = np.full(len(days), np.nan)
    begin, end = (plain_instants(day * DAY, unsaid, zone) for day in (days, days + 1))
    last = pd.Series(clock).groupby(days).transform("max").to_numpy()
    return np.where((end - begin != DAY) & (end - begin == last), days * DAY - begin, np.nan)
