"""The time axis."""

from __future__ import annotations

import datetime

import matplotlib.dates as mdates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from oximal.profiles.calendar import DAY
from oximal.profiles.clock import Clock
from oximal.records.wording import zone_name
from oximal.units import readable

# Over fewer seconds than this, stamps differ only in their decimals, and time since the start reads better.
_BRIEF = 60.0


class Timeline:
    """Places seconds in a readable unit, or as matplotlib dates, so that a caller can add to a plot by stamp."""

    def __init__(self, clock: Clock, first: float, last: float) -> None:
        self._clock, self._ends = clock, np.array([first, last])
        self._dated = clock.origin is not None and last - first >= _BRIEF
        if self._dated:
            self._zero = mdates.date2num(np.datetime64(clock.origin or 0, "ns"))
            self._divisor = DAY
            start, end = clock.time(first), clock.time(last - 1e-3)
            days = dict.fromkeys(f"{t.day} {t:%b %Y}" for t in (start, end))
            self.label = " – ".join(days) + ("" if clock.tz is None else f" ({zone_name(clock.tz)})")
        else:
            self._divisor, unit = (DAY, "days") if last - first > 4 * DAY else readable((last - first) / 3, "s")
            self._zero = 0.0 if clock.origin is None else -first / self._divisor
            self.label = f"Time ({unit})" if clock.origin is None else f"Time ({unit}) from {clock.show(first)}"

    def __call__(self, seconds: np.ndarray) -> np.ndarray:
        return self._zero + seconds / self._divisor

    def mark(self, axes: Axes, ticks: int) -> None:
        """Set the limits, and about as many ticks as asked for."""
        if self._dated:
            # Naive stamps are held as UTC. Left out, the zone would come from matplotlib's settings.
            zone = self._clock.tz or datetime.UTC
            axes.xaxis_date(zone)
            locator = mdates.AutoDateLocator(zone, minticks=3, maxticks=ticks)
            locator.intervald[mdates.MINUTELY] = [1, 2, 5, 10, 15, 30, 60]
            locator.intervald[mdates.SECONDLY] = [1, 2, 5, 10, 15, 30, 60]
            locator.intervald[mdates.HOURLY] = [1, 2, 3, 4, 6, 12, 24]
            locator.intervald[mdates.MONTHLY] = [1, 2, 3, 4, 6, 12]
            formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
            firsts = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(
                mdates.ConciseDateFormatter(locator, zone, formats, zero_formats=firsts, show_offset=False)
            )
        else:
            steps = [1, 2, 3, 6, 10] if self._divisor in (60, 3600) else [1, 2, 5, 10]
            axes.xaxis.set_major_locator(MaxNLocator(ticks, steps=steps))
        axes.set_xlim(*self(self._ends))
