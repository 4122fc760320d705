"""Profile: a quantity over time, as a piecewise polynomial."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.profiles import nodal
from oximal.profiles.clock import Clock, Duration, Time, common_clock, duration, is_number, read_index
from oximal.profiles.sampling import dense_values, integrals_between, knots_between, sample_pieces, value_at, values_at

MAX_ROWS = 50_000_000


class Profile:
    """A quantity over time, in SI. Make one with `steps`, `linear`, `smooth` or `constant`.

    Call it with one time or an array of times. At a jump it gives the value after the jump, and at its very
    end the value before. With time stamps, a number counts seconds from the profile's start.

    Attributes:
        knots: the ends of the pieces, in seconds on `clock`.
        values: a row for each piece, holding its values at the Chebyshev-Lobatto points.
        clock: what the seconds mean; None for a constant, which suits any clock.
        endless: whether the first and last value hold for ever beyond the knots.
        unit: the SI unit where it is known, else "".
        sources: the names of the files or feeds that it came from, for reports. A pickle leaves them out.
    """

    __slots__ = ("clock", "endless", "knots", "sources", "unit", "values")
    __array_ufunc__ = None  # so that NumPy and pandas defer to the reflected operators
    __pandas_priority__ = 5000

    def __init__(
        self,
        knots: np.ndarray,
        values: np.ndarray,
        clock: Clock | None,
        endless: bool = False,
        unit: str = "",
        *,
        sources: tuple[str, ...] = (),
    ) -> None:
        self.knots, self.values, self.clock, self.endless, self.unit = knots, values, clock, endless, unit
        self.sources = sources
        knots.flags.writeable = values.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Profile, (self.knots, self.values, self.clock, self.endless, self.unit)

    @classmethod
    def constant(cls, value: float) -> Profile:
        """The same value at all times."""
        if not is_number(value) or not math.isfinite(value):
            raise DataError(f"A constant must be a finite number, not {value!r}.")
        return cls(np.array([0.0, 1.0]), np.array([[float(value)]]), None, endless=True)

    @classmethod
    def steps(cls, series: pd.Series, *, end: Time = None) -> Profile:
        """Each value holds from its stamp to the next; the last until `end`, by default for one more interval."""
        clock, seconds, values = _read_series(series, least=1)
        if end is not None:
            last = clock.second(end)
        elif len(seconds) > 1:
            last = 2 * seconds[-1] - seconds[-2]
        elif getattr(series.index, "freq", None) is not None:
            last = clock.second(series.index[0] + series.index.freq)
        else:
            raise DataError(f"{_label(series)} has one row, so its length is unknown. Use Profile.steps(s, end=...).")
        if last <= seconds[-1]:
            raise DataError(f"end is {end}, but must come after the last stamp, {clock.show(seconds[-1])}.")
        return cls(np.append(seconds, last), values[:, None], clock)

    @classmethod
    def linear(cls, series: pd.Series) -> Profile:
        """Straight lines between the samples."""
        clock, seconds, values = _read_series(series, least=2)
        return cls(seconds, np.column_stack([values[:-1], values[1:]]), clock)

    @classmethod
    def smooth(cls, series: pd.Series) -> Profile:
        """The monotone cubic (PCHIP) through the samples, which never overshoots them."""
        from scipy.interpolate import PchipInterpolator

        clock, seconds, values = _read_series(series, least=2)
        inner = PchipInterpolator(seconds, values)(seconds[:-1, None] + np.diff(seconds)[:, None] * [0.25, 0.75])
        return cls(seconds, np.column_stack([values[:-1], inner, values[1:]]), clock)

    @property
    def degree(self) -> int:
        return self.values.shape[1] - 1

    @property
    def start(self) -> Time:
        """The first time covered; None if the profile has no ends."""
        return None if self.endless else self._clock.time(self.knots[0])

    @property
    def end(self) -> Time:
        """The last time covered; None if the profile has no ends."""
        return None if self.endless else self._clock.time(self.knots[-1])

    @property
    def _clock(self) -> Clock:
        return self.clock or Clock()

    def __call__(self, time: Time) -> Any:
        if self.clock is None:
            return np.full(np.shape(time), self.values[0, 0]) if np.ndim(time) else float(self.values[0, 0])
        if np.ndim(time):
            return values_at(self, self._inside(self.clock.seconds(time)))
        seconds = self.clock.second(time[()] if isinstance(time, np.ndarray) else time)
        return value_at(self, self._inside(np.array([seconds])).item())

    def _inside(self, seconds: np.ndarray) -> np.ndarray:
        first, last = self.knots[0], self.knots[-1]
        slack = 1e-9 * (last - first)
        outside = ~((seconds >= first - slack) & (seconds <= last + slack))
        if not self.endless and outside.any():
            show, wrong = self._clock.show, seconds[outside].flat[0]
            asked = show(wrong) if abs(wrong) < 1e9 else wrong
            raise DataError(f"There is no value at {asked}. Ask for a time from {show(first)} to {show(last)}.")
        return seconds

    def integral(self, start: Time = None, end: Time = None) -> float:
        """The integral over time in seconds, so watts give joules; by default over the whole profile."""
        if self.endless and (start is None or end is None):
            raise DataError("This profile has no ends. Give integral() a start and an end.")
        clock = self.clock or Clock.starting(start)
        first = self.knots[0] if start is None else clock.second(start)
        last = self.knots[-1] if end is None else clock.second(end)
        if first == last:
            return 0.0
        total = integrals_between(self, self._inside(np.sort([first, last])))[0]
        return float(total if first < last else -total)

    def min(self) -> float:
        """The least value: exact for steps and lines, else the least of 64 points a piece."""
        return float(np.nanmin(dense_values(self)))

    def max(self) -> float:
        """The greatest value: exact for steps and lines, else the greatest of 64 points a piece."""
        return float(np.nanmax(dense_values(self)))

    def to_series(self, step: Duration = None) -> pd.Series:
        """For steps, a row for each interval; otherwise the value at every knot.

        With `step`, a row for each interval of that length, holding its mean, so that energy is kept.
        """
        if self.clock is None:
            raise DataError("A constant has no time stamps to make a Series from. Call it with the times you want.")
        if step is not None:
            edges = regular_edges(self.knots[0], self.knots[-1], step)
            return pd.Series(integrals_between(self, edges) / np.diff(edges), index=self.clock.index(edges[:-1]))
        times = self.knots[:-1] if self.degree == 0 else self.knots
        return pd.Series(values_at(self, times), index=self.clock.index(times))

    def _combine(self, other: Any, apply: Callable[[Any, Any], Any]) -> Profile:
        if not (is_number(other) or isinstance(other, (Profile, pd.Series))):
            return NotImplemented
        a, b = self, as_profile(other)
        clock = common_clock({k: p.clock for k, p in (("one profile", a), ("the other", b)) if p.clock})
        if clock is not None:
            a, b = on_clock(a, clock), on_clock(b, clock)
        knots = _shared_knots(a, b)
        tau = nodal.points(a.degree + b.degree if apply is operator.mul else max(a.degree, b.degree))
        if apply is operator.truediv and (b.degree or not b.values.all()):
            raise DataError("Can only divide by a number or a step profile that is never zero.")
        values = apply(sample_pieces(a, knots, tau), sample_pieces(b, knots, tau))
        result = Profile(knots, values, clock, a.endless and b.endless, sources=(*a.sources, *b.sources))
        return on_clock(result, clock.moved(knots[0])) if clock else result

    def __add__(self, other: Any) -> Profile:
        return self._combine(other, operator.add)

    def __sub__(self, other: Any) -> Profile:
        return self._combine(other, operator.sub)

    def __mul__(self, other: Any) -> Profile:
        return self._combine(other, operator.mul)

    def __truediv__(self, other: Any) -> Profile:
        return self._combine(other, operator.truediv)

    def __rsub__(self, other: Any) -> Profile:
        return as_profile(other) - self

    def __rtruediv__(self, other: Any) -> Profile:
        return as_profile(other) / self

    def __neg__(self) -> Profile:
        return self * -1.0

    def __pow__(self, power: int) -> Profile:
        if not isinstance(power, int) or power < 1:
            raise DataError(f"A profile can only be raised to a positive whole power, not {power!r}.")
        return self if power == 1 else self * self ** (power - 1)

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        if self.clock is None:
            return f"Profile.constant({self.values[0, 0]:g})"
        span = f"{self.clock.show(self.knots[0])} to {self.clock.show(self.knots[-1])}"
        return f"<Profile of {len(self.values)} pieces, {span}, {self.min():.6g} to {self.max():.6g} {self.unit}>"


ProfileLike: TypeAlias = "float | pd.Series | Profile"


def as_profile(value: Any, what: str = "") -> Profile:
    """A Profile from a number (a constant) or a Series (steps). Errors start with `what`."""
    try:
        if isinstance(value, Profile):
            return value
        if isinstance(value, pd.Series):
            return Profile.steps(value)
        if is_number(value):
            return Profile.constant(value)
        raise DataError(f"Got {type(value).__name__}. Give a number, a pandas Series indexed by time, or a Profile.")
    except DataError as error:
        raise DataError(f"{what}: {error}" if what else str(error)) from None


def on_clock(profile: Profile, clock: Clock) -> Profile:
    """The same profile, counted on another clock."""
    if profile.clock is None or profile.clock == clock:
        return profile
    knots = profile.knots + clock.offset(profile.clock)
    return Profile(knots, profile.values, clock, profile.endless, profile.unit, sources=profile.sources)


def from_sources(profile: Profile, sources: Iterable[str], unit: str | None = None) -> Profile:
    """The same profile, known to come from these files or feeds, and to be in this unit."""
    unit = profile.unit if unit is None else unit
    return Profile(profile.knots, profile.values, profile.clock, profile.endless, unit, sources=tuple(sources))


def regular_edges(first: float, last: float, step: Duration) -> np.ndarray:
    """Edges a `step` apart; the last interval may be shorter."""
    length = duration(step, "step")
    count = max(1, math.ceil((last - first) / length - 1e-9))
    if count > MAX_ROWS:
        raise DataError(f"A step of {step!r} gives {count:,} rows; the most is {MAX_ROWS:,}. Use a longer step.")
    return np.append(first + length * np.arange(count), last)


def _shared_knots(a: Profile, b: Profile) -> np.ndarray:
    timed = [p for p in (a, b) if p.clock is not None]
    if len(timed) < 2:
        return (timed[0] if timed else a).knots
    ended = [p for p in timed if not p.endless]
    first = max(p.knots[0] for p in ended) if ended else min(p.knots[0] for p in timed)
    last = min(p.knots[-1] for p in ended) if ended else max(p.knots[-1] for p in timed)
    if last <= first:
        raise DataError(f"The profiles share no time: {a!r} and {b!r}. Give them a common span.")
    return np.unique(np.concatenate([[first, last], knots_between(a, first, last), knots_between(b, first, last)]))


def _label(series: pd.Series) -> str:
    return "The series" if series.name is None else f"The series {series.name!r}"


def _read_series(series: pd.Series, least: int) -> tuple[Clock, np.ndarray, np.ndarray]:
    if not isinstance(series, pd.Series):
        raise DataError(f"Got {type(series).__name__}. Give a pandas Series indexed by time stamps or seconds.")
    label = _label(series)
    if len(series) < least:
        raise DataError(f"{label} has {len(series)} rows, but needs at least {least}. For a constant, give a number.")
    clock, seconds = read_index(series.index, label)
    try:
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (ValueError, TypeError) as error:
        raise DataError(f"{label} holds something other than numbers ({error}). Convert it first.") from None
    if not np.isfinite(seconds).all():
        raise DataError(f"{label} has a time that is not finite. Drop that row.")
    if (back := np.flatnonzero(np.diff(seconds) <= 0)).size:
        raise DataError(
            f"{label} repeats a time or goes back at {clock.show(seconds[back[0] + 1])}. Sort it and drop duplicates; "
            "if the clocks change there, give the index a time zone."
        )
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise DataError(
            f"{label} is {values[bad[0]]} at {clock.show(seconds[bad[0]])} ({bad.size} such of {len(values)} rows). "
            "Fill or drop those rows, for example with Series.interpolate()."
        )
    return clock, seconds.copy(), values
