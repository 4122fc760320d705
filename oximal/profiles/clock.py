"""Times as seconds: one clock for plain seconds, naive stamps or zone-aware stamps."""

from __future__ import annotations

import datetime
import math
import numbers
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from oximal.errors import DataError

Time = Any  # seconds, or anything pandas takes as a time stamp
Duration = Any  # seconds, or text such as "15min"


def duration(value: Duration, what: str = "duration", *, zero: bool = False) -> float:
    """A positive length of time in seconds; `zero` also allows none at all."""
    try:
        if isinstance(value, bool):
            raise ValueError
        if isinstance(value, (str, datetime.timedelta, np.timedelta64, pd.DateOffset)):
            seconds = _timedelta(str(value) if isinstance(value, str) else value) / pd.Timedelta(seconds=1)
        else:
            seconds = float(value)
    except (ValueError, TypeError, OverflowError):
        raise DataError(f"{what} is {value!r}, which is not a duration. Give seconds or text like '15min'.") from None
    if not math.isfinite(seconds) or seconds < 0 or (seconds == 0 and not zero):
        raise DataError(f"{what} is {value!r}, but must be a positive, finite duration such as 900 or '15min'.")
    return seconds


def _timedelta(value: Any) -> pd.Timedelta:
    if not isinstance(value, str):
        return pd.Timedelta(value.nanos if isinstance(value, pd.DateOffset) else value)
    try:
        return pd.Timedelta(seconds=float(value))  # pandas would read a bare "900" as nanoseconds
    except ValueError:
        return pd.Timedelta(value[:-1] + "D" if value.endswith("d") and value[-2:-1] in "0123456789 " else value)


def is_number(value: object) -> bool:
    return isinstance(value, (float, numbers.Real)) and not isinstance(value, (bool, np.timedelta64))


def named_zone(name: str) -> datetime.tzinfo | None:
    """The zone of this name, of the class that pandas itself gives for it; None if there is none."""
    try:
        return pd.DatetimeTZDtype(tz=zoneinfo.ZoneInfo(name).key).tz if name != "UTC" else zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


@dataclass(frozen=True)
class Clock:
    """Counts seconds from `origin`, in nanoseconds since 1970; without an origin, times are plain seconds.

    With an origin and no `tz` the stamps are naive. The host's zone is never consulted.
    """

    origin: int | None = None
    tz: datetime.tzinfo | None = None

    def __hash__(self) -> int:
        return hash(self.origin)  # the zones of dateutil have no hash

    @classmethod
    def starting(cls, time: Time) -> Clock:
        """The clock on which a stamp is second zero; for a number, the clock of plain seconds."""
        if is_number(time):
            return cls()
        stamp = _stamp(time)
        return cls(stamp.value, stamp.tz)

    @property
    def kind(self) -> str:
        if self.origin is None:
            return "seconds"
        return "naive time stamps" if self.tz is None else "zone-aware time stamps"

    def offset(self, other: Clock) -> float:
        """What to add to the other clock's seconds to get this clock's."""
        if self.kind != other.kind:
            raise DataError(f"Cannot mix {self.kind} with {other.kind}. {_ONE_KIND}")
        return 0.0 if self.origin is None or other.origin is None else (other.origin - self.origin) / 1e9

    def moved(self, seconds: float) -> Clock:
        """The clock whose second zero is this clock's `seconds`. Plain seconds stay as they are."""
        return self if self.origin is None else Clock(self.origin + round(seconds * 1e9), self.tz)

    def second(self, time: Time) -> float:
        """One time on this clock. A naive stamp on a zone-aware clock is wall time in its zone."""
        if is_number(time):
            if not math.isfinite(time):
                raise DataError(f"The time {time} is not finite. Give seconds or a time stamp.")
            return float(time)
        if isinstance(time, (datetime.timedelta, np.timedelta64)):
            return pd.Timedelta(time) / pd.Timedelta(seconds=1)
        return (self._matching(_stamp(time)).value - (self.origin or 0)) / 1e9

    def seconds(self, times: Any) -> np.ndarray:
        """An array of times on this clock."""
        if not isinstance(getattr(times, "dtype", None), pd.DatetimeTZDtype):
            times = np.asarray(times)
            if times.dtype.kind in "iuf":
                return times.astype(float)
            if times.dtype.kind != "M":
                return np.array([self.second(t) for t in times.ravel()]).reshape(times.shape)
        stamps = self._matching(pd.DatetimeIndex(times))
        return (stamps.as_unit("ns").asi8 - self.origin) / 1e9

    def _matching(self, stamps: Any) -> Any:
        if self.origin is None:
            raise DataError("A time stamp was given, but the profiles are indexed by seconds. Give seconds.")
        if (stamps.tz is None) == (self.tz is None):
            return stamps
        if self.tz is None:
            raise DataError(f"A zone-aware time was given, but the profiles have naive time stamps. {_ONE_KIND}")
        local = stamps.tz_localize(self.tz, ambiguous="NaT", nonexistent="NaT")
        if np.any(pd.isna(local)):
            raise DataError(f"The clock change in {self.tz} skips or repeats {stamps}. Give it with its UTC offset.")
        return local

    def time(self, seconds: float) -> Time:
        """One of this clock's seconds as the user would write it."""
        if self.origin is None:
            return float(seconds)
        return pd.Timestamp(self.origin + round(seconds * 1e6) * 1000, tz=self.tz)

    def index(self, seconds: np.ndarray) -> pd.Index:
        """Many of this clock's seconds as a pandas index."""
        if self.origin is None:
            return pd.Index(np.asarray(seconds, dtype=float), name="time")
        ticks = self.origin + np.round(np.asarray(seconds) * 1e6).astype(np.int64) * 1000
        stamps = pd.DatetimeIndex(ticks.view("datetime64[ns]"), name="time")
        return stamps if self.tz is None else stamps.tz_localize("UTC").tz_convert(self.tz)

    def show(self, seconds: float) -> str:
        return f"{seconds:.10g} s" if self.origin is None else str(self.time(seconds))


