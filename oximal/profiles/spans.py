"""The spans of time that profiles cover, and profiles laid over one another."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from oximal.errors import DataError
from oximal.profiles import nodal
from oximal.profiles.clock import Clock, Time, common_clock, is_number
from oximal.profiles.profile import Profile, on_clock
from oximal.profiles.sampling import knots_between, sample_pieces, values_at

# Time stamps in nanoseconds can be at most 292 years apart.
LONGEST_YEARS = 200


def rounding(first: float, last: float) -> float:
    """The distance below which two times in this span are the same time."""
    return 1e-11 * (last - first) + 1e-15 * max(abs(first), abs(last))


def check_covers(name: str, profile: Profile, first: float, last: float) -> None:
    """Raise a DataError that says what is missing, unless the profile has values from `first` to `last`."""
    if profile.clock is None:
        return
    knots, slack, missing = profile.knots, rounding(first, last), []
    if not profile.endless and knots[0] > first + slack:
        missing.append((first, min(knots[0], last)))
    start, stop = knots[1:-1].searchsorted((first, last)).tolist()
    if math.isnan(profile.values[start : stop + 1].sum()):
        gaps = start + np.flatnonzero(np.isnan(profile.values[start : stop + 1, 0]))
        missing += [(knots[k], knots[k + 1]) for k in gaps if knots[k] < last - slack and knots[k + 1] > first + slack]
    if not profile.endless and knots[-1] < last - slack:
        missing.append((max(knots[-1], first), last))
    if missing:
        spans = " and ".join(f"from {profile.clock.show(a)} to {profile.clock.show(b)}" for a, b in missing)
        raise DataError(f"{name} has no data {spans}. Give it data for that time, or choose another start or end.")


def stamps(profile: Profile, first: float, last: float, *, changes_only: bool = False) -> np.ndarray:
    """The profile's knots inside a span; optionally without those where a step keeps its value."""
    slack = rounding(first, last)
    inner = knots_between(profile, first + slack, last - slack)
    if (changes_only or profile.endless) and profile.degree == 0 and inner.size:
        return inner[values_at(profile, inner) != values_at(profile, inner, "left")]
    return inner


def overlay(base: Profile, top: Profile, since: float = -np.inf, until: float = np.inf) -> Profile:
    """`top` where it has values and `base` elsewhere, on top's clock; NaN where neither has any.

    Pieces wholly before `since` or after `until` are dropped.
    """
    if top.endless or top.clock is None:
        return top
    base = on_clock(base, top.clock)
    first, last = top.knots[0], top.knots[-1]
    slack = rounding(first, last)
    if (spliced := _spliced(base, top, since, until)) is not None:
        return spliced
    own = np.empty(0) if base.clock is None else base.knots[_pieces(base.knots, since, until)]
    pads = [min(first, *own[:1], first) - 1, max(last, *own[-1:], last) + 1] if base.endless else []
    gaps = np.isnan(top.values[:, 0])
    visible = (own < first - slack) | (own > last + slack)
    if gaps.any():
        visible |= gaps[top.knots[1:-1].searchsorted(own)]
    knots = np.unique(np.concatenate([own[visible], top.knots, pads]))
    knots = knots[_pieces(knots, since, np.inf if base.endless else until)]
    tau, middle = nodal.points(max(base.degree, top.degree)), (knots[:-1] + knots[1:]) / 2
    values = sample_pieces(top, knots, tau)
    bare = (middle < first) | (middle > last) | np.isnan(values[:, 0])
    values[bare] = sample_pieces(base, knots, tau)[bare]
    if not base.endless:
        values[bare & ((middle < base.knots[0]) | (middle > base.knots[-1]))] = np.nan
    return Profile(knots, values, top.clock, base.endless)


def _spliced(base: Profile, top: Profile, since: float, until: float) -> Profile | None:
    """The overlay, if `top` is one piece that just takes the place of one of the base's, as a nowcast does."""
    if base.endless or top.values.shape != (1, base.values.shape[1]) or math.isnan(top.values.item(0)):
        return None
    kept = _pieces(base.knots, since, until)
    knots = base.knots[kept]
    if knots[:2].tolist() != top.knots.tolist():
        return None
    return Profile(knots, np.concatenate([top.values, base.values[kept][1 : len(knots) - 1]]), top.clock)


