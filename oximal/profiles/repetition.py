"""A profile in other years, and repeated without end."""

from __future__ import annotations

import calendar
import datetime
import functools

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.profiles import nodal
from oximal.profiles.calendar import DAY, on_the_wall
from oximal.profiles.clock import Clock, Duration, Time, duration
from oximal.profiles.profile import MAX_ROWS, Profile, ProfileLike, as_profile, from_sources, on_clock
from oximal.profiles.sampling import sample_pieces
from oximal.profiles.spans import overlay, part_of, stamps


def repeat(profile: ProfileLike, every: Duration = None, *, start: Time, end: Time) -> Profile:
    """A profile from `start` to `end`: its own values where it has some, and elsewhere those of a like time.

    Args:
        every: "year" for the same date, so that a typical year wraps from December to January. A lacking
            29 February repeats the 28th. Or a duration such as "7D", of which the profile's last is repeated;
            whole days keep their times on the wall clock. By default it is the profile's length.
    """
    own = as_profile(profile, "profile")
    if own.clock is None or own.endless:
        return own
    first, last = own.clock.second(start), own.clock.second(end)
    if last <= first:
        raise DataError(f"end is {end}, but must come after start, {start}.")
    yearly = isinstance(every, str) and every == "year"
    copies = _every_year(own, first, last) if yearly else _every_period(own, every, first, last)
    return from_sources(part_of(overlay(copies, own), first, last), own.sources, own.unit)


def _every_year(profile: Profile, first: float, last: float) -> Profile:
    clock = profile.clock or Clock()
    if clock.origin is None:
        raise DataError("A year needs a calendar, but the profile is indexed by seconds. Give a duration.")
    begin, end = (_fixed(profile, edge) for edge in profile.knots[[0, -1]])
    if begin + pd.DateOffset(years=1) > end:
        raise DataError(
            f"The profile covers {(end - begin) / pd.Timedelta(days=1):.4g} days, less than a year. Repeat it every "
            "'1D' or '7D', or give a whole year."
        )
    years = range(_fixed(profile, first).year - end.year, _fixed(profile, last).year - begin.year + 1)
    _check_size(len(years) * len(profile.values))
    return functools.reduce(overlay, (on_clock(years_later(profile, later, endless=True), clock) for later in years))


def _every_period(profile: Profile, every: Duration, first: float, last: float) -> Profile:
    clock, (begin, end) = profile.clock or Clock(), profile.knots[[0, -1]]
    walled = [clock.time(edge).tz_localize(None) for edge in (begin, end)] if clock.tz else []
    length = (walled[1] - walled[0]).total_seconds() if walled else end - begin
    period = length if every is None else duration(every, "every")
    if period > length * (1 + 1e-9):
        raise DataError(f"The profile covers {length / 3600:.4g} h, too little to repeat every {period / 3600:.4g} h.")
    on_wall = bool(walled) and not period % DAY
    since = end - period
    if on_wall:
        since = on_the_wall(clock, pd.DatetimeIndex([walled[1] - pd.Timedelta(seconds=period)]))[0]
    knots = np.r_[since, stamps(profile, since, end), end]
    rounds = np.arange((first - since) // period - 1, (last - since) // period + 2)
    _check_size(len(rounds) * len(knots))
    values = np.tile(sample_pieces(profile, knots, nodal.points(profile.degree)), (len(rounds), 1))
    if on_wall:
        readings = clock.index(knots[:-1]).tz_localize(None).to_numpy()
        shifts = (rounds * period).astype("timedelta64[s]")
        starts = on_the_wall(clock, pd.DatetimeIndex((shifts[:, None] + readings).ravel()))
    else:
        starts = (rounds[:, None] * period + knots[:-1]).ravel()
    starts = np.maximum.accumulate(starts)
    lasting = np.flatnonzero(np.diff(starts) > 0)  # not those of an hour that the clocks skip or repeat
    return Profile(np.r_[starts[lasting], starts[-1]], values[lasting], clock)


def _check_size(pieces: int) -> None:
    if pieces > MAX_ROWS:
        raise DataError(f"Repeating the profile gives {pieces:,} rows; the most is {MAX_ROWS:,}. Use a shorter span.")


def _fixed(profile: Profile, seconds: float) -> pd.Timestamp:
    """A time of the profile on a calendar without clock changes: that of its zone in February."""
    stamp = (profile.clock or Clock()).time(seconds)
    if stamp.tz is None:
        return stamp
    return stamp.tz_convert(datetime.timezone(pd.Timestamp(profile.start.year, 2, 28, tz=stamp.tz).utcoffset()))


def years_later(profile: Profile, years: int, wall_clock: bool = False, *, endless: bool = False) -> Profile:
    """The profile on the same dates of other years. A 29 February is dropped, or repeats the 28th, to fit.

    Every other value is kept, so where the two years change their clocks on different days, it is an hour off the
    wall clock between those days. With `wall_clock`, as much of the profile as possible keeps its time of day.
    A part of an `endless` series also gets the 29 February that follows its end.
    """
    clock, (first, last) = profile.clock or Clock(), profile.knots[[0, -1]]
    begin = _fixed(profile, first)
    kept: list[tuple[float, float]] = []
    since = first
    for year in range(begin.year, _fixed(profile, last).year + 1):
        march = clock.second(pd.Timestamp(year, 3, 1, tz=begin.tz))
        if calendar.isleap(year) > calendar.isleap(year + years) and march - DAY < last and march > first:
            kept, since = [*kept, (since, march - DAY)], march
        elif calendar.isleap(year) < calendar.isleap(year + years) and first < march < last + endless:
            stand_in = (march - DAY, march) if first <= march - DAY else (march, march + DAY)
            if stand_in[1] > last:
                raise DataError(f"The data has no whole day to stand in for 29 February {year + years}. Give more.")
            kept, since = [*kept, (since, march), stand_in], march
    parts = [part_of(profile, a, b) for a, b in [*kept, (since, last)] if b > a]
    if not parts:
        raise DataError("The data holds only 29 February. Give a leap year as year=.")
    start = parts[0].start.tz_convert(begin.tz) if begin.tz else parts[0].start
    knots = np.r_[0, np.cumsum(np.concatenate([np.diff(part.knots) for part in parts]))]
    moved = Clock(start.replace(year=start.year + years).value, clock.tz)
    if wall_clock and clock.tz:
        times = np.linspace(0, knots[-1], 101)[:-1]
        before, after = (pd.Series([c.time(t).utcoffset() for t in times]) for c in (parts[0].clock or clock, moved))
        moved = moved.moved((before - after).mode().iloc[0].total_seconds())
    return Profile(knots, np.concatenate([part.values for part in parts]), moved, unit=profile.unit)