# Between these years a stamp of any unit can be given in nanoseconds.
_FIRST_YEAR, _LAST_YEAR = pd.Timestamp.min.year, pd.Timestamp.max.year
_ONE_KIND = "Index every profile the same way; Series.tz_localize gives naive stamps a zone."


def _stamp(time: Time) -> pd.Timestamp:
    if isinstance(time, pd.Timestamp) and _FIRST_YEAR < time.year < _LAST_YEAR:
        return time
    try:  # pandas 3.0 refuses NumPy's subclass of str
        stamp = pd.Timestamp(str(time) if isinstance(time, str) else time).as_unit("ns")
    except (ValueError, TypeError, AttributeError, OverflowError):
        stamp = pd.NaT
    if stamp is pd.NaT:
        raise DataError(f"{time!r} is not a time. Give seconds or a stamp such as '2025-06-01 12:00'.")
    return stamp


def read_index(index: pd.Index, what: str) -> tuple[Clock, np.ndarray]:
    """The clock of a pandas index, and its entries in seconds."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        index = index.total_seconds()
    if index.dtype.kind in "iuf":
        return Clock(), index.to_numpy(dtype=float)
    if not isinstance(index, pd.DatetimeIndex):
        try:  # offsets that change at a clock change leave pandas with an index of objects
            zone = pd.Timestamp(index[0]).tz
            index = pd.to_datetime(index, utc=zone is not None, format="ISO8601")
            index = index if zone is None else index.tz_convert(zone)
        except (ValueError, TypeError):
            raise DataError(f"{what} is indexed by {index[0]!r}. Index it by time stamps or seconds.") from None
    if index.hasnans:
        raise DataError(f"{what} has a missing time stamp in row {int(np.argmax(index.isna()))}. Drop that row.")
    ticks = index.as_unit("ns").asi8
    return Clock(int(ticks[0]), index.tz), (ticks - ticks[0]) / 1e9


def common_clock(clocks: Mapping[str, Clock]) -> Clock | None:
    """One clock for several named ones. It shows the first zone that is not UTC."""
    if not clocks:
        return None
    (first_name, first), *rest = clocks.items()
    for name, clock in rest:
        if clock.kind != first.kind:
            raise DataError(f"{first_name} has {first.kind} but {name} has {clock.kind}. {_ONE_KIND}")
    return next((c for c in clocks.values() if str(c.tz) != "UTC"), first)
