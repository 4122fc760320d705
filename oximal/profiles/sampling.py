"""A profile's values by the seconds of its own clock, unchecked. Users call the profile itself instead."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np

from oximal.profiles import nodal
from oximal.profiles.clock import Clock


class Piecewise(Protocol):
    """What sampling needs of a `Profile`."""

    knots: np.ndarray
    values: np.ndarray
    clock: Clock | None

    @property
    def degree(self) -> int: ...


def values_at(profile: Piecewise, seconds: np.ndarray, side: Any = "right") -> np.ndarray:
    """Values at its clock's seconds; beyond the knots, the end values."""
    # A time within rounding of a knot is at that knot.
    nudged = seconds + (1 if side == "right" else -1) * (1e-12 + 4e-16 * np.abs(seconds))
    piece = np.clip(np.searchsorted(profile.knots, nudged, side) - 1, 0, len(profile.values) - 1)
    left = profile.knots[piece]
    return nodal.evaluate(profile.values[piece], np.clip((seconds - left) / (profile.knots[piece + 1] - left), 0, 1))


def value_at(profile: Piecewise, second: float, side: Any = "right") -> float:
    """`values_at` for one time, without the cost of arrays. A nanosecond from a knot counts as at it."""
    if profile.clock is None:
        return profile.values.item(0)
    nudged = second + (1 if side == "right" else -1) * (1e-9 + 4e-16 * abs(second))
    piece = min(max(int(profile.knots.searchsorted(nudged)) - 1, 0), len(profile.values) - 1)
    first, *rest = profile.values[piece].tolist()
    if not rest:
        return first
    left, right = profile.knots[piece : piece + 2].tolist()
    tau, nodes = min(max((second - left) / (right - left), 0.0), 1.0), nodal.points(len(rest)).tolist()
    return first + sum(
        (value - first) * math.prod((tau - b) / (a - b) for b in nodes if b != a)
        for value, a in zip(rest, nodes[1:], strict=True)
    )


def sample_pieces(profile: Piecewise, knots: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """Values at fractions `tau` of other pieces, each of which lies within one piece of the profile."""
    piece = profile.knots[1:-1].searchsorted((knots[:-1] + knots[1:]) / 2)
    if profile.degree == 0:
        return profile.values[piece].repeat(len(tau), axis=1)
    left = profile.knots[piece, None]
    local = (knots[:-1, None] - left + np.diff(knots)[:, None] * tau) / (profile.knots[piece + 1, None] - left)
    return nodal.evaluate(profile.values[piece, None, :], np.clip(local, 0, 1))


def knots_between(profile: Piecewise, first: float, last: float) -> np.ndarray:
    """The knots strictly between two of its clock's seconds."""
    if profile.clock is None:
        return np.empty(0)
    return profile.knots[profile.knots.searchsorted(first, "right") : profile.knots.searchsorted(last, "left")]


def integrals_between(profile: Piecewise, edges: np.ndarray) -> np.ndarray:
    """The integral between each pair of neighbouring edges."""
    knots = np.union1d(edges, knots_between(profile, edges[0], edges[-1]))
    parts = (
        sample_pieces(profile, knots, nodal.points(profile.degree))
        @ nodal.mean_weights(profile.degree)
        * np.diff(knots)
    )
    return np.add.reduceat(parts, np.searchsorted(knots, edges[:-1]))


def dense_values(profile: Piecewise) -> np.ndarray:
    """Enough values of each piece to show its least and greatest."""
    return (
        profile.values if profile.degree < 2 else profile.values @ nodal.basis(profile.degree, np.linspace(0, 1, 64)).T
    )


def magnitude(profile: Piecewise, first: float = -np.inf, last: float = np.inf) -> float:
    """The greatest size of a profile's values in a span."""
    if profile.clock is None:
        return abs(profile.values.item(0))
    start, stop = profile.knots[1:-1].searchsorted((first, last)).tolist()
    return float(np.fmax.reduce(np.abs(profile.values[start : stop + 1]), axis=None))
