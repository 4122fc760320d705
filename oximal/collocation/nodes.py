"""Lists of nodes: joining, cutting and adding to them. mesh_choice.py decides which of these a plan needs."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from oximal.errors import ModelError
from oximal.profiles.spans import rounding

MAX_ELEMENTS = 2_000_000
MAX_UNKNOWNS = 30_000_000
# A ramp gets nodes of its own in an element this many times as long, which leaves room for one at each end.
_RAMP_ROOM = 3


def check_size(elements: float, unknowns_each: float = 1) -> None:
    if elements > MAX_ELEMENTS or elements * unknowns_each > MAX_UNKNOWNS:
        raise ModelError(
            f"This problem has {elements:,.0f} elements; the most is {MAX_ELEMENTS:,}, with {MAX_UNKNOWNS:,} unknowns "
            "in all. Use a longer step or a shorter horizon, or replan in windows with Planner."
        )


def merge(first: float, last: float, groups: Iterable[np.ndarray]) -> np.ndarray:
    """`first`, `last` and the times between them, in order and without near-duplicates."""
    slack = rounding(first, last)
    inner = np.concatenate([np.empty(0), *groups])
    inner.sort()
    inner = inner[inner.searchsorted(first + slack, "right") : inner.searchsorted(last - slack)]
    return np.concatenate([[first], inner[:1], inner[1:][inner[1:] - inner[:-1] > slack], [last]])


def subdivide(nodes: np.ndarray, step: float | np.ndarray) -> np.ndarray:
    """Each gap cut into equal parts no longer than `step`."""
    widths = nodes[1:] - nodes[:-1]
    if (widths <= step).all():
        return nodes
    counts = np.maximum(np.ceil(widths / step - 1e-6), 1).astype(int)
    gap = np.repeat(np.arange(len(widths)), counts)
    part = np.arange(len(gap)) - (np.cumsum(counts) - counts)[gap]
    return np.append(nodes[gap] + part * (widths / counts)[gap], nodes[-1])


def add_transient_nodes(nodes: np.ndarray, shortest: float) -> np.ndarray:
    """More nodes in the first element, from `shortest` and doubling, for a transient to settle in."""
    width = nodes[1] - nodes[0]
    offsets = shortest * 2.0 ** np.arange(np.log2(max(width / shortest, 1)))
    return merge(nodes[0], nodes[-1], [nodes, nodes[0] + offsets[offsets < 0.75 * width]])


def add_ramp_nodes(nodes: np.ndarray, lengths: Iterable[np.ndarray]) -> np.ndarray:
    """More nodes before and after each element's start, at its entry in each of `lengths`, where there is room."""
    widths = np.diff(nodes)
    cuts = [
        (nodes[:-1] + side * length)[(length > 0) & (room > _RAMP_ROOM * length)]
        for length in lengths
        for side, room in ((-1, np.r_[0.0, widths[:-1]]), (1, widths))
    ]
    return merge(nodes[0], nodes[-1], [nodes, *cuts])


def split_elements(nodes: np.ndarray, marked: np.ndarray, after_jump: np.ndarray) -> np.ndarray:
    """Each marked element halved; one that follows a jump is also graded towards it, where transients are."""
    left, widths = nodes[:-1], np.diff(nodes)
    layer = marked & after_jump
    cuts = [(left + widths / 2)[marked], *((left + widths / 2**k)[layer] for k in (2, 3, 4))]
    return merge(nodes[0], nodes[-1], [nodes, *cuts])