def continued(profile: Profile, period: float, first: float, last: float) -> Profile:
    """The profile with its last `period`, or all of it if that is less, repeated to cover from `first` to `last`."""
    end = profile.knots[-1]
    period = min(period, end - profile.knots[0])
    knots = np.r_[end - period, stamps(profile, end - period, end), end]
    rounds = np.arange(max((first - end) // period, 0), (last - end) // period + 1)
    starts = end + (rounds[:, None] * period + (knots[:-1] - knots[0])).ravel()
    values = np.tile(sample_pieces(profile, knots, nodal.points(profile.degree)), (len(rounds), 1))
    return overlay(profile, Profile(np.r_[starts, end + (rounds[-1] + 1) * period], values, profile.clock))


def _pieces(knots: np.ndarray, since: float, until: float) -> slice:
    """The knots of the pieces that reach into a span, and of one at least."""
    inner = knots[1:-1]
    return slice(inner.searchsorted(since, "right"), inner.searchsorted(max(until, since)) + 2 + int(until <= since))


def before(profile: Profile, time: float) -> Profile | None:
    """The pieces of a profile that end by `time`, or None if there are none."""
    count = int(np.searchsorted(profile.knots, time + rounding(profile.knots[0], time), "right")) - 1
    if profile.endless or count < 1:
        return None
    return Profile(profile.knots[: count + 1], profile.values[:count], profile.clock, unit=profile.unit)


def clock_of(profiles: Mapping[str, Profile], start: Time, end: Time = None) -> Clock:
    """The profiles' common clock; if all are constants, the one that the start or end implies."""
    # Measured data comes first, so that its zone is the one shown.
    timed = sorted((item for item in profiles.items() if item[1].clock), key=lambda item: item[1].endless)
    clock = common_clock({name: profile.clock for name, profile in timed if profile.clock})
    if clock is None and start is None and not (end is None or is_number(end)):
        raise DataError("All profiles are constants, so the horizon needs a start as well as an end.")
    return clock or Clock.starting(0.0 if start is None else start)


def _span_of(profiles: Mapping[str, Profile], clock: Clock, start: Time, end: Time) -> tuple[float, float]:
    """The horizon in the clock's seconds, by default the span that all profiles cover.

    With time stamps, a number counts from the start of that span.
    """
    ended = {name: p.knots for name, p in profiles.items() if not p.endless}
    if end is None and not ended:
        raise DataError("No profile has an end, so the horizon is unknown. Give end=, and start= if it is not zero.")
    origin = max((knots[0] for knots in ended.values()), default=0.0)

    def second(time: Time) -> float:
        return clock.second(time) + (origin if is_number(time) and clock.origin is not None else 0.0)

    first = origin if start is None else second(start)
    last = min(knots[-1] for knots in ended.values()) if end is None else second(end)
    if last <= first and end is None:
        name = min(ended, key=lambda name: ended[name][-1])
        raise DataError(
            f"{name} ends at {clock.show(last)}, but the horizon cannot start before {clock.show(first)}. "
            "Give all profiles a common span, and a start within it."
        )
    if last <= first:
        raise DataError(
            f"The horizon ends at {clock.show(last)}, not after its start at {clock.show(first)}. Correct it."
        )
    if clock.origin is not None and last - first > LONGEST_YEARS * 366 * 86400:
        raise DataError(
            f"The horizon from {clock.show(first)} to {clock.show(last)} is over {LONGEST_YEARS} years. Correct it."
        )
    return float(first), float(last)


def common_span(
    profiles: Mapping[str, Profile], start: Time, end: Time
) -> tuple[Clock, dict[str, Profile], float, float]:
    """The profiles' common clock, each of them on it, and the horizon in its seconds."""
    clock = clock_of(profiles, start, end)
    on_it = {name: on_clock(profile, clock) for name, profile in profiles.items()}
    return clock, on_it, *_span_of(on_it, clock, start, end)


def origin_of(clock: Clock, own: Mapping[str, Profile]) -> Clock:
    """A grid's clock: with time stamps, a number counts from where all its `own` profiles have begun."""
    return clock.moved(max((on_clock(p, clock).knots[0] for p in own.values() if not p.endless), default=0.0))


def part_of(profile: Profile, first: float, last: float) -> Profile:
    """The profile between two of its times."""
    knots = np.r_[first, stamps(profile, first, last), last]
    part = Profile(knots, sample_pieces(profile, knots, nodal.points(profile.degree)), profile.clock)
    return on_clock(part, profile.clock.moved(first)) if profile.clock else part
