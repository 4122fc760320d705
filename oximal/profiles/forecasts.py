"""Forecasters: functions from an `Outlook` to a forecast. The built-in ones use only the past and the prior."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from oximal.errors import ModelError
from oximal.profiles import nodal
from oximal.profiles.clock import Clock, Duration, Time, duration, is_number
from oximal.profiles.profile import Profile, ProfileLike, as_profile, on_clock, regular_edges
from oximal.profiles.sampling import integrals_between, sample_pieces, values_at
from oximal.profiles.spans import overlay, rounding, stamps


@dataclass(frozen=True)
class Outlook:
    """What a forecaster may know about one input when it forecasts from `now` to `end`.

    Attributes:
        past: the input as measured up to now, each reading held until the next; None before there is any.
        present: its reading now, if there is one.
        prior: the forecast that would stand otherwise.
        step: the planner's step in seconds.
    """

    past: Profile | None
    present: float | None
    prior: Profile
    step: float
    _clock: Clock
    _first: float
    _last: float

    @property
    def now(self) -> Time:
        return self._clock.time(self._first)

    @property
    def end(self) -> Time:
        return self._clock.time(self._last)


Forecaster: TypeAlias = Callable[[Outlook], ProfileLike]


@dataclass(frozen=True)
class Yesterday:
    """The same time one `period` ago. Where the past does not reach that far, the prior."""

    period: Duration = "24h"

    def __post_init__(self) -> None:
        duration(self.period, "period")

    @property
    def memory(self) -> float:
        return duration(self.period)

    def __call__(self, outlook: Outlook) -> Profile:
        past, period, forecast = outlook.past, self.memory, outlook.prior
        if past is None:
            return forecast
        recent = max(int(np.searchsorted(past.knots, outlook._first - period, "right")) - 1, 0)
        if recent >= len(past.values):
            return forecast
        for k in range(math.ceil((outlook._last - outlook._first) / period - 1e-9), 0, -1):
            forecast = overlay(forecast, Profile(past.knots[recent:] + k * period, past.values[recent:], past.clock))
        return forecast


@dataclass(frozen=True)
class Trend:
    """The smoothed linear trend: a line through the means of the first and last `smoothing` of the past `window`.

    `smoothing` is by default a quarter of the window. The line is followed for `reach`, by default one window,
    and then held.
    """

    window: Duration
    smoothing: Duration = None
    reach: Duration = None

    def __post_init__(self) -> None:
        if self.smoothing is not None and duration(self.smoothing, "smoothing") >= duration(self.window, "window"):
            raise ModelError(
                f"Trend's smoothing, {self.smoothing!r}, must be shorter than its window, {self.window!r}."
            )
        duration(self.window if self.reach is None else self.reach, "Trend's window or reach")

    @property
    def memory(self) -> float:
        return duration(self.window, "window")

    def __call__(self, outlook: Outlook) -> Profile:
        past, now = outlook.past, outlook._first
        if past is None:
            return outlook.prior if outlook.present is None else Profile.constant(outlook.present)
        window = min(self.memory, now - past.knots[0])
        part = (0.25 if self.smoothing is None else duration(self.smoothing) / self.memory) * window
        early, late = (integrals_between(past, np.array([t, t + part]))[0] / part for t in (now - window, now - part))
        slope = (late - early) / (window - part)
        # A reading is held after it was taken, which delays the past by half the time between readings.
        level = late + slope * (part + (past.knots[-1] - past.knots[-2]) * (past.degree == 0)) / 2
        reach = self.memory if self.reach is None else duration(self.reach)
        return Profile(np.array([now, now + reach]), np.array([[level, level + slope * reach]]), outlook._clock, True)


@dataclass(frozen=True)
class Blend:
    """Another forecast (by default the prior) plus its present error, which fades as exp(−lead time / `fade`)."""

    fade: Duration
    base: Forecaster | None = None

    def __post_init__(self) -> None:
        duration(self.fade, "fade")

    @property
    def memory(self) -> float:
        return getattr(self.base, "memory", 0.0 if self.base is None else MEMORY)

    def __call__(self, outlook: Outlook) -> Profile:
        forecast, edges = _base(self.base, outlook)
        if outlook.present is None:
            return forecast
        error = outlook.present - values_at(forecast, edges[:1])[0]
        fading = error * np.exp((edges[0] - edges) / duration(self.fade))
        values = fading[:-1, None] if forecast.degree == 0 else np.column_stack([fading[:-1], fading[1:]])
        return _changed(
            forecast, edges, outlook._clock, lambda tau, own: own + values @ nodal.basis(values.shape[1] - 1, tau).T
        )


@dataclass(frozen=True)
class Noisy:
    """Another forecast (by default the prior) times 1 + `share` · a standard normal number, for studies.

    There is a number for each piece of the forecast. They depend on `seed` and the present time alone.
    """

    share: float
    seed: int = 0
    base: Forecaster | None = None

    def __post_init__(self) -> None:
        if not is_number(self.share) or not 0 <= self.share < math.inf:
            raise ModelError(f"Noisy's share is {self.share!r}. Give a fraction such as 0.1.")
        if not isinstance(self.seed, (int, np.integer)) or self.seed < 0:
            raise ModelError(f"Noisy's seed is {self.seed!r}. Give a whole number from zero up.")

    memory = Blend.memory

    def __call__(self, outlook: Outlook) -> Profile:
        forecast, edges = _base(self.base, outlook)
        moment = ((outlook._clock.origin or 0) // 1000 + round(outlook._first * 1e6)) % 2**63
        draws = 1 + self.share * np.random.default_rng([self.seed, moment]).standard_normal(len(edges))
        factors = draws[:-1, None] if forecast.degree == 0 else np.column_stack([draws[:-1], draws[1:]])
        return _changed(
            forecast, edges, outlook._clock, lambda tau, own: own * (factors @ nodal.basis(factors.shape[1] - 1, tau).T)
        )


# How much of the past is kept for a forecaster that has no `memory` attribute, in seconds.
MEMORY = 8 * 86400.0


def _base(base: Forecaster | None, outlook: Outlook) -> tuple[Profile, np.ndarray]:
    """A base forecast, and its pieces over the horizon, cut to the planner's step."""
    forecast = on_clock(as_profile(outlook.prior if base is None else base(outlook)), outlook._clock)
    first, last = outlook._first, outlook._last if forecast.endless else min(outlook._last, forecast.knots[-1])
    if last <= first + rounding(first, outlook._last):
        return forecast, np.array([first, outlook._last])
    edges = np.r_[first, stamps(forecast, first, last), last]
    parts = [
        regular_edges(a, b, outlook.step)[:-1] if b - a > 1.001 * outlook.step else [a]
        for a, b in zip(edges[:-1], edges[1:], strict=True)
    ]
    return forecast, np.r_[np.concatenate(parts), last]


def _changed(
    forecast: Profile, edges: np.ndarray, clock: Clock, change: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Profile:
    if not forecast.endless and forecast.knots[-1] <= edges[0]:
        return forecast
    tau = nodal.points(forecast.degree)
    return Profile(edges, change(tau, sample_pieces(forecast, edges, tau)), clock)
