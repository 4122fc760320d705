"""Where the nodes go."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from oximal.errors import DataError, ModelError
from oximal.profiles.clock import Duration, duration
from oximal.profiles.profile import Profile
from oximal.profiles.spans import rounding, stamps

MAX_ELEMENTS = 2_000_000
MAX_UNKNOWNS = 30_000_000
# Without a step, a plan whose controls vary within elements gets at least this many.
DEFAULT_ELEMENTS = 64

Steps = tuple[tuple[float, float], ...]  # (seconds from the start up to which it applies, step)


def read_steps(step: Duration | Mapping[Duration, Duration] | None) -> Steps:
    """One step, or a step for each lead time as in {"1h": "5min", "24h": "1h"}. The last one goes on for ever."""
    if step is None:
        return ()
    if not isinstance(step, Mapping):
        return ((np.inf, duration(step, "step")),)
    zones = sorted((duration(until, "A lead time in step"), duration(size, "step")) for until, size in step.items())
    if not zones:
        raise DataError("step is empty. Give a duration, or one for each lead time: {'1h': '5min', '24h': '1h'}.")
    return (*zones[:-1], (np.inf, zones[-1][1]))


def check_size(elements: float, unknowns_each: int = 1) -> None:
    if elements > MAX_ELEMENTS or elements * unknowns_each > MAX_UNKNOWNS:
        raise ModelError(
            f"This problem has {elements:,.0f} elements; the most is {MAX_ELEMENTS:,}, with {MAX_UNKNOWNS:,} unknowns "
            "in all. Use a longer step or a shorter horizon, or replan in windows with Planner."
        )


def choose_nodes(
    first: float, last: float, steps: Steps, exact: Iterable[Profile], loose: Sequence[Profile]
) -> np.ndarray:
    """Nodes at most a step apart, at every change of an `exact` profile, and at the stamps of the `loose`
    profiles that are no finer than the step. Without steps, at all stamps and nowhere else.
    """
    exact = list(exact)
    if not steps:
        return merge(first, last, [stamps(p, first, last) for p in (*exact, *loose)])
    parts, start = [], first
    for until, step in steps:
        stop = min(first + until, last)
        if stop - start > rounding(first, last):
            check_size((stop - start) / step)
            budget = np.ceil((stop - start) / step - 1e-9)
            fixed = [stamps(p, start, stop, changes_only=True) for p in exact]
            for profile in (*exact, *loose):
                inner = stamps(profile, start, stop)
                if len(inner) > budget:
                    # Finer data is averaged, unless it is mostly flat and its few jumps can be kept.
                    inner = stamps(profile, start, stop, changes_only=True)
                fixed += [inner] if len(inner) <= budget else []
            parts.append(subdivide(merge(start, stop, fixed), step))
            start = stop
    return parts[0] if len(parts) == 1 else merge(first, last, parts)


def merge(first: float, last: float, groups: Iterable[np.ndarray]) -> np.ndarray:
    """`first`, `last` and the times between them, in order and without near-duplicates."""
    slack = rounding(first, last)
    inner = np.unique(np.concatenate([np.empty(0), *groups]))
    inner = inner[(inner > first + slack) & (inner < last - slack)]
    return np.concatenate([[first], inner[:1], inner[1:][inner[1:] - inner[:-1] > slack], [last]])


def subdivide(nodes: np.ndarray, step: float | np.ndarray) -> np.ndarray:
    """Each gap cut into equal parts no longer than `step`."""
    widths = np.diff(nodes)
    if (widths <= step).all():
        return nodes
    counts = np.maximum(np.ceil(widths / step - 1e-6), 1).astype(int)
    gap = np.repeat(np.arange(len(widths)), counts)
    part = np.arange(len(gap)) - (np.cumsum(counts) - counts)[gap]
    return np.append(nodes[gap] + part * (widths / counts)[gap], nodes[-1])


def add_transient_nodes(nodes: np.ndarray, after: np.ndarray, shortest: float) -> np.ndarray:
    """More nodes in the elements that begin at `after`, from `shortest` and doubling, for a transient to settle in."""
    widths = np.diff(nodes)[np.searchsorted(nodes, after)]
    offsets = shortest * 2.0 ** np.arange(np.log2(max(widths.max() / shortest, 1)))
    return merge(nodes[0], nodes[-1], [nodes, (after[:, None] + offsets)[offsets < 0.75 * widths[:, None]]])


def add_ramp_nodes(nodes: np.ndarray, jumps: np.ndarray, lengths: Iterable[float]) -> np.ndarray:
    """More nodes at these distances before and after each jump, where there is room, for a quick ramp to run in."""
    at, widths = nodes.searchsorted(jumps), np.diff(nodes)
    before = np.where(at > 0, widths[at - 1], 0.0)
    cuts = [
        (jumps + side * length)[room > 3 * length]
        for length in lengths
        for side, room in ((-1, before), (1, widths[at]))
    ]
    return merge(nodes[0], nodes[-1], [nodes, *cuts])


def split_elements(nodes: np.ndarray, marked: np.ndarray, after_jump: np.ndarray) -> np.ndarray:
    """Each marked element halved; one that follows a jump is also graded towards it, where transients are."""
    left, widths = nodes[:-1], np.diff(nodes)
    layer = marked & after_jump
    cuts = [(left + widths / 2)[marked], *((left + widths / 2**k)[layer] for k in (2, 3, 4))]
    return merge(nodes[0], nodes[-1], [nodes, *cuts])
