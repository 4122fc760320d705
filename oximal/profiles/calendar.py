"""Intervals and repetitions on the wall clock, through both clock changes."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.profiles import nodal
from oximal.profiles.clock import Clock, Duration, duration
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import knots_between, sample_pieces

Period = float | Literal["month"]
DAY, _HOUR = 86400.0, 3600.0
# Clocks change, and zones differ, by whole multiples of this many seconds.
_FINEST_OFFSET = 900


def period(value: Duration, what: str) -> Period:
    """A calendar month, or a whole number of seconds."""
    if isinstance(value, str) and value == "month":
        return "month"
    if (seconds := duration(value, what)) != round(seconds):
        raise DataError(f"{what} is {value!r}, but must be 'month' or a whole number of seconds, such as '15min'.")
    return seconds


def _wall(clock: Clock, seconds: np.ndarray) -> np.ndarray:
    """What the wall clock reads at these times, in seconds from the midnight before the clock's second zero."""
    if clock.origin is None:
        return seconds
    midnight = clock.time(0.0).tz_localize(None).normalize()
    return np.round((clock.index(seconds).tz_localize(None) - midnight).total_seconds().to_numpy(), 3)


def edges(every: Period, clock: Clock, first: float, last: float) -> np.ndarray:
    """The ends of intervals counted from local midnight, from one before `first` to one after `last`."""
    if every == "month":
        if clock.origin is None:
            raise DataError("A month needs a calendar, but the profiles are indexed by seconds. Give a duration.")
        ends = (clock.time(t).tz_localize(None).normalize() for t in (first - 33 * DAY, last + 33 * DAY))
        return on_the_wall(clock, pd.date_range(*ends, freq="MS"))
    grain, reach = every if clock.tz is None else math.gcd(round(every), _FINEST_OFFSET), every + _HOUR
    zero = -_wall(clock, np.zeros(1))[0]
    times = zero + grain * np.arange((first - reach - zero) // grain - 1, (last + reach - zero) // grain + 2)
    wall = _wall(clock, times)
    # The hour that comes twice is two intervals, unless it lies within a longer one.
    return times[1:][(np.diff(wall // every) != 0) | ((wall[1:] % every == 0) & (every <= _HOUR))]


def on_the_wall(clock: Clock, readings: pd.DatetimeIndex) -> np.ndarray:
    """The seconds at which the wall clock first reads these naive stamps, or passes them."""
    if clock.tz is not None:
        readings = readings.tz_localize(clock.tz, ambiguous=np.ones(len(readings), bool), nonexistent="shift_forward")
    return clock.seconds(readings)


def repeated(time: float, every: float, rounds: np.ndarray, clock: Clock) -> np.ndarray:
    """A time after so many repetitions. Whole days keep its reading on the wall clock."""
    if clock.tz is None or every % DAY:
        return time + every * rounds
    later = on_the_wall(clock, clock.time(time).tz_localize(None) + pd.to_timedelta(every * rounds, "s"))
    return np.where(rounds == 0, time, later)


def falling_at(times: np.ndarray, clock: Clock) -> Profile:
    """Steps that fall at each of these times."""
    if not len(times):
        return Profile.constant(0)
    return Profile(np.r_[times[0] - 1, times, times[-1] + 1], -np.arange(len(times) + 1.0)[:, None], clock, True)


def falls(profile: Profile) -> np.ndarray:
    return profile.knots[1:-1][profile.values[1:, 0] < profile.values[:-1, -1]]


def ticks(every: Period, clock: Clock, first: float, last: float) -> Profile:
    """Steps that fall at the end of each interval."""
    return falling_at(edges(every, clock, first, last), clock)


def frequency(every: Period, clock: Clock, first: float, last: float) -> Profile:
    """One over the true length of each interval."""
    times = edges(every, clock, first, last)
    return Profile(times, 1 / np.diff(times)[:, None], clock, endless=True)


def interval_means(profile: Profile, edges: np.ndarray, first: float, last: float) -> Profile:
    """A profile's mean between each two edges about a span, over as much of each interval as it has values for."""
    if profile.clock is None:
        return profile
    edges = np.r_[edges[edges <= first][-1:], edges[(edges > first) & (edges < last)], edges[edges >= last][:1]]
    edges = np.unique(np.r_[edges.min(initial=first), edges, edges.max(initial=last)])
    knots = np.union1d(edges, knots_between(profile, edges[0], edges[-1]))
    means = sample_pieces(profile, knots, nodal.points(profile.degree)) @ nodal.mean_weights(profile.degree)
    known = np.isfinite(means) & (profile.endless | ((knots[1:] > profile.knots[0]) & (knots[:-1] < profile.knots[-1])))
    widths, interval = known * np.diff(knots), edges[1:-1].searchsorted(knots[:-1], "right")
    totals = np.bincount(interval, np.nan_to_num(means) * widths) / np.maximum(np.bincount(interval, widths), 1e-300)
    return Profile(edges, totals[:, None], profile.clock, endless=True)
