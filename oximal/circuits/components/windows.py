"""The window in which a load may run, once or again and again, as timetables."""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass

import numpy as np

from oximal.circuits.dae.system import Maker
from oximal.errors import ModelError
from oximal.profiles.calendar import falling_at, repeated
from oximal.profiles.clock import Clock, Duration, Time, duration
from oximal.profiles.profile import Profile
from oximal.profiles.sampling import values_at
from oximal.units import show


@dataclass(frozen=True)
class Window:
    """From `start` to `end`, which is `length` seconds; and then again after each `every`, if that is given."""

    start: Time
    end: Time
    length: float
    every: float | None

    @classmethod
    def of(cls, name: str, start: Time, end: Time, repeat: Duration) -> Window:
        clock = Clock.starting(start)
        if (length := clock.second(end) - clock.second(start)) <= 0:
            raise ModelError(f"{name} ends at {end}, which is not after its start, {start}.")
        every = None if repeat is None else duration(repeat, f"{name}.repeat")
        if every is not None and every < length:
            raise ModelError(
                f"{name} repeats every {show(every, 's')}, but its window is {show(length, 's')} long. "
                "Give the start and end of the first window only."
            )
        return cls(start, end, length, every)

    def _spans(self, clock: Clock, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
        """The starts and ends of the windows about a span, with one more on each side."""
        start, end = clock.second(self.start), clock.second(self.end)
        if self.every is None:
            return np.array([start]), np.array([end])
        # A named zone of the window's own says which wall clock is meant.
        zone = Clock.starting(self.start).tz
        wall = Clock(clock.origin, zone) if zone and not isinstance(zone, datetime.timezone) else clock
        earliest = max(math.floor((first - start) / self.every) - 2, 0)
        rounds = np.arange(earliest, max(math.ceil((last - start) / self.every), 0) + 2, dtype=float)
        starts, ends = (repeated(time, self.every, rounds, wall) for time in (start, end))
        return starts, np.minimum(ends, np.r_[starts[1:], np.inf])

    def open(self, level: float) -> Maker:
        """`level` within a window, and zero outside."""

        def made(clock: Clock, first: float, last: float) -> Profile:
            starts, ends = self._spans(clock, first, last)
            knots = np.unique(np.r_[starts[0] - 1, starts, ends, ends[-1] + 1])
            inside = starts.searchsorted(knots[:-1], "right") > ends.searchsorted(knots[:-1], "right")
            return Profile(knots, level * inside[:, None].astype(float), clock, endless=True)

        return made

    def due(self, need: float, rate: float) -> Maker:
        """How much of a `need` must be met by each time within a window, for the rest to fit at this `rate`."""

        def made(clock: Clock, first: float, last: float) -> Profile:
            starts, ends = self._spans(clock, first, last)
            latest = np.maximum(ends - need / rate, starts)
            knots = np.unique(np.r_[starts[0] - 1, latest, ends, ends[-1] + 1])
            own = ends.searchsorted(knots[:-1], "right").clip(max=len(ends) - 1)
            pressing = (knots[:-1] >= latest[own]) & (knots[:-1] < ends[own])
            values = need - rate * (ends[own, None] - np.column_stack([knots[:-1], knots[1:]]))
            return Profile(knots, values * pressing[:, None], clock, endless=True)

        return made

    def renewals(self, clock: Clock, first: float, last: float) -> Profile:
        """It falls at the start of each window but the first."""
        starts = self._spans(clock, first, last)[0]
        return falling_at(starts[starts > clock.second(self.start)], clock)

    def closings(self, clock: Clock, first: float, last: float) -> Profile:
        return falling_at(self._spans(clock, first, last)[1], clock)


def open_stretches(nodes: np.ndarray, window: Profile, closings: np.ndarray) -> list[np.ndarray]:
    """The nodes of each stretch of a mesh in which a window is open. One that follows another at once is its own."""
    inside = values_at(window, (nodes[:-1] + nodes[1:]) / 2) > 0
    cut = np.isclose(nodes[:, None], closings, rtol=0, atol=1e-6).any(axis=1)
    begins, ends = inside & (np.r_[True, ~inside[:-1]] | cut[:-1]), inside & (np.r_[~inside[1:], True] | cut[1:])
    return [nodes[a : b + 2] for a, b in zip(np.flatnonzero(begins), np.flatnonzero(ends), strict=True)]


def renewed_by(stretch: np.ndarray, first: float, renewals: np.ndarray) -> bool:
    """Whether a need starts afresh between the time `first` and the start of one of the `open_stretches`."""
    return bool(((renewals > first) & (renewals <= stretch[0] + 1e-6)).any())
